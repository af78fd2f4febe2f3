"""What holds for every model, built in or a user's own."""

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, exp, hedging, line, mmm, reentrant, repair_shop
from own_models import inventory

import jaxpa as pa
from jaxpa.analysis.plan import Plan
from jaxpa.analysis.settings import Settings
from jaxpa.analysis.study import as_study
from jaxpa.core import tree
from jaxpa.core.precision import enable_x64
from jaxpa.engine import kernels
from jaxpa.estimators.base import KernelSpec
from jaxpa.estimators.methods import AUTODIFF, PREFERENCE, VALUES_ONLY
from jaxpa.estimators.validity import Validity
from jaxpa.xla import devices
from jaxpa.xla.devices import Place

MODELS = {
    "queue": (mmm(0.7, 2, wait_limit=1.0), "sojourn_time"),
    "line": (line([exp(1.0), exp(0.8)], 5, exp(2.0)), "wip"),
    "event_graph": (line([exp(1.0), exp(0.8)], 0).event_graph(), "cycle_time"),
    "network": (reentrant("AA", (1.0, 2.0), 0.3), "sojourn_time"),
    "chain": (repair_shop(), "cost"),
    "hedging": (hedging(1.0, 15.0), "cost"),
    "inventory": (inventory(), "cost"),
}
RUN = {"warmup": 10, "length": 90, "replications": 24}
every_model_slowly = pytest.mark.parametrize(
    ("model", "metric"),
    [
        pytest.param(*case, id=name, marks=[pytest.mark.slow] * (name != "inventory"))
        for name, case in MODELS.items()
    ],
)
every_model = pytest.mark.parametrize(("model", "metric"), MODELS.values(), ids=MODELS)


def numbers(result, metric):
    return np.array(
        [result.metrics[metric].mean, *(slope.mean for slope in result.gradients[metric].values())]
    )


@every_model
def test_contract(model, metric, compilations):
    options = RUN | {"metrics": [metric], "seed": 2**40}
    result = pa.estimate(model, **options)
    assert list(result.gradients[metric]) == list(tree.inputs(model))
    assert pa.read_json(result.to_json()) == result

    before, scaled = (
        compilations(),
        tree.with_inputs(model, {name: 1.1 * value for name, value in tree.inputs(model).items()}),
    )
    assert pa.estimate(scaled, **options | {"seed": 7}).metrics != result.metrics
    assert compilations() == before > 0, "a new value or seed must not compile"

    with enable_x64(True), jax.numpy_rank_promotion("raise"):
        value, gradient = jax.jit(lambda m: pa.value_and_gradient(m, metric, 2**40, steps=40, **RUN))(model)
    np.testing.assert_allclose(
        [value, *tree.inputs(gradient).values()], numbers(result, metric), rtol=1e-9, atol=1e-12
    )


@every_model_slowly
def test_pure_functions_under_jit_vmap_and_grad_in_float32(model, metric):
    def value(model, seed):
        return pa.simulate(model, seed, steps=40, **RUN)[metric]

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))(model, jnp.arange(2))
    result = pa.estimate(model, metrics=[metric], method="autodiff", seed=1, **RUN)
    assert values.dtype == jnp.float32 and not jax.config.jax_enable_x64
    found = [values[1], *(each[1] for each in tree.inputs(gradients).values())]
    np.testing.assert_allclose(found, numbers(result, metric), rtol=2e-3, atol=1e-4)


@pytest.mark.slow
@every_model
def test_the_wide_tile_of_a_gpu_gives_the_same_answer_on_the_cpu(model, metric, short_blocks, monkeypatch):
    options = RUN | {"metrics": [metric], "replications": 3000}
    usual = pa.estimate(model, **options)
    monkeypatch.setattr(Place, "on_cpu", False)
    devices._program.cache_clear()
    wide, narrow_numbers = pa.estimate(model, **options), pa.estimate(model, dtype="float32", **options)
    devices._program.cache_clear()
    np.testing.assert_allclose(numbers(wide, metric), numbers(usual, metric), rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(numbers(narrow_numbers, metric), numbers(usual, metric), rtol=2e-3, atol=1e-4)


@every_model_slowly
def test_every_estimator_lowers_for_cuda(model, metric, short_blocks, x64):
    point = as_study(model).point().only([0, 1])
    methods = [VALUES_ONLY, *(method for method in PREFERENCE if not method.lacks(Validity(model)))]
    for method, mode in [*((method, "forward") for method in methods), (AUTODIFF, "reverse")]:
        settings = Settings(mode=mode, dtype="float32", **RUN)
        plan = Plan.of(point, settings, [metric], method).sized(4096)
        job = plan.job(plan.passes[0])
        tuning = kernels.shape_for(job.model, job.spec, job.backward, 100, on_cpu=False)[1]
        inputs = kernels.inputs_for(job.model, job.tangents)

        def run(inputs, streams, job=job, tuning=tuning):
            def stacked(tile):
                return jax.tree.map(lambda x: x[None], tile)

            work = kernels.Work(jnp.array(job.marks), 1)
            if not job.backward:
                carry = stacked(kernels.start(job.spec, 4096, inputs))
                return kernels.advance(job.spec, tuning, inputs, work, streams, carry)
            first = kernels.start(KernelSpec(VALUES_ONLY, job.spec.totals, dtype="float32"), 4096, inputs)[
                "state"
            ]
            both = stacked((first, kernels.no_adjoint(job.spec, 4096, inputs)))
            return kernels.pull_back(job.spec, tuning, kernels.Strides(16, 16), inputs, work, streams, both)

        streams = job.streams(np.arange(4096)[None])
        program = jax.export.export(jax.jit(run), platforms=["cuda"])(inputs, streams).mlir_module()
        assert "stablehlo.while" in program and "xla_cpu" not in program and "callback" not in program


def test_the_guides_model_is_short_and_is_the_one_tested_here():
    first_block = (ROOT / "docs" / "your-own-model.md").read_text().split("```python\n")[1].split("```")[0]
    assert len(first_block.splitlines()) < 30
    assert (
        first_block[first_block.index("class ") : first_block.index("\n\n\nmodel")]
        in (ROOT / "tests" / "own_models.py").read_text()
    )
