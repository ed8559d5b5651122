"""The barrier accelerator's line search, and what of it is shared between problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg
from jaxgoldstein.accelerators._barrier_bfgs import direction, settings, wolfe


@pytest.mark.parametrize(
    ("length", "decrement", "guess"),
    [(0.25, 8.0, 0.2525), (1.0, 1e-4, 1), (1e-9, 8.0, settings.SHORTEST_GUESS), (1.0, np.nan, 1)],
)
def test_a_first_step_promises_what_the_last_one_did(length, decrement, guess):
    last = wolfe.open_bracket(1.0, 8.0, length, np.inf, 0)
    np.testing.assert_allclose(wolfe.guess_length(last, jnp.asarray(decrement)), guess)


def test_another_function_of_the_same_shape_does_not_trace_the_step_again(monkeypatch):
    traces, open_line = [], direction.open_line
    monkeypatch.setattr(direction, "open_line", lambda *args: traces.append(1) or open_line(*args))

    method = jg.Method(jg.searches.bundle(), jg.accelerators.barrier_bfgs())

    def trace(fun):
        jax.eval_shape(lambda x0: jg.minimize(fun, x0, method=method), jnp.ones(37))
        return len(traces)

    assert trace(lambda x: jnp.sum(jnp.abs(x))) == 1
    assert trace(lambda x: jnp.max(x * x)) == 1
