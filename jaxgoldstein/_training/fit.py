"""Training under constraints in one call."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._api.progress import read_progress
from jaxgoldstein._core.status import Status
from jaxgoldstein._input.flatten import working_dtype
from jaxgoldstein._input.options import DEFAULT_HISTORY, check_key, read_history
from jaxgoldstein._input.statement import standard_promotion
from jaxgoldstein._jax.caches import OwnedJit
from jaxgoldstein._jax.leaves import Frozen
from jaxgoldstein._jax.tracing import is_eager
from jaxgoldstein._output.result import Result
from jaxgoldstein._training.confirm import is_faithful
from jaxgoldstein._training.epochs import Run, begin, train
from jaxgoldstein._training.job import Job
from jaxgoldstein._training.model import count_rows, read_model
from jaxgoldstein._training.pull_back import pull_back
from jaxgoldstein._training.report import report
from jaxgoldstein._training.watch import train_with_bar
from jaxgoldstein.accelerators._optax.lagrangian import check_optimizer

if TYPE_CHECKING:
    import optax

T = TypeVar("T")


def fit(
    loss: Callable[..., Any],
    params: Any,
    data: Any,
    *,
    optimizer: "optax.GradientTransformation",
    batch_size: int,
    epochs: int,
    ineq: Callable[..., Any] | None = None,
    eq: Callable[..., Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    args: Any = (),
    key: Array | None = None,
    has_aux: bool = False,
    history: bool | int = False,
    progress: bool = False,
) -> Result:
    """Train from minibatches, and return the best point that is feasible on all the data.

    Each function is called as `f(params, batch, *args)`, on batches and on the whole of `data`,
    which is evaluated in chunks. One with a parameter named `key` gets a new random key at each
    step, and None on the whole data, where it must draw nothing. There is no dual rate or penalty
    to choose, and the constraints' units do not matter. The call works under `jit` and `vmap`.

    Args:
        loss: Returns a scalar, usually a mean over the batch's rows.
        params: The start, any pytree of real arrays; integers become floats. It may be infeasible.
        data: A pytree of arrays that share their first axis, the rows.
        optimizer: Any optax optimiser. It sees `params` as their pytree.
        batch_size: The rows in a step.
        epochs: Passes over the data, each of `rows // batch_size` steps.
        ineq, eq: Each returns a pytree, whose entries must be <= 0, and 0, on the whole data.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree like `params`.
        args: Further arguments of all three functions. Arrays and floats in it are traced.
        key: A JAX random key, for the order of the rows and for dropout. None is a fixed one.
        has_aux: Whether `loss` returns `(value, aux)`.
        history: True, or a number of entries, to record the point checked after each epoch.
        progress: Whether to show a tqdm bar. With it, Ctrl-C ends an eager call and returns the
            best point so far, with the status `RUNNING`.

    Returns:
        A `Result` for the whole data. Its status is `FEASIBLE` if the constraints hold. It has no
        certificate, so `success` is False; `minimize` can go on from its `x`.

    Raises:
        TypeError, ValueError: For bad input.

    Example:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import jaxgoldstein as jg
        >>> result = jg.fit(
        ...     lambda w, rows: jnp.mean((w - rows) ** 2), 0.0, jnp.linspace(1, 3, 1000),
        ...     ineq=lambda w, rows: jnp.mean(w * rows) - 2,
        ...     optimizer=optax.adam(0.01), batch_size=50, epochs=50,
        ... )
        >>> print(jg.Status(int(result.status)).name, f"{result.x:.1f}")
        FEASIBLE 1.0
    """
    check_optimizer(optimizer)
    check_key(key)
    model, x = read_model(loss, params, args, ineq, eq, bounds, has_aux)
    batch_size, epochs = _read_count(batch_size, "batch_size"), _read_count(epochs, "epochs")
    if batch_size > (num_rows := count_rows(data, "data")):
        raise ValueError(f"`batch_size` is {batch_size:,}, but `data` has only {num_rows:,} rows.")
    length = min(epochs + 3, DEFAULT_HISTORY) if history is True else read_history(history)
    x, data = [a.astype(working_dtype(x)) for a in x], jax.tree.map(jnp.asarray, data)
    key = jax.random.key(0) if key is None else key
    job = Job(model, x, data, key, np.int32(epochs), Frozen(optimizer), batch_size, length)
    with standard_promotion():
        if read_progress(progress):
            run, is_finished = train_with_bar(functools.partial(_train, job), _begin(job), epochs)
        else:
            run, is_finished = _train(job, _begin(job), np.int32(0), np.int32(epochs)), True
        result = (_finish if is_finished else _break_off)(job, run)
        if is_eager() and not is_faithful(job, result.x, run.best.tolerances, _first_batch(job)):
            result = result._replace(status=jnp.full_like(result.status, Status.INVALID_INPUT))
    return result._replace(x=model.layout.assemble(result.x))


def _compiled(part: Callable[..., T]) -> Callable[..., T]:
    """`jit`, with the compiler left to place a batch's rows, which come from every device."""

    @functools.wraps(part)
    def placed(*arguments: Any) -> T:
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments))
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return part(*arguments)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(part, out_sharding=jax.sharding.PartitionSpec())(
                *arguments
            )

    return OwnedJit(placed)


_begin, _train = _compiled(begin), _compiled(train)


@_compiled
def _finish(job: Job, run: Run) -> Result:
    return report(job, pull_back(job, run), is_finished=True)


@_compiled
def _break_off(job: Job, run: Run) -> Result:
    return report(job, run, is_finished=False)


@_compiled
def _first_batch(job: Job) -> Any:
    return jax.tree.map(lambda a: a[: job.batch_size], job.data)


def _read_count(number: Any, name: str) -> int:
    advice = f"`{name}` must be a positive integer, known before tracing, not {number!r}."
    if isinstance(number, bool) or not isinstance(number, int | np.integer):
        raise TypeError(advice)
    if number < 1:
        raise ValueError(advice)
    return int(number)
