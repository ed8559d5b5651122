"""What happens under a release of JAX that has moved or renamed something."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import jaxgoldstein as jg
from jaxgoldstein._jax.kernels.call import SWITCH, is_available
from jaxgoldstein.oracles._rules import watch


def test_the_package_works_without_the_unstable_functions():
    script = """
import sys
import jax, jax.extend
sys.modules["jax.experimental.xla_metadata"] = None
vars(jax.extend.core).pop("find_top_trace", None)
vars(jax.core).pop("find_top_trace", None)
import jaxgoldstein as jg
assert jg.sweep(jax.numpy.abs, jax.numpy.arange(2.0)).success.all()
assert "chex" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_kernels_are_off_for_an_untried_release_unless_asked_for(monkeypatch):
    monkeypatch.delenv(SWITCH, raising=False)
    monkeypatch.setattr(jax, "__version__", "0.10.3")
    assert not is_available()
    monkeypatch.setenv(SWITCH, "1")
    assert is_available()


def test_kernels_can_be_switched_off(monkeypatch):
    monkeypatch.setenv(SWITCH, "0")
    program = jax.jit(lambda x: jg.minimize(lambda y: abs(y), x)).lower(1.0)
    assert "xla_cpu_small_call" not in program.as_text()
    monkeypatch.setenv(SWITCH, "off")
    with pytest.raises(ValueError, match=SWITCH):
        is_available()


@pytest.fixture
def fresh_probes():
    watch._users.cache_clear()
    yield
    watch._users.cache_clear()


@pytest.mark.parametrize(
    ("primitive", "fun", "operation"),
    [
        (lax.abs_p, lambda x: jnp.abs(x).sum(), "abs"),
        (lax.reduce_max_p, lambda x: jnp.max(x), "max"),
        (lax.sort_p, lambda x: jnp.sort(x)[0], "sort"),
        (lax.scan_p, lambda x: lax.scan(lambda a, b: (a + abs(b), None), 0.0, x)[0], "scan"),
    ],
)
def test_a_renamed_primitive_draws_a_warning(primitive, fun, operation, monkeypatch, fresh_probes):
    monkeypatch.setattr(primitive, "name", "renamed")
    with pytest.warns(RuntimeWarning, match=f"`{operation}`.*certificate may be false"):
        jax.eval_shape(jg.subgradient(fun), jnp.zeros(2), jnp.ones(2))


def test_a_renamed_relu_draws_a_warning(monkeypatch, fresh_probes):
    monkeypatch.setattr(jax.nn, "relu", jax.nn.softplus)  # which has a rule of JAX's own
    with pytest.warns(RuntimeWarning, match="`relu`"):
        jg.subgradient(jax.nn.relu)(0.0, 1.0)


def test_an_unknown_smooth_primitive_draws_none(monkeypatch, fresh_probes):
    monkeypatch.setattr(lax.sin_p, "name", "renamed")
    assert jg.subgradient(jnp.sin)(0.0, 1.0) == 1
