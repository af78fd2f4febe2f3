"""`optimize`: many independent searches, their common optimum, and a fresh estimate there."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..analysis import warmup
from ..analysis.estimate import answer
from ..analysis.experiment import Experiment
from ..analysis.intervals import Sample
from ..analysis.passes import SCORED, Pass, choose
from ..analysis.settings import Settings
from ..analysis.study import as_study
from ..core.errors import InputError, Notice, check_flag, check_real, check_whole, unknown
from ..core.results import Estimate, Optimum
from ..engine import cluster, kernels
from ..engine.runner import Runner, host
from ..engine.scan import Tuning
from ..estimators.validity import PREFERENCE, Validity, is_own
from .check import Verdict
from .check import check as check_answer
from .driver import Trajectory, drive
from .keys import Keys, of_search
from .loop import Search
from .optimizers import adapted
from .problem import LOAD_LIMIT, Problem, with_objective
from .single_run import SingleRun
from .slopes import Slopes
from .transforms import scale_free

_ITERATIONS = 600
_EXTENSIONS = 2
_BATCH = 32
_CUSTOMERS = 100_000  # of a single run
_STEPS = 256
_DRIFT = 0.005  # relative to a parameter: a smaller movement counts as settled
_SPREAD = 0.03
_SPSA_STEP = 0.02


def _gradient_pass(experiment: Experiment, method: str) -> tuple[Pass, list[Notice]]:
    """The loop takes one estimator, so `auto` is the first that is unbiased for the whole objective."""
    point, validity, notices = experiment.point, Validity(experiment.model), []
    if method == "auto":
        pairs = [(metric, support) for metric in experiment.ratios for support in point.supports]
        method = next(
            m
            for m in PREFERENCE
            if validity.available(m) and not any(validity.bias(m, *pair) for pair in pairs)
        )
        if method == "finite_difference":
            notices.append(
                Notice(
                    "finite_difference",
                    "no one-path estimator fits the whole objective, so differences are used",
                )
            )
    choice = choose(
        point, experiment.ratios, "finite_difference" if method == "spsa" else method, experiment.settings
    )
    return choice.passes[0], notices + choice.warnings


def _search(
    problem: Problem,
    experiment: Experiment,
    method: str,
    optimizer: Any,
    iterations: int,
    batch: int,
    runner: Runner,
) -> tuple[Search, list[Notice]]:
    each, notices = _gradient_pass(experiment, method)
    settings, steps = experiment.settings, experiment.steps
    marks, window = (0, experiment.skipped, experiment.skipped + steps), -1
    if problem.steady:
        # Scores are noisy, and SPSA's shifted paths must settle anew in each iteration's direction.
        marks = (0, 0, _STEPS * (8 if method == "spsa" else 4 if each.method in SCORED else 1))
        if each.method in SCORED:
            found = warmup.find([each.values_only()], runner, steps, 1024, experiment.random)
            # The memory at the optimum is unknown, so a window is twice what the start needs.
            window = 2 * warmup.with_window([each], runner, found.steps, 256, []).window
    job = each.job(marks, batch if experiment.random else 1, window)
    plan = dataclasses.replace(job.plan, controls=False)
    if method == "spsa":
        plan = dataclasses.replace(plan, supports=(tuple(sorted(set().union(*plan.supports))),))
    model = job.model if experiment.horizon is None else job.model.between(*experiment.horizon)
    job = dataclasses.replace(job, model=model, plan=plan, backward=False)
    block = kernels.shape_for(model, plan, False, marks[-1], runner.place.on_cpu)[1].block
    search = Search(
        problem,
        job,
        [experiment.ratios[metric] for metric in problem.metrics],
        optimizer or optax.with_extra_args_support(scale_free(min(iterations // 4, 150))),
        problem.scale if optimizer is None else np.ones(len(problem.names)),
        Tuning(min(block, 16), runner.place.on_cpu),
        (settings.difference_step or _SPSA_STEP) if method == "spsa" else None,
    )
    return search, notices


def _unsettled(problem: Problem, path: Trajectory) -> str | None:
    """Why the search cannot be said to have converged."""
    answers, runs = Sample.of_values(path.answer), len(path.answer)
    size = problem.sizes(answers.means)
    drift = Sample.of_values(path.late - path.early)
    for p, name in enumerate(problem.names):
        if abs(drift.means[p]) > max(_DRIFT * size[p], 3.5 * drift.stderr()[p]):
            return f"{name} was still moving, by {drift.means[p]:+.3g} between the last two quarters"
        if runs > 1 and 2 * answers.stderr()[p] > _SPREAD * size[p]:
            low, high = np.min(path.answer[:, p]), np.max(path.answer[:, p])
            return (
                f"the runs disagree on {name} ({low:.4g} to {high:.4g}), so the objective may be flat in it"
            )
    return None


def _assess(
    problem: Problem, others: Sequence[str], values: np.ndarray, settings: Settings, runner: Runner
) -> tuple[Experiment, dict, Estimate, list[Notice]]:
    """The metrics and the objective at the optimum, on replications that the search did not use."""
    point = problem.study.set(problem.named(values.tolist())).point().only([])
    experiment = Experiment(point, settings, [*problem.metrics, *others])
    found, shortfall = answer(experiment, choose(point, experiment.ratios, "none", settings), runner)
    samples = [found.values[metric] for metric in problem.metrics]
    means = jnp.array([sample.means[0] for sample in samples])
    value, weights = jax.value_and_grad(problem.objective)(means, jnp.asarray(values))
    influence = np.hstack([sample.influence for sample in samples]) @ np.asarray(weights)[:, None]
    objective = Sample(np.array([value]), influence, samples[0].fitted).estimates()[0]
    return experiment, found.metrics(), objective, found.warnings() + shortfall


def _active(problem: Problem, optimum: Sequence[Estimate]) -> np.ndarray:
    means, errors = np.array([(each.mean, each.stderr) for each in optimum]).T
    return problem.active(means, 1e-3 * problem.sizes(means) + 2 * errors)


def _limits_reached(problem: Problem, path: Trajectory) -> list[str]:
    reasons, active = [], _active(problem, Sample.of_values(path.answer).estimates())
    if path.failed.max() > 0.05 * path.iterations[-1]:
        reasons.append("the gradient was often NaN or infinite; check the objective and narrow the bounds")
    if problem.load(path.answer.mean(axis=0).tolist()) > LOAD_LIMIT - 0.002:
        reasons.append(
            f"the search stopped at its limit on the load, {LOAD_LIMIT}; add a cost of waiting, or bounds"
        )
    for face in np.flatnonzero(active[: len(problem.runaway)] & problem.runaway):
        reasons.append(f"it ran off to {problem.labels[face]}; give that parameter bounds")
    return reasons


def _in_batches(
    search: Search, runner: Runner, names: Keys, runs: int, iterations: int | None
) -> tuple[Trajectory, dict]:
    job = search.job
    stages = drive(search, runner, names, runs, iterations or _ITERATIONS)
    for path in itertools.islice(stages, 1 if iterations else 1 + _EXTENSIONS):
        if not _unsettled(search.problem, path):
            break
    copies = 2 * len(job.plan.supports) if job.plan.method == "finite_difference" else 1
    simulated = runs * path.iterations[-1] * job.replications * job.marks[-1] * copies
    return path, {
        "method": "spsa" if search.spsa else job.plan.method,
        "batch": job.replications,
        "simulated": simulated,
    }


def _along_one_path(
    problem: Problem,
    experiment: Experiment,
    runner: Runner,
    runs: int,
    updates: int | None,
    every: int | None,
    gain: Any,
) -> tuple[Trajectory, list[Notice], dict]:
    for each in np.ravel(1.0 if gain is None else gain):
        check_real("gain", each, above=0)
    every = check_whole("update_every", 1 if every is None else every, 1, 10**9)
    updates = updates or max(_CUSTOMERS // every, 100)
    algorithm = SingleRun(problem, experiment, every, gain, runner)
    facts = {"method": "single_run", "update_every": every, "gain": algorithm.gain.tolist()}
    return algorithm.run(runs, updates), [], facts | {"simulated": runs * updates * every}


def _slopes(
    problem: Problem, path: Trajectory, settings: Settings, asked: str, facts: dict, runner: Runner
) -> tuple[Slopes, list[Notice]]:
    """The check takes the search's estimator, and as many steps as the search's answer rests on."""
    method, effort, notices = facts["method"], facts["simulated"], list[Notice]()
    point = problem.study.point()
    if method == "single_run":
        return Slopes(problem, point, settings, "ipa", effort, runner), notices
    if method in ("spsa", "finite_difference"):
        method, effort = "finite_difference", effort // (2 * len(problem.names))
    elif is_own(point.model):  # its path may jump here, though it did not at the start
        point = problem.study.set(problem.named(path.answer.mean(axis=0).tolist())).point()
        each, notices = _gradient_pass(Experiment(point, settings, problem.metrics), asked)
        method = each.method
    return Slopes(problem, point, settings, method, effort // 2, runner), notices


def _conclude(
    problem: Problem, path: Trajectory, slopes: Slopes | None, cut_short: bool
) -> tuple[Verdict, list[Notice]]:
    """The optimum and what is doubtful about it. A search that has plainly failed is not worth a check."""
    best, reasons = Sample.of_values(path.answer), _limits_reached(problem, path)
    unsettled = _unsettled(problem, path)
    verdict, notices = Verdict("skipped", best.estimates()), []
    if slopes and not reasons and not (unsettled and cut_short):
        verdict = check_answer(problem, slopes, best, not unsettled)
        notices = slopes.warnings()
    if unsettled and verdict.outcome != "corrected":
        reasons.append(f"{unsettled}; raise iterations")
    elif verdict.doubt:
        reasons.append(verdict.doubt)
    return verdict, [Notice("not_converged", f"the search has not settled: {r}") for r in reasons] + notices


@host
def optimize(
    model: Any,
    *,
    parameters: Any = None,
    minimize: Any = None,
    maximize: Any = None,
    constraints: Sequence[str] | None = None,
    metrics: Sequence[str] | None = None,
    method: str = "auto",
    optimizer: optax.GradientTransformation | None = None,
    iterations: int | None = None,
    runs: int = 16,
    batch: int = _BATCH,
    single_run: bool = False,
    update_every: int | None = None,
    gain: float | Sequence[float] | None = None,
    check: bool = True,
    **options: Any,
) -> Optimum:
    """The best parameters, by projected stochastic approximation, with an interval from `runs` searches.

    The objective is an expression in metrics and parameters, or a JAX function of two dicts, `(metrics,
    parameters)`. `constraints` are linear, such as `"a + b <= 3"`. `method` is one of `estimate`'s
    estimators, or `spsa`. `optimizer` is any Optax transformation, which then works in the parameters' own
    units; the default needs no tuning. Each iteration simulates `batch` replications. Without `iterations`,
    a search that has not settled goes on for up to four times as long. Its answer is then checked against
    a gradient taken at rest, and corrected if it is biased; `check=False` leaves it as it is.

    `single_run` is PARMSR: one unbroken path, with step `gain` / k after each `update_every` departures.
    The `options` (see `Settings`) apply to the fresh estimate at the optimum, which also has any
    other `metrics` named, and define a finite run.
    """
    study = with_objective(as_study(model, parameters), minimize, maximize, constraints)
    settings = Settings.of(study.settings, options)
    if method not in (methods := ["auto", *PREFERENCE, "spsa"]):
        raise unknown("method for optimize", method, methods)
    if not single_run and (update_every, gain) != (None, None):
        raise InputError("update_every and gain belong to the single-run algorithm; add single_run")
    runs, batch = check_whole("runs", runs, 2, 2**16), check_whole("batch", batch, 1, 2**16)
    check_flag("check", check)
    if iterations is not None:
        iterations = check_whole("iterations", iterations, 4, 10**9 if single_run else 2**24)
    if single_run and (optimizer is not None or method not in ("auto", "ipa")):
        raise InputError(
            "the single-run algorithm has its own steps and uses IPA; leave out optimizer and method"
        )
    steady = single_run or (settings.warmup is None and study.model.fixed_length() is None)
    problem, runner = Problem(study, steady), settings.runner(study.model)
    experiment = Experiment(problem.study.point(), settings, problem.metrics)
    asked = {"objective": problem.text, "sign": problem.sign, "bounds or constraints": problem.region}
    sizes = {"runs": runs, "batch": batch, "iterations": iterations, "update_every": update_every}
    cluster.check_same(asked | sizes | {"method": method, "single_run": single_run, "check": check})
    Experiment(experiment.point, settings, metrics)  # refuse an unknown metric before the search, not after
    if single_run:
        path, notices, facts = _along_one_path(
            problem, experiment, runner, runs, iterations, update_every, gain
        )
    else:
        optimizer = None if optimizer is None else adapted(optimizer, len(problem.names))
        search, notices = _search(
            problem, experiment, method, optimizer, iterations or _ITERATIONS, batch, runner
        )
        names = Keys() if settings.checkpoint is None else of_search(search, iterations, optimizer is None)
        path, facts = _in_batches(search, runner, names, runs, iterations)
    slopes, late = _slopes(problem, path, settings, method, facts, runner) if check else (None, [])
    verdict, doubts = _conclude(problem, path, slopes, iterations is not None)
    best, active = np.array([each.mean for each in verdict.optimum]), _active(problem, verdict.optimum)
    assessed, values, objective, warnings = _assess(problem, metrics or (), best, settings, runner)
    given = {warning.code for warning in notices + warnings}
    notices += [doubt for doubt in late + doubts if doubt.code not in given]
    facts |= {
        "check": verdict.outcome,
        "runs": runs,
        "iterations": path.iterations[-1],
        "objective": problem.text,
        "goal": "minimize" if problem.sign > 0 else "maximize",
    }
    return Optimum(
        optimum=problem.named(verdict.optimum),
        objective=objective,
        metrics=values,
        active_constraints=list(dict.fromkeys(problem.labels[face] for face in np.flatnonzero(active))),
        history={
            "iterations": path.iterations,
            "parameters": problem.named(np.moveaxis(path.history, -1, 0).tolist()),
        },
        warnings=notices + warnings,
        run=assessed.facts(runner) | facts,
    )
