"""The questions that were put to the release, and that the tests put again."""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxpa as pa
from jaxpa.analysis.settings import Settings
from jaxpa.cli import main
from jaxpa.cli.arguments import parser

try:
    from jaxpa.core import results
    from jaxpa.core.tree import inputs
    from jaxpa.engine.fingerprints import fingerprint
except ImportError:  # `record` runs this file against the release
    from jaxpa.tree import inputs

    from jaxpa import results
    from jaxpa.engine.jobs import fingerprint

HERE = Path(__file__).parent
MODEL_FILES = sorted(path.stem for path in (HERE / "models").glob("*.toml"))


def _arguments(function):
    """[name, kind, default]; the default is None for an argument that must be given."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_")
    ]


def signatures():
    """Each public function, class and method with its arguments. Other attributes have none."""
    things = {name: getattr(pa, name) for name in pa.__all__ if name not in ("kit", "Options")} | {
        "Settings": Settings
    }
    things |= {name: getattr(results, name) for name in ("Comparison", "Optimum", "Sweep", "Fit")}
    found = {}
    for name, thing in things.items():
        found[name] = [] if thing is pa.InputError else _arguments(thing)
        for member in dir(thing) if inspect.isclass(thing) and thing is not Settings else ():
            inherited = hasattr(ValueError, member) or hasattr(tuple, member)
            if not member.startswith("_") and not inherited:
                value = getattr(thing, member)
                found[f"{name}.{member}"] = _arguments(value) if inspect.isroutine(value) else []
    return found


def flags():
    """For each command and flag: how many values it takes, whether it is required, and its default."""
    (commands,) = (each for each in parser()._actions if isinstance(each, argparse._SubParsersAction))
    return {
        f"{name} {flag}": [action.nargs, action.required, action.default]
        for name, command in {"jaxpa": parser(), **commands.choices}.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def load(name):
    return pa.load(HERE / "models" / f"{name}.toml")


def contents(name):
    """What a model file is read as. A checkpoint knows its model by the fingerprint."""
    study = load(name)
    return {
        "fingerprint": fingerprint(study.model),
        "inputs": {path: float(value) for path, value in inputs(study.model).items()},
        "parameters": {key: repr(dataclasses.astuple(each)[:2]) for key, each in study.parameters.items()},
        "fixed": dict(study.fixed),
        "objective": [study.minimize, study.maximize, list(study.constraints)],
        "settings": dict(study.settings),
    }


class Inventory(pa.Model):
    demand: pa.Distribution
    capacity: float
    target: float

    def init(self):
        return 0.0

    def step(self, shortfall, draws):
        shortfall = jnp.maximum(0.0, shortfall + draws["demand"] - self.capacity)
        stock = self.target - shortfall
        return shortfall, {"cost": pa.later(stock, -9 * stock)}


class Draws(pa.Model):
    times: dict

    def sources(self):
        return self.times

    def init(self):
        return 0.0

    def step(self, state, draws):
        return state, {"state": state}


def draws():
    times = {
        "empirical": pa.Empirical(values=[1.0, 2.5, 4.0, 8.0], scale=2.0),
        "erlang": pa.Erlang(phases=3, mean=2.0),
        "exponential": pa.Exponential(rate=0.5),
        "gamma": pa.Gamma(shape=0.7, scale=2.0),
        "hyperexponential": pa.Hyperexponential(probabilities=[0.3, 0.7], means=[5.0, 1.0]),
        "lognormal": pa.Lognormal(mean=2.0, sd=1.0),
        "normal": pa.Normal(mean=2.0, sd=1.5),
        "pareto": pa.Pareto(shape=3.0, scale=1.0),
        "trace": pa.Trace(values=[3.0, 1.0, 2.0, 5.0]),
        "triangular": pa.Triangular(low=1.0, mode=2.0, high=5.0),
        "uniform": pa.Uniform(low=1.0, high=3.0),
        "weibull": pa.Weibull(shape=1.5, scale=2.0),
    }
    paths = pa.sample_paths(Draws(times=times), replications=2, seed=2**63 + 5)
    return {name: paths[f"draws.{name}"].ravel().tolist() for name in times}


def repair_shop():
    return pa.MarkovChain(
        initial={"broken": 0},
        events=[
            pa.Event(name="failure", rate=0.5, change={"broken": 1}, when=lambda s: 1 - s["broken"] / 5),
            pa.Event(name="repair", rate=1.0, change={"broken": -1}, when=lambda s: s["broken"] > 0),
        ],
        cost=lambda s: s["broken"],
    )


def inventory():
    return Inventory(demand=pa.Exponential(mean=8.0), capacity=10.0, target=30.0)


def _estimate(model, metric, parameter, **options):
    options = {"replications": 64, "length": 200, "seed": 3} | options
    return lambda: pa.estimate(model(), metrics=[metric], parameters=[parameter], **options)


SEEDED = {
    "queue": _estimate(lambda: pa.load("mm5"), "sojourn_time", "theta", warmup=20),
    "line": _estimate(lambda: load("line"), "sojourn_time", "paint", warmup=20),
    "event_graph": _estimate(lambda: pa.load("assembly"), "cycle_time", "arcs.frame.time.mean", warmup=20),
    "hedging": _estimate(lambda: load("hedging"), "cost", "hedging_point", warmup=20),
    "network": _estimate(lambda: load("network"), "wip", "classes.weld.service.mean"),
    "chain": _estimate(repair_shop, "cost", "events.failure.rate"),
    "own": _estimate(inventory, "cost", "capacity", warmup=20),
    "loss": _estimate(lambda: pa.load("loss"), "loss_probability", "mu"),
    "exact": _estimate(repair_shop, "cost", "events.failure.rate", method="exact"),
    "quantile": _estimate(lambda: pa.load("mm1"), "sojourn_time.p90", "mu", warmup=20, method="none"),
    "antithetic": _estimate(lambda: pa.load("mm1"), "sojourn_time", "mu", warmup=20, sampling="antithetic"),
    "reverse": _estimate(lambda: pa.load("mm1"), "sojourn_time", "mu", warmup=20, mode="reverse"),
}


def numbers(result):
    """Each mean and its standard error, by the labels of its row."""
    return {
        " ".join(str(row[key]) for key in row if key in _LABELS or key.startswith("at ")): [
            row["mean"],
            row["stderr"],
        ]
        for row in result.rows()
    }


_LABELS = ("kind", "name", "metric", "parameter", "method")
_SMALL = ["--replications", "64", "--length", "200", "--seed", "3"]
_SOJOURN = ["mm1", "--metric", "sojourn_time", *_SMALL]
COMMANDS = {
    "run": ["run", *_SOJOURN],
    "compare": ["compare", *_SOJOURN],
    "sweep": ["sweep", *_SOJOURN, "--vary", "mu=4,5"],
    "optimize": ["optimize", "mm1", "--runs", "4", "--iterations", "40", *_SMALL],
    "fit": ["fit", str(HERE / "models" / "log.csv"), "--column", "end", "--start", "start"],
}


def command(name, *more):
    """The JSON that a command prints."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([*COMMANDS[name], "--json", *map(str, more)]) == 0
    return output.getvalue()


def own_run(folder):
    options = {"replications": 192, "length": 200, "warmup": 20, "seed": 3, "checkpoint": folder}
    return pa.estimate(inventory(), metrics=["cost"], parameters=["capacity"], **options)


def long_run(folder):
    return pa.read_json(
        command("run", "--replications", 192, "--length", 3000, "--warmup", 20, "--checkpoint", folder)
    )


def search(folder):
    return pa.read_json(command("optimize", "--checkpoint", folder))


def quantile_run(folder):
    options = {"replications": 32, "length": 10_000, "warmup": 20, "method": "none", "checkpoint": folder}
    return pa.estimate(
        pa.Queue(arrivals=pa.Uniform(low=2, high=2.1), service=2.02), metrics=["sojourn_time.p90"], **options
    )


CHECKPOINTED = {"quantile": quantile_run, "run": long_run, "optimize": search, "own": own_run}


def recorded(name):
    return json.loads((HERE / name).read_text("utf-8"))


def history(result):
    return np.array(result.history["parameters"]["mu"])
