"""The dependence of a primitive's outputs, for the primitives that run no other jaxpr."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxgoldstein._jax import primitives
from jaxgoldstein.oracles._pattern.facts import Facts, Lazy, masked, moved
from jaxgoldstein.oracles._pattern.moves import addresses, windows
from jaxgoldstein.oracles._pattern.rows import MOST_ENTRIES, Rows, merge, numbered, reduce, union


class Site(NamedTuple):
    """One output of an equation, some of whose inputs depend on the variables."""

    eqn: Any
    inputs: list[Facts]
    shape: tuple[int, ...]
    note: Callable[[str], None]  # records why a pattern is wider than it might be

    @property
    def params(self) -> dict[str, Any]:
        return self.eqn.params


class TooLargeError(Exception):
    """Following an operation entry by entry would take too much memory."""


def check_size(size: int) -> None:
    if size > MOST_ENTRIES:
        raise TooLargeError


def _elementwise(site: Site) -> Rows | None:
    return union([a.rows for a in site.inputs], site.shape)


def _multiply(site: Site) -> Rows | None:
    a, b = site.inputs
    return union([masked(a.rows, b.support), masked(b.rows, a.support)], site.shape)


def _divide(site: Site) -> Rows | None:
    a, b = site.inputs
    return union([a.rows, masked(b.rows, a.support)], site.shape)


def _select(site: Site) -> Rows | None:
    which, *cases = site.inputs
    chosen = [
        which.value and Lazy(functools.partial(np.equal, i), which.value) for i in range(len(cases))
    ]
    return union([masked(a.rows, c) for a, c in zip(cases, chosen, strict=True)], site.shape)


def _along(site: Site, axes: Sequence[int]) -> Rows | None:
    """Every output entry depends on all of the inputs along some axes, whose lengths may change."""
    return union([a.rows and reduce(a.rows, axes) for a in site.inputs], site.shape)


def _reduction(site: Site) -> Rows | None:
    rows = site.inputs[0].rows
    total = rows and reduce(rows, site.params["axes"])
    return total and total.at(total.ids.reshape(site.shape))


def _cumulative(site: Site) -> Rows | None:
    (a,), axis = site.inputs, site.params["axis"]
    length = site.shape[axis]
    if a.rows is None or length > a.rows.longest or a.rows.ids.size * length > MOST_ENTRIES:
        return _along(site, [axis])
    later, earlier = (np.triu_indices if site.params["reverse"] else np.tril_indices)(length)
    targets = numbered(site.shape).take(later, axis)
    return merge(a.rows.at(a.rows.ids.take(earlier, axis)), targets, site.shape)


def _matrix_function(site: Site) -> Rows | None:
    batch = site.inputs[0].shape[:-2]
    blocks = [reduce(a.rows, range(len(batch), len(a.shape))) for a in site.inputs if a.rows]
    shape = batch + (1,) * (len(site.shape) - len(batch))
    return union([block.at(block.ids.reshape(shape)) for block in blocks], site.shape)


def _triangular_solve(site: Site) -> Rows | None:
    (a, b), rank = site.inputs, len(site.shape)
    matrix = a.rows and reduce(a.rows, [rank - 2, rank - 1])
    side = b.rows and reduce(b.rows, [rank - 2 if site.params["left_side"] else rank - 1])
    return union([matrix, side], site.shape)


def _contract(a: Facts, b: Facts) -> Rows | None:
    """What the sum over k of a[g, i, k]·b[g, j, k] takes from `a`, with the axes (g, i, j)."""
    if a.rows is None:
        return None
    support, shape = b.mask().get(), (*a.shape[:2], b.shape[1])
    if support.all() or np.count_nonzero(support) * shape[1] > MOST_ENTRIES:
        return reduce(a.rows.at(a.rows.ids * support.any(1, keepdims=True)), [2])
    g, j, k = np.nonzero(support)
    return merge(a.rows.at(a.rows.ids[g, :, k]), numbered(shape)[g, :, j], shape)


def _product(a: Facts, b: Facts) -> Rows | None:
    right = _contract(b, a)
    parts = [_contract(a, b), right and right.at(right.ids.swapaxes(1, 2))]
    return union(parts, (*a.shape[:2], b.shape[1]))


def _dot(site: Site) -> Rows | None:
    def grouped(a: Facts, summed: Sequence[int], batch: Sequence[int]) -> Facts:
        free = [axis for axis in range(len(a.shape)) if axis not in (*summed, *batch)]
        shape = [math.prod(a.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        order = [*batch, *free, *summed]
        return moved(lambda b: b.transpose(order).reshape(shape), a)

    rows = _product(*map(grouped, site.inputs, *site.params["dimension_numbers"]))
    return rows and rows.at(rows.ids.reshape(site.shape))


def _convolution(site: Site) -> Rows | None:
    """A product of the image's patches with the kernel."""
    p, (image, kernel) = site.params, site.inputs
    image_axes, kernel_axes, out_axes = p["dimension_numbers"]
    features, depth, *sizes = (kernel.shape[axis] for axis in kernel_axes)
    batch, _, *places = (site.shape[axis] for axis in out_axes)
    groups, span = p["feature_group_count"] * p["batch_group_count"], depth * math.prod(sizes)
    check_size(groups * batch * math.prod(places) * span)

    def patches(a: np.ndarray) -> np.ndarray:
        a = a.transpose(image_axes)
        parts = np.split(a, groups, axis=int(p["batch_group_count"] == 1))
        strides, base, dilation = (
            (1, 1, 1, *p[key]) for key in ("window_strides", "lhs_dilation", "rhs_dilation")
        )
        padding = [(0, 0)] * 3 + list(p["padding"])
        view = windows(np.stack(parts), (1, 1, depth, *sizes), strides, padding, base, dilation)
        return view.reshape(groups, -1, span)

    filters = moved(lambda a: a.transpose(kernel_axes).reshape(groups, -1, span), kernel)
    rows = _product(moved(patches, image), filters)
    if rows is None:
        return None
    ids = rows.ids.transpose(0, 2, 1).reshape(features, batch, *places).swapaxes(0, 1)
    return rows.at(ids.transpose(np.argsort(out_axes)))


