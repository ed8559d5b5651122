"""Between the loop's flat vectors and plain arrays, and the pytrees that an optimiser sees."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._jax.leaves import is_key
from jaxgoldstein.accelerators._optax.step import optimizer_step


def shaping(optimizer: Any, problem: FlatProblem, x: Array) -> Callable[[Array], Any]:
    """Gives a vector the shape of `x0`, unless the optimiser can only take it flat.

    That is so if it holds a vector of its own, such as a learning rate for each variable.
    """

    def as_tree(vector: Array) -> Any:
        return problem.layout.assemble(problem.layout.split(vector), with_fixed=False)

    def accepts(params: Any) -> bool:
        def step(params: Any) -> Any:
            state, value_fn = optimizer.init(params), lambda z: jnp.sum(flat(z))
            return optimizer_step(optimizer, state, params, value_fn(params), params, value_fn)[0]

        try:
            return jax.eval_shape(lambda z: flat(step(z)), params).shape == x.shape
        except (TypeError, ValueError, LookupError, AttributeError):
            return False

    is_flat = problem.layout is None or (not accepts(jax.eval_shape(as_tree, x)) and accepts(x))
    return (lambda vector: vector) if is_flat else as_tree


def flat(tree: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def store(optimizer_state: Any) -> list[Array]:
    """Plain arrays of fixed types, which a loop can carry and a file can hold."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(optimizer_state)]
    leaves = [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in leaves]
    return [lax.convert_element_type(leaf, leaf.dtype) for leaf in leaves]


def load(leaves: list[Array], like: Any) -> Any:
    shapes, treedef = jax.tree.flatten(like)
    return jax.tree.unflatten(
        treedef,
        (
            jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(jnp.zeros((), shape.dtype)))
            if is_key(shape)
            else leaf
            for leaf, shape in zip(leaves, shapes, strict=True)
        ),
    )
