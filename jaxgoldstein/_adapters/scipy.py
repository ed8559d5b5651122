"""The solver as a custom method of `scipy.optimize.minimize`."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgoldstein._adapters.scipy_constraints import (
    Constraint,
    multipliers,
    read_bounds,
    read_constraints,
)
from jaxgoldstein._adapters.scipy_functions import Function, OutOfCalls
from jaxgoldstein._adapters.scipy_host import Host, as_scipy_computes
from jaxgoldstein._adapters.scipy_traced import traced_problem
from jaxgoldstein._api.solver import Solver
from jaxgoldstein._core.status import Status
from jaxgoldstein._output.result import Result
from jaxgoldstein._output.state import State
from jaxgoldstein.oracles._supplied.differences import Stencil

Ending = tuple[int, str]  # a status and its message

_STOPPED = (99, "`callback` raised `StopIteration`.")  # as SciPy's own methods report it
_OUT_OF_BUDGET = (
    int(Status.MAX_EVALS),
    "`maxiter` or `maxfev` was reached before a certificate was found; x is the best point seen.",
)
_NOISY = (
    int(Status.STALLED),
    "A function gave two different values at x, so nothing is certified; x is the best point seen.",
)
_ESTIMATED = " Derivatives, including the certificate's, were estimated by finite differences."
_SHGO_FTOL = 1e-12  # `shgo` adds this option unasked, so it draws no warning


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
    """Pass this as `method=` to `scipy.optimize.minimize`. It works in float64, on the CPU.

    A function's derivative comes from its `jac`; without one, from JAX if that can trace it and
    the trace agrees with the function; and otherwise from finite differences.

    Args:
        fun, x0, args, jac, bounds, constraints, callback: As in `scipy.optimize.minimize`.
        tol: `eps` of `jaxgoldstein.minimize`, which bounds the Lagrangian's subgradient. 0 stands
            for the default.
        delta: In `options`: the certificate's radius.
        maxiter: In `options`: the most steps to take.
        maxfev: In `options`: the most evaluations of `fun`, those for differences included.
        disp: In `options`: whether to print the outcome.
        **unused: Anything else that is not None, such as `hess`, draws an `OptimizeWarning`.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `status`, `message`, `nit`, `nfev`,
        `njev`, `maxcv`, the `certificate`, the flag `estimated_derivatives`, and multipliers `v`:
        as for `trust-constr`, an array for each constraint and then one for the bounds, positive
        at an upper limit and negative at a lower one.

    Example:
        >>> import jaxgoldstein as jg
        >>> from scipy.optimize import minimize
        >>> result = minimize(lambda x: abs(x[0] - 3), [0], bounds=[(0, 2)], method=jg.scipy_method)
        >>> print(result.success, result.x.round(4))
        True [2.]
    """
    if unused.get("ftol") == _SHGO_FTOL:
        del unused["ftol"]
    if ignored := [name for name, value in unused.items() if value is not None]:
        _warn(f"`scipy_method` ignores {', '.join(ignored)}.")
    for name, value, least in (("tol", tol, 0), ("maxiter", maxiter, 0), ("maxfev", maxfev, 1)):
        if value is not None and not value >= least:
            raise ValueError(f"`{name}` must be at least {least}, or None, not {value}.")
    if np.iscomplexobj(x0):
        raise TypeError("`x0` must be real, not complex.")
    x0 = np.array(x0, np.float64, ndmin=1)
    if x0.size == 0:
        raise ValueError("`x0` is empty.")
    box = read_bounds(bounds, x0.size)
    stencil = _stencil(x0, box, delta)
    x0 = np.clip(x0, stencil.lower, stencil.upper)

    with as_scipy_computes():
        read = functools.partial(Function, x0=x0, stencil=stencil)
        limits = read_constraints(constraints, x0.size, read)
        domain = _kept_feasible(limits, x0)
        objective = read(fun, jac, args, "`fun`")
        if objective.size != 1:
            raise ValueError(f"`fun` must return a scalar, not {objective.size} numbers.")
        objective.may_be_called, objective.max_calls = domain, maxfev or np.inf
        host = Host(objective, limits)
        for function in host.functions:
            function.vet_trace(x0)
        options = {"x0": x0, "bounds": box, "delta": delta, "eps": tol or None}
        answer = _translate(*_solve(host, options, callback, maxiter), host)
    if disp:
        print(f"{answer.message}\nfun: {answer.fun}, nit: {answer.nit}, nfev: {answer.nfev}")
    return answer


# `shgo` looks a method up by name, to see what to pass it. We take all that SLSQP does.
scipy_method.lower = lambda: "slsqp"  # type: ignore[attr-defined]


def _warn(message: str, depth: int = 0) -> None:
    from scipy.optimize import OptimizeWarning

    warnings.warn(message, OptimizeWarning, stacklevel=4 + depth)


def _stencil(x0: np.ndarray, box: Any, delta: float | None) -> Stencil:
    lower, upper = box or (np.full_like(x0, -np.inf), np.full_like(x0, np.inf))
    sizes = np.abs(np.clip(x0, lower, upper))
    typical = np.where(sizes > 0, sizes, np.max(sizes) or 1.0)
    return Stencil(lower, upper, typical, delta or np.inf)


def _kept_feasible(limits: list[Constraint], x0: np.ndarray) -> Callable[[np.ndarray], bool]:
    """A test of whether `keep_feasible` lets the objective be called at a point."""
    kept = []
    for limit in limits:
        possible = (limit.lower < limit.upper) & limit.is_met(x0)
        if np.any(limit.keep_feasible & ~possible):
            _warn(
                f"`keep_feasible` is ignored for those entries of {limit.name} that are "
                "equalities, or that `x0` does not meet.",
                depth=1,
            )
        if np.any(entries := limit.keep_feasible & possible):
            kept.append((limit, entries))
    return lambda x: all(np.all(limit.is_met(x)[entries]) for limit, entries in kept)


def _solve(
    host: Host, options: dict[str, Any], callback: Callable[..., Any] | None, maxiter: int | None
) -> tuple[Result, int, Ending | None]:
    """Solve, and start again without any trace that the user's function belies at the end."""
    objective, size, steps = host.objective, options["x0"].size, 0
    while True:
        with host.opened() as on_host:
            problem = traced_problem(objective, host.constraints, size) or on_host
            host.is_bypassed = problem is not on_host
            most = objective.spare_calls if host.is_bypassed else objective.max_calls
            solver = Solver(max_evals=None if most == np.inf else int(most), **options, **problem)
            state, steps, ending = _iterate(solver, host, callback, maxiter, steps)
            result = jax.tree.map(np.array, solver.result(state)._replace(state=None))
        _raise_any_error(host)
        objective.num_values, objective.num_jacobians = _counts(host, result.num_evals).values()
        if result.status == Status.MAX_EVALS:
            ending = ending or _OUT_OF_BUDGET
        traced = [function for function in host.functions if function.is_traced]
        result, doubt = _confirmed(result, host, has_status=ending is None)
        if ending or all(function.is_traced for function in traced):
            return result, steps, ending or doubt
        if objective.spare_calls <= 2 * size + 2:  # too few for a first step by differences
            return result, steps, _OUT_OF_BUDGET


