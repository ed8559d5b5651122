"""Zeros of arrays whose values are otherwise unknown, such as a masked multiplier."""

from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from jaxgoldstein.oracles._pattern.facts import Facts, Lazy, shape_of
from jaxgoldstein.oracles._pattern.rows import identity
from jaxgoldstein.oracles._pattern.rules import RULES, Site, TooLargeError

_FILLING = GatherScatterMode.FILL_OR_DROP
_PRODUCTS = ("dot_general", "conv_general_dilated")
# The inputs whose entries each one adds up.
_SUMS = {"reduce_sum": [0], "cumsum": [0], "gather": [0], "scatter-add": [0, 2]}


def support_of(eqn: Any, inputs: list[Facts]) -> Lazy | None:
    """Where the output of an arithmetical operation may not be zero."""
    name, shape = eqn.primitive.name, shape_of(eqn.outvars[0])
    if 0 in shape:
        return None
    masks = [a.mask() for a in inputs]
    if name == "mul":
        return Lazy(np.logical_and, *masks) if any(a.support for a in inputs) else None
    if name in ("neg", "convert_element_type", "div"):
        return inputs[0].support and Lazy(lambda a: np.broadcast_to(a, shape), masks[0])
    if name in ("add", "add_any", "sub") and all(a.support for a in inputs):
        return Lazy(np.logical_or, *masks)
    if name == "select_n" and inputs[0].value:
        return Lazy(choose, inputs[0].value, *masks[1:])
    if name in _PRODUCTS and any(a.support for a in inputs):
        return _by_rule(eqn, inputs, [0])
    if name == "gather" and eqn.params["mode"] == _FILLING and eqn.params["fill_value"] != 0:
        return None
    if name in _SUMS and all(inputs[i].support for i in _SUMS[name]):
        return _by_rule(eqn, inputs, _SUMS[name])
    return None


def _by_rule(eqn: Any, inputs: list[Facts], summed: list[int]) -> Lazy:
    """The entries that the supports of some inputs reach, as if they depended on a variable."""
    blanks, shape = [a._replace(rows=None) for a in inputs], shape_of(eqn.outvars[0])

    def reached(*masks: np.ndarray) -> np.ndarray:
        marked, variable = list(blanks), identity(1, 1)
        for i, mask in zip(summed, masks, strict=True):
            marked[i] = Facts(blanks[i].shape, variable.at(mask.astype(np.int32)))
        try:
            rows = RULES[eqn.primitive.name](Site(eqn, marked, shape, lambda reason: None))
        except TooLargeError:
            rows = None
        return np.diff(rows.table.indptr)[rows.ids] > 0 if rows else np.ones(shape, bool)

    return Lazy(reached, *(inputs[i].mask() for i in summed))


def choose(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.select([which == i for i in range(1, len(cases))], list(cases[1:]), cases[0])
