import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg

# The problems are tiny, and optimising their code would take most of the time.
jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})

N = 6


def outputs(result):
    return jnp.append(result.x, result.fun)


def half_square(x):
    return jnp.sum(x**2) / 2


def shrink(c, amount):
    return jnp.sign(c) * jnp.maximum(jnp.abs(c) - amount, 0)


# Each family gives, for a point c and a size r, the solver's options, the solution and the penalty.
def l1_ball(c, r):
    sums = jnp.cumsum(-jnp.sort(-jnp.abs(c)))
    x = shrink(c, jnp.max((sums - r) / jnp.arange(1, N + 1), initial=0))
    return {"ineq": lambda x: jnp.sum(jnp.abs(x)) - r}, x, lambda x: 0


def soft_threshold(c, r):
    return {}, shrink(c, r / 3), lambda x: r / 3 * jnp.sum(jnp.abs(x))


def group_threshold(c, r):
    def norms(x):
        squares = jnp.sum(x.reshape(-1, 2) ** 2, axis=1)
        return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)

    x = c * jnp.repeat(jnp.maximum(1 - r / 2 / norms(c), 0), 2)
    return {}, x, lambda x: r / 2 * jnp.sum(norms(x))


def clipping(c, r):
    return {"bounds": (-r / 4, r / 3)}, jnp.clip(c, -r / 4, r / 3), lambda x: 0


def sphere(c, r):
    return {"eq": lambda x: x @ x - r**2}, r * c / jnp.linalg.norm(c), lambda x: 0


def compare_family(family, differentiate):
    """The error of each seeded instance, in the Jacobian of x and in that of the value."""

    def solved(data):
        options, _, penalty = family(data[:N], data[N])
        fun = lambda x, c: half_square(x - c) + penalty(x)  # noqa: E731
        options = {k: (lambda x, _, f=f: f(x)) if callable(f) else f for k, f in options.items()}
        return outputs(jg.minimize(fun, jnp.ones(N), (data[:N],), **options))

    def exact(data):
        _, x, penalty = family(data[:N], data[N])
        return jnp.append(x, half_square(x - data[:N]) + penalty(x))

    rng = np.random.default_rng(0)
    data = jnp.asarray(np.c_[rng.normal(size=(64, N)), rng.uniform(1, 3, 64)])
    errors = np.abs(
        jit(jax.vmap(differentiate(solved)))(data) - jit(jax.vmap(jax.jacfwd(exact)))(data)
    )
    return errors[:, :N].max(axis=(1, 2)), errors[:, N].max(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "differentiate"),
    [
        (l1_ball, jax.jacfwd),
        (soft_threshold, jax.jacrev),
        (clipping, jax.jacrev),
        (sphere, jax.jacfwd),
    ],
)
def test_closed_forms(family, differentiate):
    assert np.max(compare_family(family, differentiate)) < 1e-5


@pytest.mark.slow
def test_kinks_of_norms_are_right_or_nan():
    errors = np.array(compare_family(group_threshold, jax.jacrev))
    assert np.nanmax(errors) < 1e-3
    assert np.mean(np.isnan(errors)) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("family", [l1_ball, clipping, sphere])
def test_float32_is_right_or_nan(family, float32):
    errors = np.array(compare_family(family, jax.jacrev))
    assert np.nanmax(errors) < 1e-3
    assert np.mean(np.isnan(errors)) < 0.1


BASE = {
    "curvature": [1, 1],
    "centre": [0, 0],
    "tilt": [0, 0],
    "weights": [0, 0, 0],
    "kinks": [0, 0, 0],
    "hat": 0,
    "radius": 1,
    "offset": 0,
    "floors": [-9, -9],
    "max_evals": 20_000,
}


def general_solve(t, data, moves, **options):
    """One problem, and so one compilation, that can be made degenerate in many ways."""

    def at(t, name):
        return data[name] + t * moves[name]

    def fun(x, t):
        value = jnp.sum(at(t, "curvature") * (x - at(t, "centre")) ** 2) / 2 + at(t, "tilt") @ x
        value += at(t, "weights") @ jnp.abs(x[jnp.array([0, 1, 0])] - at(t, "kinks"))
        return value + at(t, "hat") * (x @ x - at(t, "radius")) ** 2 + at(t, "offset"), t * x[0]

    def ineq(x, t):
        return at(t, "floors") - x[0]

    start = jnp.array([0.7, 0.4])
    options |= {"has_aux": True, "max_evals": data["max_evals"]}
    return jg.minimize(fun, start, (t,), ineq=ineq, **options)


