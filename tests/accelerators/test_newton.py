"""Newton's method under the outer loop, on problems whose answers are known."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression, linprog

import jaxgoldstein as jg
from jaxgoldstein import Status
from jaxgoldstein._api import compiled
from jaxgoldstein._loop.relay import Legs

SIZE = 300
CENTRE = np.random.default_rng(0).normal(size=SIZE)


def shrunk(centre, threshold):
    return np.sign(centre) * np.maximum(np.abs(centre) - threshold, 0)


def distance(x, centre, radius):
    return jnp.sum((x - centre) ** 2) / 2


def ball(x, centre, radius):
    return jnp.sum(jnp.abs(x)) - radius


def case(threshold):
    """The arguments for which the solution is CENTRE, shrunk by this much and then clipped."""
    solution = np.clip(shrunk(CENTRE, threshold), -1, 1)
    return (CENTRE, np.abs(solution).sum()), solution


ARGS, SOLUTION = case(0.5)
CONSTRAINTS = {"ineq": ball, "bounds": (-1, 1)}


def solver(args=ARGS, x0=None, max_evals=20_000):
    x0 = np.full(SIZE, 0.9) if x0 is None else np.asarray(x0)
    return jg.Solver(distance, x0, args, **CONSTRAINTS, max_evals=max_evals, history=8)


def finish(stepper, state=None):
    return stepper.result(stepper.run(stepper.init() if state is None else state))


def verify(result, args=ARGS):
    return jg.verify(result, distance, args, **CONSTRAINTS)


@pytest.fixture(scope="module")
def result():
    return finish(solver())


def test_a_projection_from_an_infeasible_start(result):
    assert result.success
    assert result.certificate.kinks.used
    assert ball(result.x, *ARGS) <= 0
    np.testing.assert_allclose(result.x, SOLUTION, atol=1e-5)
    np.testing.assert_allclose(result.multipliers.ineq, 0.5, rtol=1e-6)
    np.testing.assert_allclose(result.multipliers.upper, np.maximum(CENTRE - 1.5, 0), atol=1e-5)
    np.testing.assert_allclose(
        result.certificate.kinks.slopes, np.clip(2 * CENTRE, -1, 1), atol=1e-4
    )
    assert result.history.violation[0] > 0
    assert "KKT" in repr(result)


def test_the_certificate_is_what_its_fields_say(result):
    found, kinks = result.certificate, result.certificate.kinks
    bound = kinks.length + kinks.gap / kinks.radius + kinks.curvature * kinks.radius / 2
    np.testing.assert_allclose([found.kkt_residual, found.residual / found.gamma0], bound)
    assert 0 < kinks.radius <= found.delta <= 1.0001e-4 * np.linalg.norm(result.x)
    assert bound <= found.eps <= 1.0001e-4 * np.linalg.norm(result.x - CENTRE)


def test_verify_accepts_it_for_this_problem_and_point_alone(result):
    def with_kinks(**changes):
        kinks = result.certificate.kinks._replace(**changes)
        return result._replace(certificate=result.certificate._replace(kinks=kinks))

    assert verify(result)
    assert not verify(result, (CENTRE, ARGS[1] + 0.01)).checks["active"]
    assert not verify(result, (np.roll(CENTRE, 1), ARGS[1])).checks["stationary"]
    inside = result._replace(x=0.999 * result.x, fun=distance(0.999 * result.x, *ARGS))
    assert not verify(inside).checks["stationary"]
    assert not verify(with_kinks(slopes=2 * CENTRE)).checks["weights"]
    assert not verify(with_kinks(radius=2 * result.certificate.delta)).checks["radius"]
    assert not jg.verify(result, distance, ARGS, ineq=distance, bounds=(-1, 1)).checks["shapes"]


def test_a_run_in_pieces_is_the_same_run(result):
    whole = solver()
    state = whole.init()
    while state.status == Status.RUNNING:
        state = jg.State.from_arrays(whole.run(state, 5).to_arrays())
    chex.assert_trees_all_equal(state[:6], result.state[:6])
    for budget in (3, 40, int(result.num_evals) - 4):
        cut = finish(solver(max_evals=budget))
        assert cut.status == Status.MAX_EVALS
        assert cut.num_evals <= budget
        chex.assert_trees_all_equal(finish(whole, cut.state).state[:6], result.state[:6])


def test_a_warm_start_saves_evaluations(result):
    args, solution = case(0.51)
    nearby = solver(args, result.x)
    warm, cold = finish(nearby, nearby.init(result.state)), finish(solver(args))
    assert warm.success
    np.testing.assert_allclose(warm.x, solution, atol=1e-5)
    assert warm.num_evals < cold.num_evals


def test_variables_on_their_kinks_and_bounds_are_exactly_there(result):
    is_held = (SOLUTION == 0) | (np.abs(SOLUTION) == 1)
    np.testing.assert_array_equal(result.x[is_held], SOLUTION[is_held])


def test_a_result_holds_no_table_of_witnesses(result):
    assert result.certificate.points.shape == (1, SIZE)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(result)) < 100 * result.x.nbytes


def test_an_infeasible_problem_ends_soon_at_the_least_violation():
    infeasible = finish(solver((CENTRE, np.float64(-1)), max_evals=250))
    assert infeasible.status == Status.INFEASIBLE
    np.testing.assert_allclose(infeasible.violation, 1, rtol=1e-5)
    assert infeasible.message.startswith("x violates ineq by 1.")


def in_disguise(x):
    return jnp.sum((x - CENTRE[:60]) ** 2) / 2 + jnp.sign(x[:3]) @ x[:3]


@pytest.mark.slow
def test_an_eager_run_calls_the_main_method_only_if_it_must(monkeypatch):
    asked, advance = [], compiled.advance
    monkeypatch.setattr(
        compiled, "advance", lambda *a, legs: asked.append(legs) or advance(*a, legs=legs)
    )

    def fun(x, weight):
        return jnp.sum((x - CENTRE[:60]) ** 2) / 2 + weight * jnp.sign(x[:3]) @ x[:3]

    # Under a small weight, the solution is clear of the hidden kinks.
    assert finish(jg.Solver(fun, jnp.asarray(CENTRE[:60]), (0.01,))).success
    assert asked == [Legs.FIRST]

    stepper = jg.Solver(fun, jnp.asarray(CENTRE[:60]), (1.0,))
    states = [stepper.init()]
    while states[-1].status == Status.RUNNING:
        states.append(stepper.run(states[-1], 20))
    assert Legs.FALLBACK in asked
    assert np.max(np.diff([state.num_evals for state in states])) <= 21
    assert np.all(np.diff([state.fun for state in states]) <= 0)
    chex.assert_trees_all_equal(states[-1][:6], stepper.run(states[0])[:6])


@pytest.mark.slow
def test_the_main_method_finishes_where_a_kink_is_in_disguise():
    result = jg.minimize(in_disguise, jnp.zeros(60))
    assert result.success
    assert not result.certificate.kinks.used
    assert jax.jit(lambda result: jg.verify(result, in_disguise))(result)
    np.testing.assert_allclose(result.x, np.r_[shrunk(CENTRE[:3], 1), CENTRE[3:60]], atol=1e-5)


def test_its_certificate_can_be_drawn(result):
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    ax = jg.plot.certificate(result, ax=Figure().subplots())
    assert ax.patches[-1].get_width() == result.certificate.kkt_residual


def linear_programme():
    rng = np.random.default_rng(1)
    a, e, c, x = (rng.normal(size=shape) for shape in [(2000, 60), (5, 60), 60, 60])
    b = a @ x + rng.uniform(size=2000)
    problem = {"ineq": lambda y: a @ y - b, "eq": lambda y: e @ (y - x)}
    return lambda y: c @ y, np.zeros(60), problem, linprog(c, a, b, e, e @ x, (None, None)).fun


def nuclear_norm():
    target = np.random.default_rng(2).normal(size=(12, 9))
    values = np.linalg.svd(target, compute_uv=False)

    def fun(x):
        return jnp.sum((x["matrix"] - target) ** 2) / 2 + 2 * jnp.linalg.norm(x["matrix"], "nuc")

    least = np.sum(np.minimum(values, 2) ** 2 / 2 + 2 * np.maximum(values - 2, 0))
    return fun, {"matrix": np.zeros((12, 9))}, {}, least


def norms_in_a_scan():
    targets = np.random.default_rng(3).normal(size=(100, 2))

    def fun(u):
        def step(total, pair):
            return total + jnp.sum((pair[0] - pair[1]) ** 2) / 2 + jnp.hypot(*pair[0]), None

        return jax.lax.scan(step, 0.0, (u, targets))[0]

    lengths = np.linalg.norm(targets, axis=1)
    return fun, np.zeros((100, 2)), {}, np.sum(np.where(lengths > 1, lengths - 0.5, lengths**2 / 2))


def isotonic():
    y = np.linspace(0, 3, 1200) + np.random.default_rng(4).normal(size=1200)
    least = np.sum((isotonic_regression(y).x - y) ** 2)
    return lambda x: jnp.sum((x - y) ** 2), y, {"ineq": lambda x: -jnp.diff(x)}, least


def sum_of_the_largest():
    """On the simplex the five largest entries sum to at least 5/n."""
    problem = {"eq": lambda x: x.sum() - 1, "bounds": (0, None)}
    return lambda x: 80 * jnp.sort(x)[-5:].sum(), np.linspace(0, 1, 80), problem, 5


def phase_retrieval():
    """Not convex. The planted signal fits exactly."""
    rng = np.random.default_rng(5)
    a, signal = rng.normal(size=(500, 60)), rng.normal(size=60)
    start = signal + 0.3 * rng.normal(size=60)
    return lambda x: jnp.abs((a @ x) ** 2 - (a @ signal) ** 2).mean(), start, {}, 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        linear_programme,
        nuclear_norm,
        norms_in_a_scan,
        isotonic,
        sum_of_the_largest,
        phase_retrieval,
    ],
)
def test_other_kinds(build):
    fun, x0, constraints, least = build()
    result = jg.minimize(fun, x0, **constraints)
    assert result.success
    assert result.certificate.kinks.used
    assert jg.verify(result, fun, **constraints)
    assert abs(result.fun - least) <= 1e-6 * max(1, abs(least))


@pytest.mark.slow
def test_given_tolerances_are_met():
    result = jg.minimize(distance, jnp.zeros(SIZE), ARGS, **CONSTRAINTS, delta=1e-5, eps=1e-5)
    found = result.certificate
    assert result.success
    assert found.kinks.used
    assert (found.delta, found.eps) == (1e-5, 1e-5)
    assert verify(result)


@pytest.mark.slow
def test_a_sweep_in_float32(float32):
    cases = [case(threshold) for threshold in (0.3, 0.5, 1.0)]
    args = (CENTRE, np.array([radius for (_, radius), _ in cases]))
    results = jg.sweep(distance, jnp.zeros(SIZE), args, (None, (None, 0)), **CONSTRAINTS)
    assert np.all(results.success & results.certificate.kinks.used)
    assert jax.vmap(lambda lane, radius: verify(lane, (CENTRE, radius)))(results, args[1])
    np.testing.assert_allclose(results.x, [solution for _, solution in cases], atol=2e-2)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_other_devices(platform, float32):
    def solve(x):
        return jg.minimize(lambda y: jnp.linalg.norm(y, "nuc") + y.max(), x, ineq=jnp.sum).fun

    assert jax.export.export(jax.jit(solve), platforms=[platform])(jnp.ones((8, 8))).mlir_module()


@pytest.mark.slow
def test_it_works_under_shard_map():
    mesh, split = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,)), jax.P("i")

    def solve(centres):
        def fun(x):
            return jnp.sum((x - centres[0]) ** 2) + jnp.linalg.norm(x) + x.max()

        result = jg.minimize(fun, jnp.zeros(SIZE), ineq=lambda x: abs(x).sum() - 9, bounds=(-1, 1))
        return result.x[None]

    sharded = jax.shard_map(solve, mesh=mesh, in_specs=split, out_specs=split)
    assert jax.eval_shape(sharded, CENTRE[None]).shape == (1, SIZE)
