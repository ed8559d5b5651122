"""The variables of Newton's method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count
from jaxgoldstein.accelerators._base import Proposal
from jaxgoldstein.accelerators._newton import settings
from jaxgoldstein.accelerators._newton.linear.solver import Effort
from jaxgoldstein.oracles._kinks.lagrangian import Duals

# What the next evaluation is for.
COLD_START, WARM_START, SAME_POINT, TRIAL = range(4)


class Point(NamedTuple):
    """A primal-dual iterate, or a step from one."""

    x: Array  # (n,) strictly inside the bounds
    slacks: Array  # (num_ineq,) positive
    duals: Duals  # f's weight in it is 0 during restoration
    bound_duals: Array  # (2n,); empty without bounds


class Units(NamedTuple):
    """What moves when each variable moves by its size."""

    sizes: Array  # (n,) 0 for a variable that its bounds fix
    staleness: Array  # how far x has moved since these were measured, in its sizes
    objective: Array  # f
    rows: Array  # (num_values − 1,) each constraint
    widths: list[Array]  # each kink's z, for each unit of slope
    roundings: list[Array]  # the least change in each z that shows

    @property
    def natural(self) -> Array:
        """One variable's share of f's change. It is the unit of μ, of damping and of prices."""
        return self.objective / self.sizes.size**0.5


class Smoothing(NamedTuple):
    """Of an array of kinks."""

    tau: Array
    shares: Array  # of each entry that is smoothed; the rest follows its multiplier
    rise: Array  # taken off the smoothed kinks, so that they are true where the step begins


class Barrier(NamedTuple):
    """The smooth problem that one step is for."""

    weights: Array  # on the log of each slack: the inequalities', and then the bounds'
    relaxations: Array  # (num_ineq,) taken off the inequalities
    kinks: list[Smoothing]


class Line(NamedTuple):
    step: Point
    length: Array  # of the trial being evaluated
    reach: Array  # of the whole step, in the variables' sizes
    unblocked: Array  # the longest that takes no slack too near to 0; a longer one is projected
    trials: Array
    merit: Array  # the Lagrangian where the step begins
    slope: Array  # its derivative along the step
    rounding: Array  # of the merit
    violation: Array  # θ where the step begins
    seeks_feasibility: Array  # whether lowering θ is reason enough to take the step


class Progress(NamedTuple):
    objective: Array  # at the iterate. The next two are for the log alone.
    violation: Array
    step_length: Array
    mu: Array
    funnel: Array  # the most that θ may be
    error: Array  # in the KKT conditions, in units of f
    damping: Array  # of the step that led here
    is_held_back: Array  # whether x is only now gathering speed
    balance: Array  # as in `Errors`
    gain: Array  # in f, by the step that led here
    least_error: Array  # since the last restart
    idle: Array  # iterations since that was halved
    least_violation: Array  # θ
    stalls: Array  # iterations since that fell by a tenth
    short_steps: Array  # in a row
    failures: Array  # line searches in a row that found nothing
    iterations: Array
    aim: Array  # the accuracy sought, relative to the usual
    has_failed: Array
    has_interior: Array
    near_misses: Array  # iterations in a row that were infeasible by less than a tolerance
    is_hurried: Array  # whether to restore until feasible, since evaluations are running out
    returns: Array  # to the outer loop's iterate, from a point that was worse


class Restoration(NamedTuple):
    goal: Array  # θ at which it ends
    mu: Array  # to go back to
    least_violation: Array  # the largest violation where θ could fall no further; else infinite


class NewtonState(NamedTuple):
    proposal: Proposal
    purpose: Array
    start: Array  # (n,) where the solve began
    seed: Array
    point: Point
    gradient: Array  # (n,) a subgradient of f there
    units: Units
    barrier: Barrier
    line: Line
    effort: Effort
    progress: Progress
    restoration: Restoration

    @property
    def final_mu(self) -> Array:
        """μ, or next to nothing in the step that is taken once the method is done."""
        return jnp.where(self.proposal.done, settings.LAST_CUT * self.progress.mu, self.progress.mu)

    @property
    def is_restoring(self) -> Array:
        return self.point.duals.weights[0] == 0


def first_progress(zero: Array) -> Progress:
    numbers = dict.fromkeys(
        [
            "objective",
            "violation",
            "step_length",
            "funnel",
            "error",
            "damping",
            "balance",
            "gain",
            "least_error",
            "least_violation",
        ],
        zero,
    )
    counts = ["idle", "stalls", "short_steps", "failures", "iterations", "near_misses", "returns"]
    flags = dict.fromkeys(["has_failed", "has_interior", "is_hurried", "is_held_back"], zero != 0)
    return Progress(
        mu=zero + 1, aim=zero + 1, **numbers, **dict.fromkeys(counts, count(0)), **flags
    )
