"""A method: a search, and perhaps an accelerator."""

import dataclasses

from jax import Array

from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein.accelerators._barrier_bfgs.accelerator import BarrierBFGS
from jaxgoldstein.accelerators._base import Accelerator
from jaxgoldstein.accelerators._multipliers.accelerator import KinkMultipliers
from jaxgoldstein.oracles._kinks.read import read_kinks
from jaxgoldstein.searches._base import Search
from jaxgoldstein.searches._bundle.search import Bundle
from jaxgoldstein.searches._paper.algorithm2 import Rand
from jaxgoldstein.searches._paper.algorithm3 import Bisect
from jaxgoldstein.searches._slopes.search import SlopeSearch

MAX_SMALL_SIZE = 50  # up to here BFGS learns the kinks quickly, and compiles in half the time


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


def restorer_of(method: Method, problem: FlatProblem) -> Accelerator | None:
    """The part that finds a first feasible point, if the method needs one besides its own."""
    able = method.accelerator is not None and method.accelerator.finds_feasible_points
    return None if able or problem.num_values == 1 else BarrierBFGS()


def supports_equalities(method: Method) -> bool:
    return method.accelerator is not None and method.search.supports_equalities


def may_have_lead(method: Method, size: int) -> bool:
    return isinstance(method, _Auto) and size > MAX_SMALL_SIZE


def lead_of(method: Method, problem: FlatProblem, x: Array) -> Method | None:
    """What `"auto"` tries first on a large problem, if all of its kinks can take multipliers."""
    program = read_kinks(problem, x) if may_have_lead(method, problem.size) else None
    return None if program is None else Method(SlopeSearch(program), KinkMultipliers(program))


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
