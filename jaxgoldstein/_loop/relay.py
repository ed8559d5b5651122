"""Runs Algorithm 1 with the lead method, and with the main one if the lead cannot finish."""

import enum

import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import count, select
from jaxgoldstein._core.status import Status
from jaxgoldstein._loop import algorithm1, proposals, rounds
from jaxgoldstein._loop.variables import Lead, Round, Run, Task, end_if, first_phase

_UNFINISHED = (Status.FRITZ_JOHN, Status.STALLED, Status.INFEASIBLE, Status.NOT_FINITE)


class Legs(enum.Flag):
    """The methods that a program holds. Each takes seconds to compile."""

    NEITHER = 0
    FIRST = 1  # the lead, or the main method where there is no lead
    FALLBACK = 2  # the main method, after a lead
    BOTH = 3


def start(task: Task, x: Array, key: Array, history: int) -> Run:
    now = rounds.start(task, x, key, history)
    if task.lead is None:
        return now
    first = rounds.start(lead_task(task), x, key, 0)
    return now._replace(lead=Lead(now.status == Status.RUNNING, first.search, first.accelerator))


def warm(task: Task, now: Run, previous: Run) -> Run:
    """Give each accelerator what it learned on a nearby problem."""
    now = proposals.warm(task, now, previous.accelerator)
    if now.lead is None or previous.lead is None:
        return now
    warmed = proposals.warm(lead_task(task), as_lead(now), previous.lead.accelerator)
    return now._replace(lead=now.lead._replace(accelerator=warmed.accelerator))


def iterate(task: Task, now: Run, legs: Legs) -> Run:
    if Legs.FIRST in legs:
        now = algorithm1.iterate(task, now) if now.lead is None else _run_lead(task, now)
    if Legs.FALLBACK in legs and now.lead is not None:
        now = _in_turn(task, now._replace(lead=None), ~now.lead.is_on)._replace(lead=now.lead)
    return now


def needs_fallback(now: Run) -> Array | None:
    """After the first leg, whether the second has work to do. None if there is no second."""
    if now.lead is None:
        return None
    return ~now.lead.is_on & ((now.status == Status.RUNNING) | (now.status == Status.MAX_EVALS))


def _run_lead(task: Task, now: Run) -> Run:
    assert now.lead is not None
    leads = now.lead.is_on
    led = _in_turn(lead_task(task), as_lead(now), leads)
    # The main method begins from the start, as it would alone, with the best point still to beat.
    hands_over = leads & jnp.isin(led.status, count(_UNFINISHED))
    anew = Round(count(0), first_phase(task.method), led.num_evals, led.best.values[0], count(0))
    now = led._replace(
        round=select(hands_over, anew, led.round),
        searched=led.searched & ~hands_over,
        search=now.search,
        accelerator=now.accelerator,
    )
    lead = Lead(leads & ~hands_over, led.search, led.accelerator)
    return end_if(hands_over, Status.RUNNING, now)._replace(lead=lead)


def lead_task(task: Task) -> Task:
    assert task.lead is not None
    return task._replace(method=task.lead, lead=None)


def as_lead(now: Run) -> Run:
    """The run as the lead method sees it."""
    assert now.lead is not None
    return now._replace(search=now.lead.search, accelerator=now.lead.accelerator, lead=None)


def _in_turn(task: Task, now: Run, has_turn: Array) -> Run:
    later = algorithm1.iterate(task, end_if(~has_turn, Status.STALLED, now))
    status, searched = select(has_turn, (later.status, later.searched), (now.status, now.searched))
    return later._replace(status=status, searched=searched)
