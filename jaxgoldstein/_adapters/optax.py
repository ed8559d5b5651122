"""The solver as an optax gradient transformation."""

import difflib
import functools
import inspect
import sys
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxgoldstein._api.solver import Solver, from_parts, parts_of
from jaxgoldstein._core.arrays import count, noise, positive_or_one, roundoff, select
from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._core.stationarity import default_tolerance
from jaxgoldstein._core.status import Status
from jaxgoldstein._input.options import Options
from jaxgoldstein._input.statement import Statement, standard_promotion
from jaxgoldstein._jax.caches import OwnedJit
from jaxgoldstein._jax.control import cond, varying_with, while_loop
from jaxgoldstein._loop.method import Method
from jaxgoldstein._output.state import NamelessState, State
from jaxgoldstein.accelerators import barrier_bfgs
from jaxgoldstein.searches import bundle

if TYPE_CHECKING:
    import optax


class _Fields(NamedTuple):
    status: Array  # of the parameters that the last update led to
    solver: NamelessState
    expected: Array  # (n,) those parameters; NaN before the first update
    probes: Array  # (2, n) points whose values show whether the objective has changed
    probed: Array  # (2,)


class GoldsteinState(_Fields):
    """The state of `goldstein`. Only `status` is public."""

    __slots__ = ()

    def __new__(cls, status: Any, solver: Any, *others: Any, **named: Any) -> "GoldsteinState":
        if isinstance(solver, tuple) and len(solver) == len(State._fields):  # from an older pickle
            solver = NamelessState(*solver)
        return super().__new__(cls, status, solver, *others, **named)


# A pickle names the module of each class, and those that hold format 1 name this.
sys.modules["jaxgoldstein._adapters._optax"] = sys.modules[__name__]


def goldstein(
    *,
    ineq: Callable[[Any], Any] | None = None,
    eq: Callable[[Any], Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    method: str | Method = "auto",
    delta: Any = None,
    eps: Any = None,
    max_evals: Any = None,
    key: Array | None = None,
) -> "optax.GradientTransformationExtraArgs":
    """An optax optimiser whose every update leads to feasible parameters with a lower objective.

    Call it like `optax.lbfgs`, as `update(grads, state, params, value_fn=...)`. It differentiates
    `value_fn` itself, so `grads` may be None. Further keywords go to `value_fn` if it names them,
    and are otherwise ignored, with a warning if they look misspelt. If the objective or the
    parameters have been changed since the last update, the solve starts again from those given.

    `state.status` is `Status.RUNNING` until the solve ends, and from then on updates are zero.

    Args:
        ineq, eq: Functions of the parameters alone, as in `minimize`.
        bounds, method, delta, eps, max_evals, key: As in `minimize`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import jaxgoldstein as jg
        >>> def loss(x):
        ...     return jnp.sum(jnp.abs(x - 2))
        >>> optimizer, params = jg.goldstein(bounds=(0, 1)), jnp.zeros(2)
        >>> state = optimizer.init(params)
        >>> updates, state = optimizer.update(None, state, params, value_fn=loss)
        >>> print(loss(optax.apply_updates(params, updates)) < loss(params))
        True
    """
    import optax

    if method == "auto":
        # `init` must know the state's shape, and that of "auto" may depend on the objective.
        method = Method(bundle(), barrier_bfgs())

    def solver_for(fun: Callable[..., Any], params: Any) -> Solver:
        options = {"delta": delta, "eps": eps, "max_evals": max_evals, "key": key}
        return Solver(fun, params, ineq=ineq, eq=eq, bounds=bounds, method=method, **options)

    def init(params: Any) -> GoldsteinState:
        x = _flatten(params)[0]
        shapes = jax.eval_shape(solver_for(_no_objective, params).init)
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), NamelessState(*shapes))
        unknown = jnp.full_like(x, jnp.nan)
        return GoldsteinState(
            count(Status.RUNNING), blank, unknown, jnp.stack([x, x]), jnp.zeros(2, x.dtype)
        )

    def update(
        updates: Any, state: GoldsteinState, params: Any = None, **extra_args: Any
    ) -> tuple[Any, GoldsteinState]:
        del updates
        value_fn = extra_args.pop("value_fn", None)
        if params is None or not callable(value_fn):
            raise TypeError("Call it as `update(grads, state, params, value_fn=loss)`.")
        fun = jax.tree_util.Partial(
            _evaluate, _as_pytree(value_fn), _keywords_for(value_fn, extra_args)
        )
        x, unravel = _flatten(params)
        if x.shape != state.expected.shape or x.dtype != state.expected.dtype:
            raise ValueError("`params` must have the shapes and dtype that `init` was given.")
        parts = parts_of(solver_for(fun, params))
        with standard_promotion():
            change, state = _update(*parts, state, x)
        return unravel(change), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _no_objective(params: Any) -> float:
    return 0.0


