"""Finds extremes, and sums of the largest or smallest entries, eigenvalues or singular values.

A sorted array is only guarded. It is followed through slices until it is summed or only one
extreme entry is left.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgoldstein.oracles._kinks.sites import Ranking, Reader, Value, derived, smooth
from jaxgoldstein.oracles._kinks.slopes import Eigenvalues, Largest, SingularValues
from jaxgoldstein.oracles._tape import Step, is_real


def sort(reader: Reader, step: Step, outputs: list[Any]) -> list[Any]:
    """The `outputs` of `sort`, `top_k`, `eigh` or `svd`, with their ranks."""
    a = step.inputs[0]
    if len(step.inputs) > 1 or not is_real(a.value) or not a.value.size:
        return outputs
    shape, last = a.value.shape, a.value.ndim - 1
    if step.name in ("sort", "top_k"):
        axis = step.params.get("dimension", step.params.get("axis", last))
        ranks = np.arange(shape[axis])
        ranks = ranks if step.name == "sort" else ranks[::-1][: step.params["k"]]
        outputs[0] = _ranked(reader, outputs[0], Ranking(a, Largest, axis, ranks, shape[axis]))
        return outputs
    size = min(shape[-2:])
    if step.params.get("subset_by_index") not in (None, (0, size)):
        return outputs
    if step.name == "svd":
        ranking = Ranking(a, SingularValues, last - 1, np.arange(size)[::-1], size)
        outputs[0] = _ranked(reader, outputs[0], ranking)
    elif step.params["sort_eigenvalues"]:
        # The factorisation reads one triangle alone.
        lower = a.value if step.params["lower"] else a.value.mT
        whole = derived(jnp.tril(lower) + jnp.tril(lower, -1).mT, [a])
        ranking = Ranking(whole, Eigenvalues, last - 1, np.arange(size), size)
        outputs[1] = _ranked(reader, outputs[1], ranking)
    return outputs


def rearrange(reader: Reader, step: Step) -> list[Any]:
    """`neg`, `rev` or a slice."""
    a, (out,) = step.inputs[0], smooth(reader, step)
    ranking = a.ranking if isinstance(a, Value) else None
    if ranking is None:
        return [out]
    if step.name == "neg":
        return [_ranked(reader, out, ranking._replace(sign=-ranking.sign))]
    axis, kept = ranking.axis, out.value.shape[ranking.axis]
    if step.name == "rev" and tuple(step.params["dimensions"]) == (axis,):
        return [_ranked(reader, out, ranking._replace(ranks=ranking.ranks[::-1]))]
    is_whole = np.array_equal(np.delete(a.value.shape, axis), np.delete(out.value.shape, axis))
    if step.name == "rev" or not is_whole or any(s != 1 for s in step.params.get("strides") or ()):
        return [out]
    if step.name == "slice":
        start = step.params["start_indices"][axis]
    elif (start := reader.number(step.inputs[1 + axis])) is None:
        return [out]
    start = int(np.clip(start, 0, ranking.ranks.size - kept))
    return [_ranked(reader, out, ranking._replace(ranks=ranking.ranks[start : start + kept]))]


def total(reader: Reader, step: Step) -> list[Any]:
    (a,), axes = step.inputs, step.params["axes"]
    if a.ranking is not None and a.ranking.axis in axes:
        step = step._replace(inputs=[_sum_of(reader, a.ranking) or a])
    return smooth(reader, step)


def extreme(reader: Reader, step: Step) -> list[Any]:
    """`max` or `min` along axes."""
    (a,), axes, sign = step.inputs, step.params["axes"], 1 if step.name == "reduce_max" else -1
    if not is_real(a.value) or not a.value.size:
        return smooth(reader, step)
    if (ranking := a.ranking) is not None and ranking.axis in axes:
        rank = ranking.ranks.max() if sign * ranking.sign > 0 else ranking.ranks.min()
        a = _sum_of(reader, ranking._replace(ranks=np.array([rank]))) or a
    z = jnp.moveaxis(a.value, axes, range(len(axes)))
    z = z.reshape(math.prod(z.shape[: len(axes)]), *z.shape[len(axes) :])
    return [_best(reader, z, a, sign)]


def pool(reader: Reader, step: Step) -> list[Any]:
    """The extreme of each window."""
    (a,), params, out = step.inputs, step.params, step.eqn.outvars[0].aval
    sign = 1 if step.name == "reduce_window_max" else -1
    if not is_real(a.value) or not out.size:
        return smooth(reader, step)
    gaps = zip(params["padding"], params["base_dilation"], strict=True)
    z = lax.pad(a.value, np.array(-sign * np.inf, out.dtype), [(*p, d - 1) for p, d in gaps])[None]
    windows = (params[f"window_{name}"] for name in ("dimensions", "dilation", "strides"))
    for axis, (size, width, gap, stride) in enumerate(zip(out.shape, *windows, strict=True), 1):
        starts, span = range(0, width * gap, gap), (size - 1) * stride + 1
        z = jnp.concatenate([lax.slice_in_dim(z, i, i + span, stride, axis) for i in starts])
    return [_best(reader, z, a, sign)]


def _best(reader: Reader, z: Array, source: Value, sign: int) -> Value:
    """The maximum along the first axis, or with the sign −1 the minimum."""
    if len(z) == 1:
        return derived(z[0], [source])
    kink = reader.mark(Largest(1), sign * z, [source])
    return derived(sign * kink.value, [kink])


def _ranked(reader: Reader, out: Value, ranking: Ranking) -> Value:
    out.ranking = ranking
    return (_sum_of(reader, ranking) or out) if ranking.ranks.size == 1 else out


def _sum_of(reader: Reader, ranking: Ranking) -> Value | None:
    """The sum along the axis, which is kept; None unless it is convex or concave."""
    source, family, axis, ranks, size, sign = ranking
    if ranks.size and ranks.max() == size - 1:
        side = 1
    elif ranks.size and ranks.min() == 0 and family is not SingularValues:
        side = -1
    else:
        return None
    z = jnp.moveaxis(source.value, axis, 0) if family is Largest else source.value
    kink = reader.mark(family(ranks.size), side * z, [source])
    return derived(jnp.expand_dims(sign * side * kink.value, axis), [kink])
