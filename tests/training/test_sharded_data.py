"""`jg.fit` on several devices. JAX fixes those at start-up, so this file also runs as a script."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec


def start(*arguments):
    root = Path(__file__).parents[2]
    command, environment = [sys.executable, __file__, *arguments], {"PYTHONPATH": str(root)}
    return subprocess.Popen(command, env=os.environ | environment, stderr=subprocess.PIPE)


def assert_all_pass(*processes):
    try:
        for process in processes:
            errors = process.communicate(timeout=300)[1]
            assert process.returncode == 0, errors.decode()[-5000:]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_four_devices_split_the_work_and_give_the_same_answer():
    assert_all_pass(start())


@pytest.mark.slow
def test_so_do_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    assert_all_pass(start(address, "0"), start(address, "1"))


def check(kinds):
    from test_fit import DATA, project

    from jaxgoldstein._training import tables

    def solve(data, **options):
        """It ends outside, and is pulled back."""
        return project(data=data, start=(5.0, 5.0), epochs=3, history=False, **options)

    data = jax.tree.map(lambda a: a[:1000], DATA)
    batches = [jax.tree.map(lambda a, i=i: a[i : i + 48], data) for i in range(0, 1000, 48)]
    expected = solve(data, batch_size=48).x, solve(batches, batch_size=None).x
    for kind in kinds:
        mesh = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
        sharding = NamedSharding(mesh, PartitionSpec("rows"))
        sharded, loader = jax.tree.map(
            lambda a, s=sharding: jax.make_array_from_callback(a.shape, s, a.__getitem__),
            (data, batches),
        )
        programs = spy_on(tables, "_steps"), spy_on(tables, "_check")
        results = solve(sharded, batch_size=48), solve(loader, batch_size=None)
        for result, x in zip(results, expected, strict=True):
            assert result.violation == 0
            np.testing.assert_allclose(result.x, x, atol=1e-4)
        resumed = solve(sharded, batch_size=48, resume=results[0].state)
        np.testing.assert_allclose(resumed.x, results[0].x, atol=1e-6)
        # Each device takes a quarter of a batch of 48 rows, and of a chunk of 168.
        for text, rows in zip([program() for program in programs], (12, 42), strict=True):
            assert re.search(rf"f32\[{rows}(,1)?\]", text)
            assert not re.search(rf"f32\[{4 * rows}(,1)?\]|f32\[1000", text)


def spy_on(module, name):
    """A function that gives the compiled text of the part's last call."""
    part, calls = getattr(module, name), []
    setattr(module, name, lambda *arguments: part(*(calls.append(arguments) or arguments)))
    return lambda: jax.jit(part).lower(*calls[-1]).compile().as_text()


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
    if sys.argv[1:]:
        jax.distributed.initialize(
            sys.argv[1],
            2,
            int(sys.argv[2]),
            coordinator_bind_address=sys.argv[1],
            shutdown_timeout_seconds=30,
            cluster_detection_method="deactivate",
        )
    check([AxisType.Auto, AxisType.Explicit])
