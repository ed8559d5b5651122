"""A method: a search, and perhaps an accelerator."""

import dataclasses

from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.accelerators._barrier_bfgs.accelerator import BarrierBFGS
from jaxgoldstein.accelerators._base import Accelerator
from jaxgoldstein.accelerators._newton.accelerator import Newton
from jaxgoldstein.oracles._kinks.read import Read
from jaxgoldstein.oracles._queries import fits_a_table
from jaxgoldstein.searches._base import Search
from jaxgoldstein.searches._bundle.search import Bundle
from jaxgoldstein.searches._min_norm import MAX_FULL_SIZE
from jaxgoldstein.searches._paper.algorithm2 import Rand
from jaxgoldstein.searches._paper.algorithm3 import Bisect
from jaxgoldstein.searches._slopes.search import SlopeSearch

MAX_SMALL_SIZE = 12  # up to here BFGS learns the kinks quickly, and compiles in half the time


@dataclasses.dataclass(frozen=True)
class Method:
    """The parts of Algorithm 1, to pass as `method=`.

    Attributes:
        search: From `jaxgoldstein.searches`. It finds a descent step or a certificate.
        accelerator: From `jaxgoldstein.accelerators`, or None. It proposes longer steps.

    Example:
        >>> import jaxgoldstein as jg
        >>> method = jg.Method(jg.searches.bundle(), jg.accelerators.barrier_bfgs(memory=20))
    """

    search: Search
    accelerator: Accelerator | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.search, Search):
            raise TypeError(
                "`search` must come from `jaxgoldstein.searches`, such as `searches.bundle()`, "
                f"not {self.search!r}. Wrap your own function in `searches.custom`."
            )
        if not isinstance(self.accelerator, Accelerator | None):
            raise TypeError(
                "`accelerator` must come from `jaxgoldstein.accelerators`, not "
                f"{self.accelerator!r}. Wrap an optax optimiser in `accelerators.from_optax`."
            )
        if isinstance(self.search, SlopeSearch) and not isinstance(self.accelerator, Newton):
            raise ValueError(
                "`searches.slopes()` needs the multipliers of `accelerators.newton()`."
            )


def restorer_of(method: Method, problem: FlatProblem) -> Accelerator | None:
    """The part that finds a first feasible point, if the method needs one besides its own."""
    able = method.accelerator is not None and method.accelerator.finds_feasible_points
    return None if able or problem.num_values == 1 else BarrierBFGS()


def supports_equalities(method: Method) -> bool:
    return method.accelerator is not None and method.search.supports_equalities


def may_have_lead(method: Method, size: int) -> bool:
    return isinstance(method, _Auto) and MAX_SMALL_SIZE < size <= MAX_FULL_SIZE


def chosen(method: Method, size: int, found: Read) -> tuple[Method, Method | None]:
    """The method for functions that were read so, and one to try before it, or None."""
    is_auto, (program, unread) = isinstance(method, _Auto) and size > MAX_SMALL_SIZE, found
    if not is_auto and not isinstance(method.accelerator, Newton):
        return method, None
    if program is None and is_auto:
        return method, None
    if program is None:
        places = [f"`{u.operation}` {u.where}".strip() for u in unread if u.is_fatal]
        raise ValueError(
            f"`accelerators.newton` cannot work on these functions: {', '.join(places)}. Use the "
            "default method, which then runs BFGS. `jg.explain` says more."
        )
    by_slopes = is_auto or isinstance(method.search, SlopeSearch)
    newton = Method(SlopeSearch(program) if by_slopes else method.search, Newton(program))
    # A solution that lies on a guard has no certificate of slopes, but may have one of witnesses.
    has_fallback = program.has_guards and may_have_lead(method, size)
    return (method, newton) if has_fallback else (newton, None)


def runs_on_data(method: Method, problem: FlatProblem, found: Read) -> bool:
    """Whether values, slopes and Jacobians are all that the solve needs of the functions."""
    main, lead = chosen(method, problem.size, found)
    parts = (main.search, main.accelerator, lead)
    return parts == (Bundle(), BarrierBFGS(), None) and fits_a_table(problem)


class _Auto(Method):
    """It may choose another method. The same parts, named by the user, are all that is run."""


_NAMED = {
    "auto": _Auto(Bundle(), BarrierBFGS()),
    "rand": Method(Rand()),
    "bisect": Method(Bisect()),
}


def as_method(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    advice = (
        f'`method` must be "auto", "rand", "bisect" or a `jaxgoldstein.Method`, not {method!r}.'
    )
    if not isinstance(method, str):
        raise TypeError(advice)
    if method not in _NAMED:
        raise ValueError(advice)
    return _NAMED[method]
