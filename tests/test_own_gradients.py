"""A user's model gets a right gradient by default, however its path moves and its parameters reach it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_near, codes, exp, mmm
from known_models import CONTINUOUS, JUMPING, ByMaximum, Demand, Lindley, Reorder, Scalar, reorder, slopes
from own_models import InventoryWithRule, StockoutFine, WrongRule, inventory
from scipy import stats

import jaxpa as pa
from jaxpa.analysis import diagnostics
from jaxpa.core import tree
from jaxpa.core.precision import enable_x64
from jaxpa.estimators.choice import best_method
from jaxpa.estimators.validity import Validity

SMALL = {"replications": 256, "length": 4000}
BRIEF = {"replications": 64, "length": 200, "warmup": 0}
QUICK = ("rounding", "maximum")
MM1 = {"gap": exp(1.0), "service": exp(0.5)}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in JUMPING | CONTINUOUS],
)
def test_known_models_with_default_options(name):
    model, formula = (JUMPING | CONTINUOUS)[name]
    result, values = pa.estimate(model), np.array(list(tree.inputs(model).values()))
    assert_near(result.metrics["y"], formula(*values), cap=0.005)
    for found, truth in zip(result.gradients["y"].values(), slopes(formula, values), strict=True):
        assert_near(found, truth, cap=0.05)
        assert found.method == ("finite_difference" if name in JUMPING else "autodiff")
    assert codes(result) == ["finite_difference"] * (name in JUMPING)


def methods(model):
    validity = Validity(model)
    return {path: best_method(validity, "y", (i,)).name for i, path in enumerate(validity.paths)}


class Observing(Lindley):
    limit: float
    formula: object = pa.static()

    def observe(self, wait, draws):
        return self.formula(wait, self.limit, draws)


@pytest.mark.parametrize(
    ("formula", "jumps"),
    [
        (lambda w, c, d: w + 1e6 * (w > 300 * c), True),
        (lambda w, c, d: w + (w > c) * (d["gap"] < 1e-6), True),
        (lambda w, c, d: w + (w > c) * (d["index"] == 50_000), True),
        (lambda w, c, d: jnp.round(w * c, 3), True),
        (lambda w, c, d: w * jax.lax.stop_gradient(c), True),
        (lambda w, c, d: jnp.where(w > c, w - c + 5 * (d["index"] % 365 == 364), 0), True),
        (lambda w, c, d: c + (w - c) / jnp.abs(w - c), True),
        (lambda w, c, d: c + jnp.clip(1e7 * (w - c), 0, 1), True),
        (lambda w, c, d: c + pa.later(0.0, w - c) / (pa.later(0.0, w - c) + 1e-9), True),
        (lambda w, c, d: 1e6 * pa.later(0.0, w - c) + pa.later(0.0, c - w) / (c * d["gap"]), False),
        (lambda w, c, d: jax.nn.softplus(w - c) + jax.nn.logsumexp(jnp.array([w, c])), False),
        (lambda w, c, d: jnp.sort(jnp.array([w, c, d["gap"]]))[1], False),
        (lambda w, c, d: jnp.where(d["index"] % 7 == 0, w, c), False),
    ],
    ids=str.split(
        "far rare_draw late_step fine stopped one_day sign big_m guarded ratio soft sorted weekday"
    ),
)
def test_jumps_are_told_from_bends(formula, jumps, x64):
    found = methods(Observing(**MM1, limit=1.0, formula=formula))
    assert found["limit"] == ("finite_difference" if jumps else "autodiff")


class Aging(Demand):
    """A fee on demand above the limit begins once the age, in days or in work done, has passed 300."""

    limit: float
    by_work: bool = pa.static()

    def step(self, age, draws):
        excess, fee = draws["demand"] - self.limit, 5 * jnp.clip(age - 300, 0, 1)
        return age + (draws["demand"] if self.by_work else 1), {"y": jnp.where(excess > 0, excess + fee, 0)}


@pytest.mark.parametrize("by_work", [False, True])
def test_a_jump_that_begins_late_in_a_run_is_found(by_work, x64):
    assert methods(Aging(demand=exp(1.0), limit=1.0, by_work=by_work))["limit"] == "finite_difference"


def test_a_jump_in_one_parameter_leaves_the_others_to_autodiff(x64):
    class Priced(Reorder):
        price: float

        def step(self, stock, draws):
            stock, outputs = super().step(stock, draws)
            return stock, {"y": outputs["y"] + jnp.where(stock > self.price, (stock - self.price) ** 2, 0)}

    found = methods(Priced(demand=exp(10.0), s=5.0, S=40.0, price=20.0))
    assert (found["price"], found["S"]) == ("autodiff", "finite_difference")


@pytest.mark.slow
def test_the_optimum_of_a_path_that_jumps():
    bounds = {"s": pa.Parameter(5.0, bounds=(0, 25)), "S": pa.Parameter(40.0, bounds=(26, 100))}
    best = pa.optimize(
        lambda s, S: Reorder(demand=exp(10.0), s=s, S=S), parameters=bounds, minimize="y", **SMALL
    )
    assert_near(best.optimum["s"], 10.413, cap=0.02)
    assert_near(best.optimum["S"], 35.712, cap=0.02)
    assert reorder(10, best.optimum["s"].mean, best.optimum["S"].mean) < 35.72
    assert codes(best) == ["finite_difference"]


@pytest.mark.slow
def test_an_optimum_where_the_path_jumps_although_it_did_not_at_the_start():
    class Fee(Demand):
        limit: float
        fee: float

        def step(self, state, draws):
            excess = draws["demand"] - self.limit
            return state, {"y": jnp.where(excess > 0, excess + self.fee, 0)}

    best = pa.optimize(
        lambda limit, fee: Fee(demand=exp(1.0), limit=limit, fee=fee),
        parameters={"limit": pa.Parameter(1.0, (0.1, 5)), "fee": pa.Parameter(0.0, (0, 1))},
        minimize="y + 0.2 * limit - fee",
        **SMALL,
    )
    assert_near(best.optimum["limit"], np.log(10), cap=0.02)
    assert codes(best) == ["finite_difference"]


class Short(Demand):
    stock: float

    def step(self, state, draws):
        return state, {"y": draws["demand"] > self.stock}


def test_a_wide_step_shrinks_where_it_is_biased():
    result = pa.estimate(
        Short(demand=pa.Weibull(shape=20, scale=1), stock=1.0), parameters=["stock"], **SMALL
    )
    assert_near(result.gradients["y"]["stock"], -20 / np.e, cap=0.02)


@pytest.mark.slow
def test_a_metric_that_is_a_staircase_has_no_slope_on_a_step():
    on, off = (
        pa.estimate(Short(demand=np.arange(8.0), stock=x), parameters=["stock"], **BRIEF) for x in (4.0, 4.5)
    )
    assert "ties" in codes(on)
    assert off.gradients["y"]["stock"].mean == 0 and "ties" not in codes(off)


def test_pure_functions_refuse_or_doubt_a_gradient_through_a_jump():
    with pytest.raises(pa.InputError, match="the path jumps"):
        pa.value_and_gradient(inventory(StockoutFine), "cost", length=10)
    with pytest.warns(UserWarning, match="autodiff may be biased"):
        jax.eval_shape(lambda x: pa.value_and_gradient(inventory(StockoutFine, x), "cost", length=10), 30.0)


def test_a_path_that_jumps_with_no_random_source():
    class Sawtooth(Scalar):
        lot: float

        def step(self, stock, draws):
            return stock, {"y": jnp.floor(self.lot) + 2 * self.lot}

    assert pa.estimate(Sawtooth(lot=3.5), warmup=0, length=8).gradients["y"]["lot"].mean == pytest.approx(2)


class Delayed(pa.Exponential):
    def quantile(self, u, table=None):
        return super().quantile(u, table) + 1


class Doubled(pa.Distribution):
    time: float

    def quantile(self, u, table=None):
        return 4 * self.time * u


@pytest.mark.parametrize("service", [Delayed(mean=1.0), Doubled(time=1.0)], ids=["inherited", "missing"])
def test_a_mean_that_a_distribution_of_ones_own_does_not_give(service):
    queue = pa.Queue(arrivals=exp(4.0), service=service)
    assert queue.loads()["the queue"] == pytest.approx(0.5, rel=1e-4)
    with pytest.raises(pa.InputError, match="an `expectation`"):
        pa.estimate(queue, control_variates=True)
    network = pa.Network(classes=[pa.JobClass(name="a", station="s", arrivals=exp(4.0), service=service)])
    assert network.unit == "events"  # and no chain, as with a true exponential


TIMES = np.array([0.8, 0.2, 0.5])


def scaled_log(k):
    return pa.Queue(arrivals=exp(1.0), service=k * TIMES)


def room(cost=lambda s: s["n"], patience=1.0):
    come = pa.Event(name="come", rate=0.9, change={"n": 1}, when=lambda s: (s["n"] < 2) * patience ** s["n"])
    go = pa.Event(name="go", rate=1.0, change={"n": -1}, when=lambda s: s["n"] > 0)
    return pa.MarkovChain(initial={"n": 0}, events=[come, go], cost=cost)


def test_a_parameter_in_data():
    options = {"parameters": {"k": 1.0}, "metrics": ["sojourn_time"]}
    found, exact = (
        pa.estimate(scaled_log, **options, **SMALL),
        pa.estimate(scaled_log, **options, method="exact"),
    )
    assert_near(found.gradients["sojourn_time"]["k"], 1.43, cap=0.005)
    assert exact.gradients["sojourn_time"]["k"].mean == pytest.approx(1.43, rel=1e-6)
    same_draws = pa.estimate(
        scaled_log(1.0), metrics=["sojourn_time"], method="none", warmup=found.run["warmup"], **SMALL
    )
    assert found.metrics["sojourn_time"].mean == pytest.approx(
        same_draws.metrics["sojourn_time"].mean, rel=1e-12
    )


@pytest.mark.parametrize("method", ["exact", pytest.param("auto", marks=pytest.mark.slow)])
def test_parameters_in_a_chains_closures(method):
    def cost(h, patience):
        return h * (0.9 + 2 * 0.81 * patience) / (1.9 + 0.81 * patience)

    result = pa.estimate(
        lambda h, patience: room(lambda s: h * s["n"], patience),
        parameters={"h": 2.0, "patience": 0.5},
        method=method,
        **SMALL,
    )
    for found, truth in zip(result.gradients["cost"].values(), slopes(cost, np.array([2, 0.5])), strict=True):
        assert abs(found.mean - truth) <= 4 * found.stderr + 1e-6 and found.stderr < 0.03 * truth


@pytest.mark.slow
def test_a_parameter_in_a_class_defined_on_the_spot():
    def build(k):
        class Stretched(Lindley):
            def observe(self, wait, draws):
                return k**2 * wait

        return Stretched(gap=exp(1.0), service=exp(0.5 * k))

    slope = pa.estimate(build, parameters={"k": 1.0}, **SMALL).gradients["y"]["k"]
    assert_near(slope, 2 * 0.5 + 0.5 * 3, cap=0.01)
    assert slope.method == "autodiff"


def test_a_parameter_that_jax_cannot_follow_is_refused():
    with pytest.raises(pa.InputError, match="plain number"):
        pa.estimate(lambda k: pa.Queue(arrivals=2.0, service=np.exp(k) * TIMES), parameters={"k": 0.1})


class Slow(pa.Queue):
    slowdown: float = 1.0

    def step(self, state, draws):
        return super().step(state, draws | {"service": draws["service"] * self.slowdown})


def test_a_rule_is_not_inherited_past_a_new_step():
    model = Slow(arrivals=exp(1.0), service=exp(0.4), slowdown=1.25)
    result = pa.estimate(model, metrics=["sojourn_time"], **SMALL)
    for name, truth in (("slowdown", 1.6), ("service.mean", 5)):
        assert_near(result.gradients["sojourn_time"][name], truth, cap=0.01)
    assert not result.warnings
    with pytest.raises(pa.InputError, match="rule differs"):
        pa.value_and_gradient(model, "sojourn_time", method="ipa", length=10)


@pytest.mark.slow
def test_partials_are_not_inherited_past_a_new_quantile():
    class Doubled(pa.Exponential):
        def quantile(self, u, table=None):
            return super().quantile(u, table) * self.mean

    model = pa.Queue(arrivals=exp(1.0), service=Doubled(mean=0.5**0.5))
    result = pa.estimate(model, metrics=["sojourn_time"], **SMALL)
    assert_near(result.gradients["sojourn_time"]["service.mean"], 4 * 2**0.5, cap=0.01)
    with pytest.raises(pa.InputError, match="no exact solution"):
        pa.estimate(model, method="exact")


def test_a_wrong_rule_is_passed_over(x64):
    right, wrong = (
        best_method(Validity(inventory(kind)), "cost", (1,)).name for kind in (InventoryWithRule, WrongRule)
    )
    assert (right, wrong) == ("ipa", "autodiff")
    assert "rule_mismatch" in codes(pa.estimate(inventory(WrongRule), **BRIEF))


class Root(Lindley):
    def observe(self, wait, draws):
        return jnp.sqrt(wait + 0 * self.service.mean)


class NanRule(InventoryWithRule):
    def perturb(self, shortfall, draws, outputs, d):
        state, slopes = super().perturb(shortfall, draws, outputs, d)
        return state, {"cost": slopes["cost"] / shortfall * shortfall}


@pytest.mark.parametrize("model", [Root(**MM1), pytest.param(inventory(NanRule), marks=pytest.mark.slow)])
def test_compare_names_a_nan(model):
    result = pa.compare(model, parameters=list(tree.inputs(model))[-1:], **BRIEF)
    assert (result.verdict["ok"], result.verdict["code"]) == (False, "undefined")
    assert "NaN" in result.verdict["message"] and "undefined" in codes(result)


@pytest.mark.slow
def test_differences_stand_in_for_a_nan():
    result = pa.estimate(Root(**MM1), parameters=["service.mean"], **SMALL)
    truth = slopes(lambda s: s * (np.pi / 4 / (1 / s - 1)) ** 0.5, np.array([0.5]))[0]
    assert_near(result.gradients["y"]["service.mean"], truth, cap=0.01)
    assert "undefined" in codes(pa.estimate(Root(**MM1), method="autodiff", **BRIEF))


@pytest.mark.filterwarnings("ignore:scatter inputs")
def test_a_state_that_starts_whole_is_not_cut_off():
    class Whole(ByMaximum):
        def init(self):
            return jnp.array(0)

    class Slots(Demand):
        def init(self):
            return jnp.array([0, 0])

        def step(self, state, draws):
            return state.at[0].set(draws["demand"]), {"y": state[0]}

    np.testing.assert_array_equal(pa.sample_paths(Whole(**MM1))["y"], pa.sample_paths(ByMaximum(**MM1))["y"])
    with pytest.raises((pa.InputError, TypeError), match=r"whole numbers|incompatible types"):
        pa.sample_paths(Slots(demand=exp(1.0)))


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda x: (0.0, {"steps": x}), "'steps' has the name of a count"),
        (lambda x: (0.0, {"runs": x}), "'runs' has the name of a count"),
        (lambda x: (0.0, {"table": x * jnp.eye(2), "y": x}), "'table' is no single number"),
        (lambda x: (0.0, {"parts": {"a": x}}), "'parts' is no single number"),
        (lambda x: (x * jnp.ones(2), {"y": x}), r"shape \(2,\) where init has \(\)"),
    ],
)
def test_a_step_that_cannot_be_summed_gets_one_clear_error(step, message):
    class Odd(Demand):
        def step(self, state, draws):
            return step(draws["demand"])

    with pytest.raises(pa.InputError, match=message):
        pa.estimate(Odd(demand=exp(1.0)))


def test_noise_may_be_negative_but_a_time_may_not():
    assert_near(
        pa.estimate(Demand(demand=stats.norm(-1, 1)), method="none", **BRIEF).metrics["y"], -1, cap=0.02
    )
    assert Demand(demand=stats.uniform(-3, 4)).demand.quantile(0.25) == -2
    assert [w.code for w in diagnostics.clipping(Demand(demand=pa.Normal(mean=0, sd=1)))] == ["clipped"]
    assert Slow(arrivals=1.0, service=stats.norm(0, 1)).service.quantile(0.1) == 0


@pytest.mark.slow
def test_a_while_loop_with_many_parameters_runs_forward():
    class Looping(Scalar):
        weights: tuple
        demand: pa.Distribution

        def step(self, state, draws):
            turns = draws["index"] % 2 + 1
            return state, {
                "y": jax.lax.fori_loop(0, turns, lambda _, y: y + sum(self.weights) * draws["demand"], 0.0)
            }

    model = Looping(weights=(1.0,) * 7, demand=exp(2.0))
    assert_near(pa.estimate(model, **BRIEF).gradients["y"]["weights.3"], 3, cap=0.02)
    with pytest.raises(pa.InputError, match="while_loop"):
        pa.estimate(model, mode="reverse", **BRIEF)


@pytest.mark.parametrize("wide", [False, True])
def test_a_jax_key_is_a_seed(wide):
    with enable_x64(wide):
        expected = pa.uniforms(7, 0, 0, np.arange(3))
        for key in (jax.random.key(7), jax.random.PRNGKey(7)):
            np.testing.assert_array_equal(
                jax.jit(lambda k: pa.uniforms(k, 0, 0, np.arange(3)))(key), expected
            )
        for bad in (1.5, -1, jax.random.split(jax.random.key(0))):
            with pytest.raises(pa.InputError, match="seed"):
                pa.simulate(mmm(0.5), bad, length=2)


def test_second_derivatives_of_a_path_miss_the_curvature_and_the_help_says_so():
    def sojourn(mean):
        return pa.simulate(mmm(mean), jax.random.key(0), length=4)["sojourn_time"]

    assert jax.jit(jax.hessian(sojourn))(0.5) == 0
    assert "`jax.hessian`, are wrong" in pa.simulate.__doc__
