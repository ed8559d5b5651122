"""Multipliers that follow noisy constraints, in units that they measure for themselves.

The force on x is a proportional-integral control of each constraint, as in Sohrabi et al.
(arXiv:2406.04558). Their filter is fixed. Ours averages only as far as the values are noise, since
its lag, on top of an optimiser's momentum, makes the iterates swing about the boundary.

The gain is such that a typical value of the constraint changes the force by a set share. So a
multiplier moves by factors, and finds its size from any start. It starts from the ratio of the
loss's gradient to the constraint's.

Growing takes hundreds of steps, in which a loss like a norm of the weights would kill a network's
units for good. So while a constraint is clearly violated, the loss gives way. A force that large
would do as much, but Adam remembers large gradients, and takes short steps long after them.
A loss that alone reads the labels never gives way: then it is what keeps the units alive.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import noise, positive_or_one, select
from jaxgoldstein._jax.empties import hides_empties
from jaxgoldstein._training.model import Leaves
from jaxgoldstein.accelerators._augmented import AugmentedLagrangian, one_sided, weights_of

SMOOTHING = 10  # batches in a constraint's running mean: the memory of the usual momentum
MEMORY = 100  # batches in its typical size
PATIENCE = 40  # batches in which a multiplier takes over the penalty's force
GAIN = 0.5  # the share by which a typical value changes the force
HORIZON = 100  # batches. A violation that shrinks by e in these needs no more force.
SEED = 0.1  # of the gradients' ratio: the force with which a multiplier begins
MAX_RATIO = 1e3  # likewise: the most that it reaches, when a constraint cannot be met
DEFERENCE = 100  # a clear violation of typical size makes the loss count this many times less
RUIN = 700  # steps. A loss too weak to move x by its own size in these need not give way.
PUSH = 0.6  # of the gradients' ratio: the force that such a violation adds while it lasts
RATE_MEMORY = 30  # batches in the optimiser's mean step
PROBES = 8  # directions in the running mean of a gradient's norm
PROBE_INTERVAL = 25  # batches


@hides_empties("multipliers", "level", "past", "spread", "seen", like="slopes", own_axes=1)
class Duals(NamedTuple):
    """Each field has an entry for every constraint. A batch without its group changes none."""

    multipliers: Array
    level: Array  # the running mean of its values
    past: Array  # the same, with a longer memory
    spread: Array  # and that of their size
    seen: Array  # batches that bore on it
    slopes: Array  # the norm of its gradient; from here on, the loss's entry comes first
    growths: Array  # the size of its slope along x itself
    probes: Array  # times that those were measured


def new_duals(size: int, dtype: jnp.dtype) -> Duals:
    zeros, counts = jnp.zeros(size + 1, dtype), jnp.zeros(size + 1, jnp.int32)
    return Duals(zeros[1:], zeros[1:], zeros[1:], zeros[1:], counts[1:], zeros, zeros, counts)


class Response(NamedTuple):
    """How the values and the optimiser have been moving."""

    last: Array  # the latest values of [loss, ineq, eq]
    jitter: Array  # their mean change between batches, over √2: for pure noise, their mean size
    lengths: Array  # the mean norms of the optimiser's steps, and of its gradients

    @property
    def rate(self) -> Array:
        """The learning rate with which plain gradient descent would step as far."""
        return self.lengths[0] / positive_or_one(self.lengths[1])


def new_response(duals: Duals) -> Response:
    zeros = jnp.zeros_like(duals.slopes)
    return Response(zeros, zeros, jnp.zeros((*zeros.shape[:-1], 2), zeros.dtype))


def respond(
    response: Response, values: Array, present: Array, lengths: Array, step: Array
) -> Response:
    change = jnp.abs(values - response.last) / 2**0.5
    jitter = response.jitter + _share(step, MEMORY, values) * (change - response.jitter)
    lengths = response.lengths + _share(step, RATE_MEMORY, values) * (lengths - response.lengths)
    return Response(*select(present, (values, jitter), response[:2]), lengths)


def wants_probe(duals: Duals, present: Array, step: Array) -> Array:
    return (step % PROBE_INTERVAL == 0) | jnp.any(present & (duals.probes < PROBES))


def probe(
    duals: Duals, values_at: Callable[[Leaves], Array], x: Leaves, present: Array, step: Array
) -> Duals:
    """Along random signs, a slope's mean square is the gradient's. One pass measures them all."""
    pairs = [jnp.stack([_signs(a, step * len(x) + i), a]) for i, a in enumerate(x)]
    found = jax.vmap(lambda direction: jax.jvp(values_at, (x,), (direction,))[1])(pairs)
    usable = present & jnp.all(jnp.isfinite(found), axis=0)
    known = jnp.stack([duals.slopes, duals.growths])
    share = _share(duals.probes, PROBES, found)[None]
    mean = jnp.hypot(jnp.sqrt(1 - share) * known, jnp.sqrt(share) * found)
    slopes, growths = jnp.where(usable[None], mean, known)
    return duals._replace(slopes=slopes, growths=growths, probes=duals.probes + usable)


def advance(
    duals: Duals,
    response: Response,
    constraints: Array,
    present: Array,
    step: Array,
    num_ineq: int,
    length: Array,
    may_defer: bool,
) -> tuple[Duals, Array]:
    """The next duals, and the weights of [loss, ineq, eq] in this batch. `length` is ‖x‖."""
    level = duals.level + _share(duals.seen, SMOOTHING, constraints) * (constraints - duals.level)
    share = _share(duals.seen, MEMORY, constraints)
    past = duals.past + share * (constraints - duals.past)
    spread = duals.spread + share * (jnp.abs(constraints) - duals.spread)
    slopes = duals.slopes[1:]
    ratio = jnp.where(slopes > 0, positive_or_one(duals.slopes[0]) / positive_or_one(slopes), 0)
    # The penalty must not carry a constraint across its boundary in one step: ρ·rate·slope² <= 1.
    gain = GAIN * (jnp.abs(duals.multipliers) + SEED * ratio)
    unit = positive_or_one(jnp.maximum(spread, gain * response.rate * slopes**2))
    lagrangian = AugmentedLagrangian(duals.multipliers, gain / unit, num_ineq)

    # The integral term. While the optimiser is on its way, more force would only make it overshoot.
    target = lagrangian.estimates(level)
    change = (target - duals.multipliers) / PATIENCE
    pace = (1 - level / jnp.where(past == 0, 1, past)) * share * HORIZON
    is_clear = (past / positive_or_one(spread)) ** 4  # 1 if noise never changes the sign
    hold = jnp.where(change * target > 0, is_clear * jnp.clip(pace, 0, 1), 0)
    most = jnp.maximum(MAX_RATIO * ratio, jnp.abs(duals.multipliers))
    multipliers = jnp.clip(duals.multipliers + (1 - hold) * change, -most, most)
    fresh = {"multipliers": multipliers, "level": level, "past": past, "spread": spread}
    kept = {name: jnp.where(present, new, getattr(duals, name)) for name, new in fresh.items()}

    # The proportional term takes this batch's value, as far as that is no noise.
    signal = jnp.maximum(1 - response.jitter[1:] / positive_or_one(spread), 0)
    estimates = lagrangian.estimates(level + signal * (constraints - level))
    # A group that is in one batch of three pushes three times as hard there.
    rarity = (step + 1).astype(estimates.dtype) / (duals.seen + 1).astype(estimates.dtype)
    # The higher power leaves the loss whole when iterates merely hover about the boundary.
    urgency = is_clear**4 * one_sided(level / unit, num_ineq)
    urgency = jnp.where(may_defer & present & (slopes > 0), urgency, 0)
    estimates = jnp.where(present, rarity * (estimates + PUSH * ratio * urgency), 0)
    loss_weight = _loss_weight(urgency, response.rate * duals.slopes[0], length)
    return duals._replace(**kept, seen=duals.seen + present), weights_of(estimates, loss_weight)


def _loss_weight(urgency: Array, own_step: Array, length: Array) -> Array:
    """Under SGD, the steps that the loss gives up are lost. So it gives up no more than it must."""
    harmless = jnp.where(own_step > 0, length / positive_or_one(RUIN * own_step), 0)
    # Squared, so that a loss that is far from harmless gives way in full.
    return jnp.clip(harmless**2, 1 / (1 + DEFERENCE * jnp.max(jnp.abs(urgency), initial=0)), 1)


def _signs(like: Array, seed: Array) -> Array:
    return jnp.sign(noise(like.astype(jnp.float32), seed)).reshape(like.shape).astype(like.dtype)


def _share(seen: Array, memory: int, like: Array) -> Array:
    """The newest value's weight in a running mean, which at first is a plain one."""
    return 1 / jnp.minimum(seen + 1, memory).astype(like.dtype)
