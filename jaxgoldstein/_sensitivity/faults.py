"""Why a solution has no derivative."""

import enum
import warnings

import numpy as np
from jax import Array

from jaxgoldstein._core.arrays import first_code


class Fault(enum.IntEnum):
    """Up to `NOT_ISOLATED` the value has a derivative. Up to `COINCIDE`, x has a least-norm one."""

    NONE, WEAKLY_ACTIVE, NOT_ISOLATED, TIPS, COINCIDE, UNSETTLED, NOT_SOLVED = range(7)


_REASONS = {
    Fault.WEAKLY_ACTIVE: (
        "a kink or constraint is active with no force on it, or is about to become active"
    ),
    Fault.NOT_ISOLATED: "the solution is not isolated",
    Fault.TIPS: "the solutions form a flat set, which the data can tip one way or the other",
    Fault.COINCIDE: "two active kinks or constraints coincide, and the data can part them",
    Fault.UNSETTLED: "the optimality conditions could not be linearised and solved",
    Fault.NOT_SOLVED: "the solve gave no certificate that can be differentiated",
}


def first_fault(*tests: tuple[Array, Fault]) -> Array:
    """The fault of the first test that fails."""
    return first_code(*((~is_passed, fault) for is_passed, fault in tests))


def what_exists(fault: Array, is_lenient: bool) -> tuple[Array, Array]:
    """Whether to give a derivative of the value, and of x."""
    if is_lenient:
        return (fault <= int(Fault.COINCIDE),) * 2
    return fault <= int(Fault.NOT_ISOLATED), fault == int(Fault.NONE)


def warn(code: np.ndarray) -> None:
    if fault := Fault(int(code)):
        fields = "`x` is" if fault <= Fault.NOT_ISOLATED else "`x` and `fun` is"
        advice = ' `derivatives="least-norm"` gives a finite one.' * (fault <= Fault.COINCIDE)
        message = f"The derivative of {fields} NaN, because {_REASONS[fault]}.{advice}"
        warnings.warn(message, RuntimeWarning, stacklevel=1)