@functools.partial(jit, static_argnames="derivatives")
def general_derivatives(data, moves, **options):
    def chosen(t):
        result = general_solve(t, data, moves, **options)
        extras = (result.multipliers.ineq[0], result.certificate.residual, result.state.x[0])
        return jnp.append(outputs(result), jnp.stack([result.aux, *extras])), result.success

    # Every row but one has a cotangent of zero, so this also shows that no NaN leaks between them.
    return jax.jacrev(chosen, has_aux=True)(0.0)


def derivatives(data, moves, **options):
    data = {name: np.array(value, float) for name, value in (BASE | data).items()}
    moves = {name: np.array(moves.get(name, 0), float) + 0 * data[name] for name in data}
    return general_derivatives(data, moves, **options)


NAN = np.nan
FLAT = {"curvature": [0, 0]}
CASES = {  # the data, their derivative in t, and the derivatives of x₀, x₁ and the value
    "smooth": ({"centre": [1, 2]}, {"centre": [3, 4], "tilt": [0, 1]}, [3, 3, 2]),
    "ill-conditioned": ({"curvature": [1, 1e-5], "centre": [1, 2]}, {"centre": [1, 2]}, [1, 2, 0]),
    "two symmetric kinks": (
        FLAT | {"weights": [1, 1, 0], "kinks": [1, 1, 0]},
        {"kinks": [2, 3, 0], "tilt": [1, 1]},
        [2, 3, 2],
    ),
    "kinks at the smooth minimum": ({"weights": [1, 1, 0]}, {"centre": [1, 2]}, [0, 0, 0]),
    "a small kink": ({"weights": [1e-3, 0, 0], "centre": [0, 1]}, {"centre": [1, 2]}, [0, 2, 0]),
    "a kink that is just inactive": (
        {"weights": [1, 0, 0], "centre": [1.001, 1]},
        {"centre": [1, 0]},
        [1, 0, 1],
    ),
    "an active constraint": ({"floors": [2, -9]}, {"floors": [1, 0]}, [1, 0, 2]),
    "a constraint stated twice": ({"floors": [2, 2]}, {"floors": [1, 1]}, [1, 0, 2]),
    "two constraints that part": ({"floors": [2, 2]}, {"floors": [1, 0.9]}, [NAN] * 3),
    "two kinks that part": (
        {"curvature": [0, 1], "weights": [1, 0, 1], "kinks": [1, 0, 1]},
        {"kinks": [1, 0, 0.9]},
        [NAN] * 3,
    ),
    "a weakly active kink": (
        {"weights": [1, 0, 0], "centre": [1, 1]},
        {"centre": [1, 0]},
        [NAN, NAN, 1],
    ),
    "a weakly active constraint": (
        {"floors": [2, -9], "centre": [2, 1]},
        {"centre": [1, 0], "offset": 5},
        [NAN, NAN, 5],
    ),
    "a segment of solutions": (
        {"curvature": [0, 1], "weights": [1, 0, 1], "kinks": [-1, 0, 1]},
        {"kinks": [0, 0, 3]},
        [NAN, NAN, 3],
    ),
    "a segment that tips": (
        {"curvature": [0, 1], "weights": [1, 0, 1], "kinks": [-1, 0, 1]},
        {"tilt": [1, 0]},
        [NAN] * 3,
    ),
    "a circle of solutions": (FLAT | {"hat": 1}, {"radius": 1, "offset": 2}, [NAN, NAN, 2]),
    "a circle that tips": (FLAT | {"hat": 1}, {"tilt": [0, 1]}, [NAN] * 3),
}


@pytest.mark.parametrize("name", CASES)
def test_degenerate_problems(name):
    data, moves, expected = CASES[name]
    found, success = derivatives(data, moves)
    assert success
    np.testing.assert_allclose(found[:3], expected, atol=1e-4)


