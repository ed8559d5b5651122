"""Accelerators: each proposes long steps between searches. Pass one to `jaxgoldstein.Method`."""

from typing import TYPE_CHECKING

from jaxgoldstein.accelerators._barrier_bfgs.accelerator import BarrierBFGS
from jaxgoldstein.accelerators._base import Accelerator
from jaxgoldstein.accelerators._newton.accelerator import Newton
from jaxgoldstein.accelerators._optax.accelerator import FromOptax
from jaxgoldstein.accelerators._optax.step import check_optimizer

if TYPE_CHECKING:
    import optax

__all__ = ["barrier_bfgs", "from_optax", "newton"]


def barrier_bfgs(memory: int | None = None) -> Accelerator:
    """The default accelerator for small problems: BFGS on a primal-dual log barrier.

    Args:
        memory: The number of steps that limited-memory BFGS keeps. By default the size of the
            problem decides between that and a full matrix.
    """
    if memory is not None and (isinstance(memory, bool) or not isinstance(memory, int)):
        raise TypeError(f"`memory` must be an integer, or None, not {memory!r}.")
    if memory is not None and memory < 1:
        raise ValueError(f"`memory` must be at least 1, or None, not {memory}.")
    return BarrierBFGS(memory)


def newton() -> Accelerator:
    """The default accelerator for all but small problems: a primal-dual Newton method.

    It reads the kinks and the sparsity from the functions. A solve raises `ValueError` if they
    have no second derivatives; `jaxgoldstein.explain` says where.

    Example:
        >>> import jaxgoldstein as jg
        >>> method = jg.Method(jg.searches.slopes(), jg.accelerators.newton())
    """
    return Newton()


def from_optax(optimizer: "optax.GradientTransformation") -> Accelerator:
    """Any optax optimiser as the accelerator.

    It minimises an augmented Lagrangian, and its steps are shortened when they stop gaining.

    Args:
        optimizer: Such as `optax.adam(1e-2)`. It sees the variables as their pytree. If it has
            a line search, as `optax.lbfgs` does, the points that this tries are inside the bounds,
            but count towards neither `num_evals` nor `max_evals`.

    Example:
        >>> import optax
        >>> import jaxgoldstein as jg
        >>> method = jg.Method(jg.searches.bundle(), jg.accelerators.from_optax(optax.adam(1e-2)))
    """
    check_optimizer(optimizer)
    return FromOptax(optimizer)
