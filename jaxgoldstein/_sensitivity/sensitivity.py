"""Decides whether a solution has derivatives, and gives them as a linear map of tangents.

Where they exist, any set of pieces that spans the kinks gives the same ones. So several sets are
found, under opposite tilts, and their answers must agree. A weakly active kink or constraint is in
one set and not in its opposite, and a multiplier that is not unique makes some set dependent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import all_finite, count, dot, one_hot
from jaxgoldstein._jax.control import varying_with
from jaxgoldstein._output.certificate import Certificate
from jaxgoldstein._sensitivity.chart import Chart, generic, piece, resolution, with_leaves
from jaxgoldstein._sensitivity.faults import Fault, first_fault
from jaxgoldstein._sensitivity.pieces import Pieces, Seeds, find_pieces
from jaxgoldstein._sensitivity.system import System, linearise

# The sets of pieces, in the order found. The first starts from the certificate's witnesses, and its
# Newton step moves the chart onto the solution. The second finds the point to tilt from.
POLISH, CENTRE, TILT, OPPOSITE_TILT, DRIFT, OPPOSITE_DRIFT = range(6)
TILTED = slice(TILT, OPPOSITE_TILT + 1)


class Sensitivity(NamedTuple):
    chart: Chart
    pieces: Pieces  # of the two tilted sets, stacked
    systems: System  # likewise
    curved: Array  # likewise: which of their axes are not flat
    fault: Array


def analyse(chart: Chart, certificate: Certificate) -> Sensitivity:
    seeds, n = _witnesses(chart, certificate), chart.x.size
    reach = jnp.maximum(100 * resolution(chart.x), 3 * certificate.delta / jnp.max(chart.extent))
    last = one_hot(count(n), n + 1)

    def one_set(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], tuple]:
        x, centre = carry
        here = chart._replace(x=x)
        tilt = jnp.where(index >= DRIFT, last, jnp.where(last, 0, generic(centre, 0)))
        tilt *= jnp.where(index < TILT, 0, 1 - 2 * (index % 2))
        own_seeds = seeds._replace(number=jnp.where(index == POLISH, seeds.number, 0))
        pieces = find_pieces(here, centre, tilt, index >= TILT, own_seeds, index)
        system = linearise(here, pieces, index < DRIFT)
        errors = _errors(pieces, system)
        step = system.solve(*errors, jnp.abs(system.slopes(*errors)) < reach * system.curvatures)
        polished = chart.problem.clip(x + chart.extent * step)
        x = jnp.where((index == POLISH) & (jnp.max(jnp.abs(step)) <= 2 * reach), polished, x)
        centre = jnp.where(index == CENTRE, dot(system.weights, pieces.gradients), centre)
        return (x, centre), (pieces, system)

    start = varying_with((chart.x, chart.origin()), chart)
    (x, _), (pieces, systems) = lax.scan(one_set, start, jnp.arange(6, dtype=jnp.int32))
    curved, fault = _verdicts(pieces, systems)
    pieces, systems = jax.tree.map(lambda a: a[TILTED], (pieces, systems))
    return Sensitivity(chart._replace(x=x), pieces, systems, curved, fault)


def _witnesses(chart: Chart, certificate: Certificate) -> Seeds:
    problem, order = chart.problem, jnp.argsort(certificate.weights == 0)
    points = (certificate.points[order] - chart.x[None, :]) / chart.extent[None, :]
    rows = certificate.rows[order]
    bound_rows = rows - problem.num_ineq + problem.num_values
    rows = jnp.where(problem.is_bound(rows), bound_rows, problem.index_of(rows))
    number = jnp.sum(certificate.weights != 0, dtype=jnp.int32)
    return Seeds(jnp.pad(points, ((0, 0), (0, 1))), rows, number)


def _errors(pieces: Pieces, system: System) -> tuple[Array, Array]:
    """By how much the chart's origin misses the optimality conditions."""
    objective = pieces.rows == 0
    top = jnp.max(jnp.where(objective, pieces.values, -jnp.inf))
    gaps = pieces.values - jnp.where(objective, top, 0)
    return gaps, dot(system.weights, pieces.gradients[:, :-1])


