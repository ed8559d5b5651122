"""Gives the entries of a format 1 state their names in format 2. These lists must never change.

Its workspace was a vector of reals, a vector of integers, and the other arrays one by one, each in
the order below. An entry is written `name:kind`. The kind is `r` for reals or `i` for integers,
then the letter of a vector's length; or it is `t` for an array that stood apart.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._loop.variables import Run, Task

_HEAD = """result.status:i result.num_evals:i result.num_steps:i result.best.x:rn
    result.best.values:rv result.best.violation:r scratch.round.number:i scratch.round.phase:i
    scratch.round.first_eval:i scratch.round.first_value:r scratch.round.setbacks:i scratch.key:i2
    scratch.horizon:r scratch.searched:i"""
_HISTORY = "slots.step:ih slots.num_evals:ih slots.x:t slots.fun:rh slots.violation:rh stride:i"

_OUTCOME = "outcome.verdict:i outcome.x:rn outcome.values:rv outcome.num_evals:i"
_HULL = """hull.points:t hull.gradients:t hull.rows:ik hull.factors:rk hull.coefficients:rk
    hull.columns:t hull.basis:t hull.transform:t"""
_WALK = """walk.zeta:rn walk.sample.point:rn walk.sample.value:r walk.sample.gradient:rn
    walk.sample.row:i walk.sample.valid:i walk.sample.values:rv walk.step:rn walk.step_value:r
    walk.step_values:rv walk.lipschitz:r walk.idle:i walk.num_evals:i walk.replaying:i"""
_REPLAY = f"first_lipschitz:r {_HULL} unit:r stale:i to_beat:r"
_SEARCHES = {
    "bundle": f"""{_OUTCOME} {_HULL} ball.delta:r ball.shape:rn ball.metric:rn ball.near:ib
        ball.slope:r2 segment.trial:r segment.low:r segment.high:r segment.rise:r
        segment.low_value:r segment.tracked:i segment.misses:i unit:r largest:r2 length:r
        iterations:i""",
    "rand": f"{_OUTCOME} {_WALK} walk.own:i2 {_REPLAY}",
    "bisect": f"""{_OUTCOME} {_WALK} walk.own.p:r walk.own.q:r walk.own.r:r walk.own.l_p:r
        walk.own.l_q:r {_REPLAY}""",
    "custom": f"{_OUTCOME} points:t gradients:t weights:rk rows:ik lipschitz:r calls:i",
}

_PROPOSAL = """proposal.x:rn proposal.done:i proposal.interior:i proposal.eq_prices:rp
    proposal.scales.variables:rn proposal.scales.gradient:rn proposal.scales.rows:rv
    proposal.scales.first_rows:rv"""
_BARRIER = f"""{_PROPOSAL} purpose:i start:rn anchor:rn pressure:r warm:i kicks:i seed:i base.x:rn
    base.values:rv base.jacobian:t merit.restoring:i merit.mu:r merit.margin:r merit.reach:rs
    merit.nu:rp merit.rho:r merit.eq_units:rp duals:rs {{metric}} line.step:rn line.bend:rn
    line.step_coordinates:rn line.bend_coordinates:rn line.value_rates:rv line.stiffness:rv
    bracket.value:r bracket.decrement:r bracket.allowance:r bracket.length:r bracket.short:r
    bracket.long:r bracket.limit:r bracket.trials:i progress.level:i progress.quiet:i
    progress.idle:i progress.record:r progress.miss:r"""
_LIMITED = """metric.steps:t metric.changes:t metric.length:i metric.diagonal:rn metric.spreads:t
    metric.bound_curvature:rn metric.corrections:t"""
_OPTAX = f"""{_PROPOSAL} {{optimizer}} measured:i damping:r misses:rm merit.multipliers:rm
    merit.units:rv merit.rho:r merit.margin:r stage.steps:i stage.lowest_x:rn stage.lowest:r
    stage.early:r stage.last:r stage.rises:i stage.forces:rm stage.violation:r stage.travel:r
    seed:i"""


def name_entries(task: Task, workspace: Sequence[Array], like: Run) -> dict[str, Array] | None:
    """The entries, or None if the workspace cannot be that of a solve `like` this."""
    problem, (reals, integers, *tables) = task.problem, workspace
    if reals.ndim != 1 or reals.dtype != like.best.x.dtype or not tables:
        return None
    n, m = problem.size, problem.num_ineq
    lengths = {"n": n, "m": m, "p": problem.num_eq, "v": problem.num_values, "b": 2 * n}
    lengths |= {"s": m + 2 * n * problem.bounded, "k": len(tables[0])}
    lengths |= {} if like.history is None else {"h": like.history.slots.step.size}
    entries, rest = {}, {"r": reals, "i": integers}
    for name, code in _layout(task, like):
        kind, length = code[0], code[1:]
        if kind == "t":
            if not tables:
                return None
            entries[name] = tables.pop(0)
            continue
        size = lengths[length] if length in lengths else int(length or 1)
        if size > rest[kind].size:
            return None
        entries[name] = rest[kind][:size] if length else rest[kind][0]
        rest[kind] = rest[kind][size:]
    return None if tables or rest["r"].size or rest["i"].size else entries


def _layout(task: Task, like: Run) -> list[tuple[str, str]]:
    problem, search, accelerator = task.problem, task.method.search, task.method.accelerator
    parts = {"": _HEAD, f"scratch.search.{search.name}.": _SEARCHES.get(search.name, "")}
    is_barrier = accelerator is not None and accelerator.name == "barrier_bfgs"
    if is_barrier:
        memory = getattr(accelerator, "memory", None)
        parts["scratch.accelerator.barrier_bfgs."] = _barrier(problem, memory)
    elif accelerator is not None and accelerator.name == "optax":
        parts["scratch.accelerator.optax."] = _optax(like.accelerator.optimizer, like.best.x.dtype)
    if not is_barrier and problem.num_values > 1:
        parts["scratch.restorer."] = _barrier(problem, None)
    if like.history is not None:
        parts["result.history."] = _HISTORY
    pairs = [(prefix, word.split(":")) for prefix, text in parts.items() for word in text.split()]
    return [(prefix + name, kind) for prefix, (name, kind) in pairs]


def _barrier(problem: FlatProblem, memory: int | None) -> str:
    n, rows = problem.size, problem.num_values - 1
    if memory is not None or n > (215 if problem.bounded else 1024):
        return _BARRIER.format(metric=_LIMITED)
    known = problem.bounded or 0 < rows <= min(1e7 / n**2, 200 + 2 * n)
    return _BARRIER.format(metric="metric.factor:t" + " metric.known:t" * known)


def _optax(leaves: Any, dtype: Any) -> str:
    def kind(leaf: Any) -> str:
        if leaf.ndim > 1 or leaf.dtype not in (dtype, jnp.int32, jnp.uint32, jnp.bool_):
            return "t"
        return ("r" if leaf.dtype == dtype else "i") + "".join(map(str, leaf.shape))

    words = (f"optimizer.{i}:{kind(leaf)}" for i, leaf in enumerate(jax.tree.leaves(leaves)))
    return _OPTAX.format(optimizer=" ".join(words))
