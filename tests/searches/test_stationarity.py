"""The limits on default tolerances that can only withhold a success, against closed forms."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxgoldstein._core import stationarity
from jaxgoldstein._core.problem import FlatProblem, guess_scales

PROBLEM = FlatProblem([], None, None, None, size=2, num_ineq=0, num_eq=0)
ONES = jnp.ones(2)


def scales_with(gradient, **others):
    return guess_scales(PROBLEM, ONES)._replace(gradient=jnp.array(gradient, float), **others)


def goals(scales, x, f, gradient):
    unlimited = stationarity.Allowance(*jnp.full(4, jnp.inf))
    return stationarity.goals_by_slopes(scales, x, f, jnp.array(gradient, float), 0.0, unlimited)


def test_a_steep_witness_with_no_weight_does_not_set_eps():
    def eps(largest):
        return stationarity.eps_by_witnesses(largest * ONES, 2 * ONES, ONES, 0 * ONES)

    assert_allclose(eps(5.0), 5e-6)
    assert_allclose(eps(1e12), 2e-3)


def test_nor_does_a_gradient_far_above_the_first():
    assert_allclose(goals(scales_with([3, 4]), ONES, 1.0, [6, 8]).eps, 1e-3)
    assert_allclose(goals(scales_with([3, 4]), ONES, 1.0, [0, 1e12]).eps, 5e-2)


def test_a_large_variable_lends_no_room_to_a_steep_small_one():
    x = jnp.array([1e6, 1.0])
    found = goals(scales_with([0, 1], variables=x), x, 1.0, [0, 1])
    assert_allclose([found.delta * found.eps, found.length], [1e-2, 1e-4])
    assert_allclose(found.gap, 2**0.5 * 1e-8)


def test_an_offset_excuses_at_most_a_thousandth_of_f():
    x, origin = jnp.array([1e9 + 1, 1.0]), jnp.array([1e9, 0.0])
    scales = scales_with([1e7, 0], origin=origin)
    assert_allclose(stationarity.allowance(PROBLEM, scales, x, 10.0, ONES, 0.0).slope, 1e-2)


def test_sizes_from_far_beyond_the_start_and_x_are_noticed():
    for size, expected in ((1e5, False), (1e7, True)):
        scales = scales_with([1, 1], variables=np.full(2, size))
        assert stationarity.has_run_away(PROBLEM, scales, ONES, ONES) == expected
