"""`compare`: every estimator that applies, on the same draws, and a verdict on each."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ..core.errors import InputError, Notice, some_of
from ..core.results import Comparison, Gradients
from ..engine.pure import sides
from ..engine.runner import Runner, host
from ..estimators.validity import PREFERENCE, Validity
from ..models.chain import JumpModel
from .answer import Answer
from .estimate import answer
from .exact import solve
from .experiment import Experiment
from .passes import Choice, Pass, choose
from .settings import Settings
from .study import as_study

_FALSE_ALARM = 0.005  # over all tests together
_PATHS = 4096
_SAME_PATH = 1e-6


def _path_difference(experiment: Experiment, runner: Runner, one: Pass, other: Pass) -> float:
    """The largest gap between two estimators' totals on any one replication, relative to their size."""
    jobs = [experiment.job(each, keep=True) for each in (one, other)]
    tables = [
        runner.run(dataclasses.replace(job, replications=min(job.replications, _PATHS))) for job in jobs
    ]
    gaps = []
    for ratio in one.ratios.values():
        ours, theirs = (sides(ratio, table.columns, table.sums, 1) for table in tables)
        whole = ours[1]
        for a, b in zip(ours, theirs, strict=True):
            # A derivative that cancels to nothing is judged against the total over the parameter.
            size = (
                np.abs(a[:, 1:])
                + 1e-2 * (np.abs(a[:, 0]) + np.abs(whole[:, 0]))[:, None] / one.point.scales()
            )
            gaps.append(np.max(np.abs(a - b)[:, 1:] / np.maximum(size, 1e-300)))
    return float(np.max(gaps))  # NaN if any is


def _disagreements(
    found: Gradients, reference: Gradients, slack: dict, tests: int, freedom: int
) -> list[str]:
    """Common draws correlate the two estimates, so adding their variances errs toward silence."""
    critical, faults = stdtrit(freedom, 1 - _FALSE_ALARM / (2 * tests)), []
    for metric, slopes in found.items():
        for name, slope in slopes.items():
            other = reference[metric][name]
            allowed = (
                critical * np.hypot(slope.stderr, other.stderr) + 2e-3 * abs(other.mean) + slack[metric, name]
            )
            if abs(slope.mean - other.mean) > allowed:
                faults.append(f"{metric} in {name}: {slope}, against {other} by {other.method}")
    return faults


def _exact(experiment: Experiment) -> dict[str, Any] | None:

    began = time.perf_counter()
    try:
        result = solve(experiment, tolerance=1e-3)
    except InputError:
        return None
    seconds = time.perf_counter() - began
    return {
        "gradients": result.gradients,
        "metrics": result.metrics,
        "seconds": seconds,
        "compile_seconds": 0.0,
    }


def _declared(experiment: Experiment, method: str) -> bool:
    validity = Validity(experiment.model, trials=False)
    return any(
        validity.bias(method, metric, support)
        for metric in experiment.ratios
        for support in experiment.point.supports
    )


def _undefined(found: dict[str, Any]) -> list[str]:
    return [
        f"the derivative of {metric} in {name}"
        for metric, slopes in found["gradients"].items()
        for name, slope in slopes.items()
        if not np.isfinite(slope.mean)
    ]


def _judge(
    experiment: Experiment,
    methods: dict[str, dict[str, Any]],
    biased: dict[str, Notice],
    findings: dict[str, Notice],
    ties: bool,
) -> None:
    """Test each simulated method against differences, and the pathwise ones against the likelihood ratio too."""
    metrics, point = methods["finite_difference"]["metrics"], experiment.point
    rounding = 1e-3 if experiment.settings.dtype == "float32" else 1e-5
    slack = {
        (m, n): rounding * abs(metrics[m].mean) / s
        for m in metrics
        for n, s in zip(point.names, point.scales(), strict=True)
    }
    references = [
        name for name in ("finite_difference", "likelihood_ratio") if name in methods and name not in biased
    ]
    pairs = [(m, r) for m in methods for r in references if m not in (r, "finite_difference", "exact")]
    freedom = (
        31
        if experiment.replications == 1 or experiment.settings.sampling == "sobol"
        else experiment.replications // 2
    )
    for method, found in methods.items():
        faults = [
            fault
            for tested, reference in pairs
            if tested == method
            for fault in _disagreements(
                found["gradients"], methods[reference]["gradients"], slack, len(pairs) * len(slack), freedom
            )
        ]
        if undefined := _undefined(found):
            found["verdict"], found["reason"] = (
                "undefined",
                f"{method} gives NaN or infinity for {some_of(undefined)}",
            )
        elif method in biased:
            found["verdict"], found["reason"] = "biased", biased[method].message
        elif faults:
            found["verdict"], found["reason"] = (
                "corner" if ties else "disagrees",
                f"{method} gives {faults[0]}",
            )
        elif method in findings:
            found["verdict"], found["reason"] = "biased", findings[method].message
        else:
            found["verdict"] = "reference" if method in ("finite_difference", "exact") else "agrees"


