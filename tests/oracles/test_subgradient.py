"""`subgradient` and `linearize` against closed forms, and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.experimental.ode import odeint
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxgoldstein as jg
from jaxgoldstein._jax.jaxprs import all_equations
from jaxgoldstein.oracles._linearize import linearize
from jaxgoldstein.oracles._rules import general


def oracle(fun, x, v):
    return jax.jit(jg.subgradient(fun))(np.array(x, float), np.array(v, float))


@pytest.mark.parametrize(
    ("fun", "x", "v", "expected"),
    [
        (lambda x: jnp.sum(jnp.abs(x)), [0, 1, 0], [-2, -1, 3], [-1, 1, 1]),
        (jnp.max, [1, 1, 1], [0, 2, 1], [0, 1, 0]),
        (jnp.linalg.norm, [0, 0], [3, -4], [0.6, -0.8]),
        (lambda x: nn.relu(x) - nn.relu(-x), 0, 1, 1),
        (lambda x: nn.relu(x) - nn.relu(-x), 0, 0, 1),
        (lambda x: jnp.abs(x) - jnp.abs(-x), 0, 0, 0),
    ],
)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_closed_forms(fun, x, v, expected, dtype, request):
    if dtype == "float32":
        request.getfixturevalue("float32")
    result = oracle(fun, x, v)
    assert result.dtype == dtype
    assert_allclose(result, expected, rtol=1e-6)


def test_pytrees_and_arguments_without_jit():
    def fun(x, weight, name):
        return weight * jnp.abs(x[name]) + jnp.max(x["b"])

    x, v = {"a": 0.0, "b": np.ones(2, "float32")}, {"a": -1.0, "b": np.array([0.0, 1.0])}
    result = jg.subgradient(fun)(x, v, 3, "a")
    assert result["a"] == -3
    assert_array_equal(result["b"], np.array([0, 1], "float32"), strict=True)


@pytest.mark.parametrize(
    ("fun", "x", "v", "error", "message"),
    [
        (jnp.abs, 0, 1.0, TypeError, "floating-point"),
        (jnp.sum, np.ones(2), np.ones(3), ValueError, "shaped like x"),
        (jnp.sum, [1.0], (1.0,), ValueError, "shaped like x"),
        (jnp.abs, np.ones(2), np.ones(2), ValueError, "scalar"),
        (lambda x: 1j * x, 1.0, 1.0, TypeError, "real values"),
    ],
)
def test_bad_input_is_refused(fun, x, v, error, message):
    with pytest.raises(error, match=message):
        jg.subgradient(fun)(x, v)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_compiled_gradient_of_a_stacked_max_is_right(directed, dtype):
    def fun(x):
        return jnp.max(jnp.stack([-x[0] - x[1], -x[0] - x[1] + x[0] ** 2 + x[1] ** 2 - 1]))

    def gradient(x):
        return linearize(fun, x, x if directed else None).pullback(1.0)

    points = np.random.default_rng(0).uniform(0.75, 1.5, (2000, 2)).astype(dtype)
    assert_allclose(jax.jit(jax.vmap(gradient))(points), 2 * points - 1, rtol=1e-5)
    assert_allclose(lax.map(gradient, points), 2 * points - 1, rtol=1e-5)


@jax.custom_vjp
def root_by_vjp(x):
    return jnp.sqrt(x)


root_by_vjp.defvjp(lambda x: (jnp.sqrt(x), x), lambda x, c: (c / (2 * jnp.sqrt(x)),))

# Each is NaN in its first entry at (−1, 4), and has the derivative (0, 1/4) in its second.
SPOILT = {
    "sqrt": jnp.sqrt,
    "product": lambda x: jnp.sqrt(x) * jnp.sqrt(x) / 4,
    "custom_jvp": lambda x: jax.scipy.special.xlogy(1.0, x),
    "custom_vjp": root_by_vjp,
    "scan": lambda x: lax.map(jnp.log, x),
    "sort": lambda x: jnp.sort(jnp.log(x))[::-1],
    "eigenvalue": lambda x: jnp.linalg.eigvalsh(jnp.log(x)[:, None, None])[:, 0],
    "cholesky": lambda x: jnp.stack([jnp.linalg.cholesky(a.reshape(1, 1))[0, 0] for a in x]),
    "data": lambda x: np.array([[np.nan, 1], [0, 0.25]]) @ x,
}


@pytest.mark.parametrize("name", SPOILT)
def test_nan_stays_in_its_own_row(name):
    @jax.jit
    def rows(x):
        passes = [linearize(SPOILT[name], x, v) for v in (None, x)]
        return [(p.value, p.pullback(np.array([0.0, 1.0]))) for p in passes]

    for value, gradient in rows(np.array([-1.0, 4.0])):
        assert np.isnan(value[0])
        assert_allclose(gradient, [0, 0.25])


def test_an_unused_branch_does_not_leak():
    assert_allclose(
        oracle(lambda x: jnp.where(x > 0, jnp.sqrt(x), 0).sum(), [-1, 4], [1, 1]), [0, 0.25]
    )
    assert_allclose(oracle(lambda x: jnp.stack([x[0], jnp.sqrt(x[1])])[0], [0, 0], [1, 1]), [1, 0])


@pytest.mark.parametrize(
    ("fun", "x"),
    [
        (lambda x: jnp.sqrt(x[0]), [0, 0]),
        (lambda x: jnp.cbrt(x[0]) ** 3, [0, 0]),
        (lambda x: jnp.sqrt(x[0] * x[1]), [0, 1]),
        (lambda x: jnp.sqrt(x[0] ** 2 * x[1]), [0, 1]),
        (lambda x: jnp.sqrt(jnp.sum(np.array([1, -1]) * x**2)), [1, 1]),
        (lambda x: jnp.sqrt(1 - jnp.cos(x[0])), [0, 0]),
    ],
)
def test_a_slope_that_cannot_be_found_is_not_reported_as_zero(fun, x):
    assert not np.isfinite(oracle(fun, x, [1, 0.5])).all()


@pytest.mark.parametrize(
    "fun", [lambda x: jnp.maximum(x[0], x[1]), jnp.max, lambda x: jnp.min(x[::-1])]
)
def test_nan_wins_a_maximum_or_minimum(fun):
    values = jax.jit(jax.vmap(lambda x: linearize(fun, x, x).value))
    assert np.isnan(values(np.array([[np.nan, 1], [1, np.nan]]))).all()


def test_infinite_values_are_kept():
    def fun(x):
        return jnp.stack([1 / jnp.abs(x[0]), jnp.max(jnp.log(x * x))])

    values = jax.jit(lambda x: linearize(fun, x, -jnp.ones(2)).value)(np.zeros(2))
    assert_array_equal(values, [np.inf, -np.inf])


def test_at_a_jump_only_the_discontinuous_output_keeps_its_own_branch():
    def fun(x):
        def jump(_, a):
            return None, jnp.where(a > 0, 1 + 5 * a, 2 * a)

        return jnp.concatenate([lax.scan(jump, None, x)[1], jnp.where(x > 0, 5 * x, 2 * x)])

    @jax.jit
    def results(x):
        value, slope, pullback = linearize(fun, x, jnp.ones(1))
        return value, slope, jax.vmap(pullback)(jnp.eye(2))[:, 0]

    assert_array_equal(results(np.zeros(1)), [[0, 0], [2, 5], [2, 5]])


def test_second_derivatives_hold_the_branch_and_reach_closed_over_arrays():
    def gradient(x, c, v):
        return linearize(lambda y: jnp.abs(y[0] ** 2 - c) * jnp.max(c * y), x, v).pullback(1.0)

    # Along v the piece is (c − y₀²)·c·y₁.
    derivatives = jax.jit(jax.jacrev(gradient, (0, 1)))
    by_x, by_c = derivatives(np.ones(2), 1.0, np.array([-1.0, 1.0]))
    assert_allclose(by_x, [[-2, -2], [-2, 0]])
    assert_allclose(by_c, [-2, 1])


def test_common_kinks_add_nothing_that_splits_a_kernel():
    def fun(x):
        return jnp.max(jnp.abs(x)) + jnp.minimum(x[0], x[1]) + jnp.where(x > 0, x, 0) + nn.relu(x)

    jaxpr = jax.make_jaxpr(lambda x: linearize(fun, x, x).pullback(x))(np.ones(3))
    names = {eqn.primitive.name for eqn in all_equations(jaxpr)}
    assert "select_n" in names
    assert not [n for n in names if n.startswith(("scatter", "gather", "sort", "custom", "random"))]


def piece_by(name):
    """|x₀| for x₀ near 0, by one of the rules that stage loops or branches."""
    return {
        "where": lambda x: jnp.where(x[0] > 0, x[0], -x[0]),
        "norm": lambda x: jnp.linalg.norm(x[:1]),
        "max": lambda x: jnp.max(jnp.stack([x[0], -x[0]])),
        "sort": lambda x: jnp.sort(jnp.stack([x[0], -x[0]]))[1],
        "eigenvalue": lambda x: jnp.linalg.eigvalsh(np.diag([1.0, -1]) * x[0])[1],
        "cond": lambda x: lax.cond(x[0] > 0, lambda a: a * jnp.sign(a), jnp.negative, x[0]),
        "scan": lambda x: lax.fori_loop(0, 2, lambda _, a: jnp.where(a > 0, a, -a), x[0]),
        "while": lambda x: lax.while_loop(
            lambda s: s[1] < 9, lambda s: s * jnp.sign(s) * np.array([1, 9]), x
        )[0],
    }[name]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["where", "norm", "max", "sort", "eigenvalue", "cond", "scan", "while"]
)
def test_inside_shard_map_and_a_loop(name):
    def solve(v, weight):
        def body(state):
            x = np.array([0.0, 1.0])
            return state[0] + 1, jg.subgradient(lambda y: weight[0] * piece_by(name)(y))(x, v)

        return lax.while_loop(lambda state: state[0] < 1, body, (0, v))[1]

    mesh, split = Mesh(jax.devices()[:1], ("batch",)), PartitionSpec("batch")
    sharded = jax.shard_map(solve, mesh=mesh, in_specs=split, out_specs=split)
    assert_allclose(jax.jit(sharded)(np.array([-1.0, 0.0]), np.array([3.0])), [-3, 0], atol=1e-12)


def test_a_users_rules_are_respected():
    @jax.custom_jvp
    def relu(x):
        return jnp.maximum(x, 0)

    relu.defjvp(lambda primals, tangents: (relu(*primals), 7 * tangents[0]))

    @jax.custom_vjp
    def reverse(x):
        return x

    reverse.defvjp(lambda x: (x, None), lambda _, c: (-2 * c,))

    @jax.custom_jvp
    def both(x):
        return x

    both.defjvp(lambda primals, tangents: (reverse(*primals), 3 * tangents[0]))

    assert oracle(relu, 0, -1) == 7
    assert oracle(both, 0, -1) == 3
    # The rule's tangent is −2, so abs takes its falling branch.
    assert oracle(lambda x: jnp.abs(reverse(x)), 0, 1) == 2
    assert oracle(lambda x: x + lax.stop_gradient(jnp.abs(x)), 1, 1) == 1


def test_a_custom_vjp_with_a_loop_in_its_reverse_pass():
    @jax.custom_vjp
    def scale(x):
        return 8 * x

    def doubled_thrice(_, c):
        return (lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, 2 * s[1]), (0, c))[1],)

    scale.defvjp(lambda x: (8 * x, None), doubled_thrice)
    assert_array_equal(oracle(lambda x: jnp.abs(scale(x)).sum(), [0, 0], [1, -1]), [8, -8])


@pytest.mark.parametrize(("most_kept", "adjoints"), [(100, 1), (0, 2)])
def test_an_adjoint_with_a_loop_is_not_compiled_for_each_output(most_kept, adjoints, monkeypatch):
    monkeypatch.setattr(general, "MAX_KEPT", most_kept)
    matrix = np.array([[1.0, 2], [3, -5], [0, 7]])

    @jax.custom_vjp
    def model(x):
        return matrix @ x, x[0]

    def adjoint(_, c):
        pulled = (c[0] @ matrix).at[0].add(c[1]) / 2
        return (lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, 2 * s[1]), (0, pulled))[1],)

    model.defvjp(lambda x: (model(x), None), adjoint)

    def fun(x):
        return sum(jnp.abs(part).sum() for part in model(x))

    # Along (−1, 1) the rows have the signs +, −, +, and x[0] has −.
    assert_array_equal(oracle(fun, [0, 0], [-1, 1]), [-3, 14])
    program = jax.make_jaxpr(jg.subgradient(fun))(np.zeros(2), np.ones(2))
    assert sum(e.primitive.name == "while" for e in all_equations(program)) == adjoints


@pytest.mark.slow
def test_primitives_without_a_rule_keep_that_of_jax():
    def fun(x):
        noise = jax.random.normal(jax.random.key(0), (2, 2))
        root = lax.custom_root(
            lambda a: a - x[0] ** 2, x[0], lambda f, a: a - f(a), lambda g, y: y / g(1.0)
        )
        factor = jnp.linalg.qr(noise + jnp.diag(x))[1]
        return jnp.fft.fft(x)[1].real + factor[0, 1] + root + lax.cumlogsumexp(x)[1]

    x = np.array([0.5, 2.0])
    assert_allclose(oracle(fun, x, x), jax.jit(jax.grad(fun))(x), rtol=1e-12)


@pytest.mark.slow
def test_a_custom_vjp_that_indexes_a_constant():
    def fun(rate):
        return odeint(lambda y, t, rate: rate * y, 1.0, jnp.array([0.0, 1.0]), rate)[1]

    assert_allclose(oracle(fun, 1, 1), np.e, rtol=1e-6)


@pytest.mark.slow
def test_loops_may_carry_keys_and_integers():
    def fun(x):
        def step(state, _):
            key, count, total = state
            return (jax.random.split(key)[0], count + 1, total + count * jnp.abs(x)), None

        key, _, total = lax.scan(step, (jax.random.key(0), 1, 0.0), length=3)[0]
        return lax.cond(x > 1, jax.random.uniform, lambda _: total, key)

    assert oracle(fun, 0, -1) == -6


@pytest.mark.skipif(not hasattr(jax, "new_ref"), reason="this JAX has no mutable arrays")
def test_a_mutable_array_does_not_hide_the_derivative():
    def fun(x):
        total = jax.new_ref(jnp.zeros(()))
        total[...] += 3 * x
        return total[...]

    assert oracle(fun, 1, 1) == 3
