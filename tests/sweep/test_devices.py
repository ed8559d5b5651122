"""Several devices, and several processes. JAX fixes its devices at start-up, hence subprocesses."""

import os
import socket
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import jaxgoldstein as jg

PRELUDE = """
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 2:
    jax.distributed.initialize(
        sys.argv[2],
        num_processes=2,
        process_id=int(sys.argv[3]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=sys.argv[2],
    )

import jaxgoldstein as jg


def lasso(x, centre, weight):
    return jnp.sum((x - centre) ** 2) / 2 + weight * jnp.sum(jnp.abs(x))


def check(result, centres):
    assert np.all(np.asarray(result.status) == jg.Status.KKT), result
    soft_threshold = np.sign(centres) * np.maximum(np.abs(centres) - 0.5, 0)
    np.testing.assert_allclose(np.asarray(result.x), soft_threshold, atol=1e-4)


def sweep(centres, **options):
    return jg.sweep(lasso, np.ones(2), (centres, 0.5), (None, (0, None)), **options)


centres = np.random.default_rng(0).standard_normal((37, 2))
mesh = Mesh(jax.devices(), ("i",))
"""


def run(script, *argument_lists):
    """Run the script once for each list of arguments, all at the same time."""
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(script) + "\nprint('finished')"]
    environment = os.environ | {"PYTHONPATH": str(Path(jg.__file__).parent.parent)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [
        subprocess.Popen([*command, *map(str, arguments)], env=environment, **pipes)
        for arguments in argument_lists
    ]
    try:
        outputs = [process.communicate(timeout=900)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, output in zip(processes, outputs, strict=True):
        assert process.returncode == 0, output
        assert "finished" in output


def test_an_uneven_batch_is_shared_among_all_devices():
    script = """
    def with_device(x, centre):
        axes = jax.sharding.get_abstract_mesh().manual_axes
        return lasso(x, centre, 0.5), jax.lax.axis_index(axes) if axes else jnp.int32(0)

    for number in (37, 2):
        result = jg.sweep(with_device, np.ones(2), (centres[:number],), (None, 0), has_aux=True)
        check(result, centres[:number])
        shares = np.bincount(result.aux, minlength=3)
        assert shares.max() - shares.min() <= 1, shares
    """
    run(script, [3])


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        "jax.jit(sweep)(centres)",
        "sweep(centres, batch_size=2)",
        "sweep(centres, key=jax.random.split(jax.random.key(0), 37), devices=jax.devices()[1:])",
        "sweep(jax.device_put(centres, jax.devices()[2]))",
    ],
)
def test_other_ways_to_sweep_on_several_devices(call):
    run(f"check({call}, centres)", [3])


@pytest.mark.slow
def test_a_sweep_inside_the_callers_mesh():
    script = """
    centres = centres[:36]
    with jax.set_mesh(mesh):
        check(sweep(jax.device_put(centres, P("i"))), centres)
    by_hand = jax.shard_map(sweep, mesh=mesh, in_specs=P("i"), out_specs=P("i"))
    check(jax.jit(by_hand)(centres), centres)
    """
    run(script, [3])


@pytest.mark.slow
def test_minimize_under_shard_map():
    script = """
    def sharded(function):
        def on_device(block):
            return jax.tree.map(lambda a: a[None], function(block[0]))

        return jax.jit(jax.shard_map(on_device, mesh=mesh, in_specs=P("i"), out_specs=P("i")))

    centres = centres[:3]
    check(sharded(lambda c: jg.minimize(lasso, np.ones(2), (c, 0.5)))(centres), centres)

    def ineq(x, *_):
        return x @ x - 1

    def solve(centre, **options):
        return jg.minimize(lasso, np.ones(2), (centre, 0.5), ineq=ineq, **options)

    limited = jg.Method(jg.searches.bundle(), jg.accelerators.barrier_bfgs(memory=3))
    for function in (
        lambda c: solve(c, eq=lambda x, *_: x[0] - x[1], bounds=(-1, 1), history=5),
        lambda c: solve(c, method="rand"),
        lambda c: solve(c, method="bisect"),
        lambda c: solve(c, method=limited),
        lambda c: solve(centres[0], delta=c[0] ** 2, eps=c[1] ** 2),
        lambda c: jg.minimize(lambda x: jnp.linalg.norm(x - c), np.ones(2)),
    ):
        assert sharded(function).eval_shape(centres).x.shape == (3, 2)
    """
    run(script, [3])


@pytest.mark.slow
def test_two_processes_share_a_sweep_and_each_gets_the_whole_result():
    script = """
    assert (jax.device_count(), jax.local_device_count()) == (4, 2)
    result = sweep(centres)
    check(result, centres)
    assert "37 KKT" in repr(result)
    assert jg.best(result).fun == np.min(result.fun)

    centres = centres[:36]
    spread = jax.make_array_from_callback(
        centres.shape, NamedSharding(mesh, P("i")), lambda index: centres[index]
    )
    check(sweep(spread), centres)
    check(jax.jit(sweep)(spread), centres)
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    run(script, [2, address, 0], [2, address, 1])


@pytest.mark.slow
def test_a_start_and_bounds_that_are_sharded_on_a_default_mesh():
    run(
        """
        mesh = jax.make_mesh((2,), ("i",))
        centre = centres[:2].ravel()
        start, upper = jax.device_put((np.ones(4), np.full(4, 9.0)), NamedSharding(mesh, P("i")))

        def solve(start, upper):
            return jg.minimize(lasso, start, (centre, 0.5), bounds=(None, upper))

        check(solve(start, upper), centre)
        with jax.set_mesh(mesh):
            result = jax.jit(solve)(start, upper)
            check(result, centre)
            assert jg.verify(result, lasso, (centre, 0.5), bounds=(None, upper))
        """,
        ["2"],
    )
