"""The reader reads what it can, guards what it cannot, and says where each came from."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.experimental import io_callback, sparse
from kink_checks import envelope
from numpy.testing import assert_allclose

from jaxgoldstein._input.statement import state_problem
from jaxgoldstein.oracles import black_box, plain_autodiff, subgradient, with_gradient
from jaxgoldstein.oracles._kinks import bound
from jaxgoldstein.oracles._kinks.lagrangian import Duals, Lagrangian
from jaxgoldstein.oracles._kinks.read import read
from jaxgoldstein.oracles._kinks.slopes import Interval, Largest

RADIUS = 1e-5
ABS, RELU = Interval(-1), Interval(0)
KNOTS, HEIGHTS = np.array([-1.0, 0, 1, 3]), np.array([2.0, 0, 1, 2])  # slopes −2, 1, 1/2


def findings(fun, x, *args, merge=True):
    statement = state_problem(fun, np.array(x, float), args, None, None, None, False)
    problem, x, _ = statement.flatten()
    return read(problem, x, merge=merge), problem, x


def examine(fun, x, *args, slopes=None):
    """The program; and its value, gradient, Hessian and gap, by default with attained slopes."""
    (program, _), problem, x = findings(fun, x, *args)

    def attained(slopes, z, _):
        return slopes.value(z), jax.grad(lambda z: slopes.value(z).sum())(z)

    @jax.jit
    def figures(x):
        chosen = slopes or program.run(problem, x, attained, [None] * len(program.kinks)).reports
        lagrangian = Lagrangian(program, problem, Duals(chosen, jnp.ones(1)))
        here, product = lagrangian.read_with_curvature(x)
        gap = bound.probe_all(lagrangian, x, here, RADIUS).gap
        return here.values[0], here.gradient, jax.vmap(product)(jnp.eye(x.size)), gap

    return program, *figures(x)


def families(program):
    return [kinks.slopes for kinks in program.kinks]


MATRIX = np.array([[1.0, 0, 2], [0, 3, 0]])
PRODUCTS = {
    "BCOO": (sparse.BCOO, lambda a, x: a @ x),
    "from the right": (sparse.BCOO, lambda a, x: x @ a.T),
    "scaled columns": (sparse.BCOO, lambda a, x: (a * x[None]).todense().sum(1)),
    "BCSR": (sparse.BCSR, lambda a, x: a @ x),
    "with a matrix": (sparse.BCSR, lambda a, x: (a @ x[:, None])[:, 0]),
}


@pytest.mark.parametrize(("kind", "product"), PRODUCTS.values(), ids=PRODUCTS)
def test_a_sparse_product_is_smooth(kind, product):
    def fun(x, a):
        return jnp.sum(product(a, x) ** 2) / 2

    x, a, square = np.array([1.0, 2, 3]), kind.fromdense(MATRIX), MATRIX.T @ MATRIX
    program, value, gradient, hessian, _ = examine(fun, x, a)
    assert not program.kinks
    assert not program.has_guards
    assert_allclose(value, x @ square @ x / 2)
    assert_allclose(hessian, square)
    for found in (gradient, subgradient(lambda x: fun(x, a))(x, x)):
        assert_allclose(found, square @ x)


TABLES = {
    "closed over": lambda x, *_: jnp.interp(x, KNOTS, HEIGHTS),
    "in args": jnp.interp,
    "of integers": lambda x, *_: jnp.interp(x, KNOTS.astype(int), HEIGHTS.astype(int)),
    "vmap": jax.vmap(jnp.interp, (0, None, None)),
    "scan": lambda x, *table: lax.map(lambda a: jnp.interp(a, *table), x),
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_interp_is_a_sum_of_hinges(table):
    x = [-5, -0.5, 0.25, 2, 1e30]
    program, value, gradient, _, gap = examine(lambda *a: table(*a).sum(), x, KNOTS, HEIGHTS)
    assert families(program) == [RELU]
    assert not program.has_guards
    assert value == 2 + 1 + 0.25 + 1.5 + 2
    assert_allclose(gradient, [0, -2, 1, 0.5, 0])
    assert gap == 0


@pytest.mark.parametrize(
    ("ends", "expected"),
    [
        ({"left": "extrapolate"}, [11.5, -2, 1, 0]),
        ({"right": "extrapolate"}, [5.25, 0, 1, 0.5]),
        ({"left": 7.0}, [9.5, 0, 1, 0]),
        ({"period": 5.0}, [2, 1, 1, -2]),
    ],
)
def test_the_ends_of_a_table(ends, expected):
    def fun(x):
        return jnp.interp(x, KNOTS, HEIGHTS, **ends).sum()

    _, value, gradient, _, gap = examine(fun, [-4.5, 0.5, 4.5])
    assert_allclose([value, *gradient, gap], [*expected, 0])


def test_a_table_mapped_over_the_second_axis_keeps_its_entries_apart():
    def fun(x):
        return jax.vmap(jnp.interp, (1, None, None))(x, KNOTS, HEIGHTS)[0, 1]

    assert_allclose(examine(fun, [[2, 0.5], [-0.5, 2]])[2], [0, 0, -2, 0])


def test_the_derivative_of_a_table_is_no_table():
    slope = jax.grad(lambda x: jnp.interp(x, KNOTS, HEIGHTS).sum())
    _, value, gradient, _, _ = examine(lambda x: slope(x) @ x, [-0.5, 2])
    assert_allclose([value, *gradient], [2, -2, 0.5])


def test_a_convex_knot_is_certified_and_smoothed():
    def fun(x):
        return jnp.interp(x, KNOTS, HEIGHTS)

    _, _, gradient, _, gap = examine(fun, 0, slopes=[jnp.array([1, 2 / 3, 0, 0])])
    assert_allclose([*gradient, gap], 0, atol=1e-15)
    (program, _), problem, x = findings(fun, 0.1)
    given = [(jnp.array([1.0, 0, 0, 0]), jnp.ones(4))]
    run = program.run(problem, x, envelope, given)
    assert_allclose(run.values, 0.1 + 3 * (0.1**2 / 2 - 0.1))


def test_a_concave_knot_is_paid_for():
    assert examine(lambda x: jnp.interp(x, KNOTS, HEIGHTS), 1)[-1] >= RADIUS / 2


@pytest.mark.parametrize(
    ("knots", "x", "gap"),
    [([-1, 0, 0, 3], 0, np.inf), ([-1, 0, 0, 3], 1, 0), ([-1, 1, 0, 3], 2, np.inf)],
)
def test_a_table_with_a_jump_or_out_of_order(knots, x, gap):
    assert examine(jnp.interp, x, np.array(knots, float), HEIGHTS)[-1] == gap


@pytest.mark.parametrize(
    "loss",
    [lambda u, k: jnp.where(u > 0, 0.8 * u, u / 0.8), lambda u, k: jnp.where(u < 0, u / k, u * k)],
)
def test_a_quotient_by_a_constant_is_a_line(loss):
    program, value, gradient, _, _ = examine(lambda *a: loss(*a).sum(), [1, -2], np.array(0.8))
    assert families(program) == [RELU]
    assert not program.has_guards
    assert_allclose([value, *gradient], [-1.7, 0.8, 1.25])


def test_a_quotient_by_a_variable_is_no_line():
    assert not examine(lambda u: jnp.where(u > 0, u, 2 / u), 1)[0].kinks


def test_a_repeated_kink_is_merged_on_request():
    def charge(u):
        return jnp.cumsum(jnp.where(u > 0, 0.8 * u, 1.25 * u))

    def fun(u):
        return charge(u)[-1] - 2 * charge(u)[-1] + u.sum()

    assert families(findings(fun, [0, 0], merge=False)[0].program) == [RELU, RELU]
    # Together they are convex, with slopes −1/4 and 1/5.
    program, _, gradient, _, gap = examine(fun, [0, 0], slopes=[jnp.full(2, 5 / 9)])
    assert families(program) == [RELU]
    assert_allclose([*gradient, gap], 0, atol=1e-15)


def test_kinks_that_differ_are_not_merged():
    def fun(x, flag):
        inside = lax.cond(flag, lambda: jnp.abs(x - 1), lambda: 2 * jnp.abs(x - 1))
        looped = lax.map(lambda a: a * jnp.abs(x - 3), jnp.ones(1))[0]
        return inside + looped + jnp.abs(x - 1) + jnp.abs(x - 2) + jnp.abs(x - 3)

    program, value, gradient, _, _ = examine(fun, 0, jnp.array(False))
    assert families(program) == [ABS] * 6
    assert_allclose([value, *gradient], [11, -6])


def printed(x):
    jax.debug.print("{}", x)
    return x


def called_back(x):
    jax.debug.callback(print, jnp.median(x), ordered=True)
    return x


HARMLESS = {
    "device_put": jax.device_put,
    "sharding": lambda x: lax.with_sharding_constraint(
        x, jax.NamedSharding(jax.sharding.Mesh(jax.devices()[:1], "i"), jax.P())
    ),
    "name": lambda x: checkpoint_name(x, "a"),
    "barrier": lambda x: lax.optimization_barrier((x, 1.0))[0],
    "diagonal": lambda x: jnp.diagonal(jnp.diag(x)),
    "print": printed,
    "callback": called_back,
    "print in a scan": lambda x: lax.map(printed, x),
    "print in a cond": lambda x: lax.cond(jnp.ones(2).sum() > 0, printed, jnp.negative, x),
    "print of a constant": lambda x: x * jax.jit(lambda a: lax.map(printed, a))(jnp.ones(2)),
}


@pytest.mark.parametrize("same", HARMLESS.values(), ids=HARMLESS)
def test_harmless_operations_are_passed_over(same, capsys):
    program, value, gradient, _, _ = examine(lambda x: jnp.abs(same(x)).sum(), [1, -2])
    assert families(program) == [ABS]
    assert not program.has_guards
    assert_allclose([value, *gradient], [3, 1, -1])
    jax.effects_barrier()
    assert not capsys.readouterr().out


@pytest.mark.parametrize(("start", "best"), [(-np.inf, lax.max), (np.inf, lax.min)])
@pytest.mark.parametrize(
    "window",
    [
        ((2, 2), (2, 2), "VALID"),
        ((3, 2), (1, 2), "SAME"),
        ((2, 3), (2, 1), ((1, 0), (0, 2)), (2, 1), (1, 2)),
    ],
)
def test_pooling_is_the_extreme_of_each_window(start, best, window):
    def pooled(x):
        return lax.reduce_window(x, start, best, *window)

    # Of one sign, so that a padding of zeros would win.
    x = np.sign(start) * np.random.default_rng(0).uniform(1, 2, (4, 5))
    program, value, gradient, _, gap = examine(lambda x: pooled(x).sum(), x)
    assert families(program) == [Largest(1)]
    assert_allclose([value, gap], [pooled(x).sum(), 0])
    assert_allclose(gradient, [np.sum(pooled(x) == entry) for entry in x.ravel()])


def test_average_pooling_is_smooth():
    def fun(x):
        return lax.reduce_window(x, 0.0, lax.add, (2,), (1,), "VALID").sum() / 2

    program, _, gradient, _, _ = examine(fun, [1, 2, 3])
    assert not program.kinks
    assert_allclose(gradient, [0.5, 1, 0.5])


@pytest.mark.parametrize(("flag", "expected"), [(0, [3, 1, -1]), (1, [-2, -2, 1]), (2, [-2, 0, 1])])
def test_a_switch_on_data_has_the_kinks_of_its_branches(flag, expected):
    def fun(x, flag):
        return lax.switch(flag, [lambda x: jnp.abs(x).sum(), jnp.prod, jnp.min], x)

    program, value, gradient, _, gap = examine(fun, [1, -2], np.array(flag))
    assert families(program) == [ABS, Largest(1)]
    assert not program.has_guards
    assert_allclose([value, *gradient, gap], [*expected, 0])


def test_a_branch_that_is_not_taken_leaks_nothing():
    def risky(x):
        return jnp.sqrt(x[0]) * jnp.abs(x[1]) + jnp.floor(jnp.log(x[0])) - jnp.sign(x[1])

    def fun(x):
        return lax.cond(x[0] > 0, risky, lambda x: x @ x, x)

    _, value, gradient, hessian, gap = examine(fun, [-1, 0])
    assert_allclose([value, *gradient, gap], [1, -2, 0, 0])
    assert_allclose(hessian, 2 * np.eye(2))


@jax.custom_jvp
def folded(x):
    return jnp.abs(lax.stop_gradient(x))


folded.defjvp(lambda xs, ts: (folded(*xs), jnp.where(xs[0] < 0, -1, 1) * ts[0]))


@jax.custom_jvp
def length(x):
    return jnp.linalg.norm(x)


length.defjvp(lambda xs, ts: (length(*xs), xs[0] @ ts[0] / jnp.maximum(length(*xs), 1e-300)))


def counted(x):
    return lax.scan(lambda n, a: (n + (a > 0), n * a), 0, x)[1].sum()


def turned(x):
    return jnp.array([[x[0], x[1]], [x[1], x[2]]])


LONG = np.arange(-50.0, 51)
# A function; a point on a concave kink or a jump; a point clear of it, and the gradient there.
GUARDED = {
    "median": (jnp.median, [1, 1, 0], [1, 2, 0], [1, 0, 0]),
    "sorted weights": (lambda x: jnp.sort(x) @ np.r_[3.0, 2, 1], [1, 1, 0], [1, 2, 0], [2, 1, 3]),
    "second largest": (lambda x: lax.top_k(x, 2)[0][1], [1, 1, 0], [1, 2, 0], [1, 0, 0]),
    "argsort": (lambda x: x[jnp.argsort(x)[0]], [0, 1, 0], [1, 2, 0], [0, 0, 1]),
    "argmax": (lambda x: -x[jnp.argmax(x)], [0, 0, 0, 1, 1], [0, 0, 0, 1, 2], [0, 0, 0, 0, -1]),
    "cummax": (lambda x: -lax.cummax(x).sum(), [1, 1, 0], [1, 2, 0], [-1, -2, 0]),
    "segment_min": (
        lambda x: jax.ops.segment_min(x, np.array([0, 0, 1]), 2).sum(),
        [1, 1, 0],
        [1, 2, 1],
        [1, 0, 1],
    ),
    "floor": (lambda x: jnp.floor(x) * x, 100, 100.5, [100]),
    "to an integer": (lambda x: x.astype(int) * x, 100, 100.5, [100]),
    "remainder": (lambda x: lax.rem(x, 2.0), 100, 101, [1]),
    "copysign": (lambda x: jnp.copysign(2.0, x) * x, 0, -1, [-2]),
    "long table": (lambda x: jnp.interp(x, LONG, -(LONG**2)), 40, 40.5, [-81]),
    "cond": (lambda x: lax.cond(x > 0, jnp.negative, jnp.sin, x), 0, 1, [-1]),
    "count in a scan": (counted, [0, 1], [1, 1], [0, 1]),
    "median in a scan": (
        lambda x: lax.map(jnp.median, x[None])[0],
        [1, 1, 0],
        [1, 2, 0],
        [1, 0, 0],
    ),
    "custom_jvp": (lambda x: -folded(x).sum(), [0, 1], [-1, 1], [1, -1]),
    "custom_jvp of a norm": (lambda x: -length(x), [0, 0], [3, 4], [-0.6, -0.8]),
    "least singular value": (
        lambda x: -jnp.linalg.svd(turned(x), compute_uv=False)[-1],
        [2, 0, 0],
        [2, 0, 1],
        [0, 0, -1],
    ),
    "eigenvalues": (
        lambda x: jnp.linalg.eigvalsh(turned(x)) @ np.r_[2.0, 1],
        [1, 0, 1],
        [1, 0, 2],
        [2, 0, 1],
    ),
    # The first vector is (−sin t, cos t), with tan 2t = 2x₁/(x₀ − x₂).
    "eigenvectors": (
        lambda x: jnp.abs(jnp.linalg.eigh(turned(x))[1][0, 0]),
        [1, 0, 1],
        [5, 2, 2],
        np.array([-4, 6, 4]) / 5**2.5,
    ),
    "singular vectors": (
        lambda x: jnp.abs(jnp.linalg.svd(turned(x), full_matrices=False)[0][0, 1]),
        [2, 0, 2],
        [5, 2, 2],
        np.array([-4, 6, 4]) / 5**2.5,
    ),
    "qr": (lambda x: -(jnp.linalg.qr(x[:, None])[1][0, 0] ** 2), [0, 0], [3, 4], [-6, -8]),
}


@pytest.mark.parametrize(("fun", "on", "clear", "expected"), GUARDED.values(), ids=GUARDED)
def test_what_is_not_read_is_certified_only_clear_of_its_switch(fun, on, clear, expected):
    program, value, gradient, hessian, gap = examine(fun, clear)
    assert program.has_guards
    assert_allclose(value, fun(jnp.array(clear, float)))
    assert_allclose(gradient, expected, atol=1e-12)
    assert np.isfinite(hessian).all()
    assert gap == 0
    for shift in (0, RADIUS / 2):
        near = np.array(on, float) + shift * np.cos(np.arange(np.size(on))).reshape(np.shape(on))
        assert examine(fun, near)[-1] == np.inf


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, c: (c,))


def logged(x):
    io_callback(lambda: None, None)
    return x


FATAL = {
    "while": lambda x: lax.while_loop(lambda a: a[0] < 9, lambda a: 2 * a, x),
    "reverse_only": reverse_only,
    "io_callback": logged,
    "call": black_box(np.sum, np.ones_like),
    "supplied": with_gradient(jnp.sum, jnp.ones_like),
    "jaxgoldstein_plain_autodiff": plain_autodiff(jnp.abs),
    "dot_general": lambda x: jax.nn.relu(x) @ x,
    "nextafter": lambda x: lax.nextafter(x, x + 1),
}


@pytest.mark.parametrize("name", FATAL)
def test_where_newtons_method_cannot_work_there_is_no_program(name):
    (program, unread), *_ = findings(lambda x: FATAL[name](x).sum(), [1, 2])
    assert program is None
    assert [(u.operation, u.is_fatal) for u in unread] == [(name, True)]


def test_an_authors_rule_needs_a_derivative_of_its_own():
    @jax.custom_jvp
    def fun(x):
        return x.sum()

    fun.defjvp(lambda xs, ts: (fun(*xs), jax.pure_callback(np.ones_like, xs[0], xs[0]) @ ts[0]))
    assert findings(fun, [1, 2])[0].program is None


def test_each_finding_has_the_users_line():
    def inner(x):
        return jnp.linalg.norm(x)

    def fun(x):
        total = jnp.abs(x).sum()
        total += jax.jit(inner)(x)
        total += jax.nn.relu(x).sum()
        total += jnp.median(x)
        total += jnp.median(x + 1)
        total += folded(x).sum()
        return total + lax.stop_gradient(jnp.floor(x)).sum()

    # JAX keeps these traces, with the lines of this call.
    jax.make_jaxpr(lambda x: (jnp.median(x), jnp.linalg.norm(x), jax.nn.relu(x)))(jnp.ones(3))
    (program, unread), *_ = findings(fun, [1, 2, 3])
    first = inspect.getsourcelines(fun)[1]
    lines = [f"test_kink_reading.py:{first + i}" for i in (1, -2, 3, 4, 5, 6)]
    assert [kinks.where for kinks in program.kinks] == lines[:3]
    names = ["median", "median", "folded"]
    assert unread == [(name, line, False) for name, line in zip(names, lines[3:], strict=True)]