def _confirmed(result: Result, host: Host, has_status: bool) -> tuple[Result, Ending | None]:
    """The result with the user's own values at x, and any reason why its status cannot stand."""
    x, objective, doubt = result.x, host.objective, None
    for function in host.functions:
        if has_status or function.is_traced:
            try:
                if not function.confirm(x, float(result.fun) if function is objective else None):
                    doubt = _NOISY
            except OutOfCalls:
                doubt = doubt or _OUT_OF_BUDGET
            else:
                if function is objective:
                    result = result._replace(fun=objective.value(x)[0])
    ineq, eq = host.constraint_values(x)
    excess = np.concatenate([ineq, np.abs(eq)])
    allowed = np.concatenate([result.certificate.ineq_tolerance, result.certificate.eq_tolerance])
    worst = np.max(np.where(np.isnan(excess), np.inf, excess)[~(excess <= allowed)], initial=0)
    return result._replace(violation=worst), doubt


def _iterate(
    solver: Solver, host: Host, callback: Callable[..., Any] | None, maxiter: int | None, steps: int
) -> tuple[State, int, Ending | None]:
    """The last state, the steps that count, and the ending if the run was cut short."""
    state, notify = solver.init(), _notifier(callback)
    while state.status == Status.RUNNING and host.error is None:
        if maxiter is not None and steps >= maxiter:
            return state, steps, _OUT_OF_BUDGET
        before = int(state.num_steps)
        watched = callback is not None or maxiter is not None or before == 0
        # Even an unwatched run pauses now and then, so that an error soon ends it.
        state = solver.step(state) if watched else solver.run(state, 200)
        # The first proposal only nudges x0 off any kink.
        taken = int(state.num_steps) - before if int(state.num_evals) > 2 else 0
        _raise_any_error(host)
        steps += taken
        if taken and notify(state, steps, host):
            return state, steps, _STOPPED
    return state, steps, None if host.error is None else _OUT_OF_BUDGET


