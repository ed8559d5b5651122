"""Reads a problem's functions, and writes them again with a site for each array of kinks."""

import copy
import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._jax import primitives
from jaxgoldstein._jax.jaxprs import (
    OWN_DIRECTORY,
    all_equations,
    bodies,
    dependence,
    name_in_jax,
    open_jaxpr,
    scan_parts,
    traced_from,
)
from jaxgoldstein.oracles import _markers
from jaxgoldstein.oracles._kinks import pieces, rankings, roots, unread
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.oracles._kinks.sites import Reader, Site, Value, at_site, derived, fatal, smooth
from jaxgoldstein.oracles._rules.calls import FIXED_AT_KINK
from jaxgoldstein.oracles._rules.loops import loop_activity
from jaxgoldstein.oracles._rules.table import KINKS, SMOOTH
from jaxgoldstein.oracles._tape import Jumps, Step, is_inexact, is_real, value_of

# Enough arithmetic to know a literal after its conversions, and an index after its wrapping.
_FOLDED: dict[str, Any] = {
    **dict.fromkeys(["broadcast_in_dim", "convert_element_type", "pvary"], lambda a: a),
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "gt", "lt")},
    "select_n": lambda index, *cases: cases[int(index)],
}
_PRINTS = frozenset(["debug_callback", "debug_print"])


class Unread(NamedTuple):
    """An operation on x that takes no multiplier."""

    operation: str  # the name of a primitive or function
    where: str  # "file.py:12" in the user's code, or ""
    is_fatal: bool  # whether it is why there is no program; otherwise it has a guard


class Read(NamedTuple):
    program: Program | None
    unread: list[Unread]


def read(problem: FlatProblem, x: Array, *, merge: bool = True) -> Read:
    """The program, unless Newton's method cannot work on the functions, and what was not read.

    With `merge`, a kink that is computed several times gets one slope. Otherwise, in g(x) <= 1 and
    −g(x) <= 0, one copy of it is concave and must be paid for, even if their sum is convex.
    Without it the kinks are those that the first two releases read, whose certificates users keep.
    """
    traced = jax.make_jaxpr(problem.function if merge else problem.as_written)(
        problem.parameters, x
    )
    sites: list[Site] = []
    needed: set[Site] = set()

    def marked(parameters: list[Array], x: Array) -> Array:
        reader = Reader(_rule_for, 0, Jumps(follow=False), sites=sites, seen={} if merge else None)
        (out,) = reader.run(traced, [*parameters, Value(x, ())])
        needed.update(derived(None, [out]).sites)
        return value_of(out)

    jaxpr = jax.make_jaxpr(marked)(problem.parameters, x)
    # An effect counts even if no value depends on it.
    sites = [s for s in sites if s in needed or (s.is_fatal and jaxpr.effects)]
    missed = dict.fromkeys(Unread(s.operation, s.where, s.is_fatal) for s in sites if s.is_unread)
    is_fatal = jaxpr.effects or any(site.is_fatal for site in sites)
    return Read(None if is_fatal else Program(jaxpr, sites), list(missed))


def program_with(num_slopes: int, problem: FlatProblem, x: Array) -> Program | None:
    """The program to which a certificate with so many slopes can belong, if there is one."""
    # Before loops were merged, kinks outside them were.
    with_repeats = dataclasses.replace(problem, function=problem.as_written)
    readings = ((problem, True), (problem, False), (with_repeats, True))
    programs = (read(each, x, merge=merge).program for each, merge in readings)
    return next((p for p in programs if p is not None and p.num_slopes == num_slopes), None)


def _rule_for(step: Step) -> Any:
    return _read_once


def _read_once(reader: Reader, step: Step) -> list[Any]:
    """If merging, a step that repeats an earlier one gets the same outputs."""
    if reader.seen is None or step.eqn.effects:
        return _read_step(reader, step)
    names = [id(a) if (n := reader.number(a)) is None else repr(n) for a in step.inputs]
    types = [v.aval for v in step.eqn.invars]
    setting = (id(reader.taken), reader.only_guards)
    key = (step.name, *step.params.items(), *names, *types, *step.used, *setting)
    try:
        is_new = key not in reader.seen
    except TypeError:  # A few primitives have a parameter that cannot be hashed.
        return _read_step(reader, step)
    if is_new:
        # What the key names by identity is kept alive.
        reader.seen[key] = (_read_step(reader, step), step.inputs, reader.taken)
    return list(reader.seen[key][0])


