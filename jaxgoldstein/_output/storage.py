"""Format 2: a run as named entries, and back.

Entries under "result." are all that a `Result` is made of. Every later release must read them.
Those under "scratch." belong to the method. Any that it does not know are ignored, and if one that
it needs is missing or has another shape, a new round begins at the best point.
"""

import collections
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.status import Status
from jaxgoldstein._loop.method import Method, as_method
from jaxgoldstein._loop.variables import Run, Task
from jaxgoldstein._output import format1
from jaxgoldstein._output.certificate import KinkSlopes
from jaxgoldstein._output.findings import Findings, findings_of
from jaxgoldstein._output.findings1 import findings_in
from jaxgoldstein._output.state import FORMAT_VERSION, State
from jaxgoldstein._output.workspace import Workspace
from jaxgoldstein.searches._bundle.search import Bundle
from jaxgoldstein.searches._slopes.search import SlopeSearch

Entries = Mapping[str, Array]

_KINKS = "result.certificate.kinks"
_DEFAULT_SEARCHES = {Bundle.name, SlopeSearch.name}  # which of them runs depends on the release
_VISIBLE = ("status", "num_evals", "num_steps", "best", "history")
# Fields that have changed their name, and not their meaning.
_STORED_AS = {
    "best_merit": "record",
    "bound_multipliers": "forces",
    "converged_lines": "quiet",
    "correction": "bend",
    "correction_coordinates": "bend_coordinates",
    "eq_violation": "miss",
    "mean_estimates": "forces",
    "multiplier_step": "misses",
    "must_restore": "strayed",
    "next_mu": "pressure",
    "null_steps": "misses",
    "perturbations": "kicks",
    "root_curvatures": "stiffness",
    "stalled_lines": "idle",
}


def store(task: Task, run: Run, findings: Findings) -> State:
    entries = _named("result", _visible(run) | findings._asdict())
    # Empty arrays are no leaves of a certificate, but the format has their entries.
    entries |= _named("result.certificate", findings.certificate._asdict())
    for field, prefix in _scratch_prefixes(task.method).items():
        entries |= _named(prefix, getattr(run, field))
    counters = (jnp.int32(FORMAT_VERSION), run.status, run.num_evals, run.num_steps)
    return State(
        *counters, run.best.x, run.best.values[0], Workspace.pack(entries, run.best.x.dtype)
    )


def entries_of(task: Task, state: State, like: Run, name: str) -> Entries:
    """The state's entries in the present format, if it can belong to a solve `like` this."""
    workspace = state.workspace
    entries = workspace if isinstance(workspace, Workspace) else _migrate(task, workspace, like)
    entries = None if entries is None else _with_origins(entries)
    if entries is None or not _belongs(task, entries, like):
        raise _unfit(name)
    if not isinstance(workspace, Workspace):
        return entries
    # Under `jit`, no error can tell of buffers that belong to another index.
    status = jnp.where(
        workspace.has_own_index(), entries["result.status"], jnp.int32(Status.INVALID_INPUT)
    )
    return collections.ChainMap({"result.status": status}, entries)  # type: ignore[arg-type]


def load_run(task: Task, entries: Entries, like: Run, begin: Callable[[Array], Run]) -> Run:
    """The stored run. If its scratch cannot be used, `begin` gives new scratch at its point."""
    run, had_lead = _main_run(task, entries, like), _has(entries, "scratch.lead")
    same_lead = had_lead == (like.lead is not None) and _holds(entries, "scratch.lead", like.lead)
    if run is not None and same_lead:
        return run._replace(lead=_load(entries, "scratch.lead", like.lead))
    visible = _load(entries, "result", _visible(like))
    begun = begin(visible["best"].x)
    if run is not None and begun.lead is not None and not had_lead:
        # The solve began without a lead, and goes on as it would have.
        return run._replace(lead=begun.lead._replace(is_on=jnp.zeros_like(run.searched)))
    first_round = begun.round._replace(first_eval=visible["num_evals"])
    return begun._replace(**visible, round=first_round)


def load_own(task: Task, entries: Entries, like: Run) -> Run:
    """A run that this very solve has stored."""
    run = _main_run(task, entries, like)
    assert run is not None
    return run._replace(lead=_load(entries, "scratch.lead", like.lead))


def load_findings(task: Task, entries: Entries, like: Run) -> Findings:
    """With the certificate's tables and slopes in the shapes in which they were stored."""
    shapes = _findings_like(task, like)
    findings, kinks = _load(entries, "result", _without_kinks(shapes)), shapes.certificate.kinks
    if _has(entries, _KINKS):
        empty = findings.certificate.delta[None][:0]  # the slopes of a problem without kinks
        stored = [entries.get(f"{_KINKS}.{field}", empty) for field in KinkSlopes._fields]
        kinks = KinkSlopes(stored[0].astype(bool), *stored[1:])
    elif isinstance(task.method.search, SlopeSearch):
        kinks = None
    else:
        kinks = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), kinks)
    return findings._replace(certificate=findings.certificate._replace(kinks=kinks))


