"""Questions about a jaxpr that can be answered without running it."""

import os
import sysconfig
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core, source_info_util

from jaxgoldstein._jax.primitives import FLAT

LONG_LOOP = 300  # operations
_JAX_DIRECTORY = os.path.dirname(jax.__file__) + os.sep
OWN_DIRECTORY = os.path.dirname(os.path.dirname(__file__)) + os.sep
_LIBRARIES = (_JAX_DIRECTORY, OWN_DIRECTORY, *map(sysconfig.get_path, ("stdlib", "purelib")))


class Fragment(NamedTuple):
    """Some of a jaxpr's equations, which a tape can run like a whole jaxpr."""

    invars: Sequence[Any]
    eqns: Sequence[Any]
    outvars: Sequence[Any]
    constvars: Sequence[Any] = ()


def open_jaxpr(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants, whether or not it is closed."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def evaluate(jaxpr: Any, *inputs: Any) -> list[Any]:
    return jax.core.eval_jaxpr(*open_jaxpr(jaxpr), *inputs)


def apply(equation: Any, inputs: Sequence[Any]) -> list[Any]:
    """The equation's outputs for these inputs."""
    params: Any = equation.primitive.get_bind_params(equation.params)
    # Older versions of JAX return the functions to be called apart from the parameters.
    functions, params = params if isinstance(params, tuple) else ((), params)
    with equation.ctx.manager, source_info_util.user_context(equation.source_info.traceback):
        out = equation.primitive.bind(*functions, *inputs, **params)
    return list(out) if equation.primitive.multiple_results else [out]


def with_inputs_only(traced: Any) -> Any:
    """An open jaxpr whose first inputs are the constants of a closed one."""
    jaxpr, _ = open_jaxpr(traced)
    return excerpt(jaxpr, jaxpr.eqns, jaxpr.outvars, [*jaxpr.constvars, *jaxpr.invars])


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [a for a in atoms if not isinstance(a, core.Literal)]


def excerpt(
    jaxpr: Any,
    equations: Sequence[Any],
    outputs: Sequence[Any],
    inputs: Sequence[Any] | None = None,
) -> Any:
    """Some equations as a jaxpr of their own. By default its inputs are all that they read."""
    if inputs is None:
        made = {variable for equation in equations for variable in equation.outvars}
        read = (variable for equation in equations for variable in variables(equation.invars))
        inputs = [variable for variable in dict.fromkeys(read) if variable not in made]
    return jaxpr.replace(
        constvars=[], invars=list(inputs), outvars=list(outputs), eqns=list(equations)
    )


def last_readers(jaxpr: Any) -> dict[Any, int]:
    """The last equation to read each variable. The outputs come after them all."""
    reads = [*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars]
    return {variable: index for index, atoms in enumerate(reads) for variable in variables(atoms)}


def live_equations(jaxpr: Any, used: Sequence[bool] | None) -> list[tuple[Any, list[bool]]]:
    """The equations that the used outputs need, each with the outputs of its own that are read."""
    live = set(variables([v for i, v in enumerate(jaxpr.outvars) if used is None or used[i]]))
    equations = []
    for eqn in reversed(jaxpr.eqns):
        eqn_used = [v in live for v in eqn.outvars]
        if any(eqn_used) or eqn.effects:
            equations.append((eqn, eqn_used))
            live.update(variables(eqn.invars))
    return equations[::-1]


def dependence(jaxpr: Any, active: Sequence[bool]) -> tuple[list[bool], set[str]]:
    """Which outputs may have a derivative in the active inputs, and the primitives on the way."""
    jaxpr, _ = open_jaxpr(jaxpr)
    reached = {v for v, is_active in zip(jaxpr.invars, active, strict=True) if is_active}
    names: set[str] = set()

    def are_reached(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(a, core.Literal) and a in reached for a in atoms]

    for eqn in jaxpr.eqns:
        name, arriving = eqn.primitive.name, are_reached(eqn.invars)
        if not any(arriving):
            continue
        if name == "jit":
            leaving, inner_names = dependence(eqn.params["jaxpr"], arriving)
            names |= inner_names
        else:
            leaving = [name not in FLAT and _is_inexact(v) for v in eqn.outvars]
            names.add(name)
        reached.update(v for v, leaves in zip(eqn.outvars, leaving, strict=True) if leaves)
    return are_reached(jaxpr.outvars), names


def _is_inexact(var: Any) -> bool:
    return hasattr(var.aval, "dtype") and jnp.issubdtype(var.aval.dtype, jnp.inexact)


def bodies_in(param: Any) -> tuple[Any, ...]:
    """The jaxprs in one parameter of an equation."""
    parts = param if isinstance(param, tuple) else (param,)
    return tuple(part for part in parts if hasattr(part, "eqns"))


def bodies(eqn: Any) -> list[Any]:
    """The jaxprs that a call, loop or branch runs."""
    return [body for param in eqn.params.values() for body in bodies_in(param)]


def length(equations: Sequence[Any]) -> int:
    """The number of operations, including those of calls, loops and branches."""
    return sum(max(1, sum(length(body.eqns) for body in bodies(e))) for e in equations)


def is_long_loop(equation: Any) -> bool:
    return equation.primitive.name == "while" and length([equation]) >= LONG_LOOP


def frames_long_loops(equation: Any) -> bool:
    return sum(is_long_loop(inner) for body in bodies(equation) for inner in body.eqns) >= 2


def loop_parts(eqn: Any, inputs: Sequence[Any]) -> tuple[Any, Any, list[Any]]:
    """Of a `while`: its test and its body, each with the fixed inputs that it reads; its carry."""
    test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
    first_carry = len(inputs) - len(eqn.outvars)
    split = len(open_jaxpr(test)[0].invars) - len(eqn.outvars)
    parts = list(inputs)
    return (test, parts[:split]), (body, parts[split:first_carry]), parts[first_carry:]


def scan_parts(eqn: Any, inputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The inputs of a `scan`: those that are fixed, those carried, and those sliced."""

    def count_unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    # The parameters that hold these counts differ between versions of JAX; the shapes do not.
    jaxpr, _ = open_jaxpr(eqn.params["jaxpr"])
    first_slice = count_unstacked(eqn.invars, jaxpr.invars)
    first_carry = first_slice - count_unstacked(eqn.outvars, jaxpr.outvars)
    return inputs[:first_carry], inputs[first_carry:first_slice], inputs[first_slice:]


def all_equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, including those of calls, loops and branches."""
    pending, seen = [jaxpr], set()
    while pending:
        for eqn in open_jaxpr(pending.pop())[0].eqns:
            yield eqn
            for body in bodies(eqn):
                if id(body) not in seen:
                    seen.add(id(body))
                    pending.append(body)


def mutates_arrays(jaxpr: Any) -> bool:
    return any(eqn.primitive.name in ("get", "swap", "addupdate") for eqn in all_equations(jaxpr))


def calls_python(jaxpr: Any) -> bool:
    return any("callback" in eqn.primitive.name for eqn in all_equations(jaxpr))


def traced_from(jaxpr: Any) -> tuple[str, str]:
    """The name of the function that was traced, and the path of its source."""
    name, _, path = (open_jaxpr(jaxpr)[0].debug_info.func_src_info or "").partition(" at ")
    return name, path


def name_in_jax(jaxpr: Any) -> str | None:
    """The name of the function that was traced, if it is one of JAX's own."""
    name, path = traced_from(jaxpr)
    return name if path.startswith(_JAX_DIRECTORY) else None


def users_line(equation: Any) -> str:
    """The innermost line outside any library that led to an equation, as "file.py:12"; or ""."""
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if not frame.file_name.startswith((*_LIBRARIES, "<frozen")):
            return f"{os.path.basename(frame.file_name)}:{frame.line_num}"
    return ""