def _read_step(reader: Reader, step: Step) -> list[Any]:
    if not reader.is_inside:
        reader.equation = step.eqn
    if step.name in _PRINTS:
        return []
    if step.eqn.effects:
        # What holds a print is written again without it, even if it does not depend on x.
        can_open = step.name in (*primitives.CALLS, "scan", "cond")
        return (_RULES[step.name] if can_open else fatal)(reader, step)
    if not (varying := [a for a in step.inputs if isinstance(a, Value)]):
        return _constant(reader, step)
    if step.name in KINKS and all(a.is_step and any(s.is_unread for s in a.sites) for a in varying):
        return unread.guarded(reader, step)  # What an index has looked up needs no multiplier.
    if step.name in _RULES:
        return _RULES[step.name](reader, step)
    rule = KINKS[step.name].read if step.name in KINKS else smooth if step.name in SMOOTH else None
    if rule is None or (reader.only_guards and rule not in (smooth, roots.power, pieces.switch)):
        return unread.guarded(reader, step)
    return rule(reader, step)


def _constant(reader: Reader, step: Step) -> list[Any]:
    outputs, numbers = step.bind(*step.values), [reader.number(a) for a in step.inputs]
    if step.name in _FOLDED and None not in numbers:
        with np.errstate(all="ignore"):
            number = np.asarray(_FOLDED[step.name](*numbers)).astype(outputs[0].dtype).item()
        reader.numbers[id(outputs[0])] = (outputs[0], number)
    return outputs


def _frozen(reader: Reader, step: Step) -> list[Any]:
    """What has no derivative is taken on trust, as `logsumexp`'s shift by the maximum is."""
    if reader.only_guards and step.name == "stop_gradient":  # The author's rule overrides it.
        return step.inputs
    return step.bind(*map(lax.stop_gradient, step.values))


def _sort(reader: Reader, step: Step) -> list[Any]:
    outputs = unread.guarded(reader, step)
    return outputs if reader.only_guards else rankings.sort(reader, step, outputs)


def _convert(reader: Reader, step: Step) -> list[Any]:
    (a,), dtype = step.inputs, step.params["new_dtype"]
    if dtype == a.value.dtype:
        return [a]
    rounds = is_real(a.value) and not jnp.issubdtype(dtype, jnp.inexact)
    return (unread.guarded if rounds else smooth)(reader, step)


def _multiply(reader: Reader, step: Step) -> list[Any]:
    a, b = step.inputs
    return smooth(
        reader, step._replace(inputs=[pieces.without_kink(reader, a)] * 2) if a is b else step
    )


def _product(reader: Reader, step: Step) -> list[Any]:
    """Kinks that feed a product with other variables are a network's: half of them are concave."""
    is_layer = len({a for a in step.inputs if isinstance(a, Value)}) > 1
    has_kinks = any(site.slopes for site in derived(None, step.inputs).sites)
    return (fatal if is_layer and has_kinks else smooth)(reader, step)


def _call(reader: Reader, step: Step) -> list[Any]:
    (body,) = bodies(step.eqn)
    name = name_in_jax(body)
    if step.params.get("name") in (_markers.PLAIN, _markers.DIRECTION):
        return fatal(reader, step)
    if len(step.used) == 1 and not step.eqn.effects:
        if name in ("searchsorted", "signbit"):
            return unread.guarded(reader, step)
        if not reader.only_guards and (outputs := _known_function(reader, step, name)):
            return outputs
    # JAX traces its own functions once, so the lines within them are those of some earlier call.
    is_inside = reader.is_inside or (step.name == "jit" and name is not None)
    return dataclasses.replace(reader, is_inside=is_inside).run(body, step.inputs, step.used)


def _known_function(reader: Reader, step: Step, name: str | None) -> list[Any] | None:
    if name == "hypot" and len(step.inputs) == 2:
        return roots.hypot(reader, step)
    if name == "hard_tanh" and len(step.inputs) == 1:
        floored = pieces.better(reader, step.inputs[0], -1, sign=1)
        return [pieces.better(reader, floored, 1, sign=-1)]
    return pieces.interp(reader, step) if name == "_interp" else None


def _custom_jvp(reader: Reader, step: Step) -> list[Any]:
    """JAX's own functions are smooth, but for a few. Anyone else's rule may hide a kink."""
    body = step.params["call_jaxpr"]
    if (name := name_in_jax(body)) in FIXED_AT_KINK:
        return dataclasses.replace(reader, is_inside=True).run(body, step.inputs, step.used)
    if traced_from(body)[1].startswith(OWN_DIRECTORY):  # a supplied oracle, or another solve
        return fatal(reader, step)
    return (unread.by_authors_rule if name is None else smooth)(reader, step)


def _linear_solve(reader: Reader, step: Step) -> list[Any]:
    product, _ = open_jaxpr(step.params["jaxprs"].matvec)
    _, names = dependence(product, [is_inexact(v.aval) for v in product.invars])
    return (smooth if names <= SMOOTH else fatal)(reader, step)


