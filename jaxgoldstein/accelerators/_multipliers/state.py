"""The variables of the method of multipliers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count
from jaxgoldstein.accelerators._base import Proposal
from jaxgoldstein.accelerators._multipliers.merit import Merit

# What the next evaluation is for.
FIRST, SAME_POINT, TRIAL = range(3)
LOOSEST_FORCING = 0.3
FIRST_DAMPING = 0.1


class End(NamedTuple):
    """A point on a line."""

    length: Array
    value: Array
    slope: Array
    rounding: Array  # of the value


class Line(NamedTuple):
    base: Array  # (n,)
    step: Array  # (n,)
    length: Array  # of the trial being evaluated
    start: End
    short: End  # the longest step known to be too short
    long: End  # the shortest known to be too long
    trials: Array


class Newton(NamedTuple):
    damping: Array  # Levenberg's, relative to the problem's own curvature
    caution: Array  # what it costs in the model, in units of f, to step as far as a wall
    forcing: Array  # the share of the residual that conjugate gradients may leave
    is_direct: Array  # whether conjugate gradients have proved slower than a factorisation
    steps: Array  # in this stage
    products: Array  # with the Hessian, in the whole solve


class Schedule(NamedTuple):
    firmness: Array  # σ: every stiffness and penalty is this many times its natural size
    unit: Array  # how much f changes when x moves by its extent
    scale: Array  # the same, but for steep terms that x has settled on
    mu: Array  # the barrier's weight, but where rounding needs more
    aim: Array  # the accuracy sought, relative to the usual
    error: Array  # the least so far, relative to what a certificate needs
    allowance: Array  # the gap that it needed when that was recorded
    idle: Array  # stages since that was halved
    reached_at: Array  # `products` when a certificate first came within reach; 0 until then
    evals: Array
    has_failed: Array


class MultipliersState(NamedTuple):
    proposal: Proposal
    purpose: Array
    start: Array  # (n,) where the solve began
    gradient: Array  # (n,) a subgradient of f where the last stage ended
    is_warm: Array
    seed: Array
    merit: Merit
    bound_duals: Array  # (2, n); (2, 0) without bounds
    line: Line
    newton: Newton
    schedule: Schedule


def first_newton(zero: Array) -> Newton:
    return Newton(zero + FIRST_DAMPING, zero, zero + LOOSEST_FORCING, zero != 0, count(0), count(0))


def first_schedule(zero: Array) -> Schedule:
    one, none = zero + 1, count(0)
    return Schedule(one, one, one, zero, one, zero + jnp.inf, one, none, none, none, zero != 0)