def _verdict(
    methods: dict[str, dict[str, Any]], gaps: dict[str, float | None], tolerance: float
) -> dict[str, Any]:
    by_verdict: dict[str, list[str]] = {}
    for method, found in methods.items():
        by_verdict.setdefault(found["verdict"], []).append(method)
    if "undefined" in by_verdict:
        message = (
            f"{methods[by_verdict['undefined'][0]]['reason']}, so that cannot be checked. Look for a root, a "
            "logarithm or a division at zero, in the step or in its rule."
        )
        return {"ok": False, "code": "undefined", "message": message}
    for rule, gap in gaps.items():
        if gap is not None and not gap <= tolerance:
            message = f"{rule} and autodiff differ by {gap:.2g} on one path, so the rule has a fault."
            return {"ok": False, "code": "rule_mismatch", "message": message}
    advice = {
        "disagrees": "The path probably jumps as the parameter moves; use finite_difference or likelihood_ratio.",
        "corner": "Events tie here, so the metric has a corner: differences average its two slopes.",
    }
    for code, text in advice.items():
        if code in by_verdict:
            return {"ok": False, "code": code, "message": f"{methods[by_verdict[code][0]]['reason']}. {text}"}
    agreeing = ", ".join(by_verdict.get("agrees", []))
    message = (
        f"No bias found: {agreeing} and differences agree."
        if agreeing
        else "Only differences hold for all of these."
    )
    known = " ".join(f"{methods[method]['reason']}." for method in by_verdict.get("biased", [])[:1])
    return {"ok": True, "code": "agree", "message": f"{message} {known}".strip()}


@host
def compare(
    model: Any, *, parameters: Any = None, metrics: Sequence[str] | None = None, **options: Any
) -> Comparison:
    """Every estimator that applies, on the same draws, with its time and a verdict.

    IPA and autodiff agree even where both are biased, so each is tested against finite differences and
    the likelihood ratio, allowing for the number of tests. The arguments are those of `estimate`.
    """
    study = as_study(model, parameters)
    settings = Settings.of(study.settings, options)
    experiment = Experiment(study.point(), settings, metrics)
    point, validity = experiment.point, Validity(experiment.model)
    if not point.names or experiment.quantiles:
        raise InputError("compare needs at least one parameter, and metrics that are means, not quantiles")
    choices: dict[str, Choice] = {}
    for method in filter(validity.available, PREFERENCE):
        choice = choose(point, experiment.ratios, method, settings)
        if not (method == "likelihood_ratio" and choice.warnings):
            choices[method] = choice
    runner = settings.runner(experiment.model)
    automatic, shortfall = answer(experiment, choose(point, experiment.ratios, "auto", settings), runner)
    warnings = automatic.warnings() + shortfall
    if "likelihood_ratio" in choices and all(p.method != "likelihood_ratio" for p in automatic.choice.passes):
        experiment.choose_window(choices["likelihood_ratio"].passes, runner)
    methods: dict[str, dict[str, Any]] = {}
    for method, choice in choices.items():
        same = [each.method for each in automatic.choice.passes] == [method]
        found = automatic if same else Answer(experiment, choice, runner)
        times = {key: getattr(found.tables[0], key) for key in ("seconds", "compile_seconds")}
        methods[method] = {"gradients": found.gradients(), "metrics": found.metrics(), **times}
    if exact := _exact(experiment):
        methods["exact"] = exact
    path_gap = score_gap = None
    if "ipa" in choices:
        path_gap = _path_difference(
            experiment, runner, choices["ipa"].passes[0], choices["autodiff"].passes[0]
        )
    if isinstance(experiment.model, JumpModel) and "likelihood_ratio" in choices:
        (scored,) = choices["likelihood_ratio"].passes
        score_gap = _path_difference(
            experiment, runner, scored, dataclasses.replace(scored, method="autodiff_score")
        )
    # What a model declares is known, and is left out of the verdict. What a trial has found is a finding.
    biased = {method: choice.warnings[0] for method, choice in choices.items() if choice.warnings}
    findings = {method: biased.pop(method) for method in list(biased) if not _declared(experiment, method)}
    _judge(experiment, methods, biased, findings, any(warning.code == "ties" for warning in warnings))
    tolerance = _SAME_PATH if settings.dtype == "float64" else 0.1
    verdict = _verdict(methods, {"IPA": path_gap, "the scores": score_gap}, tolerance)
    if verdict["code"] in ("disagrees", "rule_mismatch"):
        warnings.append(Notice("biased_estimator", verdict["message"]))
    elif verdict["code"] == "undefined":
        warnings.append(Notice("undefined", verdict["message"]))
    return Comparison(
        metrics=automatic.metrics(),
        methods=methods,
        parameters=experiment.parameters(),
        max_path_difference=path_gap,
        max_score_difference=score_gap,
        verdict=verdict,
        warnings=warnings,
        run=experiment.facts(runner),
    )
