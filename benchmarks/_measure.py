"""Time and memory."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgoldstein.problems import Problem

T = TypeVar("T")


def timed(call: Callable[[], T]) -> tuple[T, float]:
    """The call's result, and the seconds until it was ready."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def cpu_timed(call: Callable[[], T]) -> tuple[T, float]:
    """The call's result, and the seconds that all cores together spent on it."""
    start = time.process_time()
    result = jax.block_until_ready(call())
    return result, time.process_time() - start


def warm_time(call: Callable[[], Any], budget: float = 0.1) -> float:
    """The median seconds of an already compiled call, repeated for about `budget` seconds."""
    times = [timed(call)[1]]
    while sum(times) < budget and len(times) < 100:
        times.append(timed(call)[1])
    return statistics.median(times)


def evaluation_time(problem: Problem, *, gradient: bool, repeats: int = 200) -> float:
    """Seconds for the objective and inequalities at one point, in a loop that does nothing else.

    With `gradient`, that includes one plain reverse pass through them all.
    """

    def total(x: jax.Array) -> jax.Array:
        return problem.fun(x) + (jnp.sum(problem.ineq(x)) if problem.ineq else 0)

    def step(_: int, x: jax.Array) -> jax.Array:
        # Each point depends on the last result, so that the compiler can skip none of the work.
        value, slope = jax.value_and_grad(total)(x) if gradient else (total(x), 0)
        return x + np.finfo(x.dtype).eps * (value + slope)

    loop = jax.jit(lambda x: jax.lax.fori_loop(0, repeats, step, x))
    start = jnp.asarray(problem.feasible_x0)
    timed(lambda: loop(start))
    return warm_time(lambda: loop(start), budget=0.5) / repeats


def isolated(function: Callable[..., T], *args: Any) -> tuple[T, float]:
    """`function(*args)` in a new process, and that process's peak resident memory in GB.

    Linux starts a child's peak at its parent's, so call this before any heavy work.
    """
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def capped(seconds: float, function: Callable[..., T], *args: Any) -> T | str:
    """`function(*args)` in a new process, or a word for why it gave no answer in time."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_send, args=(sender, function, *args))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(seconds) else "time cap"
    except EOFError:  # the child has printed its traceback
        return "error"
    finally:
        process.kill()
        process.join()


def _send(sender: Any, function: Callable[..., Any], *args: Any) -> None:
    sender.send(function(*args))


def _with_peak(function: Callable[..., T], *args: Any) -> tuple[T, float]:
    result = function(*args)
    unit = 1 if sys.platform == "darwin" else 1024
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
