"""Bad input raises an error that names the argument, or gives `INVALID_INPUT` if it is traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg


def fun(x):
    return jnp.sum(jnp.abs(x - 1))


SCIPY_STYLE = {"type": "ineq", "fun": fun}

CASES = [
    ({"fun": lambda x: x}, ValueError, "`fun` must return a scalar"),
    ({"fun": lambda x: (fun(x), x)}, TypeError, "has_aux"),
    ({"fun": lambda x: None}, TypeError, "`fun` must return real"),
    ({"fun": lambda x: fun(x) * 1j}, TypeError, "`fun` must return real"),
    ({"fun": 3.0}, TypeError, "`fun` must be a function"),
    ({"has_aux": True}, TypeError, "pair"),
    ({"ineq": lambda x: x <= 1}, TypeError, "`ineq`.*booleans.*a - b"),
    ({"eq": lambda x: [x[0], x[1] == 1]}, TypeError, "`eq`.*booleans"),
    ({"ineq": lambda x: None}, TypeError, "`ineq` must return real"),
    ({"ineq": SCIPY_STYLE}, TypeError, "`ineq`.*SciPy"),
    ({"eq": [SCIPY_STYLE]}, TypeError, "`eq`.*SciPy"),
    ({"ineq": [fun, fun]}, TypeError, "`ineq` must be one function"),
    ({"x0": np.array([1j, 0])}, TypeError, "`x0`.*complex"),
    ({"x0": [1j, 0]}, TypeError, "`x0`.*complex"),
    ({"x0": np.zeros(0)}, ValueError, "`x0` is empty"),
    ({"x0": {}}, ValueError, "`x0` is empty"),
    ({"x0": None}, ValueError, "`x0` is empty"),
    ({"x0": "start"}, TypeError, "`x0`.*real numbers"),
    ({"x0": np.array([True, False])}, TypeError, "`x0`.*real numbers"),
    ({"bounds": (np.zeros(3), 1)}, ValueError, r"`bounds`.*shape \(3,\)"),
    ({"bounds": ({"a": 0}, 1)}, ValueError, "`bounds`.*pytree like `x0`"),
    ({"bounds": (1, 0)}, ValueError, "`bounds`.*lower <= upper"),
    ({"bounds": (np.array([0, np.nan]), None)}, ValueError, "`bounds`.*NaN"),
    ({"bounds": (np.inf, None)}, ValueError, "`bounds`"),
    ({"bounds": [(0, 1), (0, 1)]}, ValueError, "`bounds`.*SciPy"),
    ({"bounds": (0, 1, 2)}, ValueError, "`bounds`"),
    ({"bounds": 1.0}, TypeError, "`bounds`"),
    ({"delta": 0}, ValueError, "`delta` must be positive"),
    ({"eps": -1e-3}, ValueError, "`eps` must be positive"),
    ({"eps": np.nan}, ValueError, "`eps` must be positive"),
    ({"eps": "small"}, TypeError, "`eps`"),
    ({"delta": np.ones(2)}, ValueError, "`delta` must be a scalar"),
    ({"gcq": 0.0}, ValueError, "`gcq`"),
    ({"lipschitz": -1}, ValueError, "`lipschitz`"),
    ({"max_evals": 0}, ValueError, "`max_evals`"),
    ({"key": 0}, TypeError, "`key`"),
    ({"key": np.zeros((3, 2), np.uint32)}, ValueError, "`key`.*single"),
    ({"method": "bfgs"}, ValueError, '`method`.*"auto"'),
    ({"method": jg.searches.rand()}, TypeError, "`method`"),
    ({"method": "rand", "eq": fun}, ValueError, "auto.*`eq=`"),
    ({"method": "bisect", "eq": fun}, ValueError, "auto.*`eq=`"),
    ({"history": -1}, ValueError, "`history`"),
    ({"history": 10**10}, ValueError, "GiB.*`history`"),
    ({"resume": {}}, TypeError, "`resume`"),
]


@pytest.mark.parametrize(("change", "error", "message"), CASES)
@pytest.mark.parametrize("transform", [lambda call: call, jax.jit], ids=["eager", "jit"])
def test_is_refused(change, error, message, transform):
    arguments = {"fun": fun, "x0": np.zeros(2)} | change
    with pytest.raises(error, match=message):
        transform(lambda: jg.minimize(**arguments))()


def test_too_many_variables_are_refused_before_anything_is_allocated():
    with pytest.raises(ValueError, match=r"limit is 8 GiB.*1,000,000,000 entries"):
        jax.eval_shape(lambda x0: jg.minimize(fun, x0), jax.ShapeDtypeStruct((10**9,), "float32"))


def test_a_bad_lane_gets_its_own_status_and_leaves_the_others_alone():
    good = {"start": 0.25, "delta": 1e-6, "eps": 1e-6, "budget": 500.0, "upper": 0.5}
    faults = [
        ({}, jg.Status.KKT),
        ({"delta": 0.0}, jg.Status.INVALID_INPUT),
        ({"delta": np.nan}, jg.Status.INVALID_INPUT),
        ({"eps": -1.0}, jg.Status.INVALID_INPUT),
        ({"eps": np.inf}, jg.Status.INVALID_INPUT),
        ({"budget": 0.0}, jg.Status.INVALID_INPUT),
        ({"upper": -1.0}, jg.Status.INVALID_INPUT),
        ({"upper": np.nan}, jg.Status.INVALID_INPUT),
        ({"start": np.nan}, jg.Status.NOT_FINITE),
        ({"budget": 3.0}, jg.Status.MAX_EVALS),
    ]

    @jax.jit
    @jax.vmap
    def solve(lane):
        x0, bounds = jnp.full(2, lane["start"]), (0, lane["upper"])
        return jg.minimize(
            fun, x0, bounds=bounds, delta=lane["delta"], eps=lane["eps"], max_evals=lane["budget"]
        )

    def stack(lanes):
        return {name: np.array([lane[name] for lane in lanes]) for name in good}

    mixed, clean = (
        solve(stack([good | fault for fault, _ in faults])),
        solve(stack([good] * len(faults))),
    )
    np.testing.assert_array_equal(mixed.status, [status for _, status in faults])
    np.testing.assert_array_equal(mixed.x[1:8], 0.25)
    for ours, theirs in zip(jax.tree.leaves(mixed), jax.tree.leaves(clean), strict=True):
        np.testing.assert_array_equal(ours[0], theirs[0])


@pytest.mark.parametrize("bounds", [((0, 1), (0, 1)), ([0, 1], [0, 2]), ((0, 5), (1, 10))])
def test_bounds_that_look_like_scipys_pairs_draw_a_warning(bounds):
    with pytest.warns(UserWarning, match=r"read as \(lower, upper\)") as caught:
        jg.Solver(fun, np.array([0.5, 2]), bounds=bounds)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "bounds", [((0, 0), (1, 1)), ((0, 1), (2, 3)), (np.array([0, 1]), np.array([0, 1]))]
)
def test_other_bounds_on_two_variables_do_not(bounds, recwarn):
    jg.Solver(fun, np.array([0.5, 1]), bounds=bounds)
    assert not recwarn


def test_strict_promotion_binds_the_users_functions_and_not_the_solver():
    with jax.numpy_dtype_promotion("strict"):
        result = jax.eval_shape(lambda x: jg.minimize(fun, x, bounds=(0, 2)), np.zeros(2, "f"))
        assert result.x.dtype == np.float32
        with pytest.raises(ValueError, match="promotion"):
            jg.minimize(lambda x: jnp.sum(x * jnp.arange(2)), np.zeros(2))
