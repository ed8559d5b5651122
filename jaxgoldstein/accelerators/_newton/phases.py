"""How the method begins, and passes into restoration and out of it."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import positive_or_one, tail
from jaxgoldstein._core.problem import FlatProblem, closeness
from jaxgoldstein.accelerators import _units
from jaxgoldstein.accelerators._newton import barrier, settings
from jaxgoldstein.accelerators._newton.review import Errors
from jaxgoldstein.accelerators._newton.state import WARM_START, NewtonState, Progress


def needs_change(state: NewtonState, now: Errors) -> Array:
    """Whether to begin, to restore, or to stop restoring."""
    progress = state.progress
    is_blocked = (progress.failures > 0) | (progress.short_steps >= settings.MAX_SHORT_STEPS)
    # Where no point is feasible, the multipliers grow without limit.
    is_unaffordable = (
        now.weighted_violation > settings.MOST_WEIGHTED_VIOLATION * state.units.objective
    )
    is_blocked |= is_unaffordable & (progress.stalls >= settings.MAX_STALLS)
    is_blocked &= now.violation > closeness(now.violation)
    is_blocked = (is_blocked | progress.is_hurried) & ~now.is_feasible
    is_restored = (now.violation <= state.restoration.goal) & ~progress.is_hurried | now.is_feasible
    return (state.purpose <= WARM_START) | jnp.where(state.is_restoring, is_restored, is_blocked)


def changed(problem: FlatProblem, state: NewtonState, now: Errors, values: Array) -> NewtonState:
    natural, point, is_warm = state.units.natural, state.point, state.purpose == WARM_START
    begins = state.purpose <= WARM_START
    restores = ~begins & ~state.is_restoring
    first_mu = natural * jnp.where(is_warm, settings.WARM_BARRIER, settings.FIRST_BARRIER)
    own_mu = natural * now.violation / (now.num_terms + problem.num_values)
    mu = jnp.select([begins, restores], [first_mu, own_mu], state.restoration.mu)

    # The multipliers of one phase say nothing of the other's.
    weights = jnp.append(1 - restores.astype(mu.dtype), is_warm * tail(point.duals.weights, 1))
    state = state._replace(
        point=point._replace(
            duals=point.duals._replace(weights=weights),
            bound_duals=jnp.where(is_warm, point.bound_duals, 0),
        ),
        barrier=state.barrier._replace(relaxations=0 * state.barrier.relaxations),
        restoration=state.restoration._replace(
            goal=settings.RESTORED * now.violation, mu=state.progress.mu
        ),
        progress=afresh(state.progress)._replace(mu=mu),
        effort=state.effort._replace(
            damping=settings.FIRST_DAMPING * first_mu / settings.FIRST_BARRIER, shift=0 * natural
        ),
    )
    depth = jnp.minimum(mu / natural / settings.FIRST_BARRIER, 1) ** 0.5 * settings.FIRST_DEPTH
    point = barrier.centred(problem, state, values, depth)
    own = barrier.violation_of(state, barrier.residuals_of(problem, state, point, values))
    funnel = jnp.where(begins, settings.FUNNEL * (own + 1), state.progress.funnel / 2)
    return state._replace(point=point, progress=state.progress._replace(funnel=funnel))


def nearby(problem: FlatProblem, state: NewtonState, x: Array) -> NewtonState:
    """The state, to begin again from x with its units and multipliers, and a small μ."""
    point, units = state.point, state.units
    sizes = positive_or_one(units.sizes)
    # A variable that a bound holds needs only the slack that its multiplier gives it.
    multiplier = jnp.max(point.bound_duals.reshape(-1, x.size), axis=0, initial=0)
    depth = jnp.minimum(
        settings.WARM_DEPTH, settings.WARM_BARRIER * units.natural / (multiplier * sizes)
    )
    x = _units.displaced(problem, x, sizes, jnp.zeros_like(x[0]), depth, state.seed)
    weights = jnp.append(jnp.ones_like(x[0]), ~state.is_restoring * tail(point.duals.weights, 1))
    return state._replace(
        proposal=state.proposal._replace(x=x, done=jnp.zeros_like(state.proposal.done)),
        purpose=jnp.full_like(state.purpose, WARM_START),
        point=point._replace(x=x, duals=point.duals._replace(weights=weights)),
    )


def afresh(progress: Progress) -> Progress:
    unknown, none = jnp.full_like(progress.error, jnp.inf), jnp.zeros_like(progress.idle)
    return progress._replace(
        error=unknown,
        least_error=unknown,
        least_violation=unknown,
        stalls=none,
        idle=none,
        short_steps=none,
        failures=none,
    )
