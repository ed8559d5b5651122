"""Training under constraints in one call."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._api.progress import read_progress
from jaxgoldstein._core.status import Status
from jaxgoldstein._input.flatten import working_dtype
from jaxgoldstein._input.options import DEFAULT_HISTORY, check_key, read_history
from jaxgoldstein._input.statement import standard_promotion
from jaxgoldstein._jax.leaves import Frozen, is_array
from jaxgoldstein._jax.tracing import is_eager
from jaxgoldstein._output.result import Result
from jaxgoldstein._training import loop, modules, saving, watch
from jaxgoldstein._training.confirm import is_faithful
from jaxgoldstein._training.epochs import Run
from jaxgoldstein._training.forms import as_arrays
from jaxgoldstein._training.job import Job
from jaxgoldstein._training.loaders import Loader
from jaxgoldstein._training.loop import Fit
from jaxgoldstein._training.model import read_model
from jaxgoldstein._training.report import report
from jaxgoldstein._training.tables import Table, read_table
from jaxgoldstein.accelerators._optax.step import check_optimizer

if TYPE_CHECKING:
    import optax


def fit(
    loss: Callable[..., Any],
    params: Any,
    data: Any,
    *,
    optimizer: "optax.GradientTransformation",
    epochs: int,
    batch_size: int | None = None,
    validation: Any = None,
    ineq: Callable[..., Any] | None = None,
    eq: Callable[..., Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    args: Any = (),
    key: Array | None = None,
    has_aux: bool = False,
    history: bool | int | Literal["values"] = False,
    progress: bool = False,
    resume: Mapping[str, Any] | None = None,
) -> Result:
    """Train from minibatches, and return the best point that is feasible on all the data.

    Each function is called as `f(params, batch, *args)`: on batches to train, and in inference mode
    on the whole of `data`, a chunk at a time. One with a parameter named `key` gets a new random
    key at each step, and None on the whole data, where it must draw nothing. There is no dual rate
    or penalty to choose, and the constraints' units do not matter.

    Ctrl-C ends a plain call with the best point so far, and the status `RUNNING`. With arrays for
    data, the call also works under `jit` and `vmap`.

    Args:
        loss: Returns a scalar, usually a mean over the batch's rows.
        params: The start, which may be infeasible: a pytree of real arrays, or a model of Flax NNX
            or Equinox. Integers become floats.
        data: With `batch_size`, a pytree of arrays that share their first axis, the rows. Without,
            a loader: an iterable of such pytrees, or a function that returns one.
        optimizer: Any optax optimiser. It sees `params` as their pytree.
        epochs: Passes over the data, including those of `resume`.
        batch_size: The rows in a step. An epoch then has `rows // batch_size` steps.
        validation: Held-out rows, as arrays or a loader. The constraints must hold there too, and
            the best point is the one whose loss is lowest there.
        ineq, eq: Each returns a pytree, whose entries must be <= 0, and 0, on the whole data.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree like `params`.
        args: Further arguments of all three functions. Arrays and floats in it are traced.
        key: A JAX random key, for the order of the rows and for dropout. None is a fixed one.
        has_aux: Whether `loss` returns `(value, aux)`.
        history: True, or a number of entries, to record the point checked after each epoch.
            `"values"` records it without the parameters.
        progress: Whether to show a tqdm bar.
        resume: The `state` of an earlier result of this call, from which to go on.

    Returns:
        A `Result` for the whole data. Its status is `FEASIBLE` if the constraints hold. It has no
        certificate, so `success` is False; `minimize` can go on from its `x`.

    Raises:
        TypeError, ValueError: For bad input, such as data that are not finite.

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
    key = jax.random.key(0) if key is None else key
    epochs, has_bar = _read_count(epochs, "epochs"), read_progress(progress)
    length, records_x = _read_history(history, epochs)
    read = functools.partial(read_model, loss, params, args, ineq, eq, bounds, has_aux)
    # Statistics are never trained. Linen's other collections are not if the loss renews them.
    model, x = read({"batch_stats"}.intersection(others := modules.other_collections(params)))
    sources = _read_sources(data, validation, batch_size)
    form = sources[0].form
    if has_aux and set(others) - {"batch_stats"}:
        aux = jax.eval_shape(model.aux, x, form.like(form.batch_size), key)
        model, x = read({"batch_stats", *modules.returned_collections(params, aux)})
    model, x = jax.tree.map(jnp.asarray, model), [a.astype(working_dtype(x)) for a in x]
    task = Fit(Job(model, x, key, form, Frozen(optimizer), length, records_x), sources)
    with standard_promotion():
        run = loop.begin(task)
        if resume is not None:
            run = loop.reopen(task, saving.load(resume, run))
        if is_eager():
            return _fit_plainly(task, run, epochs, has_bar)
        watcher = watch.Traced(epochs if has_bar else None)
        return _result(task, *loop.train_traced(task, run, np.int32(epochs), watcher))


