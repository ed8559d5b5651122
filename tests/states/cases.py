"""The solves whose states are kept in this folder, and the script that saved them.

The files must never be rewritten. To add a format, run `python cases.py NAME ...` under the first
release that writes it.
"""

import pickle
import sys
from collections import namedtuple
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgoldstein as jg

FOLDER = Path(__file__).parent


class Case(NamedTuple):
    size: int
    options: dict[str, Any]
    budget: int | None  # None for a solve that ran to its end
    pause: int | None = None
    dtype: Any = np.float64

    def problem(self):
        centre = (2 * np.cos(1.0 + 2 * np.arange(self.size))).astype(self.dtype)
        return {"fun": distance, "x0": np.ones(self.size, self.dtype), "args": (centre,)}

    def solver(self, max_evals=None):
        return jg.Solver(**self.problem(), **self.options, max_evals=max_evals)


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def ball(x, centre):
    return jnp.sum(jnp.abs(x)) - x.size / 2


def plane(x, centre):
    return jnp.sum(x) - 0.5


def steps(x, centre):
    return jnp.diff(x) - 1


def sampling(h, x, delta, eps, key):
    points = x[None] + 0.99 * delta * jnp.stack([-jnp.ones(1), jnp.ones(1)])
    left, right = jax.vmap(h)(points)[1][:, 0]
    return points, jnp.abs(jnp.stack([right, left]))


def bundle_with(accelerator):
    return jg.Method(jg.searches.bundle(), accelerator)


EVERYTHING = {"ineq": ball, "eq": plane, "bounds": (-1.0, 1.0), "history": 8}
LIMITED = bundle_with(jg.accelerators.barrier_bfgs(memory=3))
ADAM = bundle_with(jg.accelerators.from_optax(optax.adam(0.05)))
LOOSE = {"delta": 0.05, "eps": 0.1}

CASES = {
    "everything": Case(4, EVERYTHING, 30),
    "finished": Case(4, EVERYTHING, None),
    "paused": Case(4, EVERYTHING, None, pause=12),
    "unconstrained": Case(3, {}, None),
    "float32": Case(4, {"ineq": ball, "history": 5}, 30, dtype=np.float32),
    "limited": Case(6, {"ineq": ball, "bounds": (-1.0, 1.0), "method": LIMITED}, 30),
    "limited-many-rows": Case(8, {"ineq": steps, "method": LIMITED}, 30),
    "kinks": Case(80, {"ineq": ball, "history": 4}, 200),
    "bounds": Case(300, {"bounds": (-1.0, 1.0), "eq": plane}, 20),
    "held-bounds": Case(1100, {"bounds": (-1.0, 1.0)}, None),
    "rand-finished": Case(2, {"ineq": ball, "method": "rand", "history": 4, **LOOSE}, None),
    "bisect-bounds": Case(2, {"bounds": (-1.0, 1.0), "method": "bisect", **LOOSE}, 20),
    "custom": Case(1, {"method": jg.Method(jg.searches.custom(sampling)), **LOOSE}, None),
    "adam": Case(3, {"ineq": ball, "method": ADAM}, 60),
}


def plain(record):
    """A record's empty arrays can be read, though they are not among its leaves."""
    return None if record is None else namedtuple("Plain", record._fields)(*record)


def visible(result):
    """All that a user can read from a result, by name."""
    figures = plain(result.certificate._replace(kinks=plain(result.certificate.kinks)))
    leaves = jax.tree.leaves_with_path(result._replace(certificate=figures, state=None))
    return {jax.tree_util.keystr(path).lstrip("."): np.asarray(leaf) for path, leaf in leaves}


def save(name, case):
    import orbax.checkpoint

    solver = case.solver(case.budget)
    state = solver.run(solver.init(), case.pause)
    result, whole = solver.result(state), case.solver()
    end = whole.result(whole.run(state))
    stem = f"version{int(state.version)}-{name}"
    np.savez_compressed(FOLDER / f"{stem}.npz", **state.to_arrays())
    ending = {"end.status": end.status, "end.fun": end.fun, "end.x": end.x}
    np.savez_compressed(FOLDER / f"{stem}-result.npz", **visible(result), **ending)
    if name == "everything":
        with orbax.checkpoint.StandardCheckpointer() as checkpointer:
            checkpointer.save(FOLDER.resolve() / f"{stem}-orbax", state)
        (FOLDER / f"{stem}-orbax" / "commit_success.txt").write_text("")  # it holds a local path
        (FOLDER / f"{stem}.pickle").write_bytes(pickle.dumps(jax.device_get(result)))
    print(name, int(state.status), int(state.num_evals), int(end.status), int(end.num_evals))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        case = CASES[name]
        jax.config.update("jax_enable_x64", case.dtype == np.float64)
        save(name, case)
