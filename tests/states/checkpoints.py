"""The checkpoints that are kept in this folder, and the script that saved them.

The files must never be rewritten. To add a release, run `python checkpoints.py NAME` under it.
"""

import pickle
import sys

import jax
import jax.numpy as jnp
import optax
from cases import CASES, FOLDER

import jaxgoldstein as jg

BATCH = [[1.0, 2.0], [3.0, 2.0]]
GOLDSTEIN = optax.chain(optax.identity(), jg.goldstein(ineq=lambda p: p["w"] @ p["w"] - 2))


def loss(params):
    return jnp.sum(jnp.abs(params["w"] - 2))


def batch_loss(params, batch):
    return jnp.mean((params["w"][None] - batch) ** 2)


def cap(params, batch):
    return params["w"][0] - 0.5


def start():
    return {"w": jnp.array([0.0, -0.5])}


@jax.jit
def update(params, state):
    updates, state = GOLDSTEIN.update(params, state, params, value_fn=loss)
    return optax.apply_updates(params, updates), state


def trained(steps):
    params, state = start(), GOLDSTEIN.init(start())
    for _ in range(steps):
        params, state = update(params, state)
    return params, state


def steered(steps, **constraints):
    optimizer, batch = jg.constrained(optax.adam(0.1), **constraints), jnp.array(BATCH)
    state = optimizer.init(start(), batch=batch)
    for _ in range(steps):
        _, state = optimizer.update(None, state, start(), value_fn=batch_loss, batch=batch)
    return state


def contents(is_used, has_constrained):
    """Named parts of a checkpoint. Without `is_used`, only their shapes are the same."""
    solver = CASES["everything"].solver(30)
    state = solver.run(solver.init()) if is_used else solver.init()
    result = solver.result(state)
    parts = {
        "state": state,
        "table": jnp.eye(4) * is_used,  # in an Equinox file, it follows the state's own tables
        "result": result,
        "stateless": result._replace(state=None),
        "unused": trained(0),
        "halfway": trained(3 * is_used),
        "ended": trained(300 * is_used),
        "adam": jax.tree.map(lambda a: a + is_used, optax.adam(0.1).init(start())),
        "epoch": 7 * is_used,
    }
    free = CASES["unconstrained"].solver()
    parts["no eq"] = free.result(free.run(free.init()) if is_used else free.init())
    if has_constrained:
        parts["constrained"] = steered(2 * is_used, ineq=cap)
        parts["bounds alone"] = steered(2 * is_used, bounds=(-1, 1))
    return parts


def savable(parts, route, version):
    """Those that a release could save by this route."""
    refused = {"no eq", "bounds alone"} if route == "orbax" else set()
    if route == "flax" and version == 2:
        refused = {"state", "result", "no eq", "unused", "halfway", "ended"}
    return {name: part for name, part in parts.items() if name not in refused}


def save(name):
    import equinox
    import flax.serialization
    import orbax.checkpoint

    parts = contents(True, hasattr(jg, "constrained"))
    version, stem = int(parts["state"].version), FOLDER.resolve() / f"{name}-checkpoint"
    stem.with_suffix(".pickle").write_bytes(pickle.dumps(jax.device_get(parts)))
    stem.with_suffix(".flax").write_bytes(
        flax.serialization.to_bytes(savable(parts, "flax", version))
    )
    equinox.tree_serialise_leaves(stem.with_suffix(".eqx"), parts)
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(stem.with_suffix(".orbax"), savable(parts, "orbax", version))
    (stem.with_suffix(".orbax") / "commit_success.txt").write_text("")  # it holds a local path


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    save(sys.argv[1])
