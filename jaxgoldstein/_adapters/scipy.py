"""The solver as a custom method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgoldstein._adapters.scipy_constraints import Constraint, read_bounds, read_constraints
from jaxgoldstein._adapters.scipy_functions import Importer, float64
from jaxgoldstein._api.minimize import minimize
from jaxgoldstein._api.solver import Solver
from jaxgoldstein._core.status import Status
from jaxgoldstein._output.result import Result

_STOPPED = (99, "`callback` raised `StopIteration`.")  # as SciPy's own methods report it
_OUT_OF_BUDGET = (
    int(Status.MAX_EVALS),
    "`maxiter` or `maxfev` was reached before a certificate was found; x is the best point seen.",
)


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    delta: float | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    disp: bool = False,
    **unused: Any,
) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize`. It always works in float64.

    Functions that JAX can trace need no `jac`. Any other objective or constraint needs its own.

    Args:
        fun, x0, args, jac, bounds, constraints, callback: As in `scipy.optimize.minimize`.
        tol: `eps` of `jaxgoldstein.minimize`, which bounds the Lagrangian's subgradient.
        delta: In `options`: the certificate's radius.
        maxiter: In `options`: the most steps to take.
        maxfev: In `options`: the most points at which to evaluate the functions.
        disp: In `options`: whether to print the outcome.
        **unused: Anything else that is not None, such as `hess`, draws an `OptimizeWarning`.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `success`, `status`, `message`, `nit`, `nfev`, `maxcv`,
        the `certificate`, and multipliers `v`: as for `trust-constr`, an array for each constraint
        and then one for the bounds, positive at an upper limit and negative at a lower one.

    Example:
        >>> import jaxgoldstein as jg
        >>> from scipy.optimize import minimize
        >>> result = minimize(lambda x: abs(x[0] - 3), [0], bounds=[(0, 2)], method=jg.scipy_method)
        >>> print(result.success, result.x.round(4))
        True [2.]
    """
    from scipy.optimize import OptimizeWarning

    if ignored := [name for name, value in unused.items() if value is not None]:
        warnings.warn(
            f"`scipy_method` ignores {', '.join(ignored)}.", OptimizeWarning, stacklevel=3
        )
    if maxiter is not None and not maxiter >= 0:
        raise ValueError(f"`maxiter` must be at least 0, or None, not {maxiter}.")
    if np.iscomplexobj(x0):
        raise TypeError("`x0` must be real, not complex.")
    x0 = np.array(x0, np.float64, ndmin=1)
    box = read_bounds(bounds, x0.size)

    with float64():
        importer = Importer(x0 if box is None else np.clip(x0, *box))
        objective, size = importer.vector(fun, jac, args, "`fun`")
        if size != 1:
            raise ValueError(f"`fun` must return a scalar, not {size} numbers.")
        limits = read_constraints(constraints, x0.size, importer)
        problem: dict[str, Any] = {
            "fun": lambda x: objective(x)[0],
            "x0": x0,
            "ineq": lambda x: [limit.ineq(x) for limit in limits],
            "eq": lambda x: [limit.eq(x) for limit in limits],
            "bounds": box,
            "delta": delta,
            "eps": tol,
            "max_evals": maxfev,
        }
        if callback is None and maxiter is None:
            result, ending = minimize(**problem), None
        else:
            result, ending = _step_by_step(Solver(**problem), importer, callback, maxiter)
        result = jax.tree.map(np.array, result._replace(state=None))
    importer.raise_any_error()
    answer = _translate(result, ending, limits)
    if disp:
        print(f"{answer.message}\nfun: {answer.fun}, nit: {answer.nit}, nfev: {answer.nfev}")
    return answer


def _step_by_step(
    solver: Solver, importer: Importer, callback: Callable[..., Any] | None, maxiter: int | None
) -> tuple[Result, tuple[int, str] | None]:
    """The result, and the status and message if the run was cut short."""
    from scipy.optimize import OptimizeResult

    state, wants_result = solver.init(), _wants_result(callback)
    while state.status == Status.RUNNING:
        steps = int(state.num_steps)
        if maxiter is not None and steps >= maxiter:
            return solver.result(state), _OUT_OF_BUDGET
        state = jax.block_until_ready(solver.step(state))
        importer.raise_any_error()
        if callback is None or state.num_steps == steps:
            continue
        now = OptimizeResult(x=np.array(state.x), fun=float(state.fun), nit=int(state.num_steps))
        try:
            callback(intermediate_result=now) if wants_result else callback(now.x)
        except StopIteration:
            return solver.result(state), _STOPPED
    return solver.result(state), None


def _wants_result(callback: Any) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # None, or a built-in that has no signature
        return False


def _translate(result: Result, ending: tuple[int, str] | None, limits: list[Constraint]) -> Any:
    from scipy.optimize import OptimizeResult

    status = Status(int(result.status))
    usual = _OUT_OF_BUDGET if status == Status.MAX_EVALS else (int(status), status.message)
    code, message = ending or usual
    ineq, eq, lower, upper = result.multipliers
    multipliers = [limit.multipliers(*own) for limit, *own in zip(limits, ineq, eq, strict=True)]
    return OptimizeResult(
        x=result.x,
        fun=float(result.fun),
        success=code == Status.KKT,
        status=code,
        message=message,
        nit=int(result.num_steps),
        nfev=int(result.num_evals),
        maxcv=float(result.violation),
        v=multipliers + ([] if lower is None else [upper - lower]),
        certificate=result.certificate,
    )