DEGENERATE = {  # the reason; and the range of x₀'s one-sided derivatives, or of its least-norm one
    "two constraints that part": ("`fun` is NaN, because two active", 0.9, 1),
    "two kinks that part": ("`fun` is NaN", 0.9, 1),
    "a weakly active kink": ("`x` is NaN, because .* no force", 0, 1),
    "a weakly active constraint": ("`x` is NaN, because .* no force", 0, 1),
    "a segment of solutions": ("`x` is NaN, because .* not isolated", 0, 0),
    "a segment that tips": ("`fun` is NaN, because .* flat set", 0, 0),
    "a circle of solutions": ("`x` is NaN, because .* not isolated", -0.5, 0.5),
    "a circle that tips": ("`fun` is NaN, because .* flat set", -1 / 8, 1 / 8),
}


@pytest.mark.parametrize("name", CASES)
def test_a_warning_says_why_a_derivative_is_nan(name):
    data, moves, expected = CASES[name]
    reason = DEGENERATE.get(name, [None])[0]
    with pytest.warns(RuntimeWarning, match=reason) if reason else contextlib.nullcontext():
        found = derivatives(data, moves, derivatives="warn")[0]
        jax.effects_barrier()
    np.testing.assert_allclose(found[:3], expected, atol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_the_least_norm_derivative_is_finite_and_is_the_true_one_if_there_is_one(name):
    data, moves, expected = CASES[name]
    found = derivatives(data, moves, derivatives="least-norm")[0][:3]
    assert np.all(np.isfinite(found))
    np.testing.assert_allclose(np.where(np.isnan(expected), NAN, found), expected, atol=1e-4)
    _, low, high = DEGENERATE.get(name, (None, -np.inf, np.inf))
    assert low - 1e-4 <= found[0] <= high + 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("groups", "dtype"), [(2, np.float64), (3, np.float32), (20, np.float64)])
def test_a_path_of_quantiles_survives_its_ties(groups, dtype):
    """Of ten values, any number between two neighbours is the quantile of a whole tenth."""
    values = np.random.default_rng(0).normal(size=(10, groups)).astype(dtype)

    def quantiles(level, scale):
        def pinball(x):
            errors = scale * values - x[None]
            return jnp.mean(jnp.maximum(level * errors, (level - 1) * errors))

        return jg.minimize(pinball, jnp.zeros(groups, dtype), derivatives="least-norm").x.sum()

    slopes = jit(jax.vmap(jax.grad(quantiles, (0, 1)), (0, None)))
    in_level, in_scale = slopes(np.arange(4, 16, dtype=dtype) / 20, dtype(1))
    np.testing.assert_allclose(in_level, 0, atol=1e-5)
    np.testing.assert_allclose(in_scale[::2], 0, atol=1e-5)
    np.testing.assert_allclose(in_scale[1::2], np.sort(values, axis=0)[2:8].sum(axis=1), atol=1e-5)


def test_a_failed_solve_has_no_least_norm_derivative_either():
    found, success = derivatives({"max_evals": 2}, {"centre": [1, 2]}, derivatives="least-norm")
    assert not success
    assert np.isnan(found[:3]).all()
    with pytest.raises(ValueError, match="`derivatives` must be"):
        jg.minimize(jnp.abs, 1.0, derivatives=True)


@pytest.mark.parametrize("data", [{"max_evals": 2}, FLAT | {"tilt": [1, 1]}, {"offset": NAN}])
def test_a_failed_solve_has_no_derivatives(data):
    found, success = derivatives(data, {"centre": [1, 1]})
    assert not success
    assert np.isnan(found[:3]).all()


def test_the_other_fields():
    (*_, aux, multiplier, residual, state_x), _ = derivatives(*CASES["an active constraint"][:2])
    assert (aux, state_x) == pytest.approx((2, 1))
    assert np.isnan([multiplier, residual]).all()


def test_a_solve_that_is_not_differentiated_pays_nothing():
    def solve(c):
        return jg.minimize(lambda x: jnp.sum(jnp.abs(x - c)), jnp.zeros(2)).x

    assert "eigh" not in str(jax.make_jaxpr(solve)(1.0))
    assert "eigh" in str(jax.make_jaxpr(jax.jacfwd(solve))(1.0))


