"""What `jax.vmap` makes of a function that is mostly loops and branches.

By JAX's own rules every lane would compute every branch, and wait for the slowest lane in each.
"""

from jaxgoldstein._jax.batching.rule import as_lane, in_any_lane
from jaxgoldstein._jax.batching.sharing import default_batch_size

__all__ = ["as_lane", "default_batch_size", "in_any_lane"]
