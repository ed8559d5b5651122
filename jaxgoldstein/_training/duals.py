"""Multipliers that follow noisy constraints, in units that they measure for themselves.

The Lagrangian is taken at a running mean of each constraint. Its stiffness is such that a typical
value of the constraint changes the force by a set share, so a multiplier moves by factors, and
finds its size from any start. It starts from the ratio of the loss's gradient to the constraint's.

Growing takes hundreds of steps, in which a loss like a norm of the weights would kill a network's
units for good. So while a constraint is clearly violated, the loss gives way. A force that large
would do as much, but Adam remembers large gradients, and takes short steps long after them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import noise, positive_or_one
from jaxgoldstein._jax.empties import hides_empties
from jaxgoldstein._training.model import Leaves
from jaxgoldstein.accelerators._optax.lagrangian import Lagrangian, one_sided, weights_of

SMOOTHING = 10  # batches in a constraint's running mean: the memory of the usual momentum
MEMORY = 100  # batches in its typical size
PATIENCE = 40  # batches in which a multiplier takes over the penalty's force
GAIN = 0.5  # the share by which a typical value changes the force
HORIZON = 100  # batches. A violation that shrinks by e in these needs no more force.
SEED = 0.1  # of the gradients' ratio: the force with which a multiplier begins
MAX_RATIO = 1e3  # likewise: the most that it reaches, when a constraint cannot be met
DEFERENCE = 100  # a clear violation of typical size makes the loss count this many times less
PUSH = 0.3  # of the gradients' ratio: the force that such a violation adds while it lasts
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
    constraints: Array,
    present: Array,
    step: Array,
    num_ineq: int,
    haste: Array | float,
) -> tuple[Duals, Array]:
    """The next duals, and the weights of [loss, ineq, eq] in this batch.

    `haste` makes the multipliers move that many times faster, for a short run.
    """
    level = duals.level + _share(duals.seen, SMOOTHING, constraints) * (constraints - duals.level)
    share = _share(duals.seen, MEMORY, constraints)
    past = duals.past + share * (constraints - duals.past)
    spread = duals.spread + share * (jnp.abs(constraints) - duals.spread)
    slopes = duals.slopes[1:]
    ratio = jnp.where(slopes > 0, positive_or_one(duals.slopes[0]) / positive_or_one(slopes), 0)
    stiffness = GAIN * (jnp.abs(duals.multipliers) + SEED * ratio) / positive_or_one(spread)
    forces = Lagrangian(duals.multipliers, stiffness, num_ineq).forces(level)
    change = haste * (forces - duals.multipliers) / PATIENCE
    # While the optimiser is on its way, more force would only make it overshoot.
    pace = (1 - level / jnp.where(past == 0, 1, past)) * share * HORIZON / haste
    is_clear = (past / positive_or_one(spread)) ** 4  # 1 if noise never changes the sign
    hold = jnp.where(change * forces > 0, is_clear * jnp.clip(pace, 0, 1), 0)
    most = jnp.maximum(MAX_RATIO * ratio, jnp.abs(duals.multipliers))
    multipliers = jnp.clip(duals.multipliers + (1 - hold) * change, -most, most)
    fresh = {"multipliers": multipliers, "level": level, "past": past, "spread": spread}
    kept = {name: jnp.where(present, new, getattr(duals, name)) for name, new in fresh.items()}
    # A group that is in one batch of three pushes three times as hard there.
    rarity = (step + 1).astype(forces.dtype) / (duals.seen + 1).astype(forces.dtype)
    # The higher power leaves the loss whole when iterates merely hover about the boundary.
    urgency = is_clear**4 * one_sided(level / positive_or_one(spread), num_ineq)
    urgency = jnp.where(present & (slopes > 0), urgency, 0)
    forces = jnp.where(present, rarity * (forces + PUSH * ratio * urgency), 0)
    loss_weight = 1 / (1 + DEFERENCE * jnp.max(jnp.abs(urgency), initial=0))
    return duals._replace(**kept, seen=duals.seen + present), weights_of(forces, loss_weight)


def _signs(like: Array, seed: Array) -> Array:
    return jnp.sign(noise(like.astype(jnp.float32), seed)).reshape(like.shape).astype(like.dtype)


def _share(seen: Array, memory: int, like: Array) -> Array:
    """The newest value's weight in a running mean, which at first is a plain one."""
    return 1 / jnp.minimum(seen + 1, memory).astype(like.dtype)
