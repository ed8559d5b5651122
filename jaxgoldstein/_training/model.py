"""The user's parameters and functions, as one function of a list of arrays and a batch."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._input.flatten import Bounds, Layout, read_bounds, read_variables, working_dtype
from jaxgoldstein._input.statement import check_callable, read_constraints, read_objective
from jaxgoldstein._jax.leaves import Frozen, Skeleton, is_array, is_key, is_number, partition

Leaves = list[Array]  # the arrays that are trained


class Shapes(NamedTuple):
    """Of what the constraint functions return."""

    ineq: Layout
    eq: Layout

    def unflatten(self, entries: Array) -> tuple[Any, Any]:
        """A vector with an entry for each constraint, shaped like the outputs of both functions."""
        parts = (entries[: self.ineq.size], entries[self.ineq.size :])
        ineq, eq = (a.assemble(a.split(part)) for a, part in zip(self, parts, strict=True))
        return ineq, eq


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """A pytree whose leaves are all arrays, so that it can be an argument of `jit`."""

    arrays: list[Any]  # those inside the functions and their arguments
    bounds: Bounds | None
    skeleton: Skeleton
    layout: Layout = dataclasses.field(metadata={"static": True})
    has_aux: bool = dataclasses.field(metadata={"static": True})
    promotion: Any = dataclasses.field(metadata={"static": True})  # the user's dtype promotion

    def values(self, x: Leaves, batch: Any, key: Array | None) -> Array:
        """[loss, ineq, eq]."""
        return self.evaluate(x, batch, key)[0]

    def evaluate(self, x: Leaves, batch: Any, key: Array | None) -> tuple[Array, Any]:
        """The values, and the loss's second output."""
        loss, _, _, args = self.skeleton.fill(self.arrays)
        value, aux = read_objective(self._call(loss, x, batch, args, key), self.has_aux, "loss")
        leaves = [value, *jax.tree.leaves(self.constraints(x, batch, key))]
        return jnp.concatenate([jnp.ravel(jnp.asarray(a, working_dtype(x))) for a in leaves]), aux

    def constraints(self, x: Leaves, batch: Any, key: Array | None) -> list[Any]:
        _, ineq, eq, args = self.skeleton.fill(self.arrays)
        return [
            None
            if function is None
            else read_constraints(self._call(function, x, batch, args, key), name)
            for name, function in (("ineq", ineq), ("eq", eq))
        ]

    def shapes(self, x: Leaves, batch: Any, key: Array | None) -> Shapes:
        outputs = jax.eval_shape(self.constraints, x, batch, key)
        flattened = (jax.tree.flatten(output) for output in outputs)
        return Shapes(*(Layout(tree, tuple(a.shape for a in leaves)) for leaves, tree in flattened))

    def as_tree(self, x: Leaves) -> Any:
        """What the optimiser sees: the user's pytree, with None for what is not trained."""
        return self.layout.assemble(x, with_fixed=False)

    def box(self, x: Leaves) -> list[tuple[Array, Array]]:
        """For each leaf, its two bounds."""
        free = ([-np.inf] * len(x), [np.inf] * len(x))
        sides = zip(x, *(self.bounds or free), strict=True)
        return [(jnp.asarray(low, a.dtype), jnp.asarray(high, a.dtype)) for a, low, high in sides]

    def clip(self, x: Leaves) -> Leaves:
        if self.bounds is None:
            return x
        return [jnp.clip(a, *sides) for a, sides in zip(x, self.box(x), strict=True)]

    def _call(self, function: Any, x: Leaves, batch: Any, args: Any, key: Array | None) -> Any:
        keywords = {"key": key} if takes_key(function) else {}
        try:
            with jax.numpy_dtype_promotion(self.promotion):
                return function(self.layout.assemble(x), batch, *args, **keywords)
        except Exception as error:
            if keywords and key is None:
                error.add_note(
                    "This function takes `key`, and was given None, as it is when `fit` checks "
                    "all the data. It must then draw nothing: `deterministic=key is None`."
                )
            raise


def read_model(
    loss: Any, params: Any, args: Any, ineq: Any, eq: Any, bounds: Any, has_aux: bool
) -> tuple[Model, Leaves]:
    if not callable(loss):
        raise TypeError(f"The loss must be a function `loss(params, batch)`, not {loss!r}.")
    check_callable(ineq, "ineq")
    check_callable(eq, "eq")
    layout, x = _read_params(params)
    arrays, skeleton = partition((loss, ineq, eq, args if isinstance(args, tuple) else (args,)))
    promotion = jax.numpy_dtype_promotion.value
    return Model(arrays, read_bounds(bounds, layout), skeleton, layout, bool(has_aux), promotion), x


def takes_key(function: Callable[..., Any]) -> bool:
    try:
        return "key" in inspect.signature(function).parameters
    except ValueError:  # it has no signature
        return False


def count_rows(data: Any, name: str) -> int:
    """The length that all leaves share."""
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(data):
        place = name + jax.tree_util.keystr(path)
        if not is_array(leaf) or leaf.ndim == 0:
            found = "a scalar" if is_array(leaf) or is_number(leaf) else f"a {type(leaf).__name__}"
            raise TypeError(
                f"`{name}` must hold numeric arrays whose first axis is the rows, but `{place}` is "
                f"{found}. Convert lists and tables with `numpy.asarray`."
            )
        lengths[len(leaf)] = place
    if len(lengths) > 1:
        found = " and ".join(f"`{place}` has {length:,}" for length, place in lengths.items())
        raise ValueError(f"The arrays in `{name}` must have the same number of rows, but {found}.")
    if not any(lengths):
        raise ValueError(f"`{name}` has no rows.")
    return next(iter(lengths))


def _read_params(params: Any) -> tuple[Layout, Leaves]:
    """As for `minimize`, but an Equinox module's plain numbers, like a dropout rate, stay fixed."""

    def is_module(node: Any) -> bool:
        return any(kind.__module__.startswith("equinox.") for kind in type(node).__mro__)

    def mark(node: Any) -> Any:
        settings = is_module(node)
        return jax.tree.map(lambda a: _Setting(a) if settings and not _is_float(a) else a, node)

    if not jax.tree.leaves(params):
        raise ValueError("`params` is empty. Pass an array, or a pytree of arrays.")
    if any(map(is_key, jax.tree.leaves(params))):
        raise TypeError(
            "`params` holds a random key. Pass only what is trained; a function with a parameter "
            "named `key` is given a new key at each step."
        )
    layout, x = read_variables(jax.tree.map(mark, params, is_leaf=is_module))
    fixed = tuple(
        (place, leaf.value.frozen if isinstance(leaf.value, _Setting) else leaf)
        for place, leaf in layout.fixed
    )
    floats = [jnp.asarray(a, jnp.result_type(a if _is_float(a) else working_dtype(x))) for a in x]
    return dataclasses.replace(layout, fixed=fixed), floats


def _is_float(leaf: Any) -> bool:
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)


class _Setting:
    """Hides a leaf from `read_variables`, which leaves whatever is callable alone."""

    def __init__(self, value: Any) -> None:
        self.frozen = Frozen(value)

    def __call__(self) -> Any:
        return self.frozen.value