def _cond(reader: Reader, step: Step) -> list[Any]:
    """Every branch is read and run, and one is selected, as under `vmap`."""
    (index, *operands), branches = step.inputs, step.params["branches"]
    # The branches of `platform_dependent` agree, and only the default is sure to compile.
    platforms = step.params.get("branches_platforms")
    known = platforms.index(None) if platforms and None in platforms else reader.number(index)
    if known is not None:
        return reader.run(branches[int(known)], operands, step.used)
    # A branch that is not taken might never end.
    names = {e.primitive.name for body in branches for e in all_equations(body)}
    if platforms or names & {"while", "pure_callback"}:
        return fatal(reader, step)
    results = []
    for i, body in enumerate(branches):
        taken = value_of(index) == i
        taken = taken if reader.taken is None else taken & reader.taken
        inputs = [_shielded(reader, a, taken) for a in operands]
        results.append(dataclasses.replace(reader, taken=taken).run(body, inputs, step.used))
    outputs: list[Any] = [None] * len(step.used)
    for i, cases in enumerate(zip(*results, strict=True)):
        if step.used[i]:
            outputs[i] = lax.select_n(value_of(index), *map(value_of, cases))
            if any(isinstance(a, Value) for a in (index, *cases)):
                outputs[i] = derived(outputs[i], [index, *cases])
    for site in derived(None, [index]).sites:
        site.is_switched = True
    return outputs


def _shielded(reader: Reader, a: Any, taken: Array) -> Any:
    """`a`, which gets no derivative, not even NaN, from a branch that is not taken."""
    array = value_of(a)
    if not is_inexact(array) or reader.number(a) is not None:
        return a
    array = jnp.where(taken, array, lax.stop_gradient(array))
    return derived(array, [a]) if isinstance(a, Value) else array


def _scan(reader: Reader, step: Step) -> list[Any]:
    body = step.params["jaxpr"]
    fixed, carry, slices = scan_parts(step.eqn, step.inputs)
    active = loop_activity(body, fixed, carry, slices)[: len(carry)]
    active += [isinstance(a, Value) for a in slices]
    results: list[Value | None] = []  # without their arrays, which must not outlive the body

    def advance(state: list[Array], sliced: list[Array]) -> tuple[list[Array], list[Array]]:
        given = zip([*state, *sliced], [*carry, *slices], active, strict=True)
        inputs = [
            derived(array, [outside]) if varies else array for array, outside, varies in given
        ]
        inner = dataclasses.replace(
            reader, numbers=dict(reader.numbers), seen=copy.copy(reader.seen)
        )
        outputs = inner.run(body, [*fixed, *inputs])
        results[:] = [a.holding(None) if isinstance(a, Value) else None for a in outputs]
        arrays = [jnp.asarray(value_of(a)) for a in outputs]
        return arrays[: len(carry)], arrays[len(carry) :]

    final, stacked = lax.scan(
        advance,
        [value_of(a) for a in carry],
        [value_of(a) for a in slices],
        **{name: step.params[name] for name in ("length", "reverse", "unroll")},
    )
    sources = [a for a in (*step.inputs, *results) if isinstance(a, Value)]
    # A carry that was taken for a constant, and then came to vary with x, could hide a kink.
    carried = zip(results[: len(carry)], active, strict=False)
    if any(new and not new.is_step and not was for new, was in carried):
        sources.append(at_site(reader.new_site(is_unread=True, is_fatal=True), None, []))
    return [derived(array, sources) if sources else array for array in (*final, *stacked)]


_RULES: dict[str, Any] = {
    **dict.fromkeys(primitives.CALLS, _call),
    **dict.fromkeys(primitives.IDENTITIES, lambda reader, step: step.inputs),
    **dict.fromkeys(["sort", "top_k", "eigh", "svd"], _sort),
    **dict.fromkeys(["neg", "rev", "slice", "dynamic_slice"], rankings.rearrange),
    **dict.fromkeys(["integer_pow", "square"], roots.power),
    **dict.fromkeys(["dot_general", "conv_general_dilated"], _product),
    **dict.fromkeys(["bcoo_dot_general", "bcsr_dot_general"], _product),
    **dict.fromkeys(["stop_gradient", "is_finite"], _frozen),
    "cond": _cond,
    "convert_element_type": _convert,
    "custom_jvp_call": _custom_jvp,
    "custom_linear_solve": _linear_solve,
    "mul": _multiply,
    "reduce_sum": rankings.total,
    "scan": _scan,
    "select_n": pieces.select,
}
