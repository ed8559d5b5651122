"""Kernels give the same answers as ordinary compilation, and hold nothing that XLA would refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import PartitionSpec as P

import jaxgoldstein as jg
from jaxgoldstein._jax.batching import as_lane
from jaxgoldstein._jax.kernels import partition as _partition
from jaxgoldstein._jax.kernels.call import is_available

pytestmark = pytest.mark.skipif(not is_available(), reason="kernels are not used here")


@pytest.fixture
def any_length(monkeypatch):
    monkeypatch.setattr(_partition, "SHORTEST_KERNEL", 1)


def count_kernels(function, *args):
    return jax.jit(function).lower(*args).as_text().count("xla_cpu_small_call")


def total_by_hand(a):
    return lax.reduce(a, 0.0, lambda p, q: p + q, (0,))


@pytest.mark.parametrize(
    ("operation", "shapes", "fits"),
    [
        (jnp.sum, [(63, 65)], True),
        (jnp.sum, [(64, 64)], False),
        (total_by_hand, [(4096,)], False),
        (jnp.max, [(4095,)], True),
        (lambda a: jnp.sum(a, axis=1), [(70, 10, 10)], True),
        (lambda a: jnp.max(a, axis=0), [(3, 5000)], True),
        (lambda a: jnp.any(a > 2, axis=(1, 2)), [(700, 2, 5)], True),
        (lambda a: jnp.sum(a, axis=1), [(200, 33)], False),
        (lambda a: jnp.sum(a, axis=1), [(5000, 0)], False),
        (lambda a: jnp.sum(a, axis=1), [(2, 3, 2000)], False),
        (jnp.matmul, [(4095,), (4095,)], True),
        (jnp.matmul, [(4096,), (4096,)], False),
        (jnp.matmul, [(1, 4096), (4096, 1)], False),
        (jnp.tensordot, [(64, 64), (64, 64)], False),
        (jnp.matmul, [(2, 4096), (4096,)], True),
        (jnp.matmul, [(200, 200), (200,)], True),
        (jnp.matmul, [(2, 8), (8, 2)], True),
        (jnp.matmul, [(60, 50), (50, 40)], True),
        (jnp.matmul, [(3, 9, 10), (3, 10, 8)], True),
        (lambda a, b: jnp.einsum("ibkj,kbl->bijl", a, b), [(2, 3, 9, 4), (9, 3, 5)], True),
        (jnp.matmul, [(100, 10, 10), (100, 10, 1)], False),
        (lambda a, b: a + jnp.concatenate([b, a])[-3:], [(3,), (5,)], True),
        (lambda a, empty: a + jnp.sum(empty), [(3,), (0,)], True),
        (lambda a: a + jax.random.normal(jax.random.key(0), a.shape), [(3,)], True),
        (jax.device_put, [(3,)], True),
        (jnp.sort, [(5,)], False),
    ],
)
def test_same_answer(operation, shapes, fits, any_length):
    arrays = [np.random.default_rng(0).normal(size=shape) for shape in shapes]

    def call(*arrays):
        return as_lane(operation, *arrays)

    assert bool(count_kernels(call, *arrays)) == fits
    np.testing.assert_allclose(jax.jit(call)(*arrays), operation(*arrays), atol=1e-9)


@pytest.mark.parametrize("length", [2, 4, 5, 33, 1000])
def test_reductions_of_any_length(length, any_length):
    a = np.random.default_rng(0).normal(size=(3, length))
    a[1, -1], a[2, 0] = np.nan, -np.inf

    def reductions(a, xp=jnp):
        counts = (a > 0).astype(np.int32)
        found = [reduce(b, axis=1) for reduce in (xp.sum, xp.max, xp.min) for b in (a, counts)]
        return [*found, xp.all(a < 9, axis=1), xp.any(a < -9, axis=1), xp.sum(a, axis=0)]

    found = jax.jit(lambda a: as_lane(reductions, a))(a)
    for ours, theirs in zip(found, reductions(a, np), strict=True):
        np.testing.assert_allclose(ours, theirs)


def test_a_long_sum_keeps_its_digits(any_length):
    rows = np.random.default_rng(0).uniform(size=(50, 4000)).astype(np.float32)
    sums = jax.jit(lambda rows: lax.map(lambda row: as_lane(jnp.sum, row), rows))(rows)
    # Added one after another, they would be wrong by up to 20 units in the last place.
    np.testing.assert_allclose(sums, rows.sum(axis=1, dtype=float), rtol=6 * 2.0**-23)


def test_a_loop_is_cut_around_what_does_not_fit(any_length):
    def shuffle(a, xp=jnp):
        return xp.cos(xp.sort(xp.sin(3 * a)))

    def loop(a):
        return as_lane(lambda a: lax.fori_loop(0, 3, lambda _, b: shuffle(b), a), a)

    start = np.arange(5.0)
    assert count_kernels(loop, start) >= 2
    np.testing.assert_allclose(jax.jit(loop)(start), shuffle(shuffle(shuffle(start, np), np), np))


@pytest.mark.parametrize(("lanes", "fits"), [(2, True), (1000, True), (5000, False)])
def test_a_batch_is_judged_by_its_own_size(lanes, fits, any_length):
    rows = np.random.default_rng(0).normal(size=(lanes, 10))
    batched = jax.vmap(jax.jit(lambda row: as_lane(jnp.sum, row, batch_size=lanes)))
    assert bool(count_kernels(batched, rows)) == fits
    np.testing.assert_allclose(jax.jit(batched)(rows), rows.sum(axis=1))


def test_side_effects_are_kept():
    seen = []

    def noisy(a):
        jax.debug.callback(seen.append, a)
        return a + 1

    jax.jit(lambda a: as_lane(noisy, a))(2.0)
    jax.effects_barrier()
    assert seen == [2.0]


def test_a_function_that_calls_python_has_no_kernels(any_length):
    def call(a):
        return as_lane(lambda a: jnp.sin(jax.pure_callback(np.negative, a, a)), a)

    assert not count_kernels(call, np.ones(3))
    np.testing.assert_allclose(jax.jit(call)(np.ones(3)), np.sin(-1.0))


def test_a_run_time_check_keeps_its_kernels_and_still_raises(any_length):
    eqx = pytest.importorskip("equinox")

    def call(a):
        return as_lane(lambda a: jnp.sin(eqx.error_if(a, jnp.any(a < 0), "negative")), a)

    assert count_kernels(call, np.ones(3))
    np.testing.assert_allclose(jax.jit(call)(np.ones(3)), np.sin(1.0))
    with pytest.raises(Exception, match="negative"):
        jax.block_until_ready(jax.jit(call)(-np.ones(3)))


def test_what_devices_share_stays_shared(any_length):
    mesh = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,))
    own, shared = np.random.default_rng(0).normal(size=(2, 3, 3))

    def products(own, shared):
        return own @ shared, shared @ shared

    specs = (P("i"), P())
    call = jax.shard_map(
        lambda *arrays: as_lane(products, *arrays), mesh=mesh, in_specs=specs, out_specs=specs
    )
    assert count_kernels(call, own, shared)
    np.testing.assert_allclose(jax.jit(call)(own, shared), products(own, shared))


@pytest.mark.parametrize(("method", "is_cut"), [("auto", True), ("bisect", False)])
def test_only_long_rounds_are_cut_into_kernels(method, is_cut):
    def solve(x0):
        return jg.minimize(lambda x: jnp.sum(jnp.abs(x)), x0, ineq=jnp.sum, method=method)

    assert count_kernels(solve, jnp.ones(2)) in (range(4, 8) if is_cut else range(1, 3))


def test_least_squares_on_many_rows():
    rng = np.random.default_rng(0)
    matrix, targets = rng.normal(size=(5000, 3)), rng.normal(size=5000)

    def squares(x):
        residual = matrix @ x - targets
        return residual @ residual

    result = jg.minimize(squares, jnp.ones(3))
    np.testing.assert_allclose(result.x, np.linalg.lstsq(matrix, targets)[0], atol=1e-6)


def test_kernels_work_inside_a_while_loop():
    matrix = np.random.default_rng(0).normal(size=(9, 8))

    def solve(x0):
        solver = jg.Solver(lambda x: jnp.sum(jnp.abs(x)), x0, ineq=lambda x: matrix @ x - 1)
        return lax.while_loop(
            lambda state: state.status == jg.Status.RUNNING, solver.step, solver.init()
        )

    assert count_kernels(solve, jnp.ones(8))
    np.testing.assert_allclose(jax.jit(solve)(jnp.ones(8)).fun, 0, atol=1e-8)