def _pooling_windows(site: Site, ids: np.ndarray) -> np.ndarray:
    keys = "window_dimensions window_strides padding base_dilation window_dilation"
    view = windows(ids, *(site.params.get(key) for key in keys.split()))  # type: ignore[arg-type]
    check_size(view.size)
    return view.reshape(*view.shape[: ids.ndim], math.prod(view.shape[ids.ndim :]))


def _pool(site: Site) -> Rows | None:
    rows, targets = site.inputs[0].rows, numbered(site.shape)[..., None]
    return rows and merge(rows.at(_pooling_windows(site, rows.ids)), targets, site.shape)


def _unpool(site: Site) -> Rows | None:
    rows, targets = site.inputs[0].rows, _pooling_windows(site, numbered(site.shape))
    return rows and merge(rows.at(rows.ids[..., None]), targets, site.shape)


def _places(site: Site, block: tuple[int, ...]) -> tuple[np.ndarray, list[int]]:
    """Where in the operand a block lies, and the axes along which that is unknown."""
    name, operand = site.eqn.primitive.name, site.inputs[0].shape
    if name.startswith("dynamic"):
        starts, axes = site.inputs[len(site.inputs) - len(operand) :], range(len(operand))
        indices = np.array([a.value.get() if a.value else 0 for a in starts], int)
        numbers: Any = axes, (), axes, (), ()
        unknown = [i for i in axes if starts[i].value is None and block[i] < operand[i]]
    else:
        numbers, index = site.params["dimension_numbers"], site.inputs[1]
        indices = index.value.get() if index.value else np.zeros(index.shape, int)
        unknown = [] if index.value else list(numbers[2])
    if unknown:
        site.note("has indices that are not known when it is traced")
    drop = site.params.get("mode") == lax.GatherScatterMode.FILL_OR_DROP
    return addresses(operand, indices, block, numbers, drop), unknown


def _gather(site: Site) -> Rows | None:
    places, unknown = _places(site, site.shape)
    operand = site.inputs[0]
    rows = union([operand.rows and reduce(operand.rows, unknown)], operand.shape)
    return rows and rows.at(np.append(np.int32(0), rows.ids)[places])


def _scatter(site: Site) -> Rows | None:
    name, kept = site.eqn.primitive.name, site.inputs[0].rows
    updates = site.inputs[1 if name == "dynamic_update_slice" else 2]
    places, unknown = _places(site, updates.shape)
    if name in ("scatter", "dynamic_update_slice") and kept and not unknown:
        is_kept = np.ones(kept.ids.size + 1, bool)
        is_kept[places] = site.params.get("update_jaxpr") is not None
        kept = kept.at(kept.ids * is_kept[1:].reshape(site.shape))
    written = updates.rows and reduce(merge(updates.rows, places, site.shape), unknown)
    return union([kept, written], site.shape)


def _last_axes(site: Site, count: int) -> Rows | None:
    return _along(site, range(len(site.shape) - count, len(site.shape)))


def _each(names: str, rule: Any) -> dict[str, Callable[[Site], Rows | None]]:
    return dict.fromkeys(names.split(), rule)


_ELEMENTWISE = primitives.FUNCTIONS | primitives.RARE_FUNCTIONS | primitives.PIECEWISE_LINEAR
_ELEMENTWISE |= primitives.ARITHMETIC | primitives.CASTS | primitives.COMPLEX_PARTS
_ELEMENTWISE |= {"igamma_grad_a", "nextafter", "reduce_precision", "rem"}

RULES = {
    **dict.fromkeys(_ELEMENTWISE, _elementwise),
    **dict.fromkeys(primitives.FLAT, lambda site: None),
    # The sign of a complex number has a derivative.
    "sign": lambda s: _elementwise(s) if s.eqn.outvars[0].aval.dtype.kind == "c" else None,
    "mul": _multiply,
    "div": _divide,
    "select_n": _select,
    **dict.fromkeys(primitives.SMOOTH_REDUCTIONS | primitives.EXTREMES, _reduction),
    **dict.fromkeys(primitives.RUNNING, _cumulative),
    "sort": lambda site: _along(site, [site.params["dimension"]]),
    "top_k": lambda site: _along(site, [site.params.get("axis", -1) % len(site.shape)]),
    "fft": lambda site: _last_axes(site, len(site.params["fft_lengths"])),
    **_each("cholesky eig eigh hessenberg householder_product lu qr schur svd", _matrix_function),
    "triangular_solve": _triangular_solve,
    "dot_general": _dot,
    "conv_general_dilated": _convolution,
    **dict.fromkeys(primitives.POOLS | {"select_and_gather_add"}, _pool),
    "select_and_scatter_add": _unpool,
    **dict.fromkeys(primitives.PICKS, _gather),
    **_each("dynamic_update_slice scatter scatter-add scatter-sub scatter-mul", _scatter),
    **_each("scatter-max scatter-min", _scatter),
}
