"""Opting out, supplied derivatives and black boxes."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.extend.core import jaxpr_as_fun
from numpy.testing import assert_allclose, assert_array_equal

from jaxgoldstein.oracles import (
    black_box,
    plain_autodiff,
    subgradient,
    with_gradient,
    with_subgradient,
)
from jaxgoldstein.oracles._linearize import linearize

# Each is |x| with a slope at 0 that the layer would not choose along −1.
WRAPPED = {
    "plain_autodiff": (plain_autodiff(lambda x: nn.relu(x) + nn.relu(-x)), 0),
    "with_gradient": (with_gradient(jnp.abs, lambda x: x + 0.25), 0.25),
    "with_subgradient": (with_subgradient(jnp.abs, lambda x, v: v / 2), -0.5),
    "black_box": (black_box(np.abs, lambda x: x + 0.75), 0.75),
}
SETTINGS = {
    "alone": lambda f: f,
    "round_trip": lambda f: lambda x: jaxpr_as_fun(jax.make_jaxpr(jax.jit(f))(x))(x)[0],
    "vmap": lambda f: lambda x: jax.vmap(f)(jnp.stack([x, 1 - x]))[0],
    "scan": lambda f: lambda x: lax.map(f, jnp.stack([x, 1 - x]))[0],
    "cond": lambda f: lambda x: lax.cond(x < 1, f, jnp.sin, x),
}


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("name", WRAPPED)
def test_a_wrapper_is_honoured_anywhere(name, setting):
    fun, expected = WRAPPED[name]
    oracle = subgradient(lambda x: SETTINGS[setting](fun)(x) + 10 * jnp.abs(x))
    assert jax.jit(oracle)(0.0, -1.0) == expected - 10


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("name", WRAPPED)
def test_values_and_gradients_outside_the_layer(name):
    fun, expected = WRAPPED[name]
    assert fun(-2.0) == 2
    # With no direction, v is 1.
    assert jax.grad(fun)(0.0) == abs(expected)


def test_the_direction_is_the_one_that_reaches_the_wrapped_function():
    def rule(x, v, weight):
        return {"a": weight * jnp.sign(jnp.where(x["a"] == 0, v["a"], x["a"]))}

    fun = with_subgradient(lambda x, weight: weight * jnp.abs(x["a"]).sum(), rule)
    oracle = jax.jit(jax.vmap(subgradient(lambda x, w: fun({"a": x - 2 * x[::-1]}, w))))
    # The inner directions are (−1, −1) and (1, −2).
    result = oracle(np.zeros((2, 2)), np.array([[1.0, 1], [1, 0]]), np.array([1.0, 10]))
    assert_array_equal(result, [[1, 1], [30, -30]])


def test_a_supplied_gradient_has_derivatives_in_arguments_and_of_second_order():
    def outer(x, c, d):
        return with_gradient(lambda x, c: c * d * x**3, lambda x, c: 3 * c * d * x**2)(x, c)

    assert_allclose(jax.grad(outer, (0, 1, 2))(2.0, 3.0, 5.0), [180, 40, 24])
    assert subgradient(lambda x: outer(x, x, x))(2.0, 1.0) == 5 * 2**4

    def gradient(x, c):
        return subgradient(outer)(x, 1.0, c, 5.0)

    assert_allclose(jax.jit(jax.grad(gradient, (0, 1)))(2.0, 3.0), [180, 60])


def test_a_supplied_gradient_spares_a_function_that_jax_cannot_differentiate():
    def on_host(fun):
        return lambda x: jax.pure_callback(fun, jax.ShapeDtypeStruct((), x.dtype), x)

    fun = with_gradient(on_host(np.sin), on_host(np.cos))
    assert_allclose(jax.jit(subgradient(fun))(1.0, 1.0), np.cos(1))


@pytest.mark.parametrize("wrap", [with_gradient, lambda *funs: black_box(*funs, shape=2)])
def test_a_nan_row_of_a_supplied_jacobian_stays_there(wrap):
    fun = wrap(lambda x: x, lambda x: np.array([[np.nan, 0], [1, 2]]))
    rows = jax.jit(lambda x: jax.vmap(linearize(fun, x, x).pullback)(jnp.eye(2)))(np.ones(2))
    assert np.isnan(rows[0]).any()
    assert_array_equal(rows[1], [1, 2])


def test_a_gradient_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"must have shape \(2,\), not \(\)"):
        jax.grad(with_gradient(jnp.sum, jnp.sum))(np.ones(2))


@pytest.mark.parametrize("together", [False, True])
def test_a_black_box_is_called_once_for_a_value_and_once_for_all_its_derivatives(together):
    calls = Counter()

    def values(x):
        calls["fun"] += 1
        return (x**2, np.diag(2 * x)) if together else x**2

    def rows(x):
        calls["gradient"] += 1
        return np.diag(2 * x)

    box = black_box(values, together or rows, shape=2)

    def masked(x):
        y = box(x)
        return jnp.where(y > 2, y, 2)

    @jax.jit
    def derivatives(x):
        value, slope, pullback = linearize(masked, x, x)
        return value, slope, jax.vmap(pullback)(jnp.eye(2))

    x = np.array([1.0, 3.0])
    assert_array_equal(jax.jit(box)(x), [1, 9])
    assert calls == {"fun": 1}
    value, slope, jacobian = derivatives(x)
    assert_array_equal([value, slope, *jacobian], [[2, 9], [0, 18], [0, 0], [0, 6]])
    assert calls == ({"fun": 2} if together else {"fun": 2, "gradient": 1})


def test_a_black_box_gets_writable_numpy_arrays_and_its_other_arguments():
    def fun(x, shift, mode, scale):
        assert (type(x["a"]), type(shift), mode, scale) == (np.ndarray, np.ndarray, "square", 3)
        x["a"] -= shift
        return float(scale * x["a"] @ x["a"])

    box = black_box(fun, lambda x, shift, _, scale: {"a": list(2 * scale * (x["a"] - shift))})
    batched = jax.vmap(jax.value_and_grad(lambda x, shift: box(x, shift, "square", 3)), (None, 0))
    values, gradients = jax.jit(batched)({"a": np.ones(2, "float32")}, np.array([0.0, 3.0]))
    assert_array_equal(values, np.array([6, 24], "float32"), strict=True)
    assert_array_equal(gradients["a"], [[6, 6], [-12, -12]])


def test_a_black_box_refuses_what_it_cannot_do():
    with pytest.raises(TypeError, match="either another function or True"):
        black_box(np.sum, "2-point")
    box = black_box(lambda x, c: c * x, lambda x, c: c)
    with pytest.raises(TypeError, match="first argument only"):
        subgradient(lambda x: box(x, x))(1.0, 1.0)
    # JAX's type for an error in a callback depends on its version.
    with pytest.raises(Exception, match=r"returned shape \(2,\), but `shape` is \(\)"):
        box(np.ones(2), 1.0).block_until_ready()


def test_differences_of_a_pytree_in_float32(float32):
    calls = []

    def fun(x, c):
        calls.append(x)
        return np.array([c * x["a"] @ x["a"], np.exp(x["b"])])

    rows = jax.jacobian(black_box(fun, shape=2))({"a": jnp.array([1.0, -2]), "b": 0.5}, 3)
    assert_allclose(rows["a"], [[6, -12], [0, 0]], rtol=1e-6)
    assert_allclose(rows["b"], [0, np.exp(0.5)], rtol=1e-6)
    assert len(calls) == 1 + 3 + 1


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_differences_at_a_tie_are_those_of_one_piece(sign, size):
    box = black_box(lambda x: np.max(sign * x), scale=size)
    gradient = jax.grad(box)(np.full(3, size))
    assert_allclose(np.sort(sign * gradient), [0, 0, 1], atol=1e-6)


def test_differences_stay_within_bounds_and_turn_back_from_nan():
    def fun(x):
        assert x[0] <= 1
        assert x[2] == 3
        return 1e6 + x @ x if x[1] <= 2 else np.nan

    box = black_box(fun, bounds=([0, 0, 3], [1, np.inf, 3]))
    assert_allclose(jax.grad(box)(np.array([1.0, 2, 3])), [2, 4, 0], rtol=2e-2)
    with pytest.raises(ValueError, match="`scale` must be positive"):
        black_box(fun, scale=0)(np.ones(3))
