"""Patterns read from jaxprs, against dense derivatives at random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

from jaxgoldstein.oracles._pattern import patterns_of

N = 24
RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(7, N)) * (RNG.uniform(size=(7, N)) < 0.2)
INDICES = RNG.integers(0, N, 15)
MASK = np.arange(N) % 3 == 0
QUICK = {"xla_backend_optimization_level": 0}
CROSS = np.array([[0.0, 1, 0], [2, -4, 3], [0, 5, 0]])


def read(fun, n=N, longest=N):
    (pattern,), notes = patterns_of(jax.make_jaxpr(fun)(np.ones(n)), [None], longest)
    return pattern, notes


def as_dense(pattern):
    return pattern.entries.toarray() | pattern.is_full[:, None]


def found_and_true(fun):
    """The patterns of f, J·v, Jᵀ·w and a Lagrangian's Hessian, as read and as sampled."""

    def flat(x):
        return jnp.ravel(fun(x))

    def gradient(x, w):
        return jax.grad(lambda y: w @ flat(y))(x)

    def products(x, w, v):
        hessian = jax.linearize(lambda y: gradient(y, w), x)[1]
        return flat(v), jax.linearize(flat, x)[1](v), hessian(v)

    def derivatives(point):
        x, w = point
        return jax.jacfwd(flat)(x), jax.jacfwd(gradient)(x, w)

    m, rng = jax.eval_shape(flat, np.ones(N)).size, np.random.default_rng(1)
    xs, ws = rng.normal(size=(40, N)), rng.normal(size=(40, m))
    sample = jax.jit(lambda *points: lax.map(derivatives, points), compiler_options=QUICK)
    jacobian, hessian = (np.any(np.abs(a) > 1e-11, 0) for a in sample(xs, ws))
    found, _ = patterns_of(jax.make_jaxpr(products)(xs[0], ws[0], xs[0]), [None] * 3, N)
    backward, _ = patterns_of(jax.make_jaxpr(gradient)(xs[0], ws[0]), [None] * 2, m)
    return [*map(as_dense, found + backward)], [jacobian, jacobian, hessian, jacobian.T]


def trajectory(x):
    """The trapezoidal rule for a pendulum, with a free final time."""
    z = x[:21].reshape(7, 3)
    rates = jnp.stack([z[:, 1], z[:, 2] - jnp.sin(z[:, 0])], 1)
    defects = jnp.diff(z[:, :2], axis=0) - x[-1] * (rates[1:] + rates[:-1])
    return jnp.concatenate([defects.ravel(), z[0, :2]])


def field(x):
    state, source = x.reshape(2, 3, 4)
    y = jnp.pad(state, 1)
    return state**3 - y[2:, 1:-1] - y[:-2, 1:-1] - y[1:-1, 2:] - y[1:-1, :-2] - source


def network(x):
    (voltage, angle), tail, head = x.reshape(2, 12), INDICES % 12, (INDICES + 5) % 12
    flows = voltage[tail] * voltage[head] * jnp.cos(angle[tail] - angle[head])
    return jax.ops.segment_sum(flows, tail, 12)


def convolved(x, **options):
    image, kernel = x.reshape(2, 2, 6), np.arange(8.0).reshape(4, 1, 2)
    return lax.conv_general_dilated(image, kernel, (2,), [(1, 2)], feature_group_count=2, **options)


def pooled(x, start, operation):
    return lax.reduce_window(x.reshape(4, 6), start, operation, (2, 3), (1, 2), "SAME")


def blocks(x):
    a = x.reshape(6, 2, 2)
    return a @ a.mT + np.eye(2)[None]


def shooting(x):
    """Six short rollouts side by side."""

    def step(z, _):
        return z + 0.1 * jnp.sin(jnp.roll(z, 1, axis=1)), None

    return lax.scan(step, x.reshape(6, 4), length=20)[0]


def pairs(step, start):
    return lambda x: lax.scan(step, start(x), x.reshape(12, 2))


