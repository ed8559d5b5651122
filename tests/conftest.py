import os
import signal
from pathlib import Path

import jax
import pytest

# Tests that build the same program share one compilation, across workers, subprocesses and runs.
CACHE = Path(__file__).parent.parent / ".jax_cache" / jax.__version__
for name, value in {
    "jax_compilation_cache_dir": os.environ.get("JAX_COMPILATION_CACHE_DIR", str(CACHE)),
    "jax_persistent_cache_min_compile_time_secs": 0.05,
}.items():
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def float32():
    """JAX as most users have it, with no 64-bit types."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def ctrl_c():
    """A function that sends SIGINT, which a test runner in the background may have ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    # Each compiled program holds memory maps, and Linux limits their number per process.
    yield
    jax.clear_caches()
