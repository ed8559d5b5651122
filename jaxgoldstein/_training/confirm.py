"""Whether the functions that were trained on are the user's.

A trace may follow an `except` branch, freeze a draw of NumPy's, or outlive a global that it read.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._jax.caches import OwnedJit
from jaxgoldstein._jax.jaxprs import open_jaxpr
from jaxgoldstein._training.job import Job, Point
from jaxgoldstein._training.model import Leaves
from jaxgoldstein._training.modules import Buffers

AGREEMENT = 1e-5  # relative: about a hundred ulps of float32, which a model may use inside


@OwnedJit
def _traced(job: Job, x: Leaves, buffers: Buffers, batch: object) -> Array:
    """It takes the whole job, so that it is traced anew just when training is."""
    return job.checker(buffers).values(x, batch, None)


def is_faithful(job: Job, end: Point, batch: object) -> bool:
    """Compares the callables with their trace on one batch, at the start and at the end."""
    model, batch = job.checker(end.buffers), jax.tree.map(jnp.asarray, batch)
    jaxpr, constants = open_jaxpr(_traced.trace(job, end.x, end.buffers, batch).jaxpr)
    points = (model.clip(job.start), end.x)
    own = np.array([model.values(x, batch, None) for x in points])
    # One operation at a time, as the callables were run: a compiled program would round otherwise.
    inputs = (jax.tree.leaves((job, x, end.buffers, batch)) for x in points)
    traced = np.array([jax.core.eval_jaxpr(jaxpr, constants, *leaves)[0] for leaves in inputs])
    size = np.max(np.abs(own), axis=0, where=np.isfinite(own), initial=0)
    slack = AGREEMENT * size + np.nan_to_num(np.pad(np.asarray(end.tolerances)[0], (1, 0)))
    return bool(np.all(np.isclose(own, traced, 0, slack, equal_nan=True)))
