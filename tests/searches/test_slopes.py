"""The certificate of slopes must be sound, even where slopes cancel and x is not stationary."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg
from jaxgoldstein._input.statement import state_problem
from jaxgoldstein._loop import method
from jaxgoldstein.oracles._kinks import bound
from jaxgoldstein.oracles._kinks.lagrangian import Duals, Lagrangian
from jaxgoldstein.oracles._kinks.read import read

RADIUS = 1e-4


def bound_at(fun, x, slopes):
    """The bound on the shortest Goldstein subgradient, and the length of the slopes' gradient."""
    problem, x, _ = state_problem(fun, x, (), None, None, None, False).flatten()
    program = read(problem, x, merge=False).program  # so that a repeated kink can take two slopes
    slopes = [jnp.full(k.shape, s, float) for k, s in zip(program.kinks, slopes, strict=True)]
    lagrangian = Lagrangian(program, problem, Duals(slopes, jnp.ones(1)))

    @jax.jit
    def figures(x):
        here, product = lagrangian.read_with_curvature(x)
        gap = bound.probe_all(lagrangian, x, here, RADIUS).gap
        length = jnp.linalg.norm(here.gradient)
        return length + gap / RADIUS + bound.negative_curvature(product, x) * RADIUS / 2, length

    return figures(x)


# Each has the shortest Goldstein subgradient last.
@pytest.mark.parametrize(
    ("fun", "x", "slopes", "shortest"),
    [
        (lambda x: x + jnp.abs(x) - jnp.abs(x), 0.0, [-1, 0], 1),
        (lambda x: x + jnp.abs(x) - jnp.abs(x), 1e-9, [0, 1], 1),
        (lambda x: x + jnp.abs(x) - jnp.maximum(x, -x), 0.0, [0, 0], 1),
        (lambda x: x + jnp.abs(x) - jnp.where(jnp.sin(x) > 0, x, -x), 1e-9, [0], 1),
        (lambda x: x + jnp.abs(x) - (x**4) ** 0.25, 1e-9, [0], 1),
        (lambda x: x + jnp.abs(x) - jnp.sign(x) * x, 1e-9, [0], 1),
        # No point of the ball flips two signs, so the shortest has 1 − 2/n in each entry.
        (lambda x: jnp.abs(x).sum(), np.full(100, 0.99 * RADIUS), [0], 9.8),
        # One concave kink among many convex ones, half a radius away.
        (
            lambda x: x[0] + jnp.abs(x).sum() - jnp.abs(x[0]),
            np.eye(500)[0] * RADIUS / 2,
            [0, 1],
            1,
        ),
    ],
)
def test_slopes_that_cancel_prove_nothing_by_themselves(fun, x, slopes, shortest):
    total, length = bound_at(fun, x, slopes)
    assert length < 1e-9
    assert total >= shortest


def test_a_concave_kink_out_of_reach_costs_nothing():
    assert bound_at(lambda x: jnp.abs(x) + x - jnp.abs(x + 1), 0.0, [0, 1])[0] == 0


def test_negative_curvature_is_paid_for():
    curvatures = np.r_[-3, np.linspace(0, 10, 199)]
    total, _ = bound_at(lambda x: curvatures @ x**2 / 2, np.zeros(200), [])
    assert 3 * RADIUS / 2 <= total <= 3.01 * RADIUS


def random_program(x, a, b, signs):
    """Nested kinks of both signs, bounded below by the square."""
    inner = jnp.abs(a[0] @ x - b[0])
    outer = jnp.maximum(a[1] @ x + signs[0] * inner, b[1])
    peak = jnp.max(a[2] @ x + b[2])
    return signs[1] @ outer + signs[2] @ inner + peak + jnp.linalg.norm(x - b[0, :3]) + x @ x / 4


@pytest.mark.slow
def test_the_bundle_search_agrees_on_random_programs(monkeypatch):
    monkeypatch.setattr(method, "MAX_SMALL_SIZE", 0)
    rng = np.random.default_rng(0)
    data = (
        rng.normal(size=(200, 3, 5, 3)),
        rng.normal(size=(200, 3, 5)),
        rng.uniform(-1, 2, (200, 3, 5)),
    )

    def both(args):
        found = jg.minimize(random_program, jnp.zeros(3), args)
        tolerances = {"delta": 2 * found.certificate.delta, "eps": 3 * found.certificate.eps}
        bundle = jg.Method(jg.searches.bundle())
        other = jg.minimize(random_program, found.x, args, method=bundle, **tolerances)
        by_slopes = found.success & found.certificate.kinks.used
        return by_slopes, found.success, other.success & (other.num_steps == 0)

    by_slopes, solved, confirmed = jax.lax.map(both, data)
    assert np.mean(by_slopes) > 0.8
    assert np.all(solved)
    assert np.all(confirmed[by_slopes])
