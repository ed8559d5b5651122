"""The one call that most users need."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgoldstein._api.log import solve_with_log
from jaxgoldstein._api.plain import Watcher, is_plain, solve_plainly
from jaxgoldstein._api.progress import read_progress, solve_with_bar
from jaxgoldstein._api.solver import Solver, check_states, solve
from jaxgoldstein._input.options import read_seconds
from jaxgoldstein._loop.method import Method
from jaxgoldstein._output.result import Result
from jaxgoldstein._output.state import State


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    ineq: Callable[..., Any] | None = None,
    eq: Callable[..., Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    method: str | Method = "auto",
    delta: Any = None,
    eps: Any = None,
    max_evals: Any = None,
    max_seconds: float | None = None,
    key: jax.Array | None = None,
    gcq: Any = None,
    lipschitz: Any = None,
    has_aux: bool = False,
    history: bool | int = False,
    derivatives: str = "strict",
    progress: bool = False,
    verbose: bool = False,
    resume: State | None = None,
    warm_start: State | None = None,
) -> Result:
    """Minimise `fun` subject to `ineq` <= 0, `eq` = 0 and `bounds`, and certify the answer.

    The functions need only be Lipschitz. The call is pure, and works under `jit`, `vmap`, `scan`
    and `shard_map`. As with `jit`, the functions are traced once, so pass whatever changes between
    calls through `args`.

    Ctrl-C ends a plain call, one outside those transformations, with the best point so far and the
    status `RUNNING`. If a function raises at a trial point, the error's `result` holds that point.

    Args:
        fun: `fun(x, *args)` returns a real scalar.
        x0: The start, any pytree of real arrays. It need not be feasible. The solve runs in its
            dtype, or float32 if that is narrower.
        args: Further arguments of all three functions. Arrays and floats in it are traced.
        ineq: `ineq(x, *args)` returns a pytree, and x is feasible where every entry is <= 0.
        eq: `eq(x, *args)` returns a pytree, and x is feasible where every entry is 0.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree like `x0`.
        method: `"auto"`; `"rand"` or `"bisect"`, the paper's Algorithms 2 and 3; or a `Method`.
        delta: The certificate's radius δ. By default, `"auto"` chooses it and ε so that f is near
            a local optimum, and the paper's methods take 0.01 for both.
        eps: The tolerance ε. It bounds `kkt_residual`, except that the paper's methods without
            `gcq` bound `residual`.
        max_evals: The most points at which to evaluate the functions. By default 20,000 (50n for
            n from 400 to 1,024), and 200,000 for the paper's methods.
        max_seconds: For a plain call, the time after which to return the best point so far, with
            the status `RUNNING`. Compiling does not count.
        key: A JAX random key. None stands for a fixed one.
        gcq: σ of Theorem 2, for the paper's methods: the constraints' gradients near x are taken
            to keep their convex hull this far from zero.
        lipschitz: The Lipschitz constant M, for the paper's methods. By default it is estimated
            as the largest gradient norm seen.
        has_aux: Whether `fun` returns `(value, aux)`.
        history: True, or a number of entries, to record iterates from the whole run.
        derivatives: What `grad` gives where the solution has no derivative: `"strict"`, NaN;
            `"warn"`, NaN and a warning that says why; `"least-norm"`, a finite stand-in.
        progress: Whether to show a tqdm bar.
        verbose: Whether to print a line for each iteration.
        resume: The `state` of a result of this same problem, from which to go on. `max_evals`
            includes the evaluations that it has already made.
        warm_start: The `state` of a nearby problem's result. Its curvature and scales are reused;
            pass that result's `x` as `x0`.

    Returns:
        A `Result`. Its `success` means a Goldstein KKT point, which `verify` can check.

    Raises:
        TypeError, ValueError: For bad input that can be seen when tracing. A traced value that is
            out of range gives `Status.INVALID_INPUT`.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxgoldstein as jg
        >>> result = jg.minimize(
        ...     lambda x: jnp.sum(jnp.abs(x - 2)), jnp.zeros(2), ineq=lambda x: x @ x - 2
        ... )
        >>> print(result.success, f"{result.fun:.3f}", f"{result.multipliers.ineq:.2f}")
        True 2.000 0.50
    """
    solver = Solver(
        fun,
        x0,
        args,
        ineq=ineq,
        eq=eq,
        bounds=bounds,
        method=method,
        delta=delta,
        eps=eps,
        max_evals=max_evals,
        key=key,
        gcq=gcq,
        lipschitz=lipschitz,
        has_aux=has_aux,
        history=history,
        derivatives=derivatives,
    )
    check_states(resume, warm_start)
    if not isinstance(verbose, bool | np.bool_):
        raise TypeError(f"`verbose` must be True or False, not {verbose!r}.")
    if verbose and read_progress(progress):
        raise ValueError("Pass `progress=True` for a bar, or `verbose=True` for lines, not both.")
    seconds, plainly = read_seconds(max_seconds), is_plain(solver, resume, warm_start)
    if max_seconds is not None and not plainly:
        raise ValueError(
            "`max_seconds` needs a plain call in one process. Under `jit`, `vmap` or `grad` a "
            "solve cannot look at a clock: use `max_evals` there."
        )
    if verbose:
        return solve_with_log(solver, resume, warm_start, seconds)
    if read_progress(progress):
        return solve_with_bar(solver, resume, warm_start, seconds)
    if plainly:
        return solve_plainly(solver, resume, warm_start, seconds, Watcher())
    return solve(solver, resume, warm_start)