TIGHT = {
    "trajectory": trajectory,
    "field": field,
    "network": network,
    "differences": lambda x: jnp.sin(jnp.diff(x, 2)),
    "moves": lambda x: jnp.tile(jnp.roll(x**3, 2).reshape(4, 6).T[::-2, 1:], (2, 1)),
    "split": lambda x: jnp.split(x, [5, 10])[1] * jnp.unstack(x[:10].reshape(5, 2), axis=1)[1],
    "negative padding": lambda x: lax.pad(x**3, 1.0, [(-3, 2, 1)]),
    "dynamic slices": lambda x: lax.dynamic_update_slice(
        x, lax.dynamic_slice(x, [22], [4]) ** 3, [1]
    ),
    "overwritten": lambda x: x.at[np.array([3, 9, 40])].set(x[:3] ** 3),
    "filled": lambda x: x.at[np.array([3, 40])].get(mode="fill", fill_value=0) ** 3,
    "batched gather": lambda x: jnp.take_along_axis(x.reshape(4, 6), INDICES[:4, None] % 6, 1) ** 3,
    "mask": lambda x: MASK * jnp.sin(x[::-1]),
    "where": lambda x: jnp.where(MASK, x**3, jnp.sin(x[::-1])),
    "unknown predicate": lambda x: jnp.where(x > 0, x**3, jnp.sin(x[::-1])),
    "flat": lambda x: x**3 * lax.stop_gradient(x[0]) + jnp.floor(x[1]) + jnp.argmax(x),
    "sums": lambda x: jnp.sin(x.reshape(2, 3, 4).sum((0, 2))),
    "running sums": lambda x: jnp.sin(lax.cumsum(x.reshape(4, 6), 1, reverse=True)),
    "matrix": lambda x: jnp.sin(MATRIX @ x),
    "batched product": lambda x: x[:12].reshape(3, 2, 2) @ x[12:].reshape(3, 2, 2),
    "bcoo": lambda x: jnp.sin(COO @ x),
    "bcsr": lambda x: jnp.sin(CSR @ x),
    "stencil": lambda x: jnp.sin(jax.scipy.signal.convolve2d(x.reshape(4, 6), CROSS, "same")),
    "grouped convolution": lambda x: jnp.sin(convolved(x, lhs_dilation=(3,), rhs_dilation=(2,))),
    "two varied signals": lambda x: jnp.convolve(x[:20], x[20:]),
    "mean pooling": lambda x: jnp.sin(pooled(x, 0.0, lax.add)),
    "calls": lambda x: jax.checkpoint(jax.jit(jax.nn.softplus))(x[1:] - x[:-1]),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x**3, lambda: 2 * x[::-1]),
    "map": lambda x: lax.map(lambda row: jnp.sin(row.sum() + x[0]), x.reshape(12, 2)),
    "map over indices": lambda x: lax.map(lambda i: x[i] * x[i + 1], jnp.arange(20)),
    "total": lambda x: pairs(lambda c, row: (c + row.prod(), None), lambda x: 0.0)(x)[0],
    "previous row": lambda x: pairs(lambda c, row: (row, c * row), lambda x: np.ones(2))(x)[1],
    "counter": lambda x: lax.fori_loop(0, 20, lambda i, c: c + x[i] * x[i + 2], 0.0),
    "short rollout": lambda x: lax.scan(lambda c, u: (jnp.sin(c + u),) * 2, 0.0, x[:5])[1],
    "shooting": shooting,
}
# Each acts on six blocks of four variables.
BLOCKWISE = {
    "sort": lambda x: jnp.sort(x.reshape(6, 4)) ** 3,
    "top_k": lambda x: lax.top_k(x.reshape(6, 4), 2)[0] ** 3,
    "fft": lambda x: jnp.abs(jnp.fft.rfft(x.reshape(6, 4))),
    "cholesky": lambda x: jnp.linalg.cholesky(blocks(x)),
    "solve": lambda x: jnp.linalg.solve(blocks(x), x.reshape(6, 4, 1)[:, :2]),
    "eigh": lambda x: jnp.linalg.eigvalsh(blocks(x)),
    "svd": lambda x: jnp.linalg.svd(x.reshape(6, 2, 2), compute_uv=False),
    "max pooling": lambda x: lax.reduce_window(x, -np.inf, lax.max, (4,), (4,), "VALID") ** 3,
}
LOOSE = {
    "rollout": lambda x: lax.scan(lambda c, u: (jnp.sin(c + u),) * 2, 0.0, x)[1],
    "varied index": lambda x: x[jnp.argmax(x[:5]) + np.arange(3)] ** 3,
    "written in a loop": lambda x: lax.fori_loop(1, 20, lambda i, y: y.at[i].mul(x[i - 1]), x),
    "interp": lambda x: jnp.interp(x[:5], np.linspace(-2, 2, 19), x[5:]),
}
COO = sparse.BCOO.fromdense(MATRIX)
CSR = sparse.BCSR.fromdense(MATRIX)


@pytest.mark.parametrize("name", TIGHT)
def test_patterns_are_exact(name):
    for found, true in zip(*found_and_true(TIGHT[name]), strict=True):
        np.testing.assert_array_equal(found, true)


