"""The optimality conditions on one set of smooth pieces φₖ, linearised.

The unknowns q are the changes in the variables and in the optimal value v. Given a change aₖ in
each piece's value and b in the gradient of the Lagrangian Σ wₖφₖ,

    ⟨∇φₖ, Δy⟩ + aₖ = Δv for the objective's pieces, and 0 for the constraints',
    HΔy + b is normal to every Δy that keeps those equations,

where H is the Lagrangian's Hessian. The first line is A·q = −a.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import all_finite, count, dot, take
from jaxgoldstein._jax.control import varying_with, while_loop
from jaxgoldstein._sensitivity.chart import SMALLEST_KINK, Chart, piece
from jaxgoldstein._sensitivity.pieces import Pieces


class System(NamedTuple):
    weights: Array  # (K,) the objective's sum to 1
    inverse: Array  # (n, K) the variables' rows of A's pseudo-inverse
    hessian: Array  # (n, n + 1) the last column is the drift's b
    axes: Array  # (n + 1, n) H's eigenvectors along the kinks and constraints; zero if unused
    curvatures: Array  # (n + 1,) its eigenvalues; infinite if unused
    independent: Array  # whether the rows of A are

    def slopes(self, a: Array, b: Array) -> Array:
        """The Lagrangian's slope along each axis, once the first line is met."""
        return dot(self.axes, b - dot(self.hessian[:, :-1], dot(self.inverse, a)))

    def solve(self, a: Array, b: Array, kept: Array) -> Array:
        """Δy, with no move along the axes that are not `kept`."""
        compliances = jnp.where(kept, 1 / self.curvatures, 0)
        return -dot(self.inverse, a) - dot(compliances * self.slopes(a, b), self.axes)


def linearise(chart: Chart, pieces: Pieces, with_curvature: Array) -> System:
    objective = (pieces.rows == 0).astype(chart.x.dtype)
    matrix = jnp.concatenate([pieces.gradients[:, :-1], -objective[:, None]], axis=1)
    left, singular, right = jnp.linalg.svd(
        jnp.where(pieces.used[:, None], matrix, 0), full_matrices=False
    )
    normal = singular > SMALLEST_KINK / 10
    inverse = dot(right.T * jnp.where(normal, 1 / singular, 0)[None, :], left.T)
    inverse = jnp.where(pieces.used[None, :], inverse, 0)
    weights = inverse[-1] / dot(inverse[-1], objective)

    hessian = _hessian(chart, pieces, jnp.where(with_curvature, weights, 0))
    finite = all_finite(hessian) & all_finite(weights)
    hessian, weights = (jnp.where(finite, a, 0) for a in (hessian, weights))
    tangents = jnp.where(normal[:, None], 0, right[:, :-1])
    reduced = dot(dot(tangents, hessian[:, :-1]), tangents.T)
    # The normal directions get an eigenvalue above all others, by which they are known again.
    ceiling = 1 + jnp.max(jnp.sum(jnp.abs(reduced), axis=1))
    curvatures, vectors = jnp.linalg.eigh(reduced + jnp.diag(jnp.where(normal, 2 * ceiling, 0)))
    along = curvatures < 1.5 * ceiling
    return System(
        weights=weights,
        inverse=inverse[:-1],
        hessian=hessian,
        axes=jnp.where(along[:, None], dot(vectors.T, tangents), 0),
        curvatures=jnp.where(along, curvatures, jnp.inf),
        independent=finite & (jnp.sum(normal) == jnp.sum(pieces.used)),
    )


def _hessian(chart: Chart, pieces: Pieces, weights: Array) -> Array:
    curved = (weights != 0) & (pieces.rows < chart.problem.num_values)
    order = jnp.argsort(~curved)

    def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, total = carry
        point, row, weight = (take(a, take(order, done)) for a in (*pieces[:2], weights))
        return done + 1, total + weight * jax.jacfwd(lambda p: piece(chart, p, row)[1][:-1])(point)

    start = (count(0), jnp.zeros((chart.x.size, chart.x.size + 1), chart.x.dtype))
    return while_loop(lambda now: now[0] < jnp.sum(curved), add, varying_with(start, chart))[1]
