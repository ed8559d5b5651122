"""Says what a solve would make of a problem, without solving it."""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._input.statement import Statement, standard_promotion, state_problem
from jaxgoldstein._jax import kernels
from jaxgoldstein._loop.method import MAX_SMALL_SIZE, Method, as_method, chosen
from jaxgoldstein.accelerators._newton.accelerator import Newton
from jaxgoldstein.accelerators._newton.linear import plan_for
from jaxgoldstein.accelerators._newton.linear.layout import Layout, Ordering, Plan, Use
from jaxgoldstein.oracles._kinks.program import Kinks
from jaxgoldstein.oracles._kinks.read import Read, read
from jaxgoldstein.oracles._kinks.slopes import Ball, Eigenvalues, Interval, Largest, SingularValues

_KINDS = {
    Interval: "of two pieces",
    Ball: "Euclidean norms",
    Largest: "extremes",
    Eigenvalues: "of eigenvalues",
    SingularValues: "of singular values",
}
_INDENT = 10


class Explanation(str):
    """Text, which a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def explain(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    ineq: Callable[..., Any] | None = None,
    eq: Callable[..., Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    method: str | Method = "auto",
    has_aux: bool = False,
) -> str:
    """Which method would run, the kinks and the sparsity that it found, and what it did not read.

    The functions are traced, but nothing is compiled or solved. The arguments are those of
    `minimize`. The text is for people, and its wording may change.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxgoldstein as jg
        >>> print(jg.explain(lambda x: jnp.abs(jnp.diff(x)).sum(), jnp.zeros(500)))
        problem   500 variables, 0 inequalities, 0 equalities
        method    accelerators.newton() with searches.slopes()
        kinks     499 of two pieces...
        steps     by a factor of the Hessian, which is a band of width 1
    """
    statement, wanted = state_problem(fun, x0, args, ineq, eq, bounds, has_aux), as_method(method)
    sections: dict[str, list[str]] = {}

    def examine(statement: Statement) -> None:
        """Under a trace, `args` are as unknown as they are to a solve."""
        problem, x, _ = statement.flatten()
        found = read(problem, x)
        main, lead = chosen(wanted, problem.size, found)
        sections["problem"] = [_sizes(problem)]
        sections["method"] = _methods(problem, main, lead, wanted, found)
        if found.program is not None:
            sections["kinks"] = [_kinks(kinks) for kinks in found.program.kinks] or ["none"]
            if isinstance((lead or main).accelerator, Newton):
                sections["steps"] = _steps(plan_for(found.program, problem, x))
        sections["not read"] = _unread(found)

    with standard_promotion():
        jax.eval_shape(examine, statement)
    if jax.default_backend() == "cpu" and (reason := kernels.why_not()):
        sections["kernels"] = [f"off, which slows small solves, since {reason}"]
    lines = [
        (heading if number == 0 else "").ljust(_INDENT) + line
        for heading, items in sections.items()
        for number, line in enumerate(items)
    ]
    return Explanation("\n".join(lines))


def _sizes(problem: FlatProblem) -> str:
    counts = f"{_many(problem.num_ineq, 'inequality')}, {_many(problem.num_eq, 'equality')}"
    return f"{_many(problem.size, 'variable')}{' with bounds' * problem.bounded}, {counts}"


def _many(number: int, noun: str) -> str:
    plural = f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}s"
    return f"{number:,} {noun if number == 1 else plural}"


def _methods(
    problem: FlatProblem, main: Method, lead: Method | None, wanted: Method, found: Read
) -> list[str]:
    if lead is not None:
        return [_name(lead), f"and if that cannot finish, {_name(main)}"]
    if main is not as_method("auto") or main is not wanted:
        return [_name(main)]
    if problem.size <= MAX_SMALL_SIZE:
        return [_name(main), f"since that is faster up to {MAX_SMALL_SIZE} variables"]
    return [_name(main), "since Newton's method cannot work on these functions"]


def _name(method: Method) -> str:
    search = f"searches.{method.search.name}()"
    if method.accelerator is None:
        return search
    return f"accelerators.{method.accelerator.name.replace('optax', 'from_optax')}() with {search}"


def _kinks(kinks: Kinks) -> str:
    return f"{math.prod(kinks.outer):,} {_KINDS[type(kinks.slopes)]}{_at(kinks.where)}"


def _unread(found: Read) -> list[str]:
    lines = [
        f"`{operation}`{_at(where)}: Newton's method cannot pass through it"
        for operation, where, is_fatal in found.unread
        if is_fatal
    ]
    guards = [] if found.program is None else found.program.guards
    lines += [
        f"`{site.operation}`{_at(site.where)}: it has no multiplier, so slopes certify only a "
        "point that is clear of its switch"
        for site in guards
    ]
    return list(dict.fromkeys(lines))


def _steps(plan: Plan) -> list[str]:
    lines = [_layout(plan.first)]
    lines += [] if plan.second is None else [f"and if that is slow, {_layout(plan.second)}"]
    return lines + [f"pattern lost: {loss}" for loss in plan.losses]


def _layout(layout: Layout) -> str:
    outer = int(layout.is_outer.sum())
    rows = "" if layout.complement is None else f"complement of {_many(outer, 'row')}"
    if layout.hessian == Use.ESTIMATED and not layout.matrix.width and not rows:
        return "by conjugate gradients, from products with the Hessian alone"
    parts = [f"the Hessian, which is {_shape(layout.matrix)}"]
    if layout.hessian == Use.ESTIMATED:
        parts = [f"an estimate of the Hessian, which is {_shape(layout.matrix)}"]
    if layout.complement is not None:
        parts.append(f"the {rows}, which is {_shape(layout.complement)}")
    how = "by a factor of" if layout.is_good else "by conjugate gradients, with a factor of"
    return f"{how} {', and of '.join(parts)}"


def _shape(ordering: Ordering) -> str:
    if not ordering.band.size:
        return "dense"
    band = f"a band of width {ordering.width:,}" if ordering.width else "diagonal"
    band = f"dissected into {len(ordering.levels)} levels" if ordering.levels else band
    return band + f" with a border of {ordering.border.size:,}" * bool(ordering.border.size)


def _at(where: str) -> str:
    return f" at {where}" if where else ""
