"""Random networks with every feature mixed: paths against a plain event list, and gradients against formulas."""

import functools
import math
import random
import sys
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxpa as pa
from jaxpa.core.precision import enable_x64
from jaxpa.models import counted

from .common import exp, quick_mode, table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import plain_network

_POLICIES = ("fcfs", "fbfs", "lbfs", "list")


def _time(chance: random.Random, mean: float, ties: bool, alone: bool) -> pa.Distribution:
    """Exponential times at several servers share a clock, and so cannot share their draws with a plain simulation."""
    if ties:  # sums of quarters are exact, so events coincide on both sides alike
        values = [math.ceil(4 * mean * x) / 4 for x in (0.5, 1, 1, 1.5)]
        return chance.choice([pa.kit.Constant(value=values[1]), pa.Empirical(values=np.array(values))])
    choices = [
        pa.Uniform(low=0.2 * mean, high=1.8 * mean),
        pa.Erlang(phases=2, mean=mean),
        pa.Lognormal(mean=mean, sd=0.8 * mean),
        pa.Triangular(low=0, mode=mean, high=2 * mean),
    ]
    return chance.choice(choices + [pa.Exponential(mean=mean)] * 2 * alone)


def _next(chance: random.Random, names: list[str], i: int, closed: bool) -> str | dict[str, float] | None:
    """Each class leads to the one after it, so all are reached, and all lead out or back to the first."""
    onward = names[(i + 1) % len(names)] if closed or i + 1 < len(names) else None
    if chance.random() < 0.5:
        return onward
    shares = Counter({onward: 4}) + Counter(chance.choices(names if closed else [*names, None], k=2))
    return {name: share / 6 for name, share in shares.items() if name is not None} or None


def random_network(seed: int, classes: int | None = None, stations: int | None = None) -> pa.Network:
    """Every third is closed, and every fourth has events that coincide. An open one may be overloaded."""
    chance, closed, ties = random.Random(seed), seed % 3 == 0, seed % 4 == 1
    names = [f"c{i}" for i in range(classes or chance.randint(2, 6))]
    places = [f"s{chance.randrange(stations or (len(names) + 1) // 2)}" for _ in names]
    servers = {place: chance.choice([1, 1, 2, 2, 3, "infinite"]) for place in dict.fromkeys(places)}

    def policy() -> str | tuple[str, ...]:
        kind = chance.choice(_POLICIES)
        return tuple(chance.sample(names, len(names))) if kind == "list" else kind

    def own_policy(place: str) -> str | tuple[str, ...] | None:
        kind = policy() if chance.random() < 0.5 else None
        return tuple(x for x in kind if places[names.index(x)] == place) if isinstance(kind, tuple) else kind

    def job_class(i: int, place: str) -> pa.JobClass:
        capacity = (2 if servers[place] == "infinite" else servers[place]) / places.count(place)
        arrives = not closed and (i == 0 or chance.random() < 1 / len(names))
        return pa.JobClass(
            name=names[i],
            station=place,
            service=_time(chance, capacity * chance.uniform(0.4, 1), ties, servers[place] == 1),
            arrivals=_time(chance, 4.0 if i else 1.5, ties, True) if arrives else None,
            next=_next(chance, names, i, closed),
            jobs=chance.choice([0, 0, 1, 3]) + 2 * (closed and i == 1),
            holding_cost=chance.choice([None, 0.5, 3.0]),
        )

    listed = [
        pa.Workstation(name=place, servers=count)
        if count == "infinite"
        else pa.Workstation(
            name=place, servers=count, policy=own_policy(place), preemptive=chance.choice([None, True, False])
        )
        for place, count in servers.items()
        if count != 1 or chance.random() < 0.5
    ]
    return pa.Network(
        classes=tuple(job_class(i, place) for i, place in enumerate(places)),
        stations=tuple(listed),
        policy=policy(),
        preemptive=chance.random() < 0.5,
    )


def product_form_network(seed: int) -> pa.Network:
    """Exponential classes with a station each, and others that share a delay. Every other one is closed."""
    chance, closed = random.Random(seed), seed % 2 == 0
    names = [f"c{i}" for i in range(chance.randint(3, 5))]
    servers = {
        name: chance.randint(1 if i else 2, 3)
        for i, name in enumerate(names)
        if i < 2 or chance.random() < 0.4
    }

    def job_class(i: int, name: str) -> pa.JobClass:
        mean, arrives = chance.uniform(0.2, 0.3) * servers.get(name, 3), not closed and i <= seed % 4 // 2
        return pa.JobClass(
            name=name,
            station=name if name in servers else "delay",
            service=exp(mean) if name in servers else _time(chance, mean, False, True),
            arrivals=exp(4.0 if i else 1.0) if arrives else None,
            next=_next(chance, names, i, closed),
            jobs=5 * (closed and i == 0),
        )

    stations = [pa.Workstation(name=name, servers=count) for name, count in servers.items()]
    stations += [pa.Workstation(name="delay", servers="infinite")] * (len(servers) < len(names))
    return pa.Network(classes=tuple(job_class(*pair) for pair in enumerate(names)), stations=tuple(stations))


