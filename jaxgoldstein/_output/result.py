"""What a solve returns."""

from typing import Any, NamedTuple

from jax import Array

from jaxgoldstein._core.status import Status
from jaxgoldstein._jax.empties import hides_empties
from jaxgoldstein._loop.recording import History
from jaxgoldstein._output import summary
from jaxgoldstein._output.certificate import Certificate
from jaxgoldstein._output.state import State


class Multipliers(NamedTuple):
    """One multiplier per constraint, for the Lagrangian L = f + λ·ineq + ν·eq.

    Attributes:
        ineq: λ >= 0, shaped like the output of `ineq`; None without inequalities.
        eq: ν, of either sign, shaped like the output of `eq`; None without equalities.
        lower: For lower − x <= 0, shaped like `x0`; None without bounds.
        upper: For x − upper <= 0, shaped like `x0`; None without bounds.
    """

    ineq: Any
    eq: Any
    lower: Any
    upper: Any


@hides_empties("x", "multipliers", "aux", like="fun")
class Result(NamedTuple):
    """The outcome of a solve, as a pytree. Printing it gives a short summary.

    Attributes:
        x: The best feasible point, shaped like `x0`; the least infeasible if none was feasible.
        fun: The objective at `x`.
        status: An int32 that compares with `Status`.
        violation: The largest violation of a constraint at `x`. It is 0 if `x` is feasible, where
            an equality counts as met within `certificate.eq_tolerance`.
        multipliers: The Lagrange multipliers.
        certificate: The witnesses of stationarity, or the best found.
        num_evals: Points at which the user's functions were evaluated.
        num_steps: Accepted steps.
        aux: With `has_aux=True`, the objective's second output at `x`.
        history: With `history=`, the iterates.
        state: What `resume=` and `warm_start=` take; None after a `sweep` without `keep_state`.
            After `fit`, a dictionary of arrays for its own `resume=`.
    """

    x: Any
    fun: Array
    status: Array
    violation: Array
    multipliers: Multipliers
    certificate: Certificate
    num_evals: Array
    num_steps: Array
    aux: Any
    history: History | None
    state: State | Any

    @property
    def success(self) -> Array:
        """Whether the status is `KKT`."""
        return self.status == int(Status.KKT)

    @property
    def message(self) -> str:
        """What the status means and what to try next; for a batch, one line per status met."""
        return summary.message(self)

    def __repr__(self) -> str:
        return summary.text(self)

    def _repr_html_(self) -> str | None:
        return summary.html(self)
