"""Compares a model under maxima with the model itself, on the same draws."""

import jax
import numpy as np

from jaxpa.core import tree
from jaxpa.core.streams import Streams
from jaxpa.engine import kernels, scan
from jaxpa.engine.jobs import Job
from jaxpa.engine.runner import Runner
from jaxpa.estimators.base import KernelSpec
from jaxpa.estimators.methods import PREFERENCE, VALUES_ONLY, method_named
from jaxpa.estimators.outputs import metrics_of, slow_operations, totals_for
from jaxpa.models.counts import counts_of

IPA = method_named("ipa", PREFERENCE)
STEPS, REPLICATIONS = 200, 4


def _plainly(model, spec, tangents):
    """The totals of a loop that is not tuned, and so compiles soon."""

    def run(inputs):
        streams = Streams(seed=np.uint64(1), replications=np.arange(REPLICATIONS))
        loop = scan.Loop(spec.estimator(inputs), streams, scan.Tuning(1))
        _, totals = loop.advance(scan.start(loop.estimator, REPLICATIONS), 0, STEPS)
        return totals

    quickly = {"xla_backend_optimization_level": 0}
    return np.moveaxis(jax.jit(run, compiler_options=quickly)(kernels.inputs_for(model, tangents)), -1, 0)


def assert_same_paths(exact, most, method=VALUES_ONLY, backward=False):
    """In all totals, and with a `method` their derivatives in the first input. Backwards, those of the throughput."""
    model = exact.under_maxima(most)
    assert list(tree.inputs(model).items()) == list(tree.inputs(exact).items())
    with jax.enable_x64(True):
        ratios, tangents = metrics_of(exact), np.eye(int(method is not VALUES_ONLY), len(tree.inputs(exact)))
        totals = totals_for(exact, [ratios["throughput"]] if backward else ratios.values())
        spec = KernelSpec(method, totals, ((0,),) * len(tangents))
        if backward:
            job = Job(model, spec, tangents, (0, 0, STEPS), REPLICATIONS, seed=1, backward=True)
            found = Runner(threads=1).run(job).sums
        else:
            found = _plainly(model, spec, tangents)
        expected = _plainly(exact, spec, tangents)
        assert expected[:, 1:].any(axis=1).all()
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
        assert slow_operations(model) == []
        assert model.step_duration() == exact.step_duration()


def raised(model, **more):
    """Each count of those names, and so many more."""
    named = {path: (path.rpartition(".")[2], count) for path, count in counts_of(model).items()}
    return {path: count + more[name] for path, (name, count) in named.items() if name in more}


def shape(model):
    return jax.tree.structure(model), tuple(map(np.shape, jax.tree.leaves(model)))
