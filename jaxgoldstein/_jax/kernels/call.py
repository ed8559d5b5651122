"""Uses kernels wherever they are known to work."""

import os
from typing import Any

import jax
import jaxlib

from jaxgoldstein._jax.jaxprs import calls_python
from jaxgoldstein._jax.kernels.partition import find_marker, partition

# A kernel's attributes are not a stable interface, and XLA may abort on one that it misreads.
TRIED_VERSIONS = {"0.7.2", "0.10.2", "0.12.1"}
SWITCH = "JAXGOLDSTEIN_KERNELS"


def with_kernels(jaxpr: Any, cuts_frames: bool) -> Any:
    """The jaxpr, with as much as possible in kernels. It must not be batched or differentiated."""
    # Between kernels, XLA runs independent callbacks at once, though they may not be thread-safe.
    return partition(jaxpr, cuts_frames) if is_available() and not calls_python(jaxpr) else jaxpr


def is_available() -> bool:
    mesh = jax.sharding.get_abstract_mesh()
    # Across devices, the compiler may put a collective inside a kernel.
    is_local = mesh.are_all_axes_manual or jax.device_count() == 1
    return _is_wanted() and jax.default_backend() == "cpu" and is_local and bool(find_marker())


def _is_wanted() -> bool:
    setting = os.environ.get(SWITCH, "")
    if setting not in ("", "0", "1"):
        raise ValueError(f"{SWITCH} must be 0 (off), 1 (on) or unset, not {setting!r}.")
    return setting == "1" if setting else {jax.__version__, jaxlib.__version__} <= TRIED_VERSIONS
