"""Event graphs of many arcs and networks of many classes, which step on arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_near, exp, reentrant

import jaxpa as pa
from jaxpa.core import tree, vectors
from jaxpa.core.tracing import primitives
from jaxpa.engine import kernels
from jaxpa.estimators.base import KernelSpec
from jaxpa.estimators.methods import BY_RULE, LIKELIHOOD_RATIO
from jaxpa.estimators.outputs import totals_for

slow = pytest.mark.slow


def random_graph(size, times, cyclic):
    """With several starts and ends, parallel arcs, and the arcs in no order."""
    rng, arcs = np.random.default_rng(size), []
    for i in range(size):
        source, target = np.sort(rng.choice(size // 2, 2, replace=False))
        tokens = int(rng.choice([1, 2, 9])) if cyclic and i % 4 == 0 else 0
        source, target = (target, source) if tokens else (source, target)
        arcs.append(
            pa.Arc(name=f"a{i}", source=f"n{source}", target=f"n{target}", time=times(i), tokens=tokens)
        )
    return pa.EventGraph(arcs=arcs)


def mixed(i):
    return [exp(1 + i % 5), pa.Uniform(low=0, high=2 + i % 7), 0.5 + i % 4][i % 3]


def longest_path(graph, times):
    """The latest event of all, and how much of the path to it each arc makes up. The first arc wins a tie."""
    found = {}

    def event(node, k):
        if (node, k) not in found:
            ends = []
            for i, arc in enumerate(graph.arcs):
                if k >= 0 and arc.target == node:
                    start, path = event(arc.source, k - arc.tokens)
                    ends.append((start + times[k, i], path + times[k, i] * np.eye(len(graph.arcs))[i]))
            found[node, k] = max(ends, key=lambda end: end[0], default=(0.0, np.zeros(len(graph.arcs))))
        return found[node, k]

    followed = {arc.source for arc in graph.arcs if not arc.tokens}
    ends = [
        event(node, k) for k in reversed(range(len(times))) for node in graph.nodes() if node not in followed
    ]
    return max(ends, key=lambda end: end[0])


@pytest.mark.parametrize(
    ("times", "cyclic", "method", "mode"),
    [
        (lambda i: exp(1 + i % 5), True, "ipa", "reverse"),
        (lambda i: 1.0 + i % 2, False, "autodiff", "forward"),
        pytest.param(mixed, True, "autodiff", "reverse", marks=slow),
        pytest.param(mixed, False, "ipa", "forward", marks=slow),
        pytest.param(lambda i: 1.0 + i % 2, True, "ipa", "forward", marks=slow),
    ],
)
def test_a_large_graph_follows_its_longest_path(times, cyclic, method, mode):
    graph, length = random_graph(30, times, cyclic), 12 if cyclic else 1
    scales = {path: value for path, value in tree.inputs(graph).items() if not path.endswith("low")}
    result = pa.estimate(
        graph,
        metrics=["makespan"],
        parameters=list(scales),
        method=method,
        mode=mode,
        length=length,
        warmup=0,
        replications=8,
    )
    drawn = pa.sample_paths(graph, length=length, replications=8)["draws.times"]
    makespans, shares = zip(*(longest_path(graph, each) for each in drawn), strict=True)
    assert result.metrics["makespan"].mean == pytest.approx(np.mean(makespans), rel=1e-12)
    slopes = [result.gradients["makespan"][path].mean * scale for path, scale in scales.items()]
    np.testing.assert_allclose(slopes, np.mean(shares, axis=0), atol=1e-11)


def tangled_network(preemptive):
    """Stations of one to seven classes, two arrival streams, and tables of routes with and without an exit."""
    routes = {2: {"c3": 0.5, "c0": 0.2}, 5: {"c9": 0.25, "c6": 0.75}, 8: None, 13: {"c1": 0.4}}
    classes = [
        pa.JobClass(
            name=f"c{i}",
            station="ABACABABADABAC"[i],
            service=exp(0.1 + i / 100) if i % 3 else pa.Exponential(rate=6.0 + i),
            arrivals={0: exp(1.0), 7: pa.Exponential(rate=0.5)}.get(i),
            next=routes.get(i, f"c{i + 1}"),
        )
        for i in range(14)
    ]
    policy = [f"c{i}" for i in np.random.default_rng(0).permutation(14)]
    return pa.Network(classes=classes, policy=policy, preemptive=preemptive)


@pytest.mark.parametrize("preemptive", [True, False])
def test_a_large_network_steps_as_its_events_say(preemptive, x64):
    network, rng = tangled_network(preemptive), np.random.default_rng(1)
    chain = network.as_chain()
    jobs, later_jobs = rng.poisson(0.05, (2, 14, 10_000)).astype(float)  # some come after service began
    state, _ = chain.step(chain.init()._replace(jobs=tuple(jobs)), {"event": rng.random(10_000)})
    state, draws = (
        state._replace(jobs=tuple(np.array(state.jobs) + later_jobs)),
        {"event": rng.random(10_000)},
    )
    chains_state, expected = chain.step(state, draws)
    expected["scores"] = chain.scores(state, expected["fired"])
    rows = state._make(np.array(row).T if row else () for row in state)
    state, outputs = jax.jit(jax.vmap(network.step))(rows, draws)
    assert sum(map(np.any, expected["fired"])) == len(chain.rates()) - 1  # all but the closed table's exit
    for name, value in (expected | chains_state._asdict()).items():
        found = np.asarray((outputs | state._asdict())[name], float)
        np.testing.assert_allclose(found, np.array(value, float).T, rtol=1e-12, atol=1e-14, err_msg=name)


@slow
def test_a_long_tandem_meets_jacksons_formula():
    rates = np.linspace(8, 14, 13)
    network = reentrant("ABCDEFGHIJKLM", rates, 1.0)
    metrics = ["wip", "wip.c4", "wip.c5", "sojourn_time.c0"]
    result = pa.estimate(network, metrics=metrics, replications=256, length=40_000)
    assert_near(result.metrics["wip"], (1 / (rates - 1)).sum(), cap=0.01)
    assert_near(result.metrics["wip.c5"], 1 / (rates[5] - 1), cap=0.01)
    assert_near(
        result.gradients["wip"]["classes.c0.arrivals.rate"], (rates / (rates - 1) ** 2).sum(), cap=0.05
    )
    assert_near(result.gradients["wip.c4"]["classes.c4.service.rate"], -1 / (rates[4] - 1) ** 2, cap=0.1)
    assert_near(result.gradients["sojourn_time.c0"]["classes.c0.service.rate"], -1 / 49, cap=0.1)


@slow
def test_a_large_network_has_the_gradients_of_its_unrolled_form():
    network = tangled_network(preemptive=True)
    parameters = [
        "classes.c2.next.c0",
        "classes.c5.next.c9",
        "classes.c13.service.mean",
        "classes.c13.next.c1",
    ]
    options = {"parameters": parameters, "metrics": ["wip", "throughput"], "length": 500, "warmup": 0}
    found, expected = (
        pa.estimate(each, replications=64, **options) for each in (network, network.as_chain())
    )
    np.testing.assert_allclose(
        *([row["mean"] for row in each.rows()] for each in (found, expected)), rtol=1e-9
    )


def operations(model, method, derivatives=True):
    """In the trace of a step with every derivative, from the inputs on, but for those that nothing uses."""
    count = len(tree.inputs(model))
    supports = tuple((i,) for i in range(count * derivatives))
    spec = KernelSpec(method, totals_for(model, model.metrics().values()), supports)

    def step(inputs):
        estimator = spec.estimator(inputs)
        carry = jax.tree.map(lambda leaf: leaf[..., None], estimator.init())
        drawn = estimator.draw([jnp.ones((len(group.streams), 1, 1)) for group in estimator.sampler.groups])
        return estimator.step(carry, jax.tree.map(lambda leaf: leaf[:, 0], drawn), 0)

    return (
        jax.jit(step)
        .lower(kernels.inputs_for(model, np.eye(len(supports), count)))
        .as_text()
        .count("stablehlo.")
    )


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (lambda size: random_graph(size, mixed, cyclic=True), BY_RULE),
        (lambda size: reentrant([f"s{i // 2}" for i in range(size)], [4.0] * size, 1.0), LIKELIHOOD_RATIO),
    ],
    ids=["arcs", "classes"],
)
def test_the_program_does_not_grow_with_the_model(model, method, x64):
    assert operations(model(80), method) < 1.1 * operations(model(20), method)


@pytest.mark.parametrize("places", [[2, 0, 1], [2, 0], [1, 1, 2, 1]])
def test_taking_places_has_the_gradient_of_indexing(places):
    weights = np.arange(1.0, 1 + len(places))

    def total(row):
        taken = pa.kit.rows.take(row, places)
        return (taken * pa.kit.rows.align(weights, taken)).sum()

    gradient = jax.jit(jax.grad(lambda rows: jax.vmap(total)(rows).sum()))(jnp.ones((2, 3)))
    np.testing.assert_array_equal(gradient, [np.bincount(places, weights, 3)] * 2)


def test_scalars_are_stacked_in_one_operation():
    def rows(vector, other):
        a, b, c = vectors.scalars(vector)
        return [
            vectors.stack(items) for items in ([c, a, c], [b, 7.0], [a, *vectors.scalars(other)], [2 * c, a])
        ]

    arguments = jnp.array([1.0, 2.0, 3.0]), jnp.array([5.0])
    assert [row.tolist() for row in jax.jit(rows)(*arguments)] == [[3, 1, 3], [2, 7], [1, 5], [6, 1]]
    assert list(primitives(jax.make_jaxpr(rows)(*arguments).jaxpr)).count("gather") == 2