class Run(NamedTuple):
    """To a clock time, or for some steps. The first steps only set the clocks."""

    horizon: float | None = None
    warmup: float = 0
    steps: int = 600
    replications: int = 4
    seed: int = 1


@functools.partial(jax.jit, static_argnums=1)
def _uniforms(key: float, shape: tuple[int, int]) -> tuple[jax.Array, jax.Array]:
    clock, count = np.indices(shape, float)
    return counted.uniform(key, clock, count), counted.chance(key, clock, count)


@enable_x64(True)
def plain_metrics(network: pa.Network, run: Run) -> dict[str, float]:
    """With the draws that jaxpa gives each clock."""
    form, totals = network._form(), Counter()
    clocks, order = form.clocks(), list(form.order())
    streams = [i for i, job in enumerate(network.classes) if job.arrivals is not None]
    times = [network.classes[i].service for i in order] + [network.classes[i].arrivals for i in streams]
    keys = [
        pa.uniforms(run.seed, i, list(network.sources()).index("key"), 0) for i in range(run.replications)
    ]
    uniforms, chances = np.stack([_uniforms(key, (len(times), 2048)) for key in keys], axis=2)
    draws = [np.broadcast_to(_quantile(time, u), u.shape) for time, u in zip(times, uniforms, strict=True)]
    for i in range(run.replications):
        simulation = plain_network.Simulation(
            network,
            service=lambda kind, n, i=i: draws[order.index(kind)][i, n],
            gap=lambda kind, n, i=i: draws[len(order) + streams.index(kind)][i, n],
            chance=lambda kind, n, i=i: chances[order.index(kind)][i, n],
            ties=order,
            warmup=run.warmup,
        )
        if run.horizon is None:
            totals.update(simulation.run(events=run.steps - sum(clock.slots() for clock in clocks)))
        else:
            totals.update(simulation.run(horizon=run.horizon))
    return plain_network.metrics(network, totals, run.replications)


_quantile = jax.jit(lambda time, u: time.quantile(u))


def differences(network: pa.Network, run: Run) -> dict[str, float]:
    """By metric, the relative difference from the plain simulation."""
    size = {"length": run.steps} if run.horizon is None else {"horizon": run.horizon}
    options = {"warmup": run.warmup, "replications": run.replications, "seed": run.seed, "threads": 1}
    found, plain = pa.estimate(network, method="none", **size, **options).metrics, plain_metrics(network, run)
    return {
        name: abs(each.mean - plain[name]) / (abs(plain[name]) or 1)
        for name, each in found.items()
        if math.isfinite(each.mean) or math.isfinite(plain[name])
    }


def paths(seeds: range) -> bool:
    rows = []
    for seed in seeds:
        network = random_network(seed, *((16, 6) if seed % 10 == 9 else ()))
        if network._form() is None:  # a Markov chain, which draws in another way
            continue
        run = Run(horizon=60.0, warmup=seed % 5 * 2.0) if seed % 7 < 3 else Run()
        gaps = differences(network, run)
        worst = np.max(list(gaps.values()))
        verdict = "yes" if worst < 1e-8 else "NO"
        rows.append([seed, len(network.classes), run.horizon or "", len(gaps), f"{worst:.0e}", verdict])
        jax.clear_caches()
    header = ["network", "classes", "horizon", "metrics", "largest relative difference", "agrees"]
    table("Random networks against an event list, on shared draws", header, rows)
    return all(row[-1] == "yes" for row in rows)


def gradients(seeds: range, replications: int) -> bool:
    """A table holds about a thousand estimates, so the limit is 4.5 standard errors."""
    rows = []
    for seed in seeds:
        network, metrics = product_form_network(seed), ["throughput", "sojourn_time.c1", "wip.c2"]
        truth = pa.estimate(network, metrics=metrics, method="exact")
        found = pa.estimate(network, metrics=metrics, replications=replications, seed=seed, threads=1)
        distances = {
            f"{ours['metric']} in {ours['parameter']}" if ours.get("parameter") else ours["metric"]: (
                abs(ours["mean"] - true["mean"]) / (ours["stderr"] + 1e-9)
            )
            for ours, true in zip(found.rows(), truth.rows(), strict=True)
        }
        farthest = max(distances, key=lambda name: np.nan_to_num(distances[name], nan=np.inf))
        methods = ", ".join(
            sorted({slope.method for row in found.gradients.values() for slope in row.values()})
        )
        verdict = "yes" if distances[farthest] < 4.5 else "NO"
        rows.append([seed, len(distances), methods, farthest, f"{distances[farthest]:.1f}", verdict])
        jax.clear_caches()
    header = ["network", "estimates", "methods", "the farthest", "off, in standard errors", "agrees"]
    table("Random product-form networks against their formulas", header, rows)
    return all(row[-1] == "yes" for row in rows)


def main(quick: bool) -> None:
    agreed = [paths(range(100, 101 if quick else 220)), quick or gradients(range(24), 512)]
    if not all(agreed):
        raise SystemExit("some networks do not agree")


if __name__ == "__main__":
    main(quick_mode(__doc__))
