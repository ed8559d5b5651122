"""The batching rule gives each lane its own answer, and spares it the work of the others."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import PartitionSpec as P

import jaxgoldstein as jg
from jaxgoldstein._jax import jaxprs
from jaxgoldstein._jax.batching import as_lane, default_batch_size, in_any_lane, lockstep, turns
from jaxgoldstein._jax.control import cond, while_loop

WAYS = {"one by one": 1, "in turns": 3, "all together": 100}
each_way = pytest.mark.parametrize("batch_size", WAYS.values(), ids=WAYS)


@pytest.fixture(autouse=True)
def _short_programs_count_as_long(monkeypatch, request):
    if "solve" not in request.node.name:
        monkeypatch.setattr(jaxprs, "LONG_LOOP", 3)
        monkeypatch.setattr(lockstep, "SHORT_BRANCH", 2)
        monkeypatch.setattr(turns, "SHORT_STRETCH", 2)


def collatz(number, offset=1):
    """The steps to reach 1. From 0 it never ends."""

    def step(now):
        number, steps = now
        return cond(number % 2 == 0, lambda: number // 2, lambda: 3 * number + offset), steps + 1

    return while_loop(lambda now: now[0] != 1, step, (number, 0 * number))[1]


def mixture(number, matrix):
    """Loops in a loop, a guarded endless loop, a switch, a scan with a loop in it, and a key."""

    def one_round(now):
        left, total = now
        return left - 1, total + collatz(left) + collatz(left + 5)

    total = while_loop(lambda now: now[0] > 0, one_round, (number, 0 * number))[1]
    steps = cond(number > 0, lambda: jax.jit(collatz)(number), lambda: number - 1)
    row = matrix[number % 3]
    vector = lax.switch(number % 3, [lambda v: v, lambda v: matrix @ v, lambda v: v @ matrix], row)
    items = (number + jnp.arange(1, 4), matrix)
    scanned = lax.scan(lambda a, b: (a + collatz(b[0]), a * b[1]), total, items, reverse=True)
    key = jax.random.key(number)
    key = cond(number > 4, lambda: jax.random.fold_in(jax.random.split(key)[0], 1), lambda: key)
    return total, steps, vector, scanned, jax.random.key_data(key), matrix.T @ matrix


def assert_same(found, expected):
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-12), found, expected)


@each_way
def test_each_lane_gets_its_own_answer(batch_size):
    numbers, matrix = jnp.array([7, 0, 3, 9, 1, 0, 5, 2]), jnp.arange(9.0).reshape(3, 3)
    found = jax.vmap(lambda a: as_lane(mixture, a, matrix, batch_size=batch_size))(numbers)
    assert_same(found, lax.map(lambda a: mixture(a, matrix), numbers))


@each_way
def test_nested_batches(batch_size, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu" if batch_size == 1 else "gpu")

    def steps(a, b):
        return cond(a > 0, lambda: collatz(a * b), lambda: -b)

    rows = jax.vmap(functools.partial(as_lane, steps, batch_size=batch_size), (0, None))
    found = jax.vmap(rows, (None, 0))(jnp.array([0, 1, 3, 27]), jnp.array([1, 2]))
    assert found.tolist() == [[-1, 0, 7, 111], [-2, 1, 8, 112]]


@each_way
def test_under_shard_map(batch_size):
    mesh = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,))

    def steps(own, shared):
        return cond(own > 1, lambda: collatz(own) + collatz(shared), lambda: shared)

    def block(own):
        return jax.vmap(lambda a, b: as_lane(steps, a, b, batch_size=batch_size))(
            own, jnp.arange(1, 5)
        )

    found = jax.jit(jax.shard_map(block, mesh=mesh, in_specs=P("i"), out_specs=P("i")))
    assert found(jnp.array([3, 0, 27, 2])).tolist() == [7, 2, 118, 3]


def counted(calls):
    def note(array):
        calls.append(np.size(array))
        return array

    return lambda a: jax.pure_callback(note, a, a, vmap_method="broadcast_all")


@each_way
def test_a_branch_runs_only_if_an_unfinished_lane_takes_it(batch_size):
    calls = []

    def count_down(number):
        def step(a):
            return cond((a == 6) | (a == 0), lambda: counted(calls)(a * a) // 7, lambda: a - 1)

        return while_loop(lambda a: a > 0, step, number)

    run = jax.jit(jax.vmap(lambda a: as_lane(count_down, a, batch_size=batch_size)))
    assert run(jnp.array([0, 1, 5, 3])).tolist() == [0] * 4
    assert not calls
    assert run(jnp.array([0, 1, 9, 3])).tolist() == [0] * 4
    assert len(calls) == 1


def test_waiting_lanes_replace_those_that_end():
    calls = []

    def count_down(number):
        return while_loop(lambda a: a > 0, lambda a: counted(calls)(a) - 1, number)

    numbers = jnp.array([30, 1, 1, 30, 1, 1, 30, 1, 1])
    assert not jax.vmap(lambda a: as_lane(count_down, a, batch_size=3))(numbers).any()
    assert set(calls) == {3}
    assert len(calls) < 40  # three fixed batches would take 90


def test_a_short_batch_is_filled_with_lanes_that_take_part():
    seen = []

    def lane(a):
        b = jax.pure_callback(
            lambda a: seen.append(a.tolist()) or a, a, a, vmap_method="expand_dims"
        )
        return 2 * b + b * b

    found = jax.vmap(lambda a: as_lane(lane, a, batch_size=3))(jnp.arange(1, 5))
    assert found.tolist() == [3, 8, 15, 24]
    assert seen == [[1, 2, 3], [4, 4, 4]]


def test_a_factorisation_is_run_only_for_the_lanes_that_need_it():
    calls = []

    def root(a):
        return cond(
            a > 0, lambda: lax.linalg.cholesky(counted(calls)(a)[None, None])[0, 0], lambda: a
        )

    numbers = jnp.array([-1.0, 4, -2, 0, 9, -3])
    found = jax.vmap(lambda a: as_lane(root, a, batch_size=6))(numbers)
    assert found.tolist() == [-1, 2, -2, 0, 3, -3]
    assert calls == [1, 1]


@each_way
def test_a_shared_array_is_not_copied_for_each_lane(batch_size):
    matrix = np.ones((41, 43))

    def lane(v):
        return cond(v[0] > 0, lambda: matrix @ v, lambda: (2 * matrix) @ v)

    traced = jax.make_jaxpr(jax.vmap(lambda v: as_lane(lane, v, batch_size=batch_size)))
    equations = jaxprs.all_equations(traced(np.ones((5, 43))))
    assert max(v.aval.size for equation in equations for v in equation.outvars) <= matrix.size


def test_lanes_can_still_exchange_values():
    def lane(a):
        return as_lane(lambda a: a - lax.pmean(a, "lanes") + lax.axis_index("lanes"), a)

    assert jax.vmap(lane, axis_name="lanes")(jnp.array([1.0, 3.0])).tolist() == [-1, 2]


def test_a_flag_of_any_lane_is_one_for_all():
    flags = jnp.array([[False, False], [True, False]])
    in_any = jax.vmap(jax.vmap(in_any_lane, out_axes=None), out_axes=None)
    assert (in_any(flags), in_any(flags & False), in_any_lane(flags[0, 0])) == (True, False, False)


def largest_batch(function, *arguments):
    """The most lanes that are multiplied by a matrix at once."""
    equations = jaxprs.all_equations(jax.make_jaxpr(function)(*arguments))
    products = (e.outvars[0].aval for e in equations if e.primitive.name == "dot_general")
    return max(array.size // 2000 for array in products if 2000 in array.shape)


@pytest.mark.parametrize(
    ("columns", "lanes", "axis", "together"),
    [(300, 64, None, 32), (300, 64, 0, 1), (300, 2, None, 1), (40, 64, None, 1)],
)
def test_on_a_cpu_only_lanes_with_a_large_shared_matrix_go_together(columns, lanes, axis, together):
    def lane(v, matrix):
        return while_loop(lambda v: v[0] > 1, lambda v: jnp.tanh(matrix @ v) @ matrix, v)

    matrix = jax.ShapeDtypeStruct((lanes,) * (axis == 0) + (2000, columns), float)
    batch = jax.vmap(functools.partial(as_lane, lane), (0, axis))
    assert largest_batch(batch, np.ones((lanes, columns)), matrix) == together
    assert default_batch_size("gpu", None, [], lanes) is None


def distance(x, centre):
    return jnp.sum(jnp.abs(x - centre))


@pytest.mark.slow
def test_a_batch_of_solves_is_the_program_of_one_solve():
    def solve(centre):
        return jg.minimize(distance, jnp.zeros(2), (centre,))

    def lines(function, *shape):
        return jax.jit(function).lower(jnp.ones((*shape, 2))).as_text().count("\n")

    assert lines(jax.vmap(jax.vmap(solve)), 3, 5) < 1.3 * lines(solve)


def test_no_lanes_solve_nothing():
    solve = jax.vmap(lambda centre: jg.minimize(distance, jnp.zeros(2), (centre,)).x)
    assert jax.eval_shape(solve, jnp.ones((0, 2))).shape == (0, 2)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "size"), [("auto", 60), ("rand", 2), ("bisect", 2)])
def test_solves_lower_in_lockstep_for_accelerators(method, size, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def solve(centre):
        problem = {"fun": lambda x: distance(x, centre), "ineq": lambda x: x @ x - 1}
        result = jg.minimize(x0=jnp.zeros(size), method=method, **problem)
        return jg.verify(result, **problem).ok

    mesh = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,))
    batch = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=P("i"), out_specs=P("i"))
    exported = jax.export.export(jax.jit(batch), platforms=["cuda", "tpu"])(np.ones((7, size)))
    assert exported.out_avals[0].shape == (7,)
