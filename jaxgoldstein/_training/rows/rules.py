"""Which operations treat each row on its own, and which combine all rows in any order.

An operation that is not known to do either is run on whole arrays, which is always right.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgoldstein._jax import primitives
from jaxgoldstein._jax.jaxprs import bodies, open_jaxpr
from jaxgoldstein._jax.repeats import are_wired_alike, literals
from jaxgoldstein._training.rows.program import TANGLED, Rows, rows_of

_ELEMENTWISE = primitives.FUNCTIONS | primitives.ARITHMETIC | primitives.PIECEWISE_LINEAR
_ELEMENTWISE |= primitives.CASTS | primitives.COMPARISONS | primitives.LOGIC | primitives.FLAT
_ELEMENTWISE |= primitives.names("copy is_finite name reduce_precision rem select_n top_k xor")
# These keep an axis of rows only by treating each row alike.
_BY_SHAPE = primitives.REDUCTIONS | primitives.names(
    "broadcast_in_dim dot_general squeeze stack transpose unstack"
)
_CALLS = primitives.CALLS | primitives.CUSTOM_CALLS | {"scan"}

_Rule = Callable[[dict[str, Any], list[Any], list[Rows | None], Rows], bool]


def _off_axis(name: str) -> _Rule:
    return lambda params, _, __, out: out.axis not in np.ravel(params[name])


def _reshape(params: dict[str, Any], shapes: list[Any], rows: list[Any], out: Rows) -> bool:
    """A row's entries stay together if as many blocks come before the rows as did."""
    before = math.prod(shapes[0][: rows[0].axis]) if rows[0] else 0
    return params["dimensions"] is None and before == math.prod(params["new_sizes"][: out.axis])


def _slice(params: dict[str, Any], shapes: list[Any], rows: list[Any], out: Rows) -> bool:
    return rows[0] == out  # as long as its operand, so whole


def _pad(params: dict[str, Any], shapes: list[Any], rows: list[Any], out: Rows) -> bool:
    return not any(params["padding_config"][out.axis])


def _window(params: dict[str, Any], shapes: list[Any], rows: list[Any], out: Rows) -> bool:
    names = ("window_dimensions", "window_strides", "base_dilation")
    return all(params[name][out.axis] == 1 for name in names) and not any(
        params["padding"][out.axis]
    )


def _convolution(params: dict[str, Any], shapes: list[Any], rows: list[Any], out: Rows) -> bool:
    axes = params["dimension_numbers"]
    batched = rows[0] == out._replace(axis=axes.lhs_spec[0]) and out.axis == axes.out_spec[0]
    return batched and rows[1] is None and params["batch_group_count"] == 1


def _gather(params: dict[str, Any], shapes: list[Any], rows: list[Any], out: Rows) -> bool:
    (table, indices), axes = rows, params["dimension_numbers"]
    if table is None:
        return indices is not None and out.axis not in axes.offset_dims
    if indices is None:
        is_whole = params["slice_sizes"][table.axis] == shapes[0][table.axis]
        return is_whole and table.axis not in axes.start_index_map
    paired = zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True)
    return (table.axis, indices.axis) in paired


_RULES: dict[str, _Rule] = {
    **dict.fromkeys(primitives.RUNNING, _off_axis("axis")),
    **dict.fromkeys(["concatenate", "iota", "sort"], _off_axis("dimension")),
    **dict.fromkeys(primitives.POOLS, _window),
    **dict.fromkeys(["dynamic_slice", "slice"], _slice),
    "conv_general_dilated": _convolution,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _off_axis("dimensions"),
    "split": _off_axis("axis"),
}


def is_rowwise(equation: Any, twin: Any, sizes: tuple[int, int]) -> bool:
    """Whether some rows of the outputs follow from the same rows of the inputs, through `twin`."""
    inputs, outputs = _rows(equation, twin, sizes)
    name = equation.primitive.name
    if TANGLED in inputs + outputs or None in outputs or not outputs or equation.effects:
        return False
    if name in _CALLS:
        same_length = equation.params.get("length") == twin.params.get("length")
        pairs = zip(bodies(equation), bodies(twin), strict=True)
        return same_length and all(_is_rowwise_body(*pair, sizes) for pair in pairs)
    if name in _RULES:
        shapes = [atom.aval.shape for atom in equation.invars]
        return all(_RULES[name](equation.params, shapes, inputs, out) for out in outputs if out)
    if name == "dot_general" and _contracts_rows(equation, inputs):
        return False
    return name in _BY_SHAPE or (name in _ELEMENTWISE and equation.params == twin.params)


def fold_of(equation: Any, twin: Any, sizes: tuple[int, int]) -> tuple[Any, float] | None:
    """For a reduction over the rows: how to combine two chunks' results, and a neutral entry."""
    inputs, outputs = _rows(equation, twin, sizes)
    name = equation.primitive.name
    if name == "scatter-add" and inputs[0] is None and not equation.params["unique_indices"]:
        # A sum by group. With more groups than a chunk has terms, it is cheaper whole.
        inputs = inputs[1:] if twin.invars[0].aval.size <= twin.invars[2].aval.size else inputs
    if TANGLED in inputs or None in inputs or outputs != [None]:
        return None
    if name in ("reduce_sum", "dot_general", "scatter-add"):
        return jnp.add, 0
    if equation.outvars[0].aval.dtype == bool:
        return {"reduce_or": (jnp.maximum, False), "reduce_and": (jnp.minimum, True)}.get(name)
    if not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return None
    return {"reduce_max": (jnp.maximum, -np.inf), "reduce_min": (jnp.minimum, np.inf)}.get(name)


def _rows(equation: Any, twin: Any, sizes: tuple[int, int]) -> tuple[list[Any], list[Any]]:
    def of(atoms: Any, others: Any) -> list[Rows | None]:
        return [rows_of(*pair, sizes) for pair in zip(atoms, others, strict=True)]

    return of(equation.invars, twin.invars), of(equation.outvars, twin.outvars)


def _contracts_rows(equation: Any, inputs: list[Rows | None]) -> bool:
    contracted = equation.params["dimension_numbers"][0]
    return any(rows and rows.axis in axes for rows, axes in zip(inputs, contracted, strict=True))


def _is_rowwise_body(closed: Any, closed_twin: Any, sizes: tuple[int, int]) -> bool:
    """The twin is run as it stands, so nothing in it but shapes may depend on the rows' number."""
    (body, constants), (twin, _) = open_jaxpr(closed), open_jaxpr(closed_twin)
    if constants or not are_wired_alike(body, twin) or literals(body) != literals(twin):
        return False
    for equation, other in zip(body.eqns, twin.eqns, strict=True):
        inputs, outputs = _rows(equation, other, sizes)
        if any(inputs + outputs):
            alike = is_rowwise(equation, other, sizes)
        else:
            alike = str(equation.params) == str(other.params)
        if not alike:
            return False
    return True
