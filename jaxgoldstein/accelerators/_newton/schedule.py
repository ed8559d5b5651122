"""What an iterate's error sets for the next step: μ, the least damping, and counts of progress."""

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import norm, positive_or_one, roundoff
from jaxgoldstein.accelerators._newton import settings
from jaxgoldstein.accelerators._newton.review import Errors
from jaxgoldstein.accelerators._newton.state import TRIAL, NewtonState


def advanced(state: NewtonState, now: Errors, f: Array) -> NewtonState:
    progress, natural, error = state.progress, state.units.natural, _error(state, now)
    # The decrement may hide a gradient from the error, which must still count as progress.
    measure = error + roundoff(error) ** 0.25 * now.length
    has_improved = measure <= progress.least_error / 2
    is_nearer = now.violation < settings.NEARER * progress.least_violation
    gain, is_whole = progress.objective - f, (state.purpose == TRIAL) & (state.line.trials == 0)
    shows = progress.gain > jnp.maximum(now.finest_gap, state.line.rounding)
    is_gaining = is_whole & now.is_feasible & shows & (gain > progress.gain)
    is_held_back = is_gaining | _is_held_back(state, now)
    progress = progress._replace(
        objective=f,
        gain=gain,
        balance=now.balance,
        damping=state.effort.damping,
        is_held_back=is_held_back,
        mu=jnp.where(state.purpose == TRIAL, _next_mu(state, now, error), progress.mu),
        error=error,
        least_error=jnp.where(has_improved, measure, progress.least_error),
        idle=jnp.where(has_improved | is_held_back, 0, progress.idle + 1),
        least_violation=jnp.where(is_nearer, now.violation, progress.least_violation),
        stalls=jnp.where(is_nearer, 0, progress.stalls + 1),
        iterations=progress.iterations + 1,
    )
    least = settings.LEAST_DAMPING * jnp.minimum(error, natural) + roundoff(error) ** 2 * natural
    effort = state.effort._replace(damping=jnp.maximum(state.effort.damping, least))
    return state._replace(progress=progress, effort=effort)


def _is_held_back(state: NewtonState, now: Errors) -> Array:
    """Beside a steep term the first damping is huge, and a distant optimum may look like none."""
    progress, damping = state.progress, state.effort.damping
    reach = norm(state.line.step.x / positive_or_one(state.units.sizes))
    # A damped step leaves the gradient damping·dx.
    is_left_over = now.length <= 2 * damping / settings.DAMPING_DECAY * reach
    noise = settings.GRADIENT_ULPS * roundoff(reach) * state.units.objective
    is_left_over &= now.length > noise
    return (state.purpose == TRIAL) & (damping < progress.damping / 2) & is_left_over


def _error(state: NewtonState, now: Errors) -> Array:
    """In the KKT conditions. The last Newton decrement bounds what a stiff gradient is worth."""
    decrement = jnp.where(state.purpose == TRIAL, jnp.abs(state.line.slope), jnp.inf)
    decrement += jnp.sqrt(decrement * state.effort.damping / settings.DAMPING_DECAY)
    return now.gap + now.weighted_violation + jnp.fmin(now.length, decrement)


def _next_mu(state: NewtonState, now: Errors, error: Array) -> Array:
    """μ follows the error, up as well as down, but hardly falls after a short step.

    Compare the free mode of Nocedal, Wächter and Waltz (SIAM J. Optim. 19, 2009).
    """
    mu, line, last_error = state.progress.mu, state.line, state.progress.error
    fall = jnp.where(jnp.isfinite(last_error), error / last_error, 1)
    cut = jnp.clip(fall**settings.CUT_POWER, settings.FASTEST_CUT, settings.SLOWEST_CUT)
    lower = jnp.maximum(cut * error, settings.FASTEST_CUT * now.finest_gap) / now.num_terms
    lower = jnp.fmin(jnp.maximum(lower, (1 - line.length) ** 2 * mu), mu)

    higher = settings.LEAST_GAP * (error - now.gap) / now.num_terms
    higher = jnp.fmin(higher, settings.FASTEST_RISE * mu)
    is_blocked = (line.length < settings.BLOCKED_STEP) & (line.trials == 0) & line.seeks_feasibility
    higher = jnp.maximum(higher, is_blocked * settings.BLOCKED_RISE * mu)
    return jnp.maximum(lower, jnp.minimum(higher, settings.MOST_BARRIER * state.units.natural))
