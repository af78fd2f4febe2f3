"""What a step may use and stay in one kernel, and that a miss is recorded."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import pytest
from helpers import exp
from jax import lax

import jaxpa as pa
from jaxpa.estimators.outputs import slow_operations
from jaxpa.report.text import as_text
from jaxpa.xla import cpu

pytestmark = pytest.mark.skipif(not cpu._metadata_call(), reason="this JAX makes no such kernels")
HERE = Path(__file__).parent


@pytest.mark.parametrize(
    "arguments",
    [["one", "dot", "set"], pytest.param(["one"], marks=pytest.mark.slow)],
    ids=["some", "all"],
)
def test_operations_run_in_one_kernel_and_give_the_same(arguments):
    command = [sys.executable, HERE / "one_kernel.py", *arguments]
    environment = os.environ | {"PYTHONPATH": str(HERE.parent)}
    ran = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert ran.returncode == 0, ran.stdout + ran.stderr


class Pool(pa.Model):
    """Work goes to the least loaded of some servers."""

    work: pa.Distribution
    servers: int = pa.static()

    def init(self):
        return lax.top_k(jnp.zeros(self.servers), self.servers)[0]  # what `init` uses does not count

    def step(self, loads, draws):
        loads = pa.later(loads - 1, 0.0).at[jnp.argmin(loads)].add(draws["work"])
        return loads, {"most": jnp.sort(loads)[-1]}


def test_a_step_that_misses_the_kernel_is_recorded_and_shown():
    assert slow_operations(Pool(work=exp(2.0), servers=32)) == []
    result = pa.estimate(Pool(work=exp(2.0), servers=33), length=50, warmup=0, replications=4, method="none")
    assert json.loads(result.to_json())["run"]["slow_operations"] == ["scatter-add", "sort"]
    assert "uses scatter-add, sort" in as_text(result).splitlines()[1]


@pytest.mark.slow
def test_a_rewritten_step_has_the_gradient_of_the_plain_one(x64):
    pool, sizes = Pool(work=exp(2.0), servers=3), {"length": 50, "replications": 64}
    result = pa.estimate(pool, warmup=0, **sizes)
    value, gradient = pa.value_and_gradient(pool, "most", **sizes)
    assert "slow_operations" not in result.run and "fast path" not in as_text(result)
    assert result.metrics["most"].mean == pytest.approx(float(value), rel=1e-12)
    assert result.gradients["most"]["work.mean"].mean == pytest.approx(float(gradient.work.mean), rel=1e-12)
