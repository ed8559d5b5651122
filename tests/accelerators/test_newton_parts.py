"""The smoothing of kinks, the factors, and the choice of a preconditioner."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from jaxgoldstein._input.statement import state_problem
from jaxgoldstein.accelerators._newton.linear import cholesky, dissection, ordering, plan_for
from jaxgoldstein.accelerators._newton.smoothing import smoothed
from jaxgoldstein.oracles._kinks.read import read
from jaxgoldstein.oracles._kinks.slopes import Ball, Interval, Largest

FAMILIES = [Interval(-1), Interval(0), Ball(), Largest(1), Largest(3)]


@pytest.mark.parametrize("slopes", FAMILIES, ids=repr)
def test_a_smoothed_kinks_slope_and_curvature_are_its_derivatives(slopes):
    """With the multiplier on the central path, the primal-dual curvature is the primal one."""
    z, change, dual = np.random.default_rng(0).normal(size=(3, 6, 4))
    tau, step = jnp.full_like(slopes.value(z), 0.3), 1e-5

    @jax.jit
    def at(z, dual, share):
        kinks = smoothed(slopes, z, dual, tau, jnp.full_like(z, share))
        return slopes.value(z) + kinks.rise, kinks.slope, kinks.curvature(change)

    cases = [(0.4, slopes.project(dual)), (1.0, at(z, 0 * z, 1.0)[1])]
    for share, dual in cases:
        ahead, (_, slope, turn), behind = (
            at(z + k * step * change, dual, share) for k in (1, 0, -1)
        )
        rates = [(a - b) / (2 * step) for a, b in zip(ahead, behind, strict=True)]
        np.testing.assert_allclose(slopes.total(slope * change), rates[0], atol=1e-6)
    np.testing.assert_allclose(slopes.project(slope), slope, atol=1e-12)
    np.testing.assert_allclose(turn, rates[1], atol=1e-4)


def grid(side):
    chain = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kronsum(chain, chain).toarray()


def shuffled(matrix):
    order = np.random.default_rng(1).permutation(len(matrix))
    return matrix[order][:, order]


def bordered(matrix):
    edge = np.random.default_rng(2).uniform(0.01, 0.02, (2, len(matrix)))
    return np.block([[matrix, edge.T], [edge, 9 * np.eye(2)]])


@pytest.mark.parametrize(
    ("matrix", "most_width", "border"),
    [
        (shuffled(grid(21)), 21, 0),
        (shuffled(bordered(grid(21))), 21, 2),
        (bordered(np.diag(np.arange(1.0, 300))), 0, 2),
        (np.eye(9) + 1, 0, 9),
    ],
)
def test_a_factor_from_products_solves_and_tells_an_indefinite_matrix(matrix, most_width, border):
    size = len(matrix)
    order = ordering.best_ordering(sparse.csr_array(matrix != 0), np.zeros(size, bool), 1000.0)
    assert order.width <= most_width
    assert order.border.size == border
    check_factor(order, matrix)


def network(size, links, seed):
    """A shifted Laplacian of a random graph. With few links, it is in many pieces."""
    ends = np.random.default_rng(seed).integers(size, size=(2, links))
    weights = sparse.coo_array((np.ones(links), tuple(ends)), shape=(size, size))
    return sparse.csgraph.laplacian(weights + weights.T).toarray() + 0.5 * np.eye(size)


@pytest.mark.parametrize(
    ("matrix", "border"),
    [
        (bordered(shuffled(grid(13))), 2),
        (network(190, 70, 0) + np.diag(np.linspace(0, 1, 190)), 0),
        (network(190, 900, 1), 0),
        (np.eye(100) + 1, 0),
    ],
)
def test_so_does_the_factor_of_a_dissection(matrix, border):
    inner = np.arange(len(matrix) - border)
    pattern = sparse.coo_array(matrix[inner][:, inner] != 0)
    order = ordering.Ordering(inner, np.arange(inner.size, len(matrix)), pattern)
    check_factor(dataclasses.replace(order, levels=dissection.levels_of(pattern)), matrix)


def check_factor(order, matrix):
    size = len(matrix)
    right, least = np.cos(np.arange(size)), np.linalg.eigvalsh(matrix)[0]

    @jax.jit
    def solve(shift):
        columns = cholesky.columns_of(order, lambda v: matrix @ v, jnp.zeros(size), size)
        factor = cholesky.factorise(order, columns, cholesky.diagonal_of(order, columns) + shift)
        return cholesky.solve(order, factor, right), factor.is_sound()

    np.testing.assert_allclose(matrix @ solve(0.0)[0], right, atol=1e-12)
    assert solve(-0.99 * least)[1]
    assert not solve(-1.01 * least)[1]


def plan(fun, size, ineq=None, eq=None, args=()):
    def choose(statement):
        problem, x, _ = statement.flatten()
        found.append(plan_for(read(problem, x).program, problem, x))

    found = []
    jax.eval_shape(choose, state_problem(fun, np.zeros(size), args, ineq, eq, None, False))
    return found[0]


def roughness(x, *_):
    return jnp.abs(jnp.diff(x)).sum()


def test_a_dense_row_or_column_does_not_spoil_a_band():
    (layout, *_) = plan(roughness, 3000, ineq=lambda x: jnp.sum(x**2) - 1)
    assert (layout.matrix.width, layout.complement.size, layout.is_good) == (1, 1, True)
    (layout, *_) = plan(roughness, 3000, eq=lambda x: jnp.diff(x[1:]) - x[0] * jnp.sin(x[2:]))
    assert (layout.matrix.width, layout.matrix.border.tolist(), layout.is_whole) == (1, [0], True)


def test_a_large_grid_is_dissected_and_a_small_one_is_not():
    def variation(x):
        image = x.reshape(round(x.size**0.5), -1)
        return roughness(image) + roughness(image.T)

    assert not plan(variation, 40**2).thorough.matrix.levels
    # A band would hold 2·300 numbers for each node, and George's ordering about 8·log₂(300).
    assert plan(variation, 300**2).thorough.matrix.entries < 200 * 300**2


def test_indices_in_args_leave_products_alone():
    places = np.random.default_rng(3).permutation(50_000)
    closed = plan(lambda x: roughness(x[places]), 50_000)
    assert (closed.first.matrix.width, closed.losses) == (1, [])
    traced = plan(lambda x, places: roughness(x[places]), 50_000, args=(places,))
    assert (traced.first.matrix.width, traced.first.is_good, traced.second) == (0, False, None)
    assert "gather" in traced.losses[0]
