import os
import tempfile

import jax
import pytest

from jaxpa.core.precision import enable_x64
from jaxpa.xla import shapes

_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: _compilations.append(name) if name.endswith("backend_compile_duration") else None
)


def pytest_configure(config):
    """Compiling is most of the suite's time, so its workers share their programs, in a folder that they inherit."""
    if "JAXPA_TEST_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAXPA_TEST_CACHE"] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAXPA_TEST_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture
def compilations():
    """A function that returns how many programs have been compiled so far."""
    return lambda: len(_compilations)


@pytest.fixture
def x64():
    with enable_x64(True):
        yield


@pytest.fixture
def short_blocks(monkeypatch):
    """For the GPU's form of a kernel, which then compiles sooner."""
    usual = shapes.for_gpu

    def for_gpu(needs):
        width, tuning = usual(needs)
        return shapes.Shape(
            width, shapes.Tuning(min(tuning.block, 2), lap=min(tuning.lap, 8), fenced=min(tuning.fenced, 1))
        )

    monkeypatch.setattr(shapes, "for_gpu", for_gpu)


@pytest.fixture(autouse=True)
def no_disk_cache(monkeypatch):
    """The command would otherwise fill the user's own cache."""
    monkeypatch.setenv("JAXPA_CACHE_DIR", "")
