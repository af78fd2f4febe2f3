import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import HEDGING_TIMES, assert_near, codes, exp, hedging, line, reentrant
from scipy import optimize

import jaxpa as pa
from jaxpa.analysis.plan import Plan
from jaxpa.analysis.settings import Settings
from jaxpa.engine.runner import Runner
from jaxpa.estimators.methods import AUTO
from jaxpa.optimization.problem import Problem
from jaxpa.xla.devices import Place

QUICK = {"replications": 256, "runs": 8}
BEST_MU = 2.82936


def means(result):
    return [each.mean for each in result.optimum.values()]


def mm1(mu):
    return pa.Queue(arrivals=pa.Exponential(rate=1.5), service=pa.Exponential(rate=mu))


def best_rate(start, bounds=(0.1, 100), **options):
    return pa.optimize(
        mm1,
        parameters={"mu": pa.Parameter(start, bounds)},
        **{"minimize": "sojourn_time + 0.1 * mu**2"} | options,
    )


@pytest.mark.parametrize("start", [0.5, pytest.param(80, marks=pytest.mark.slow)])
def test_the_best_service_rate_from_poor_starts(start):
    result = best_rate(start)
    assert_near(result.optimum["mu"], BEST_MU, cap=0.002)
    assert_near(result.objective, 1.55277, cap=0.001)
    assert not result.warnings and not result.active_constraints
    assert np.shape(result.history["parameters"]["mu"]) == (len(result.history["iterations"]), 16)
    assert pa.read_json(result.to_json()) == result


@pytest.mark.slow
def test_the_bowl():
    result = pa.optimize(pa.load("bowl"))
    assert means(result) == pytest.approx([1.08553, 0.82893, 1.08553], rel=0.01)
    assert_near(result.objective, 0.567182, cap=0.001)
    assert (result.active_constraints, result.warnings) == (["a + b + c == 3"], [])


@pytest.mark.slow
def test_a_long_line_with_large_buffers_shares_its_work_evenly():
    """By symmetry, both ends of a line get the same. The search vmaps over rings and scans in place."""

    def ends(first, last):
        return line([exp(first), *[exp(1.0)] * 7, exp(last)], 5)

    parameters = {"first": pa.Parameter(0.5, (0.2, 1.8)), "last": pa.Parameter(1.5, (0.2, 1.8))}
    result = pa.optimize(
        ends, parameters=parameters, maximize="throughput", constraints=["first + last == 2"], **QUICK
    )
    assert_near(result.optimum["first"], 1.0, cap=0.005)


@pytest.mark.slow
def test_the_best_hedging_point():
    assert means(pa.optimize(pa.load("hedging"))) == pytest.approx([1.7329], rel=0.01)


@pytest.mark.slow
def test_parameters_of_very_different_sizes_and_a_python_objective():
    def plant(rate, mean):
        return line([pa.Exponential(rate=rate), exp(mean)], arrivals=exp(2000.0))

    def cost(metrics, p):
        return metrics["sojourn_time"] + p["rate"] / 0.0095**2 + 4e6 / p["mean"]

    result = pa.optimize(plant, parameters={"rate": 0.05, "mean": 200.0}, minimize=cost, **QUICK)
    assert means(result) == pytest.approx([0.01, 1000], rel=0.01)


@pytest.mark.slow
def test_a_networks_rates_under_a_budget_match_the_exact_optimum():
    def network(a, b, c):
        return reentrant("ABA", (a, b, c), 1.0)

    def exact(rates):
        found = pa.estimate(
            network, parameters=dict(zip("abc", rates, strict=True)), metrics=["wip"], method="exact"
        )
        return found.metrics["wip"].mean, np.array([slope.mean for slope in found.gradients["wip"].values()])

    budget = optimize.LinearConstraint(np.ones(3), 10, 10)
    truth = optimize.minimize(
        exact, [3.6, 2.6, 3.8], jac=True, method="SLSQP", constraints=budget, bounds=[(3, 5), (2, 4), (3, 5)]
    ).x
    result = pa.optimize(
        network, parameters={"a": 2.5, "b": 5.0, "c": 2.5}, minimize="wip", constraints=["a + b + c <= 10"]
    )
    assert means(result) == pytest.approx(truth, rel=0.02)
    assert result.active_constraints == ["a + b + c <= 10"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "paper"), [(1, (0.0, 8.33)), (2, (1.0, 16.5)), (3, (0.0, 7.85)), (4, None)]
)
def test_preventive_hedging(example, paper):
    run = {"warmup": 0, "length": 360}

    def model(h, s=None):
        return hedging(h, s, *HEDGING_TIMES[example])

    def costs(*setting):
        return pa.estimate(
            model(*setting), method="none", replications=50_000, per_replication=True, **run
        ).samples["cost"][:, 0]

    h, s = pa.Parameter(3.0, (0, 10)), pa.Parameter(5.0, (0, 60))
    plain, preventive = (
        costs(*means(pa.optimize(model, parameters=p, minimize="cost", check=example == 1, **run)))
        for p in ({"h": h}, {"h": h, "s": s})
    )
    error = (plain - preventive).std() / len(plain) ** 0.5
    if paper is None:
        assert (plain - preventive).mean() <= 4 * error < 0.02
    else:
        assert (plain - preventive).mean() > 4 * error
        assert preventive.mean() <= costs(*paper).mean()


