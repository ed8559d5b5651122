"""Asks XLA to compile a solve as a few CPU kernels.

Otherwise every operation in a loop is compiled and dispatched on its own, which for a few variables
costs several times the arithmetic. XLA does this by itself only for far smaller loops.
"""

from jaxgoldstein._jax.kernels.call import is_available, why_not, with_kernels
from jaxgoldstein._jax.kernels.fit import MAX_ENTRIES

__all__ = ["MAX_ENTRIES", "is_available", "why_not", "with_kernels"]
