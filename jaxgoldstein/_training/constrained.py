"""The step of `fit` as an optax transformation, for a loop of the user's own."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._input.statement import check_callable, standard_promotion
from jaxgoldstein._jax.empties import hides_empties
from jaxgoldstein._output.result import Multipliers
from jaxgoldstein._training.forms import count_rows
from jaxgoldstein._training.model import Leaves, Model, Shapes, read_model
from jaxgoldstein._training.step import Learner, new_learner, take_step
from jaxgoldstein.accelerators._augmented import one_sided
from jaxgoldstein.accelerators._optax.step import check_optimizer

if TYPE_CHECKING:
    import optax

_USAGE = (
    "Call `init(params, batch=batch)` and `update(None, state, params, value_fn=loss, "
    "batch=batch)`. Inside a wrapper that calls `init(params)`, give `constrained` a `batch`."
)


@hides_empties("multipliers", like="violation")
class ConstrainedState(NamedTuple):
    """The state of `constrained`. Only `multipliers` and `violation` are public."""

    multipliers: Multipliers  # `ineq` and `eq`, in the user's units and shapes
    violation: Array  # the largest among the constraints' running means; inf after a skipped batch
    learner: Learner


def constrained(
    optimizer: "optax.GradientTransformation",
    *,
    ineq: Callable[..., Any] | None = None,
    eq: Callable[..., Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    batch: Any = None,
) -> "optax.GradientTransformationExtraArgs":
    """An optax optimiser that steers towards constraints. It promises no feasibility.

    Its iterates hover about the boundary, on both sides; only `bounds` always hold. For a point
    that is checked on all the data, use `fit`.

    Call `init(params, batch=batch)`, and `update(None, state, params, value_fn=loss, batch=batch)`,
    which differentiates `value_fn(params, batch)` itself. Or leave out `value_fn`, and pass the
    loss's gradients in place of None. Both calls take `key=`, for functions with a parameter of
    that name; further keywords go to `optimizer`. Where a wrapper passes no keywords on, put them
    in place of the gradients, as `{"grads": grads, "batch": batch}`.

    `state.multipliers.ineq` and `.eq` are the multipliers, and `state.violation` is the worst
    constraint's over the last ten batches. A batch whose gradient is not finite is skipped, and
    the violation is infinite until the next one that is not.

    Args:
        optimizer: Any optax optimiser.
        ineq, eq: Functions `f(params, batch)`, whose means should be <= 0, and 0.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree like the parameters.
        batch: Any batch, for wrappers that call `init(params)`. Only its shapes count. Constraints
            that ignore their batch need none, here or in `update`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import jaxgoldstein as jg
        >>> def loss(w, batch):
        ...     return jnp.mean((w - batch) ** 2)
        >>> optimizer = jg.constrained(optax.sgd(0.1), ineq=lambda w, batch: w - 1)
        >>> w, batch = jnp.array(3.0), jnp.arange(5.0)
        >>> state = optimizer.init(w, batch=batch)
        >>> updates, state = optimizer.update(None, state, w, value_fn=loss, batch=batch)
        >>> print(state.violation, state.multipliers.ineq > 0)
        2.0 True
    """
    import optax

    check_optimizer(optimizer)
    check_callable(ineq, "ineq")
    check_callable(eq, "eq")

    example = batch

    def read(loss: Any, params: Any, batch: Any, key: Any) -> tuple[Model, Leaves, Shapes]:
        model, x = read_model(loss, params, (), ineq, eq, bounds, False)
        _check_floats(params, model.as_tree(x))
        if batch is not None:
            count_rows(batch, "batch")
        try:
            return model, x, model.shapes(x, batch, key)
        except (TypeError, AttributeError, ValueError) as error:
            if batch is not None:
                raise
            raise TypeError(f"The functions failed without a batch. {_USAGE}") from error

    def init(params: Any, *, batch: Any = None, key: Array | None = None) -> ConstrainedState:
        model, x, shapes = read(_no_loss, params, example if batch is None else batch, key)
        return _state_of(new_learner(optimizer, model, x, shapes), shapes, False)

    def update(
        updates: Any, state: ConstrainedState, params: Any = None, **extra_args: Any
    ) -> tuple[Any, ConstrainedState]:
        if _holds_keywords(updates, params):
            extra_args |= updates
            updates = extra_args.pop("grads", None)
        value_fn, batch, key = (extra_args.pop(name, None) for name in ("value_fn", "batch", "key"))
        if value_fn is None and jax.tree.leaves(updates):
            value_fn = jax.tree_util.Partial(_tangent, updates, extra_args.get("value", 0.0))
        if params is None or not callable(value_fn):
            raise TypeError(_USAGE)
        model, x, shapes = read(value_fn, params, batch, key)
        if shapes.ineq.size + shapes.eq.size != state.learner.duals.multipliers.size:
            raise ValueError("The constraints must have as many entries as they had in `init`.")
        with standard_promotion():
            change, learner, _ = take_step(
                optimizer, model, shapes.ineq.size, x, state.learner, batch, key, extra_args
            )
            state = _state_of(learner, shapes, learner.steps == state.learner.steps)
            return model.as_tree(_within_bounds(model, x, change)), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _no_loss(params: Any, batch: Any) -> float:
    return 0.0


def _tangent(gradients: Any, value: Any, params: Any, batch: Any) -> Array:
    """A loss with this value and these gradients."""

    def rise(gradient: Any, leaf: Any) -> Any:
        return 0.0 if gradient is None else jnp.sum(gradient * (leaf - lax.stop_gradient(leaf)))

    rises = jax.tree.map(rise, gradients, params, is_leaf=lambda leaf: leaf is None)
    return value + sum(jax.tree.leaves(rises))


def _holds_keywords(updates: Any, params: Any) -> bool:
    own = params if isinstance(params, Mapping) else ()
    return isinstance(updates, dict) and any(
        name in updates and name not in own for name in ("batch", "grads", "value_fn")
    )


def _check_floats(params: Any, trained: Any) -> None:
    """`optax.apply_updates` keeps each parameter's type, and would truncate the steps."""

    def check(path: Any, used: Any, given: Any) -> None:
        for leaf in [] if used is None else jax.tree.leaves(given):
            if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
                raise TypeError(
                    f"`params{jax.tree_util.keystr(path)}` holds integers, whose updates would be "
                    "truncated. Convert it to floats, or keep it out of `params`."
                )

    jax.tree.map_with_path(check, trained, params, is_leaf=lambda leaf: leaf is None)


def _state_of(learner: Learner, shapes: Shapes, was_skipped: Array | bool) -> ConstrainedState:
    multipliers = Multipliers(*shapes.unflatten(learner.duals.multipliers), None, None)
    violation = jnp.max(jnp.abs(one_sided(learner.duals.level, shapes.ineq.size)), initial=0)
    # The running means stand still while batches are skipped, and then vouch for nothing.
    return ConstrainedState(multipliers, jnp.where(was_skipped, jnp.inf, violation), learner)


def _within_bounds(model: Model, x: Leaves, change: Leaves) -> Leaves:
    """The change, cut so that adding it to x cannot round to a point outside."""
    if model.bounds is None:
        return change

    def cut(a: Array, step: Array, lower: Array, upper: Array) -> Array:
        step = jnp.clip(step, lower - a, upper - a)
        step = jnp.where(a + step < lower, jnp.nextafter(step, jnp.inf), step)
        return jnp.where(a + step > upper, jnp.nextafter(step, -jnp.inf), step)

    return [cut(a, step, *box) for a, step, box in zip(x, change, model.box(x), strict=True)]