def _raise_any_error(host: Host) -> None:
    if host.error is not None and not isinstance(host.error, OutOfCalls):
        raise host.error


def _notifier(callback: Callable[..., Any] | None) -> Callable[[State, int, Host], bool]:
    """Calls `callback` in whichever of SciPy's three forms it has, and says whether to stop."""
    from scipy.optimize import OptimizeResult

    if callback is None:
        return lambda *_: False
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):  # a built-in that has no signature
        parameters = inspect.Signature().parameters
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL
    ]

    def notify(state: State, steps: int, host: Host) -> bool:
        now = OptimizeResult(
            x=np.array(state.x), fun=float(state.fun), nit=steps, **_counts(host, state.num_evals)
        )
        try:
            if set(parameters) == {"intermediate_result"}:
                callback(intermediate_result=now)
            elif len(required) == 2:
                return bool(callback(now.x.copy(), now))
            else:
                callback(now.x)
        except StopIteration:
            return True
        return False

    return notify


def _counts(host: Host, num_evals: Any) -> dict[str, int]:
    objective, unseen = host.objective, int(num_evals) * host.is_bypassed
    return {"nfev": objective.num_values + unseen, "njev": objective.num_jacobians + unseen}


def _translate(result: Result, steps: int, ending: Ending | None, host: Host) -> Any:
    from scipy.optimize import OptimizeResult

    status = Status(int(result.status))
    # The options were checked, so INVALID_INPUT means that the values at x were not repeated.
    usual = _NOISY if status == Status.INVALID_INPUT else (int(status), status.message)
    code, message = ending or usual
    ineq, eq, lower, upper = result.multipliers
    gradient = np.full_like(result.x, np.nan)
    with contextlib.suppress(OutOfCalls):
        if np.isfinite(result.fun):
            gradient = np.array(host.objective.jacobian(result.x)[0], np.float64)
    estimated = any(function.is_estimated for function in host.functions)
    return OptimizeResult(
        x=result.x,
        fun=float(result.fun),
        jac=gradient,
        success=code == Status.KKT,
        status=code,
        message=message + _ESTIMATED * estimated,
        nit=steps,
        **_counts(host, 0),
        maxcv=float(result.violation),
        v=multipliers(host.constraints, ineq, eq) + ([] if lower is None else [upper - lower]),
        certificate=result.certificate,
        estimated_derivatives=estimated,
    )