@pytest.mark.parametrize("name", BLOCKWISE)
def test_a_batch_is_dense_only_within_its_elements(name):
    for found, true in zip(*found_and_true(BLOCKWISE[name]), strict=True):
        allowed = np.kron(np.eye(6), np.ones(np.array(found.shape) // 6))
        assert np.all(true <= found)
        assert np.all(found <= allowed)


@pytest.mark.parametrize("name", LOOSE)
def test_patterns_hold_the_truth(name):
    for found, true in zip(*found_and_true(LOOSE[name]), strict=True):
        assert np.all(true <= found)


def test_long_rows_are_full_and_a_zero_drops_them():
    pattern, notes = read(lambda x: x + MASK * x.sum(), longest=5)
    np.testing.assert_array_equal(pattern.is_full, MASK)
    np.testing.assert_array_equal(pattern.entries.toarray(), np.diag(~MASK))
    assert notes == []


def test_zeros_of_an_unknown_multiplier_are_kept():
    def product(x, weights, v):
        def lagrangian(y):
            return (MASK * weights) @ (y**3 + np.where(MASK, 0, 1) * y.sum() ** 2)

        return jax.jvp(jax.grad(lagrangian), (x,), (v,))[1]

    (pattern,), _ = patterns_of(jax.make_jaxpr(product)(*np.ones((3, N))), [None] * 3, 5)
    np.testing.assert_array_equal(as_dense(pattern), np.diag(MASK))


def test_indices_count_only_if_they_are_given():
    jaxpr = jax.make_jaxpr(lambda i, x: x[i])(INDICES, np.ones(N))
    (given,), no_notes = patterns_of(jaxpr, [INDICES, None], 5)
    (hidden,), (note,) = patterns_of(jaxpr, [None, None], 5)
    np.testing.assert_array_equal(as_dense(given), np.eye(N)[INDICES])
    assert no_notes == []
    assert hidden.is_full.all()
    assert note.startswith("`gather` at ")
    assert "test_pattern.py:" in note


def test_an_unknown_operation_fills_only_its_own_rows():
    def fun(x):
        like = jax.ShapeDtypeStruct((2,), x.dtype)
        jax.debug.print("{}", x)
        return jnp.concatenate([jax.pure_callback(np.sin, like, x[:2]), jax.device_put(x[2:])])

    pattern, (note,) = read(fun)
    np.testing.assert_array_equal(pattern.is_full, np.arange(N) < 2)
    assert pattern.entries.nnz == N - 2
    assert "pure_callback" in note


def test_constants_are_evaluated_while_tracing():
    found = []

    @jax.jit
    def outer(traced):
        found.append(read(lambda x: traced * x[jnp.argsort(INDICES) // 2])[0])

    outer(1.0)
    np.testing.assert_array_equal(
        as_dense(found[0]), np.eye(N)[np.argsort(INDICES, stable=True) // 2]
    )


def test_a_while_loop_keeps_its_lanes_apart():
    def fun(x):
        return lax.while_loop(lambda z: z.sum() < 9, lambda z: z + z[:, ::-1], x.reshape(12, 2))

    np.testing.assert_array_equal(as_dense(read(fun)[0]), np.kron(np.eye(12), np.ones((2, 2))))


def test_a_custom_rule_may_depend_on_more_than_its_function():
    @jax.custom_jvp
    def rounded(x):
        return jnp.round(x)

    rounded.defjvp(lambda primals, tangents: (rounded(*primals), tangents[0][::-1]))
    np.testing.assert_array_equal(as_dense(read(rounded)[0]), np.eye(N)[::-1])


@pytest.mark.parametrize(
    ("fun", "n", "entries", "full_rows"),
    [
        (lambda x: jnp.append(jnp.diff(x) * x[1:], (x - x.mean()).var()), 10**6, 2 * 10**6 - 2, 1),
        (lambda x: np.ones((300, 2000)) @ x, 2000, 0, 300),
        (jnp.cumsum, 10**5, 0, 10**5),
        (lambda x: lax.map(jnp.prod, x.reshape(-1, 2)), 10**5, 10**5, 0),
        (lambda x: lax.scan(lambda c, u: (c * u,) * 2, 1.0, x)[1], 10**4, 0, 10**4),
    ],
)
def test_large_programs_keep_few_entries(fun, n, entries, full_rows):
    pattern, _ = read(fun, n, longest=100)
    assert (pattern.entries.nnz, pattern.is_full.sum()) == (entries, full_rows)


def test_loops_are_read_under_shard_map():
    found, lanes = [], jax.sharding.PartitionSpec("lanes")

    def fun(x):
        return lax.map(lambda i: jax.nn.softplus(x[i] * x[i + 1]), jnp.arange(N - 1))

    def shard(x):
        found.extend(patterns_of(jax.make_jaxpr(fun)(x), [None], N)[0])
        return x

    mesh = jax.sharding.Mesh(jax.devices()[:1], ["lanes"])
    jax.eval_shape(jax.shard_map(shard, mesh=mesh, in_specs=lanes, out_specs=lanes), np.ones(N))
    np.testing.assert_array_equal(as_dense(found[0]), np.diff(np.eye(N), axis=0) != 0)
