"""Multipliers that follow noisy constraints, in units that they measure for themselves.

The Lagrangian is taken at a running mean of each constraint. Its stiffness is such that a typical
value of the constraint changes the force by a fixed share, so a multiplier moves by factors, and
finds its size from any start. It starts from the ratio of the loss's gradient to the constraint's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, noise, positive_or_one
from jaxgoldstein._training.model import Leaves
from jaxgoldstein.accelerators._optax.lagrangian import Lagrangian

SMOOTHING = 10  # batches in a constraint's running mean: the memory of the usual momentum
MEMORY = 100  # batches in its typical size
PATIENCE = 50  # batches in which a multiplier takes over the penalty's force
GAIN = 0.5  # the share by which a typical value changes the force
SEED = 0.1  # of the gradients' ratio: the force with which a multiplier begins
MAX_RATIO = 1e3  # likewise: the most that it reaches, when a constraint cannot be met
PROBES = 8  # directions in the running mean of a gradient's norm
PROBE_INTERVAL = 16  # batches


class Duals(NamedTuple):
    """Each field has an entry for every constraint. A batch without its group changes none."""

    multipliers: Array
    level: Array  # the running mean of its values
    spread: Array  # and of their size
    seen: Array  # batches that bore on it
    slopes: Array  # the norm of its gradient; this and the next have the loss's entry first
    probes: Array  # directions along which that was measured


def new_duals(size: int, dtype: jnp.dtype) -> Duals:
    zeros, counts = jnp.zeros(size + 1, dtype), jnp.zeros(size + 1, jnp.int32)
    return Duals(zeros[1:], zeros[1:], zeros[1:], counts[1:], zeros, counts)


def wants_probe(duals: Duals, present: Array, step: Array) -> Array:
    return (step % PROBE_INTERVAL == 0) | jnp.any(present & (duals.probes < PROBES))


def probe(
    duals: Duals, values_at: Callable[[Leaves], Array], x: Leaves, present: Array, step: Array
) -> Duals:
    """Along random signs, a slope's mean square is the gradient's: so one pass measures them all."""
    signs = [
        jnp.sign(noise(a.astype(jnp.float32), step * len(x) + count(i))).astype(a.dtype)
        for i, a in enumerate(x)
    ]
    direction = [sign.reshape(a.shape) for sign, a in zip(signs, x, strict=True)]
    slopes = jax.jvp(values_at, (x,), (direction,))[1]
    usable = present & jnp.isfinite(slopes)
    share = _share(duals.probes, PROBES, slopes)
    mean = jnp.hypot(jnp.sqrt(1 - share) * duals.slopes, jnp.sqrt(share) * slopes)
    return duals._replace(
        slopes=jnp.where(usable, mean, duals.slopes), probes=duals.probes + usable
    )


def advance(
    duals: Duals, constraints: Array, present: Array, step: Array, num_ineq: int
) -> tuple[Duals, Array]:
    """The next duals, and the force to put on each constraint in this batch."""
    level = duals.level + _share(duals.seen, SMOOTHING, constraints) * (constraints - duals.level)
    size = jnp.abs(constraints)
    spread = duals.spread + _share(duals.seen, MEMORY, constraints) * (size - duals.spread)
    slopes = duals.slopes[1:]
    ratio = jnp.where(slopes > 0, positive_or_one(duals.slopes[0]) / positive_or_one(slopes), 0)
    stiffness = GAIN * (jnp.abs(duals.multipliers) + SEED * ratio) / positive_or_one(spread)
    forces = Lagrangian(duals.multipliers, stiffness, num_ineq).forces(level)
    most = jnp.maximum(MAX_RATIO * ratio, jnp.abs(duals.multipliers))
    multipliers = jnp.clip(duals.multipliers + (forces - duals.multipliers) / PATIENCE, -most, most)
    fresh = (multipliers, level, spread, duals.seen + 1)
    kept = (jnp.where(present, new, old) for new, old in zip(fresh, duals[:4], strict=True))
    # A group that is in one batch of three pushes three times as hard there.
    rarity = (step + 1).astype(forces.dtype) / (duals.seen + 1).astype(forces.dtype)
    return Duals(*kept, duals.slopes, duals.probes), jnp.where(present, rarity * forces, 0)


def _share(seen: Array, memory: int, like: Array) -> Array:
    """The newest value's weight in a running mean, which at first is a plain one."""
    return 1 / jnp.minimum(seen + 1, memory).astype(like.dtype)