def _evaluate(value_fn: Callable[..., Any], keywords: dict[str, Any], params: Any) -> Any:
    return value_fn(params, **keywords)


def _as_pytree(value_fn: Callable[..., Any]) -> Callable[..., Any]:
    """So that a new `partial` of the same function does not compile again."""
    if type(value_fn) is not functools.partial:
        return value_fn
    return jax.tree_util.Partial(value_fn.func, *value_fn.args, **value_fn.keywords)


def _keywords_for(value_fn: Callable[..., Any], extra_args: dict[str, Any]) -> dict[str, Any]:
    parameters = list(inspect.signature(value_fn).parameters.values())
    extras = {name: a for name, a in extra_args.items() if name not in ("value", "grad")}
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
        return extras
    names = [parameter.name for parameter in parameters[1:]]
    # Other keywords may be meant for other parts of a chain, so only a near miss is suspect.
    missing = {name.lower(): name for name in names if name not in extra_args}
    for name in sorted(extras.keys() - names):
        for meant in difflib.get_close_matches(name.lower(), missing, n=1):
            message = f"`value_fn` takes no `{name}`, so it is ignored. Is it `{missing[meant]}`?"
            warnings.warn(message, stacklevel=3)
    return {name: extra_args[name] for name in names if name in extra_args}


def _flatten(params: Any) -> tuple[Array, Callable[[Array], Any]]:
    dtypes = {jnp.result_type(leaf).name for leaf in jax.tree.leaves(params)}
    if dtypes not in ({"float32"}, {"float64"}):
        raise TypeError(
            f"`params` must be all float32 or all float64, not {sorted(dtypes)}: rounding a step "
            "to another type could make it infeasible."
        )
    x, unravel = ravel_pytree(params)
    return lax.convert_element_type(x, x.dtype), unravel


@OwnedJit
def _update(
    statement: Statement, options: Options, state: GoldsteinState, x: Array
) -> tuple[Array, GoldsteinState]:
    solver, problem = from_parts(statement, options), statement.flatten()[0]
    nearby = x + default_tolerance(x) ** 0.5 * positive_or_one(jnp.max(jnp.abs(x))) * noise(
        x, count(0)
    )
    probes = jnp.stack([problem.clip(x), problem.clip(nearby)])
    # Old and new probes share one compiled body, so that equal objectives round alike.
    values = lax.map(lambda z: problem.values(z)[0], jnp.concatenate([state.probes, probes]))
    same = jnp.isclose(values[:2], state.probed, rtol=4 * roundoff(x), atol=0, equal_nan=True)
    fresh = ~(jnp.all(same) & jnp.all(x == state.expected))

    # A solve whose scratch is another release's starts again from x, unless it has ended.
    last = state.solver.renewed(NamelessState(*jax.eval_shape(solver.init))).state
    fresh |= (state.status == Status.RUNNING) & ~last.workspace.has_own_index()  # type: ignore[union-attr]

    inner = _step(solver, cond(fresh, solver.init, lambda: last), fresh)
    change = _feasible_change(problem, x, inner.x)
    arrived = (inner.status != Status.KKT) | jnp.all(x + change == inner.x)
    status = jnp.where(arrived, inner.status, count(Status.RUNNING))
    return change, GoldsteinState(status, NamelessState(*inner), x + change, probes, values[2:])


def _step(solver: Solver, state: State, fresh: Array) -> State:
    """One step. A new solve goes on until feasible, and past a first step that only nudges."""

    def advance(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, steps_left, infeasible = carry
        state = solver.step(state)
        infeasible = cond(
            infeasible, lambda: solver.result(state).violation > 0, lambda: infeasible
        )
        return state, steps_left - 1, infeasible

    def unfinished(carry: tuple[State, Array, Array]) -> Array:
        state, steps_left, infeasible = carry
        return (state.status == Status.RUNNING) & ((steps_left > 0) | infeasible)

    return while_loop(unfinished, advance, (state, 1 + count(fresh), fresh))[0]


def _feasible_change(problem: FlatProblem, x: Array, goal: Array) -> Array:
    """goal − x, or a little less if adding that to x would round to an infeasible point.

    The next update makes up the difference, exactly, since nearby floats subtract without error.
    """
    whole = jnp.where(jnp.isfinite(goal), goal - x, 0)
    shares = jnp.array([1, 1 - 64 * roundoff(x), 1 - roundoff(x) ** 0.5, 0.5, 0], x.dtype)

    def is_feasible(z: Array) -> Array:
        inside = problem.clip(z)
        return jnp.all(inside == z) & jnp.all(problem.ineq_of(problem.values(inside)) <= 0)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tried, change, _ = carry
        found = is_feasible(x + change)
        return tried + 1, select(found, change, shares[tried + 1] * whole), found

    start = varying_with((count(0), whole, jnp.all(x + whole == goal)), problem)
    _, change, found = while_loop(lambda now: ~now[2] & (now[0] < shares.size), attempt, start)
    return jnp.where(found, change, whole)
