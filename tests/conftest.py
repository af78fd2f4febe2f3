import jax
import pytest

_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: _compilations.append(name) if name.endswith("backend_compile_duration") else None
)


@pytest.fixture
def compilations():
    """A function that returns how many programs have been compiled so far."""
    return lambda: len(_compilations)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def no_disk_cache(monkeypatch):
    """The command would otherwise fill the user's own cache, and switch it on for the tests that follow."""
    monkeypatch.setenv("JAXPA_CACHE_DIR", "")