@pytest.mark.slow
def test_any_optax_optimizer_respects_a_budget():
    """Adam rescales each coordinate, and would stall on the constraint if it saw the raw gradient."""
    adam = optax.adam(pa.robbins_monro(0.1, 0.7, 20))
    assert means(pa.optimize(pa.load("bowl"), optimizer=adam, iterations=300, **QUICK)) == pytest.approx(
        [1.08553, 0.82893, 1.08553], rel=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["autodiff", "likelihood_ratio", "finite_difference", "spsa"])
def test_every_estimator_drives_the_search(method):
    assert means(best_rate(5.0, method=method, iterations=300, **QUICK)) == pytest.approx([BEST_MU], rel=0.01)


def test_a_bound_is_named_and_a_short_search_is_not_trusted():
    assert best_rate(5.0, (3.5, 9), iterations=100, **QUICK).active_constraints == ["mu >= 3.5"]
    assert codes(best_rate(80.0, iterations=8, **QUICK)) == ["not_converged"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (0.5, 1.4)}, "unstable within these bounds"),
        ({"constraints": ["mu <= 2", "mu >= 3"]}, "no values satisfy"),
        ({"constraints": ["mu * mu <= 9"]}, "not linear"),
        ({"minimize": "sojurn_time"}, "did you mean 'sojourn_time'"),
        ({"minimize": "mu"}, "holds no metric"),
        ({"iteration": 4}, "did you mean 'iterations'"),
        ({"single_run": "no"}, "single_run"),
        ({"single_run": True}, "unstable at mu = 0.1"),
        ({"single_run": True, "bounds": (2, 5), "minimize": "sojourn_time**2"}, "constant \\* metric"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pa.InputError, match=message):
        best_rate(1.0, **options)


def test_spsa_is_no_method_of_a_gradient_search():
    with pytest.raises(pa.InputError, match=r"use SPSA\(\)"):
        pa.GradientSearch(method="spsa")


def test_a_far_point_does_not_hide_that_nothing_is_feasible():
    far = jnp.array([3e4, 2e4], "float32")
    assert np.isnan(pa.project(far, low=0, inequalities=([1, 1], -0.1))).all()


def test_a_constraint_of_the_wrong_width_is_refused():
    with pytest.raises(pa.InputError, match="a column for each of the 2 parameters"):
        pa.project(jnp.ones(2), inequalities=([1, 1, 1], 1))


def test_projection_equals_a_quadratic_program(x64):
    rng = np.random.default_rng(0)
    project = jax.jit(
        lambda x, a, b: pa.project(x, -1.0, 1.0, equalities=(a[:1], b[:1]), inequalities=(a[1:], b[1:]))
    )
    for _ in range(60):
        point, rows = 3 * rng.normal(size=5), rng.integers(-2, 3, (5, 5)).astype(float)
        rows[0, 0], rows[4] = 1, rows[3]  # a repeated face is degenerate
        limits = rows @ rng.uniform(-1, 1, 5)
        region = [
            optimize.LinearConstraint(rows[:1], limits[:1], limits[:1]),
            optimize.LinearConstraint(rows[1:], ub=limits[1:]),
        ]
        truth = optimize.minimize(
            lambda x, p=point: ((x - p) @ (x - p) / 2, x - p),
            0 * point,
            jac=True,
            bounds=[(-1, 1)] * 5,
            constraints=region,
            tol=1e-13,
        )
        np.testing.assert_allclose(project(point, rows, limits), truth.x, atol=1e-6)
    assert pa.project({"a": 3.0, "b": -1.0}, 0.0, 2.0) == {"a": 2, "b": 0}
    assert np.isnan(pa.project(jnp.ones(2), 0.0, 1.0, equalities=([1, 1], 5))).all()


def test_the_schedule_and_the_average_compose_with_optax():
    optimizer, x, seen = (
        optax.chain(optax.sgd(pa.robbins_monro(0.5)), pa.polyak_ruppert(start=2)),
        jnp.array(8.0),
        [],
    )
    state = optimizer.init(x)
    for _ in range(5):
        seen.append(float(x))
        update, state = optimizer.update(x, state, x)
        x += update
    assert seen[:4] == pytest.approx([8, 4, 3, 2.5])
    assert optax.tree.get(state, "average") == pytest.approx(np.mean(seen[2:]))


def test_the_search_lowers_for_cuda(x64, monkeypatch):
    monkeypatch.setattr(Place, "on_cpu", False)
    problem = Problem(pa.load("bowl"), steady=True)
    search = pa.GradientSearch().loop(
        problem, Plan.of(problem.study.point(), Settings(), problem.metrics, AUTO), Runner()
    )
    states = jax.eval_shape(jax.vmap(lambda _: search.start()), np.arange(4))
    program = jax.export.export(jax.jit(search.advance), platforms=["cuda"])(
        states, np.uint64(0), np.arange(4), 0, 10
    ).mlir_module()
    assert "stablehlo.while" in program and "xla_cpu" not in program