def test_too_many_variables_for_witnesses():
    median = jg.oracles.plain_autodiff(jnp.median)

    def value(c):
        return jg.minimize(lambda x: half_square(x - c) + median(x), jnp.zeros(100_000)).fun

    with pytest.raises(ValueError, match="Above 1,000 variables"):
        jax.eval_shape(jax.grad(value), 1.0)


@pytest.mark.slow
def test_the_lasso_in_its_matrix_and_weight():
    """The reference finds the support by proximal gradient steps, and solves on it."""
    rng = np.random.default_rng(1)
    matrices, b = rng.normal(size=(8, 30, 20)), rng.normal(size=30)

    def solved(a, weight):
        fun = lambda x: half_square(a @ x - b) + weight * jnp.sum(jnp.abs(x))  # noqa: E731
        return outputs(jg.minimize(fun, jnp.zeros(20)))

    def exact(a, weight, signs):
        on = jnp.abs(signs)
        x = jnp.linalg.solve(
            a.T @ a * jnp.outer(on, on) + jnp.diag(1 - on), on * (a.T @ b) - weight * signs
        )
        return jnp.append(x, half_square(a @ x - b) + weight * signs @ x)

    def find_signs(a):
        step = lambda _, x: shrink(x - a.T @ (a @ x - b) / 150, 3 / 150)  # noqa: E731
        return jnp.sign(jax.lax.fori_loop(0, 20_000, step, jnp.zeros(20)))

    signs = jax.vmap(find_signs)(matrices)
    assert 0.2 < np.mean(signs == 0) < 0.8
    found = jit(jax.vmap(jax.jacrev(solved, (0, 1)), (0, None)))(matrices, 3.0)
    wanted = jax.vmap(jax.jacrev(exact, (0, 1)), (0, None, 0))(matrices, 3.0, signs)
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.slow
def test_curved_pieces_against_finite_differences():
    def solve(t):
        def fun(v):
            x, y, z = v["xy"][0], v["xy"][1], v["z"]
            pieces = [x**2 + y**4, (2 - x) ** 2 + (t[0] - y) ** 2, t[1] * jnp.exp(y - x)]
            return jnp.max(jnp.stack(pieces)) + jnp.cosh(z - x * t[2])

        def ineq(v):
            return jnp.abs(v["z"]) + jnp.sum(v["xy"] ** 2) - t[3]

        result = jg.minimize(fun, {"xy": jnp.zeros(2), "z": 0.0}, ineq=ineq)
        return jnp.append(result.x["xy"], jnp.stack([result.x["z"], result.fun]))

    rng, step = np.random.default_rng(2), 3e-3
    points = np.array([2, 2, 1, 2.5]) + 0.2 * rng.normal(size=(12, 4))
    directions = rng.normal(size=(12, 4)) / 2
    along = jit(jax.vmap(lambda t, v: jax.jvp(solve, (t,), (v,))))
    ahead, behind = (along(points + h * directions, directions)[0] for h in (step, -step))
    np.testing.assert_allclose(
        along(points, directions)[1], (ahead - behind) / (2 * step), atol=1e-3
    )


@pytest.mark.slow
def test_second_derivatives_are_nan():
    def solve(t):
        return outputs(jg.minimize(lambda x: half_square(x - t**2) + t**2, jnp.ones(1)))

    assert np.isnan(jit(jax.hessian(solve))(0.0)).all()
    assert np.isnan(jit(jax.grad(jax.grad(lambda t: solve(t)[0])))(0.0))


@pytest.mark.slow
def test_a_lane_that_is_masked_out_spoils_no_gradient():
    def loss(t, shifts):
        def solve(shift):
            return jg.minimize(lambda x: jnp.abs(x - t * jnp.sqrt(shift)), 0.0)

        results = jax.vmap(solve)(shifts)
        return jnp.sum(jnp.where(results.success, results.x, 0))

    assert jit(jax.grad(loss))(1.0, jnp.array([4.0, -1.0, 9.0])) == pytest.approx(5)


@pytest.mark.slow
def test_the_start_matters_only_to_a_solve_without_derivatives():
    @jit
    @jax.grad
    def slope(x0, max_evals):
        return jg.minimize(lambda x: jnp.abs(x - 1), x0, max_evals=max_evals).x

    assert slope(5.0, 1000) == 0
    assert np.isnan(slope(5.0, 2))
