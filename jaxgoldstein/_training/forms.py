"""Reads the shapes of the user's data."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgoldstein._jax.leaves import is_array, is_number


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Form:
    """The shapes of a set of rows."""

    treedef: Any
    columns: tuple[tuple[tuple[int, ...], Any], ...]  # for each leaf, a row's shape and dtype
    num_rows: int
    batch_size: int

    def describes(self, rows: Any) -> bool:
        """Whether these are arrays laid out like a batch. A list may stand for a tuple."""
        paths = ([path for path, _ in jax.tree.leaves_with_path(a)] for a in (rows, self.like(1)))
        return all(map(is_array, jax.tree.leaves(rows))) and operator.eq(*paths)

    def like(self, num_rows: int) -> Any:
        return self.treedef.unflatten(
            jax.ShapeDtypeStruct((num_rows, *shape), dtype) for shape, dtype in self.columns
        )


def form_of(rows: Any, num_rows: int, batch_size: int) -> Form:
    leaves, treedef = jax.tree.flatten(rows)
    columns = tuple((a.shape[1:], jax.dtypes.canonicalize_dtype(a.dtype, True)) for a in leaves)
    return Form(treedef, columns, num_rows, batch_size)


def as_arrays(rows: Any) -> Any:
    """With NumPy's arrays in place of another library's, such as PyTorch's tensors."""

    def converted(leaf: Any) -> Any:
        is_foreign = hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array)
        return np.asarray(leaf) if is_foreign else leaf

    return jax.tree.map(converted, rows)


def count_rows(data: Any, name: str) -> int:
    """The length that all leaves share."""
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(data):
        place = name + jax.tree_util.keystr(path)
        if not is_array(leaf) or leaf.ndim == 0:
            found = "a scalar" if is_array(leaf) or is_number(leaf) else f"a {type(leaf).__name__}"
            raise TypeError(
                f"`{name}` must hold numeric arrays whose first axis is the rows, but `{place}` is "
                f"{found}. Convert lists and tables with `numpy.asarray`. A loader takes no "
                "`batch_size`."
            )
        lengths[len(leaf)] = place
    if len(lengths) > 1:
        found = " and ".join(f"`{place}` has {length:,}" for length, place in lengths.items())
        raise ValueError(f"The arrays in `{name}` must have the same number of rows, but {found}.")
    if not any(lengths):
        raise ValueError(f"`{name}` has no rows.")
    return next(iter(lengths))


def first_not_finite(rows: Any) -> str | None:
    """The first leaf with a NaN or an infinity, and the row that holds it, in words."""
    for path, leaf in jax.tree.leaves_with_path(rows):
        if jax.dtypes.issubdtype(leaf.dtype, np.inexact):
            is_bad = ~jnp.isfinite(leaf).all(axis=tuple(range(1, leaf.ndim)))
            if is_bad.any():
                place = jax.tree_util.keystr(path)
                return f"row {int(is_bad.argmax())}" + (f" of `{place}`" if place else "")
    return None