def _verdicts(pieces: Pieces, systems: System) -> tuple[Array, Array]:
    """The tilted sets' curved axes, and any fault in a derivative along the drift."""
    radius = resolution(pieces.values)

    def agree(answers: Array) -> Array:
        room = radius**0.5 * jnp.max(jnp.abs(answers)) + 10 * radius
        return jnp.all(jnp.abs(answers - answers[:1]) <= room)

    def judge(own: Pieces, system: System) -> tuple[Array, ...]:
        # Each Hessian was sampled a little way off. A curvature within their spread may be zero.
        def along_axes(hessian: Array) -> Array:
            return jnp.sum(dot(system.axes, hessian[:, :-1]) * system.axes, axis=1)

        samples = jax.vmap(along_axes)(systems.hessian[CENTRE:DRIFT])
        rounding = radius**1.5 * jnp.max(jnp.abs(samples), initial=1)
        curved = system.curvatures > 5 * jnp.ptp(samples, axis=0) + rounding
        drift = (own.gradients[:, -1], system.hessian[:, -1])
        errors = _errors(own, system)
        step = system.solve(*errors, curved)
        # The value's derivative must be the same all over the solution set, and at the step's end.
        loads = jnp.maximum(jnp.abs(system.slopes(*drift)), jnp.abs(system.slopes(*errors)))
        steady = jnp.all(curved | (loads <= 10 * radius))
        steady &= jnp.abs(dot(drift[1], step)) <= radius**0.5
        isolated = jnp.all(curved) & (jnp.max(jnp.abs(step)) <= radius / 2)
        return steady, isolated, system.solve(*drift, curved), curved

    tilted = jax.tree.map(lambda a: a[TILTED], (pieces, systems))
    steady, isolated, moves, curved = jax.vmap(judge)(*tilted)
    rates = jnp.sum(systems.weights * pieces.gradients[:, :, -1], axis=1)
    return curved, first_fault(
        (jnp.all(pieces.complete[CENTRE:]) & all_finite(moves), Fault.UNSETTLED),
        (jnp.all(steady), Fault.TIPS),
        (jnp.all(systems.independent[CENTRE:]) & agree(rates[CENTRE:]), Fault.COINCIDE),
        (jnp.all(isolated), Fault.NOT_ISOLATED),
        (agree(moves), Fault.WEAKLY_ACTIVE),
    )


def push_forward(
    found: Sensitivity, tangents: dict[int, Array], has_x: Array
) -> tuple[Array, Array, Array]:
    """The tangents of the value and of x, and whether the pieces met were those found before."""
    chart = found.chart
    leaves = jax.tree.leaves(chart.problem)
    pieces = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), found.pieces[:3])

    def sample_all(varied: dict[int, Array]) -> tuple[Array, Array]:
        problem = with_leaves(chart.problem, varied)
        # Without recomputation, a reverse pass would store every piece's intermediate values.
        sample = jax.checkpoint(lambda at: piece(chart._replace(problem=problem), *at))
        return lax.map(sample, pieces[:2])

    data = {position: leaves[position] for position in tangents}
    (_, gradients), (rates, turns) = jax.jvp(sample_all, (data,), (tangents,))
    same = jnp.all(jnp.abs(gradients - pieces[2]) <= 3 * resolution(chart.x) ** 0.5)
    rates -= jnp.sum(turns * pieces[0], axis=1)

    def solve(
        system: System, rows: Array, a: Array, turn: Array, curved: Array
    ) -> tuple[Array, Array]:
        b, shared = dot(system.weights, turn[:, :-1]), dot(system.weights, a)
        # A rate that all of the objective's pieces share would only bring out the inverse's error.
        return shared, system.solve(a - jnp.where(rows == 0, shared, 0), b, has_x & curved)

    given = (rates.reshape(2, -1), turns.reshape(found.pieces.points.shape), found.curved)
    fun, y = jax.vmap(solve)(found.systems, found.pieces.rows, *given)
    return chart.units[0] * jnp.mean(fun), chart.extent * jnp.mean(y, axis=0), same
