"""IPA, forward autodiff and reverse autodiff on every single replication of random models, with ties."""

from typing import ClassVar

import numpy as np
import pytest
from helpers import exp, hedging, line

import jaxpa as pa
from jaxpa.engine import tapes, tiles
from jaxpa.xla import devices


def whole(rng, most):
    return pa.Empirical(values=rng.integers(0, most + 1, 6) + np.eye(6)[0])


def queue(rng):
    return pa.Queue(arrivals=whole(rng, 2), service=whole(rng, 5), servers=3)


def many_servers(rng):
    return pa.Queue(
        arrivals=float(rng.integers(1, 3)),
        service=pa.Normal(mean=rng.integers(10, 20), sd=6, low=10, high=20),
        servers=10,
    )


def gamma_queue(rng):
    return pa.Queue(
        arrivals=pa.Weibull(shape=rng.uniform(0.5, 3), scale=1.5),
        service=pa.Gamma(shape=rng.uniform(0.3, 4), scale=0.5),
    )


def blocked_line(rng):
    return line([whole(rng, 3), float(rng.integers(1, 3)), whole(rng, 3)], [0, 5], whole(rng, 4))


def long_line(rng):
    times = [float(rng.integers(1, 4)) if i % 2 else exp(rng.uniform(1, 2)) for i in range(9)]
    return line(times, [1, 0, None, 2, 0, 1, 1, 0], blocking="before")


def long_line_with_rings(rng):
    return line(
        [whole(rng, 3) if i % 2 else exp(rng.uniform(1, 2)) for i in range(9)], [6, 0, None, 2, 5, 1, 6, 0]
    )


def graph(rng):
    ends = [("a", "b", 0), ("a", "c", 0), ("b", "d", 0), ("c", "d", 0), ("d", "a", 2), ("c", "c", 1)]
    return pa.EventGraph(arcs=[pa.Arc(source=a, target=b, tokens=k, time=whole(rng, 3)) for a, b, k in ends])


def preventive(rng):
    return hedging(
        float(rng.integers(-1, 3)),
        float(rng.integers(2, 9)),
        whole(rng, 14),
        whole(rng, 3),
        max_rate=float(rng.integers(2, 4)),
    )


def smooth_hedging(rng):
    return hedging(rng.uniform(0, 3), demand=rng.uniform(0.7, 1.3))


CASES = [
    (queue, ["sojourn_time", "utilization"]),
    (many_servers, ["sojourn_time"]),
    (gamma_queue, ["sojourn_time"]),
    (blocked_line, ["wip", "blocked.s0"]),
    (long_line, ["makespan"]),
    (graph, ["makespan"]),
    (preventive, ["cost"]),
    (smooth_hedging, ["cost"]),
    (long_line_with_rings, ["throughput"]),
]


def samples(model, metrics, seed, method, mode, **sizes):
    options = {"warmup": 7, "length": 75, "replications": 16} | sizes
    return pa.estimate(
        model, metrics=metrics, method=method, mode=mode, seed=seed, per_replication=True, **options
    ).samples


@pytest.mark.parametrize(
    ("make", "metrics"),
    [
        pytest.param(*case, id=case[0].__name__, marks=[pytest.mark.slow] * (i not in (0, 3)))
        for i, case in enumerate(CASES)
    ],
)
def test_ipa_and_both_autodiff_modes_agree(make, metrics):
    for seed in range(8):
        model = make(np.random.default_rng(seed))
        ipa = samples(model, metrics, seed, "ipa", "forward")
        assert np.abs(ipa[metrics[0]][:, 1:]).max() > 0
        for mode in ("forward", "reverse"):
            found = samples(model, metrics, seed, "autodiff", mode)
            for metric in metrics:
                np.testing.assert_allclose(found[metric], ipa[metric], rtol=1e-9, atol=1e-10)


def test_the_backward_ipa_pass_agrees_when_it_must_cut_the_run_up(monkeypatch):
    monkeypatch.setattr(tiles, "KEPT_BYTES", 1)
    sizes, pull_back = set(), tiles.ReverseTiles._pull_back

    def watch(self, firsts, carry, adjoint, marks):
        sizes.add(marks[2] - marks[0])
        return pull_back(self, firsts, carry, adjoint, marks)

    monkeypatch.setattr(tiles.ReverseTiles, "_pull_back", watch)
    model = blocked_line(np.random.default_rng(0))
    forward, backward = (
        samples(model, ["wip", "blocked.s0"], 0, "ipa", mode, warmup=700, length=900)
        for mode in ("forward", "reverse")
    )
    np.testing.assert_allclose(backward["wip"], forward["wip"], rtol=1e-9)
    assert {1600, 512, 128} <= sizes  # four parts on each level


@pytest.mark.parametrize("way", ["_by_decisions", pytest.param("_by_replay", marks=pytest.mark.slow)])
def test_both_ways_back_along_a_long_line_agree_with_the_forward_pass(way, monkeypatch):
    taken, original = [], getattr(tapes.Tape, way)
    monkeypatch.setattr(tapes.Tape, way, lambda *arguments: taken.append(way) or original(*arguments))
    monkeypatch.setattr(tiles, "KEPT_BYTES", tapes.KEPT_BYTES if way == "_by_decisions" else 0)
    devices._program.cache_clear()
    model = line([exp(1.0 + 0.05 * i) for i in range(9)], [0, 4, 2, None, 1, 3, 1, 2], exp(2.5))
    # Neither end of the measured steps falls on a word's or a stride's.
    forward, backward = (
        samples(model, ["wip"], 0, "ipa", mode, warmup=70, length=141) for mode in ("forward", "reverse")
    )
    assert taken and np.all(forward["wip"] != 0)
    np.testing.assert_allclose(backward["wip"], forward["wip"], rtol=1e-9)


def test_the_two_derivations_are_independent(monkeypatch):
    """Spoil all that IPA differentiates with: IPA must change, and autodiff must not."""

    class Spoiled(pa.Exponential):
        powers: ClassVar[dict] = {}

        def partials(self, u, table=None):
            return {"mean": 0 * u}

    def slopes(service, method):
        return samples(pa.Queue(arrivals=2.0, service=service), ["sojourn_time"], 0, method, "forward")[
            "sojourn_time"
        ][:, 2]

    assert not slopes(Spoiled(mean=1.0), "ipa").any()
    monkeypatch.setattr(pa.Queue, "perturb", None)
    assert slopes(Spoiled(mean=1.0), "autodiff").min() > 0.5
