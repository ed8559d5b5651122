"""The last guard: a status stands only if the user's callables, run as they are, bear it out.

A trace may follow an `except` branch, or freeze a draw of NumPy's. Calling the functions one
operation at a time can cost more than a solve, so a trace that has passed is not checked again.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._core.problem import Scales, guess_scales, is_same
from jaxgoldstein._core.status import Status
from jaxgoldstein._input.statement import UNCONFIRMED, Statement, standard_promotion
from jaxgoldstein._jax.leaves import is_concrete
from jaxgoldstein._jax.tracing import is_eager
from jaxgoldstein._output.result import Result
from jaxgoldstein._output.workspace import Workspace

_WITHOUT_CLAIM = (Status.NOT_FINITE, Status.INVALID_INPUT, Status.RUNNING)


def confirmed(statement: Statement, result: Result) -> Result:
    """A solve's result, whose `x` is a list of leaves, against the values in its state."""
    assert result.state is not None
    if not _is_due(statement, result.x) or int(result.status) in _WITHOUT_CLAIM:
        return result
    own = statement.own_values(result.x)
    with standard_promotion():
        if _holds_values(result.state.workspace, own):
            return _judged(statement, result, True)
        if not _is_faithful(statement, result.x, own):
            return _judged(statement, result, False)
    # The function is the user's, but rounding moves it at x, as where eigenvalues coalesce.
    is_certified = int(result.status) in (Status.KKT, Status.FRITZ_JOHN)
    return _with_status(result, Status.STALLED) if is_certified else result


def confirmed_lanes(first: Statement, result: Result) -> Result:
    """A sweep's result. Its lanes share one trace, so the first lane stands for all."""
    if not _is_due(first, result.x):
        return result
    x = [jnp.asarray(np.asarray(leaf)[0]) for leaf in result.x]
    own = first.own_values(x)
    with standard_promotion():
        return _judged(first, result, _is_faithful(first, x, own))


def _is_due(statement: Statement, x: list[Array]) -> bool:
    is_new = hash(statement.skeleton.outline) in UNCONFIRMED
    return is_new and is_eager() and all(map(is_concrete, [*x, *statement.arrays]))


@jax.jit
def _holds_values(workspace: Workspace, own: Array) -> Array:
    scales = Scales(*(workspace[f"result.scales.{name}"] for name in Scales._fields))
    return is_same(workspace["result.best.values"], own, scales)


def _is_faithful(statement: Statement, x: list[Array], own: np.ndarray) -> bool:
    """Evaluated one operation at a time, a faithful trace rounds as the callables do."""
    problem, start, _ = statement.flatten()
    flat = statement.layout.join(x, start.dtype)
    return bool(is_same(problem.values(flat), jnp.asarray(own), guess_scales(problem, flat)))


def _judged(statement: Statement, result: Result, is_faithful: bool) -> Result:
    if is_faithful:
        UNCONFIRMED.discard(hash(statement.skeleton.outline))
        return result
    return _with_status(result, Status.INVALID_INPUT)


def _with_status(result: Result, status: Status) -> Result:
    return result._replace(status=jnp.full_like(result.status, status))
