"""What the functions compute twice is computed once, and what only looks alike is not merged."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg
from jaxgoldstein._input.statement import state_problem
from jaxgoldstein._jax.jaxprs import all_equations
from jaxgoldstein.oracles._kinks.read import program_with, read

X = np.linspace(-1, 2, 14)


def rollout(x, rate=0.5, bend=jax.nn.relu, reverse=False):
    def advance(state, push):
        return (rate * state + bend(push),) * 2

    return jax.lax.scan(advance, 0.0, x * np.linspace(1, 2, x.size), reverse=reverse)[1]


def flat(fun, ineq, x=X):
    return state_problem(fun, x, (), ineq, None, None, False).flatten()[:2]


def count_loops(problem, x):
    return sum(e.primitive.name == "scan" for e in all_equations(jax.make_jaxpr(problem.values)(x)))


def with_slope(slope):
    function = jax.custom_jvp(lambda z: z)
    function.defjvps(lambda tangent, value, z: slope * tangent)
    return function


def with_adjoint(slope):
    function = jax.custom_vjp(lambda z: z)
    function.defvjp(lambda z: (z, None), lambda _, cotangent: (slope * cotangent,))
    return function


def switched(*rates):
    return lambda z: jax.lax.switch(jnp.int32(z > 0) + 1, [lambda z, r=r: r * z for r in rates], z)


@pytest.mark.parametrize("bend", [jnp.abs, jax.nn.relu, jax.nn.softplus, switched(1, 2, 3)])
def test_a_model_that_both_functions_run_is_run_once(bend):
    problem, x = flat(lambda x: rollout(x, bend=bend).sum(), lambda x: rollout(x, bend=bend) - 1)
    path = rollout(x, bend=bend)
    assert count_loops(problem, x) == 1
    np.testing.assert_allclose(problem.values(x), np.r_[path.sum(), path - 1])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"rate": 0.25}),
        ({}, {"reverse": True}),
        ({}, {"bend": jax.nn.relu6}),
        ({"rate": np.array(0.5)}, {"rate": np.array(0.25)}),
        ({"bend": with_slope(1.0)}, {"bend": with_slope(2.0)}),
        ({"bend": with_adjoint(1.0)}, {"bend": with_adjoint(2.0)}),
        ({"bend": switched(1, 2)}, {"bend": switched(1, 2, 3)}),
    ],
)
def test_models_that_differ_keep_their_own_values_and_derivatives(first, second):
    def both(x):
        return jnp.append(rollout(x, **first).sum(), rollout(x, **second))

    problem, x = flat(lambda x: rollout(x, **first).sum(), lambda x: rollout(x, **second))
    assert count_loops(problem, x) == 2
    np.testing.assert_allclose(problem.values(x), both(x))
    np.testing.assert_allclose(jax.jacrev(problem.values)(x), jax.jacrev(both)(x))


def test_equal_arrays_that_are_differentiated_stay_apart():
    def least(a, b):
        return jg.minimize(lambda x: jnp.sum((x - a) ** 2 + 3 * (x - b - 1) ** 2), np.zeros(2)).fun

    # The least value is 3/4 of ‖a − b − 1‖².
    np.testing.assert_allclose(jax.grad(least, (0, 1))(X[:2], X[:2]), [[-1.5] * 2, [1.5] * 2])


def test_a_certificate_that_lists_a_loops_kinks_twice_can_still_be_read():
    problem, x = flat(lambda x: rollout(x).sum() + abs(x).sum(), lambda x: rollout(x) - abs(x))
    with_repeats = dataclasses.replace(problem, function=problem.as_written)
    assert [read(each, x).program.num_slopes for each in (problem, with_repeats)] == [28, 42]
    assert [program_with(number, problem, x).num_slopes for number in (28, 42, 56)] == [28, 42, 56]