def _fit_plainly(task: Fit, run: Run, epochs: int, has_bar: bool) -> Result:
    job, data = task.job, task.sources[0]
    if not np.isfinite(run.best.violation):
        _blame_the_data(task)
    if isinstance(data, Loader) and job.model.has_aux:
        data.check_aux(job)
    try:
        for run in loop.train_plainly(task, run, epochs, has_bar):  # noqa: B007, B020
            pass
        end = loop.finish_plainly(task, run)
        result = _result(task, run, end)
        if is_faithful(job, end.best, data.first_batch(job)):
            return result
        return result._replace(status=jnp.full_like(result.status, Status.INVALID_INPUT))
    except KeyboardInterrupt:
        if jax.process_count() > 1:  # the others would wait for this one for ever
            raise
        return _result(task, run, None)
    except Exception as error:
        error.result = _result(task, run, None)  # type: ignore[attr-defined]
        error.add_note("The error's `result` holds the best point so far, and a `state` to resume.")
        raise


def _result(task: Fit, trained: Run, end: Run | None) -> Result:
    """The state is from before the pull back, which a longer run would not have made."""
    job, data, run = task.job, task.sources[0], end or trained
    x, buffers = run.best.x, run.best.buffers
    # Whoever interrupts does not want to wait for a pass over a loader.
    has_aux = job.model.has_aux and (end is not None or isinstance(data, Table))
    return report(job, run, end is not None)._replace(
        x=job.model.holding(buffers, is_training=True).assemble(x)[0],
        aux=data.aux(job, x, buffers) if has_aux else None,
        state=saving.store(trained),
    )


def _blame_the_data(task: Fit) -> None:
    """Only if the functions' values are not finite, since they may take NaN for a missing entry."""
    for source in task.sources:
        if place := source.find_not_finite():
            raise ValueError(
                f"The data are not finite: there is a NaN or an infinity in {place}, counting "
                "from 0. Drop or fill such rows."
            )


def _read_sources(data: Any, validation: Any, batch_size: Any) -> list[Table | Loader]:
    first: Table | Loader
    if batch_size is None:
        first = Loader(data, "data")
    else:
        first = read_table(data, "data", _read_count(batch_size, "batch_size"))
        if batch_size > (num_rows := first.form.num_rows):
            raise ValueError(
                f"`batch_size` is {batch_size:,}, but `data` has only {num_rows:,} rows."
            )
    if validation is None:
        return [first]
    if first.form.describes(arrays := as_arrays(validation)):
        return [first, read_table(arrays, "validation", first.form.batch_size)]
    if isinstance(validation, Mapping) or is_array(validation):
        raise ValueError("`validation` must be a loader, or arrays that are laid out like a batch.")
    return [first, Loader(validation, "validation")]


def _read_history(history: Any, epochs: int) -> tuple[int, bool]:
    """Its length, and whether it holds the parameters."""
    is_light = isinstance(history, str) and history == "values"
    if history is True or is_light:
        return min(epochs + 3, DEFAULT_HISTORY), not is_light
    return read_history(history), True


def _read_count(number: Any, name: str) -> int:
    advice = f"`{name}` must be a positive integer, known before tracing, not {number!r}."
    if isinstance(number, bool) or not isinstance(number, int | np.integer):
        raise TypeError(advice)
    if number < 1:
        raise ValueError(advice)
    return int(number)
