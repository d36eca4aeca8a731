"""Fixtures shared by all tests."""

import jax
import pytest

from lattice.simulation import pace
from tests.file_guard import guarding


@pytest.fixture(params=["xla", "fused"])
def backend(request):
    return request.param


@pytest.fixture
def chunks_of(monkeypatch):
    """Call it with a number of steps, to cut runs into chunks of that length."""
    return lambda steps: monkeypatch.setattr(pace, "steps_per_chunk", lambda *args, **kwargs: steps)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def unoptimised():
    """For short runs, whose time is nearly all the optimiser's."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def nothing_open_is_removed():
    """Fails the test if it removes or replaces a file that is open or mapped."""
    with guarding() as offences:
        yield
    assert offences == []
