import jax
import pytest

EVENTS = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: EVENTS.append(event) if "jaxpr_to_mlir" in event else None
)


@pytest.fixture
def compilations():
    """An entry for each program that JAX lowers, whether or not it is then found on disk."""
    EVENTS.clear()
    jax.jit(lambda x: x + 1)(0.0)
    assert EVENTS, "JAX has renamed the event."
    return EVENTS
