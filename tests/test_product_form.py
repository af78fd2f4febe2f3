"""Formulas for networks, against exact arithmetic and known values."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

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
    demands, servers, jobs = [Fraction(x) for x in (1, 19, 30, 0)], (1, 20, math.inf, 2), 70

    def means(demands):
        throughput, present = closed_network(demands, servers, jobs)
        return (found := jnp.append(throughput, present)), found

    slopes, values = jax.jit(jax.jacfwd(means, has_aux=True))(np.array(demands, float))
    truth, step = textbook(demands, servers, jobs), Fraction(1, 10**12)
    assert values == pytest.approx(truth.astype(float), rel=1e-12)
    for j in (1, 3):  # the last station is not visited, but would be
        moved = textbook([x + step * (i == j) for i, x in enumerate(demands)], servers, jobs)
        assert slopes[:, j] == pytest.approx(((moved - truth) / step).astype(float), rel=1e-9)


def test_a_thousand_servers_do_not_overflow(x64):
    """With jobs to spare, a single server that is always busy feeds the others a Poisson stream."""
    offered, servers = [950.0, 1200.0, 0.5], (1000, math.inf, 1)
    terms = [Fraction(950**n, math.factorial(n)) for n in range(1001)]
    waiting = float(terms[-1] * 20 * 19 / (sum(terms[:-1]) + terms[-1] * 20))
    truth = [950 + waiting, 1200, 1]
    assert jax.jit(lambda: open_jobs(offered, servers))() == pytest.approx(truth, rel=1e-12)
    throughput, present = jax.jit(lambda: closed_network([*offered, 1.0], (*servers, 1), 3000))()
    assert [throughput, *present] == pytest.approx([1, *truth, 3000 - sum(truth)], rel=1e-10)
