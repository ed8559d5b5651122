"""The user's parameters and functions, as one function of a list of arrays and a batch."""

import dataclasses
import inspect
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._input.flatten import Bounds, Layout, read_bounds, read_variables, working_dtype
from jaxgoldstein._input.statement import check_callable, read_constraints, read_objective
from jaxgoldstein._jax.jaxprs import live_equations, variables
from jaxgoldstein._jax.leaves import Frozen, Skeleton, is_array, is_key, partition
from jaxgoldstein._training import modules
from jaxgoldstein._training.modules import Buffers, Packing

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


class Outputs(NamedTuple):
    values: Array  # [loss, ineq, eq]
    loss: Any
    constraints: list[Any]  # as `ineq` and `eq` return them
    aux: Any
    buffers: Buffers


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """A pytree whose leaves are all arrays, so that it can be an argument of `jit`."""

    arrays: list[Any]  # those inside the functions and their arguments
    bounds: Bounds | None
    skeleton: Skeleton
    buffers: Buffers
    layout: Layout = dataclasses.field(metadata={"static": True})
    packing: Packing | None = dataclasses.field(metadata={"static": True})
    has_aux: bool = dataclasses.field(metadata={"static": True})
    promotion: Any = dataclasses.field(metadata={"static": True})  # the user's dtype promotion
    is_training: bool = dataclasses.field(default=True, metadata={"static": True})

    def holding(self, buffers: Buffers, *, is_training: bool) -> "Model":
        return dataclasses.replace(self, buffers=buffers, is_training=is_training)

    def values(self, x: Leaves, batch: Any, key: Array | None) -> Array:
        return self.evaluate(x, batch, key).values

    def aux(self, x: Leaves, batch: Any, key: Array | None) -> Any:
        return self.evaluate(x, batch, key).aux

    def evaluate(self, x: Leaves, batch: Any, key: Array | None) -> Outputs:
        loss, ineq, eq, args = self.skeleton.fill(self.arrays)
        used = []

        def call(function: Any) -> Any:
            # Each function gets a model of its own, so that one step moves the statistics once.
            params, nodes = self.assemble(x)
            used.append(nodes)
            params = params if self.is_training else modules.in_inference_mode(params)
            return self._call(function, params, batch, args, key)

        value, aux = read_objective(call(loss), self.has_aux, "loss")
        named = (("ineq", ineq), ("eq", eq))
        constraints = [f if f is None else read_constraints(call(f), name) for name, f in named]
        leaves = [jnp.asarray(a, working_dtype(x)) for a in jax.tree.leaves([value, constraints])]
        buffers = self.buffers
        if self.is_training and self.packing is not None:
            modules.check_state_is_returned(self.assemble(x)[0], aux)
            buffers = self.packing.renewed(buffers, used, aux)
        values = jnp.concatenate([a.ravel() for a in leaves])
        return Outputs(values, value, constraints, aux, buffers)

    def loss_reads_more(self, x: Leaves, batch: Any, key: Array | None) -> bool:
        """Whether it reads an array of the batch, such as the labels, that no constraint reads."""
        jaxpr = jax.make_jaxpr(lambda batch: self.evaluate(x, batch, key)[1:3])(batch).jaxpr

        def read_by(is_wanted: list[bool]) -> set[Any]:
            equations = (equation for equation, _ in live_equations(jaxpr, is_wanted))
            return {a for e in equations for a in variables(e.invars)} & set(jaxpr.invars)

        is_loss = [place == 0 for place in range(len(jaxpr.outvars))]
        return not read_by(is_loss) <= read_by([not a for a in is_loss])

    def shapes(self, x: Leaves, batch: Any, key: Array | None) -> Shapes:
        outputs = jax.eval_shape(lambda *given: self.evaluate(*given).constraints, x, batch, key)
        flattened = (jax.tree.flatten(output) for output in outputs)
        return Shapes(*(Layout(tree, tuple(a.shape for a in leaves)) for leaves, tree in flattened))

    def assemble(self, x: Leaves) -> tuple[Any, list[Any]]:
        """The user's `params`, and the node in them of each buffer."""
        trained = self.layout.assemble(x)
        return (trained, []) if self.packing is None else self.packing.join(trained, self.buffers)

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

    def _call(self, function: Any, params: Any, batch: Any, args: Any, key: Array | None) -> Any:
        keywords = {"key": key} if takes(function, "key") else {}
        try:
            with jax.numpy_dtype_promotion(self.promotion):
                return function(params, batch, *args, **keywords)
        except Exception as error:
            if keywords and key is None:
                error.add_note(
                    "This function takes `key`, and was given None, as it is when `fit` checks "
                    "all the data. It must then draw nothing: `deterministic=key is None`."
                )
            raise


def read_model(
    loss: Any,
    params: Any,
    args: Any,
    ineq: Any,
    eq: Any,
    bounds: Any,
    has_aux: bool,
    collections: Collection[str] | None = None,
) -> tuple[Model, Leaves]:
    """`collections` are Linen's that are not trained. With None, nothing is taken for a buffer."""
    if not callable(loss):
        raise TypeError(f"The loss must be a function `loss(params, batch)`, not {loss!r}.")
    check_callable(ineq, "ineq")
    check_callable(eq, "eq")
    buffers: Buffers = []
    packing = None
    if collections is not None:
        params, buffers, packing = modules.split(params, collections)
    layout, x = _read_params(params)
    arrays, skeleton = partition((loss, ineq, eq, args if isinstance(args, tuple) else (args,)))
    sides, promotion = read_bounds(bounds, layout), jax.numpy_dtype_promotion.value
    return Model(arrays, sides, skeleton, buffers, layout, packing, bool(has_aux), promotion), x


def inner(a: Leaves, b: Leaves) -> Array:
    return jnp.sum(jnp.stack([jnp.sum(u * v) for u, v in zip(a, b, strict=True)]))


def takes(function: Callable[..., Any], name: str) -> bool:
    try:
        return name in inspect.signature(function).parameters
    except ValueError:  # it has no signature
        return False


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
