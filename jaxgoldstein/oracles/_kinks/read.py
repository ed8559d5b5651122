"""Reads a problem's functions, and writes them again with a site for each array of kinks."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._jax.jaxprs import all_equations, bodies, name_in_jax, scan_parts
from jaxgoldstein.oracles import _markers
from jaxgoldstein.oracles._kinks import pieces, rankings, roots
from jaxgoldstein.oracles._kinks.program import Program
from jaxgoldstein.oracles._kinks.sites import Reader, Site, Value, derived, opaque, smooth
from jaxgoldstein.oracles._rules.calls import FIXED_AT_KINK
from jaxgoldstein.oracles._rules.loops import loop_activity
from jaxgoldstein.oracles._rules.table import KINKS, SMOOTH
from jaxgoldstein.oracles._tape import Jumps, Step, is_real, value_of

# Enough arithmetic to know a literal after its conversions, and an index after its wrapping.
_FOLDED: dict[str, Any] = {
    **dict.fromkeys(["broadcast_in_dim", "convert_element_type", "pvary"], lambda a: a),
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "gt", "lt")},
    "select_n": lambda index, *cases: cases[int(index)],
}


def read_kinks(problem: FlatProblem, x: Array) -> Program | None:
    """The program, or None if the functions may have a kink of a kind that takes no multiplier."""
    traced = jax.make_jaxpr(problem.function)(problem.parameters, x)
    if traced.effects:
        return None
    sites: list[Site] = []
    whole = derived(None, [])

    def marked(parameters: list[Array], x: Array) -> Array:
        reader = Reader(_rule_for, 0, Jumps(follow=False), sites=sites)
        (out,) = reader.run(traced, [*parameters, Value(x, ())])
        if isinstance(out, Value):
            whole.sites, whole.is_opaque = out.sites, out.is_opaque
        return value_of(out)

    jaxpr = jax.make_jaxpr(marked)(problem.parameters, x)
    return None if whole.is_opaque else Program(jaxpr, [s for s in sites if s in whole.sites])


def _rule_for(step: Step) -> Any:
    if not any(isinstance(a, Value) for a in step.inputs):
        return _constant
    if step.name in KINKS:
        return KINKS[step.name].read or opaque
    return _RULES.get(step.name, smooth if step.name in SMOOTH else opaque)


def _constant(reader: Reader, step: Step) -> list[Any]:
    outputs, numbers = step.bind(*step.values), [reader.number(a) for a in step.inputs]
    if step.name in _FOLDED and None not in numbers:
        with np.errstate(all="ignore"):
            number = np.asarray(_FOLDED[step.name](*numbers)).astype(outputs[0].dtype).item()
        reader.numbers[id(outputs[0])] = (outputs[0], number)
    return outputs


def _frozen(reader: Reader, step: Step) -> list[Any]:
    """What has no derivative is taken on trust, as `logsumexp`'s shift by the maximum is."""
    return step.bind(*map(lax.stop_gradient, step.values))


def _convert(reader: Reader, step: Step) -> list[Any]:
    (a,), dtype = step.inputs, step.params["new_dtype"]
    if dtype == a.value.dtype:
        return [a]
    rounds = is_real(a.value) and not jnp.issubdtype(dtype, jnp.inexact)
    return (opaque if rounds else smooth)(reader, step)


def _multiply(reader: Reader, step: Step) -> list[Any]:
    a, b = step.inputs
    return smooth(
        reader, step._replace(inputs=[pieces.without_kink(reader, a)] * 2) if a is b else step
    )


def _product(reader: Reader, step: Step) -> list[Any]:
    """Kinks that feed a product with other variables are a network's: half of them are concave."""
    a, b = step.inputs
    is_layer = a is not b and all(isinstance(c, Value) for c in (a, b))
    has_kinks = any(site.slopes for site in derived(None, step.inputs).sites)
    return (opaque if is_layer and has_kinks else smooth)(reader, step)


def _call(reader: Reader, step: Step) -> list[Any]:
    (body,) = bodies(step.eqn)
    name, is_plain = name_in_jax(body), len(step.used) == 1
    if step.params.get("name") in (_markers.PLAIN, _markers.DIRECTION):
        return opaque(reader, step)
    if name == "hypot" and is_plain and len(step.inputs) == 2:
        return roots.hypot(reader, step)
    if name == "hard_tanh" and is_plain and len(step.inputs) == 1:
        return [
            pieces.better(reader, pieces.better(reader, step.inputs[0], -1, sign=1), 1, sign=-1)
        ]
    return reader.run(body, step.inputs, step.used)


def _custom_jvp(reader: Reader, step: Step) -> list[Any]:
    """JAX's own functions are smooth, but for a few. Anyone else's rule may hide a kink."""
    name = name_in_jax(step.params["call_jaxpr"])
    if name in FIXED_AT_KINK:
        return reader.run(step.params["call_jaxpr"], step.inputs, step.used)
    return (opaque if name is None else smooth)(reader, step)


def _linear_solve(reader: Reader, step: Step) -> list[Any]:
    equations = all_equations(step.params["jaxprs"].matvec)
    is_smooth = all(e.primitive.name in SMOOTH or e.primitive.name == "jit" for e in equations)
    return (smooth if is_smooth else opaque)(reader, step)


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
        inner = dataclasses.replace(reader, numbers=dict(reader.numbers))
        outputs = inner.run(body, [*fixed, *inputs])
        results[:] = [derived(None, [a]) if isinstance(a, Value) else None for a in outputs]
        arrays = [jnp.asarray(value_of(a)) for a in outputs]
        return arrays[: len(carry)], arrays[len(carry) :]

    final, stacked = lax.scan(
        advance,
        [value_of(a) for a in carry],
        [value_of(a) for a in slices],
        **{name: step.params[name] for name in ("length", "reverse", "unroll")},
    )
    # A carry that was taken for a constant, and then came to depend on x, could hide a kink.
    missed = any(new and not was for new, was in zip(results[: len(carry)], active, strict=False))
    outputs = [derived(array, [*step.inputs, *results]) for array in (*final, *stacked)]
    for out in outputs:
        out.is_opaque |= missed
    return outputs


_RULES = {
    **dict.fromkeys(["jit", "closed_call", "remat2", "checkpoint"], _call),
    **dict.fromkeys(["neg", "rev", "slice", "dynamic_slice"], rankings.rearrange),
    **dict.fromkeys(["integer_pow", "square"], roots.power),
    **dict.fromkeys(["dot_general", "conv_general_dilated"], _product),
    **dict.fromkeys(["stop_gradient", "is_finite"], _frozen),
    "convert_element_type": _convert,
    "custom_jvp_call": _custom_jvp,
    "custom_linear_solve": _linear_solve,
    "mul": _multiply,
    "reduce_sum": rankings.total,
    "scan": _scan,
    "select_n": pieces.select,
}
