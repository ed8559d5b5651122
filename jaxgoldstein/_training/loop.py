"""A fit from its start to its result, out of compiled parts.

In a plain call Python runs the loops, and so sees a loader and Ctrl-C. Under `jit` and `vmap`, JAX
runs them.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._jax.control import while_loop
from jaxgoldstein._jax.leaves import Skeleton
from jaxgoldstein._training import epochs, pull_back, watch
from jaxgoldstein._training.epochs import Run
from jaxgoldstein._training.job import Check, Job, judge_again
from jaxgoldstein._training.loaders import Loader
from jaxgoldstein._training.model import Leaves
from jaxgoldstein._training.modules import Buffers
from jaxgoldstein._training.placement import compiled
from jaxgoldstein._training.pull_back import Pull
from jaxgoldstein._training.tables import Table


class Fit(NamedTuple):
    job: Job
    sources: list[Table | Loader]  # `data`, and then any `validation`

    @property
    def skeleton(self) -> Skeleton:
        return self.job.skeleton

    def check(self, x: Leaves, buffers: Buffers) -> list[Check]:
        return [source.check(self.job, x, buffers)[0] for source in self.sources]


def begin(fit: Fit) -> Run:
    x = epochs.first_point(fit.job)
    return epochs.begin(fit.job, x, fit.check(x, fit.job.model.buffers))


def reopen(fit: Fit, run: Run) -> Run:
    best, hopeful = (
        _judge_again(fit.job, point, fit.check(point.x, point.buffers))
        for point in (run.best, run.hopeful)
    )
    return run._replace(best=best, hopeful=hopeful)


_judge_again = compiled(judge_again)


def end_epoch(fit: Fit, run: Run) -> Run:
    mean = run.walk.means.x
    x = mean if fit.job.model.bounds is None else epochs.clipped(fit.job, mean)
    return epochs.end_epoch(fit.job, run, x, fit.check(x, run.walk.buffers))


def train_plainly(fit: Fit, run: Run, num_epochs: int, has_bar: bool) -> Iterator[Run]:
    """Yields the run many times a second. It can be resumed from each."""
    walks, first = fit.sources[0].walker(fit.job), int(run.course.epoch)
    with contextlib.closing(watch.Bar(first, num_epochs, has_bar)) as bar:
        for _ in range(first, num_epochs):
            for walk in walks(run.course, run.walk):
                yield (run := run._replace(walk=walk))
            yield (run := end_epoch(fit, run))
            bar.show(run)


def finish_plainly(fit: Fit, run: Run) -> Run:
    run, start, is_needed = pull_back.choose(fit.job, run, fit.check(run.walk.x, run.walk.buffers))
    if not is_needed:
        return run
    pull = pull_back.begin(fit.job, run, start, is_needed)
    while not pull.is_over:
        run, pull, advance = _try(fit, run, pull)
        pull = pull if pull.is_over else advance()
    return run


def _train_traced(fit: Fit, run: Run, num_epochs: Array, watcher: watch.Traced) -> tuple[Run, Run]:
    """The run after its last epoch, and after the pull back."""
    job, table = fit.job, fit.sources[0]
    assert isinstance(table, Table)

    def one_epoch(_: Array, carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run, ticket = carry
        run = end_epoch(fit, run._replace(walk=table.whole_epoch(job, run.course, run.walk)))
        return watcher.show(run, ticket)

    def one_pass(carry: tuple[Run, Pull]) -> tuple[Run, Pull]:
        run, _, advance = _try(fit, *carry)
        return run, advance()

    carry = (run, jnp.zeros((), jnp.int32))
    trained, _ = lax.fori_loop(run.course.epoch, num_epochs, one_epoch, carry)
    checks = fit.check(trained.walk.x, trained.walk.buffers)
    run, start, is_needed = pull_back.choose(job, trained, checks)
    if start.constraints.size:
        pulling = (run, pull_back.begin(job, run, start, is_needed))
        run, _ = while_loop(lambda now: ~now[1].is_over, one_pass, pulling)
    return trained, run


train_traced = compiled(_train_traced)


def _try(fit: Fit, run: Run, pull: Pull) -> tuple[Run, Pull, Callable[[], Pull]]:
    """Check the trial point. The last output takes the gradient there, and gives the next one."""
    pairs: Any = [source.check(fit.job, pull.trial, pull.buffers) for source in fit.sources]
    run, pull, value, weights = pull_back.weigh(fit.job, run, pull, [check for check, _ in pairs])

    def advance() -> Pull:
        gradients = [pair[1](row) for pair, row in zip(pairs, weights, strict=True)]
        return pull_back.advance(fit.job, pull, value, gradients)

    return run, pull, advance
