"""A solve that is taken step by step."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgoldstein._api import compiled
from jaxgoldstein._api.confirm import confirmed
from jaxgoldstein._input.options import MAX_COUNT, Options, read_options, read_pause
from jaxgoldstein._input.statement import Statement, standard_promotion, state_problem
from jaxgoldstein._jax.tracing import is_eager
from jaxgoldstein._loop.method import Method, may_have_lead
from jaxgoldstein._loop.relay import Legs
from jaxgoldstein._output.result import Result
from jaxgoldstein._output.state import State, check_state
from jaxgoldstein.searches._base import Tolerances


class Solver:
    """The loop inside `minimize`, as pure functions of a state. It takes the same arguments.

    Every method works under `jit`, `vmap` and `scan`. However a run is cut into pieces, it visits
    the same points.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxgoldstein as jg
        >>> solver = jg.Solver(lambda x: jnp.sum(jnp.abs(x - 1)), jnp.zeros(2))
        >>> def step(state, _):
        ...     return solver.step(state), state.fun
        >>> state, values = jax.lax.scan(step, solver.init(), length=5)
        >>> print(solver.result(solver.run(state)).success)
        True
    """

    def __init__(
        self,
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
        key: jax.Array | None = None,
        gcq: Any = None,
        lipschitz: Any = None,
        has_aux: bool = False,
        history: bool | int = False,
        derivatives: str = "strict",
    ) -> None:
        self._statement = state_problem(fun, x0, args, ineq, eq, bounds, has_aux)
        tolerances = Tolerances(delta, eps, gcq, lipschitz)
        self._options = read_options(method, tolerances, max_evals, key, history, derivatives)

    def init(self, warm_start: State | None = None) -> State:
        """The state at `x0`. `warm_start` is as in `minimize`."""
        if warm_start is not None:
            check_state(warm_start, "warm_start")
        with standard_promotion():
            return compiled.begin(self._statement, self._options, warm_start)

    def step(self, state: State) -> State:
        """Go on to the next iterate, or to the end. A state that has ended stays as it is."""
        return self._advance(state, None, 1)

    def run(self, state: State, evals: Any = None) -> State:
        """Go on to the end, or pause, still `RUNNING`, after about `evals` more evaluations."""
        return self._advance(state, evals, MAX_COUNT)

    def result(self, state: State) -> Result:
        """The result that a state holds, whether or not it has ended."""
        check_state(state, "state")
        return finished(self, _solve(self, state, None, Legs.NEITHER)[0])

    def _advance(self, state: State, evals: Any, steps: int) -> State:
        check_state(state, "state")
        parts, evals, legs = parts_of(self), read_pause(evals), first_legs(self)
        with standard_promotion():
            later, is_needed = compiled.advance(*parts, state, evals, np.int32(steps), legs=legs)
            if legs == Legs.BOTH or not is_needed:
                return later
            evals_left = evals - (later.num_evals - state.num_evals)
            steps_left = steps - (later.num_steps - state.num_steps)
            return compiled.advance(*parts, later, evals_left, steps_left, legs=Legs.FALLBACK)[0]


def solve(solver: Solver, resume: State | None = None, warm: State | None = None) -> Result:
    """From the start or a state to the result."""
    legs = first_legs(solver)
    result, is_needed = _solve(solver, resume, warm, legs)
    if legs != Legs.BOTH and is_needed:
        result = _solve(solver, result.state, None, Legs.FALLBACK)[0]
    return finished(solver, result)


def _solve(
    solver: Solver, resume: State | None, warm: State | None, legs: Legs
) -> tuple[Result, jax.Array | None]:
    with standard_promotion():
        return compiled.solve(*parts_of(solver), resume, warm, legs=legs)


def finished(solver: Solver, result: Result) -> Result:
    statement = solver._statement
    return confirmed(statement, result)._replace(x=statement.layout.assemble(result.x))


def first_legs(solver: Solver) -> Legs:
    """An eager call can wait to see whether it must compile the fallback."""
    can_wait = may_have_lead(solver._options.method, solver._statement.layout.size) and is_eager()
    return Legs.FIRST if can_wait else Legs.BOTH


def first_state(solver: Solver, resume: State | None, warm: State | None) -> State:
    # Taking a state's result checks that it belongs to this problem.
    state = solver.init(warm) if resume is None else solver.result(resume).state
    assert state is not None
    return state


def check_states(resume: Any, warm_start: Any) -> None:
    for name, state in (("resume", resume), ("warm_start", warm_start)):
        if state is not None:
            check_state(state, name)
    if resume is not None and warm_start is not None:
        raise ValueError("Pass `resume` to go on with a solve, or `warm_start` to begin a new one.")


def parts_of(solver: Solver) -> tuple[Statement, Options]:
    """The solver as a pytree, which can be an argument of `jit`."""
    return solver._statement, solver._options


def from_parts(statement: Statement, options: Options) -> Solver:
    solver = Solver.__new__(Solver)
    solver._statement, solver._options = statement, options
    return solver


def budget_of(solver: Solver) -> jax.Array:
    with standard_promotion():
        return solver._options.budget(solver._statement.layout.size)