def are_current(task: Task, run: Run, stored: Findings) -> bool:
    """Whether they have the shapes that this solve gives. A release may choose another method."""
    ours, theirs = (_named("", findings) for findings in (_findings_like(task, run), stored))
    return {name: a.shape for name, a in ours.items()} == {n: a.shape for n, a in theirs.items()}


def load_accelerators(task: Task, entries: Entries, like: Run) -> Run:
    """`like`, with the stored accelerator and lead; each is None if it cannot be used."""

    def usable(field: str) -> Any:
        prefix, part = _scratch_prefixes(task.method)[field], getattr(like, field)
        return _load(entries, prefix, part) if _holds(entries, prefix, part) else None

    return like._replace(accelerator=usable("accelerator"), lead=usable("lead"))


def _unfit(name: str) -> ValueError:
    return ValueError(
        f"`{name}` does not fit this solve. It must come from a single problem with the same "
        "shapes, dtype, constraints, `method` and `history`; for a batch, use `jax.vmap`."
    )


def _migrate(task: Task, workspace: tuple[Array, ...], like: Run) -> Entries | None:
    if isinstance(task.method.search, SlopeSearch):
        task = task._replace(method=as_method("auto"))  # as that release ran it, at any size
    if (accelerator := task.method.accelerator) is not None:
        # Its optax optimisers saw a flat vector.
        flat = dataclasses.replace(task.problem, layout=None)
        own = jax.eval_shape(
            lambda x, key: accelerator.init(flat, x, key[0]), like.best.x, like.key
        )
        like = like._replace(accelerator=own)
    entries = format1.name_entries(task, workspace, like)
    if entries is None or not _holds(entries, "result", _visible(like)):
        return None
    return entries | _named("result", findings_in(task, entries)._asdict())


def _with_origins(entries: Entries) -> Entries:
    """Scales that were stored without an origin have it at 0."""
    added = {
        name.removesuffix(sibling) + field: jnp.zeros_like(entries[name])
        for field, sibling in (("origin", "variables"), ("offsets", "rows"))
        for name in entries
        if name.endswith(f".scales.{sibling}")
    }
    return collections.ChainMap(entries, added)  # type: ignore[arg-type]


def _main_run(task: Task, entries: Entries, like: Run) -> Run | None:
    prefixes = {field: f"result.{field}" for field in _VISIBLE} | _scratch_prefixes(task.method)
    parts = [(prefixes[field], part) for field, part in like._replace(lead=None)._asdict().items()]
    if not all(_holds(entries, *part) for part in parts):
        return None
    return Run(*(_load(entries, *part) for part in parts))


def _findings_like(task: Task, like: Run) -> Findings:
    return jax.eval_shape(lambda run: findings_of(task, run), like)


def _without_kinks(findings: Findings) -> Findings:
    return findings._replace(certificate=findings.certificate._replace(kinks=None))


def _has(entries: Entries, prefix: str) -> bool:
    return any(name.startswith(f"{prefix}.") for name in entries)


def _belongs(task: Task, entries: Entries, like: Run) -> bool:
    searches = {name.split(".")[2] for name in entries if name.startswith("scratch.search.")}
    findings = _without_kinks(_findings_like(task, like))
    if searches | {task.method.search.name} <= _DEFAULT_SEARCHES:
        tables: dict[str, Any] = dict.fromkeys(["points", "gradients", "weights", "rows"])
        findings = findings._replace(certificate=findings.certificate._replace(**tables))
        searches = set()
    return (
        _holds(entries, "result", _visible(like) | findings._asdict())
        and _has(entries, "result.history") == (like.history is not None)
        and ("result.multipliers.lower" in entries) == task.problem.bounded
        and (not searches or task.method.search.name in searches)
    )


def _visible(run: Run) -> dict[str, Any]:
    return {field: getattr(run, field) for field in _VISIBLE}


def _scratch_prefixes(method: Method) -> dict[str, str]:
    prefixes = {field: f"scratch.{field}" for field in Run._fields if field not in _VISIBLE}
    prefixes["search"] += f".{method.search.name}"
    if method.accelerator is not None:
        prefixes["accelerator"] += f".{method.accelerator.name}"
    return prefixes


def _named(prefix: str, tree: Any) -> dict[str, Any]:
    def name_of(path: Any) -> str:
        fields = (jax.tree_util.keystr((key,), simple=True) for key in path)
        return ".".join([prefix, *(_STORED_AS.get(field, field) for field in fields)])

    return {name_of(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _holds(entries: Entries, prefix: str, like: Any) -> bool:
    def fits(stored: Any, leaf: Any) -> bool:
        # Format 1 kept flags and keys as int32.
        return stored.shape == leaf.shape and stored.dtype in (leaf.dtype, jnp.int32)

    return all(n in entries and fits(entries[n], a) for n, a in _named(prefix, like).items())


def _load(entries: Entries, prefix: str, like: Any) -> Any:
    leaves = [entries[name].astype(leaf.dtype) for name, leaf in _named(prefix, like).items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
