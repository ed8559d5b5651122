"""Uses kernels wherever they are known to work."""

import os
from typing import Any

import jax
import jaxlib

from jaxgoldstein._jax.jaxprs import all_equations
from jaxgoldstein._jax.kernels.partition import find_marker, partition

# A kernel's attributes are not a stable interface, and XLA may abort on one that it misreads.
TRIED_VERSIONS = {"0.7.2", "0.10.2", "0.12.1"}
SWITCH = "JAXGOLDSTEIN_KERNELS"


def with_kernels(jaxpr: Any, cuts_frames: bool) -> Any:
    """The jaxpr, with as much as possible in kernels. It must not be batched or differentiated."""
    # Between kernels, XLA runs independent callbacks at once, though they may not be thread-safe.
    is_safe = not any(map(_calls_users_python, all_equations(jaxpr)))
    return partition(jaxpr, cuts_frames, {}) if is_available() and is_safe else jaxpr


def _calls_users_python(equation: Any) -> bool:
    """Equinox's run-time checks, of which Diffrax has many, do not count: they can only raise."""
    function = getattr(equation.params.get("callback"), "callback_func", None)
    is_check = getattr(function, "__module__", "") == "equinox._errors"
    return "callback" in equation.primitive.name and not is_check


def is_available() -> bool:
    return not why_not()


def why_not() -> str:
    """What keeps kernels off, in words; empty if they are on."""
    setting = os.environ.get(SWITCH, "")
    if setting not in ("", "0", "1"):
        raise ValueError(f"{SWITCH} must be 0 (off), 1 (on) or unset, not {setting!r}.")
    if setting == "0":
        return f"{SWITCH} is 0"
    if jax.default_backend() != "cpu":
        return "they are for CPUs"
    if not setting and (untried := {jax.__version__, jaxlib.__version__} - TRIED_VERSIONS):
        return f"they have not been tried on JAX {max(untried)}; set {SWITCH}=1 to use them anyway"
    # Across devices, the compiler may put a collective inside a kernel.
    if jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().are_all_axes_manual:
        return "there are several devices"
    return "" if find_marker() else "this release of JAX has no way to mark them"
