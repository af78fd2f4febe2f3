"""Formulas for networks, against exact arithmetic and known values."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import exp

import jaxpa as pa
from experiments.factories import CASES, erlang
from jaxpa.solvers.product_form import closed_network, open_jobs


def textbook(demands, servers, jobs):
    """The recursion of mean value analysis, in fractions, where its subtraction does no harm."""
    chances = [[Fraction(1)] for _ in demands]
    for n in range(1, jobs + 1):
        shares = [
            [demand / min(k, count) * chance for k, chance in enumerate(row, 1)]
            for demand, count, row in zip(demands, servers, chances, strict=True)
        ]
        stays = [sum(k * share for k, share in enumerate(row, 1)) for row in shares]
        throughput = n / sum(stays)
        chances = [[1 - throughput * sum(row), *(throughput * share for share in row)] for row in shares]
    return np.array([throughput, *(throughput * stay for stay in stays)])


def test_a_closed_network_with_many_servers_keeps_its_digits(x64):
    demands, servers, jobs = [Fraction(x) for x in (1, 19, 30, 0)], (1, 20, math.inf, 2), 60

    def means(demands):
        throughput, present = closed_network(demands, servers, jobs)
        return (found := jnp.append(throughput, present)), found

    slopes, values = jax.jit(jax.jacfwd(means, has_aux=True))(np.array(demands, float))
    truth, step = textbook(demands, servers, jobs), Fraction(1, 10**12)
    assert values == pytest.approx(truth.astype(float), rel=1e-12)
    for j in (1, 3):  # the last station is not visited, but would be
        moved = textbook([x + step * (i == j) for i, x in enumerate(demands)], servers, jobs)
        assert slopes[:, j] == pytest.approx(((moved - truth) / step).astype(float), rel=1e-9)


@pytest.mark.slow
def test_a_thousand_servers_do_not_overflow(x64):
    """With jobs to spare, a single server that is always busy feeds the others a Poisson stream."""
    offered, servers = [950.0, 1200.0, 0.5], (1000, math.inf, 1)
    terms = [Fraction(950**n, math.factorial(n)) for n in range(1001)]
    waiting = float(terms[-1] * 20 * 19 / (sum(terms[:-1]) + terms[-1] * 20))
    truth = [950 + waiting, 1200, 1]
    assert jax.jit(lambda: open_jobs(offered, servers))() == pytest.approx(truth, rel=1e-12)
    throughput, present = jax.jit(lambda: closed_network([*offered, 1.0], (*servers, 1), 3000))()
    assert [throughput, *present] == pytest.approx([1, *truth, 3000 - sum(truth)], rel=1e-10)


def solved(model, **options):
    result = pa.estimate(model, method="exact", **options)
    return {
        name: [value.mean, *(slope.mean for slope in result.gradients[name].values())]
        for name, value in result.metrics.items()
    }


def assert_six_digits(found, truths):
    assert {name: found[name] for name in truths} == {
        name: pytest.approx(row, rel=5e-6, abs=1e-12) for name, row in truths.items()
    }


@pytest.mark.parametrize("name", ["rework", "priorities", "preemption"])
def test_known_open_networks(name):
    assert_six_digits(solved(CASES[name].study()), CASES[name].truths)


def test_a_conwip_loop_as_a_closed_network():
    def loop(**means):
        line = CASES["12 cards"].build(**means).stations
        classes = [
            pa.JobClass(name=s.name, station=s.name, service=s.service, next=line[(i + 1) % 4].name, jobs=3)
            for i, s in enumerate(line)
        ]
        return pa.Network(
            classes=classes, stations=[pa.Workstation(name=s.name, servers=s.servers) for s in line]
        )

    assert_six_digits(solved(loop, parameters=CASES["12 cards"].parameters), CASES["12 cards"].truths)


def network(*classes, servers=1, **keys):
    """Each class is given by what differs from an exponential one that has a station to itself."""
    usual = [{"name": name, "station": name, "service": exp(0.1)} for name in "abc"]
    classes = [pa.JobClass(**plain | own) for plain, own in zip(usual, classes, strict=False)]
    return pa.Network(classes=classes, stations=[pa.Workstation(name="a", servers=servers)], **keys)


def test_every_metric_of_a_repair_shop(x64):
    """Two machines run for 1 and then 3, and are mended in 2. None, one and both are down as 2 to 2 to 1."""
    shop = network(
        {"service": 1.0, "next": "b", "jobs": 2},
        {"service": erlang(3.0), "station": "a", "next": "c", "holding_cost": 0.0},
        {"service": exp(2.0), "next": "a", "holding_cost": 10.0},
        servers="infinite",
    )
    truth = {"wip": 2, "throughput": 0.3, "sojourn_time": 2 / 0.3, "cost": 8.3, "utilization.c": 0.6}
    for name, jobs in {"a": 0.3, "b": 0.9, "c": 0.8}.items():
        truth |= {f"wip.{name}": jobs, f"throughput.{name}": 0.3, f"sojourn_time.{name}": jobs / 0.3}
    assert truth.keys() == shop.metrics().keys()
    assert jax.jit(shop.exact_metrics)() == pytest.approx(truth)


def test_priorities_follow_the_policy_and_not_the_list(x64):
    classes = [{"station": "a", "arrivals": exp(gap), "service": 1.0} for gap in (10.0, 5.0, 2.5)]

    def stays(**keys):
        found = jax.jit(network(*classes, **keys).exact_metrics)()
        return [found[f"sojourn_time.{name}"] for name in "abc"]

    waits = [0.35 / (0.4 * 0.3), 0.35 / 0.8, 0.35 / (0.8 * 0.4)]
    assert stays(policy=("b", "c", "a"), preemptive=False) == pytest.approx(np.add(waits, 1))
    assert stays(policy="fcfs") == pytest.approx([1 + 0.35 / 0.3] * 3)


POISSON = {"arrivals": exp(1.0)}
WITHOUT_A_FORMULA = {
    "Erlang arrivals": network({"arrivals": erlang(1.0)}, servers=2),
    "Erlang times at two servers": network(POISSON | {"service": erlang(0.1)}, servers=2),
    "equal means, which a derivative parts": network(
        POISSON, POISSON | {"station": "a"}, servers=2, policy="fcfs"
    ),
    "feedback to one server": network(POISSON | {"service": erlang(0.1), "next": {"a": 0.0}}),
    "an infinite variance": network(POISSON | {"service": pa.Pareto(shape=1.5, scale=0.1)}),
    "two closed chains": network({"next": "a", "jobs": 1}, {"next": {"a": 0.0, "b": 1.0}, "jobs": 1}),
    "a first class that jobs leave for good": network({"next": "b", "jobs": 1}, {"next": "b"}),
}


@pytest.mark.parametrize("name", WITHOUT_A_FORMULA)
def test_no_formula_is_stretched(name):
    with pytest.raises(pa.InputError, match="no exact solution"):
        pa.estimate(WITHOUT_A_FORMULA[name], method="exact")
