"""Trajectories, fields, signals and networks, in which each term touches few variables.

The rocket, the steering and the cam are from Dolan, Moré and Munson's COPS set.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import default_rng

from ._large_problems import Large

FREE = np.inf


def _trapezoid_errors(states: jax.Array, rates: list[jax.Array], step: Any) -> jax.Array:
    slopes = jnp.stack(rates, axis=1)
    return jnp.ravel(jnp.diff(states, axis=0) - step / 2 * (slopes[1:] + slopes[:-1]))


def _with_duration(columns: list[Any], duration: float, steps: int) -> np.ndarray:
    """A flat vector of one row for each instant, and then the final time."""
    rows = np.stack([np.broadcast_to(column, steps + 1) for column in columns], axis=1)
    return np.append(rows, duration).astype(float)


def rocket(steps: int = 400) -> Large:
    """Goddard's rocket: the greatest height, by the choice of thrust and of the final time."""

    def dynamics(x: jax.Array) -> jax.Array:
        path, duration = x[:-1].reshape(steps + 1, 4), x[-1]
        height, speed, mass, thrust = path.T
        drag = 310 * speed**2 * jnp.exp(-500 * (height - 1))
        rates = [speed, (thrust - drag) / mass - 1 / height**2, -2 * thrust]
        ends = [path[0, :3] - np.array([1.0, 0.0, 1.0]), mass[-1:] - 0.6]
        return jnp.concatenate([_trapezoid_errors(path[:, :3], rates, duration / steps), *ends])

    t = np.linspace(0, 1, steps + 1)
    lower = _with_duration([1, 0, 0.6, 0], 0, steps)
    upper = _with_duration([FREE, FREE, 1, 3.5], FREE, steps)
    start = _with_duration([1, t * (1 - t), 1 - 0.4 * t, 1.75], 1, steps)
    return Large(lambda x: -x[4 * steps], start, {"eq": dynamics, "bounds": (lower, upper)})


def steering(steps: int = 400) -> Large:
    """The least time in which a thrust of fixed size reaches a given height and velocity."""

    def dynamics(x: jax.Array) -> jax.Array:
        path, duration = x[:-1].reshape(steps + 1, 5), x[-1]
        _, _, forward, upward, angle = path.T
        rates = [forward, upward, 100 * jnp.cos(angle), 100 * jnp.sin(angle)]
        ends = [path[0, :4], path[-1, 1:4] - np.array([5.0, 45.0, 0.0])]
        return jnp.concatenate([_trapezoid_errors(path[:, :4], rates, duration / steps), *ends])

    t = np.linspace(0, 1, steps + 1)
    lower = _with_duration([-FREE] * 4 + [-np.pi / 2], 0, steps)
    upper = _with_duration([FREE] * 4 + [np.pi / 2], FREE, steps)
    start = _with_duration([0, 5 * t, 45 * t, 0, 0], 1, steps)
    return Large(lambda x: x[-1], start, {"eq": dynamics, "bounds": (lower, upper)})


def swing_up(steps: int = 200) -> Large:
    """A cart raises its pole in two seconds, at a quadratic and an ℓ₁ cost in force."""
    pole_mass, length, gravity = 0.3, 0.5, 9.81
    upright = np.array([1, np.pi, 0, 0, 0])

    def dynamics(path: jax.Array) -> jax.Array:
        _, angle, speed, spin, force = path.T
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        reaction = pole_mass * sin * (length * spin**2 + gravity * cos)
        acceleration = (force + reaction) / (1 + pole_mass * sin**2)
        rates = [speed, spin, acceleration, -(acceleration * cos + gravity * sin) / length]
        ends = [path[0, :4], path[-1, :4] - upright[:4]]
        return jnp.concatenate([_trapezoid_errors(path[:, :4], rates, 2 / steps), *ends])

    limits = np.broadcast_to([2, FREE, FREE, FREE, 20], (steps + 1, 5))
    return Large(
        lambda path: jnp.mean(path[:, 4] ** 2 + 5 * jnp.abs(path[:, 4])),
        np.outer(np.linspace(0, 1, steps + 1), upright),
        {"eq": dynamics, "bounds": (-limits, limits.copy())},
    )


def cam(n: int = 800) -> Large:
    """The radii of the largest convex cam whose radius changes at a limited rate."""
    sector = 2 * np.pi / (5 * (n + 1))

    def shape(radii: jax.Array) -> jax.Array:
        padded = jnp.concatenate([np.ones(2), radii, np.full(1, 2.0), radii[-1:]])
        before, here, after = padded[:-2], padded[1:-1], padded[2:]
        concavity = 2 * before * after * np.cos(sector) - here * (before + after)
        return jnp.concatenate([concavity, jnp.abs(jnp.diff(here)) - 1.5 * sector])

    constraints = {"ineq": shape, "bounds": (1.0, 2.0)}
    return Large(lambda radii: -np.pi * jnp.mean(radii), np.full(n, 1.5), constraints)


def heating(side: int = 50) -> Large:
    """Sparse heat sources bring a plate near a profile, under a semilinear Poisson equation."""
    grid = np.linspace(0, 1, side + 2)[1:-1]
    profile = np.outer(np.sin(np.pi * grid), np.sin(2 * np.pi * grid))

    def cost(x: jax.Array) -> jax.Array:
        temperature, source = x
        return jnp.mean((temperature - profile) ** 2 + 1e-5 * source**2 + 1e-3 * jnp.abs(source))

    def balance(x: jax.Array) -> jax.Array:
        temperature, source = x
        framed = jnp.pad(temperature, 1)
        around = framed[2:, 1:-1] + framed[:-2, 1:-1] + framed[1:-1, 2:] + framed[1:-1, :-2]
        return 4 * temperature - around + (10 * temperature**3 - source) / (side + 1) ** 2

    plate = np.ones((side, side))
    bounds = np.multiply.outer([-FREE, -80], plate), np.multiply.outer([0.6, 80], plate)
    return Large(cost, np.zeros((2, side, side)), {"eq": balance, "bounds": bounds})


def trend(n: int = 5000) -> Large:
    """ℓ₁ trend filtering of a noisy line that turns every hundred points."""
    generator = default_rng(0)
    line = generator.uniform(-0.5, 0.5, n // 100).repeat(100).cumsum()
    series = line + 20 * generator.normal(size=n)

    def cost(x: jax.Array) -> jax.Array:
        return 0.5 * jnp.sum((x - series) ** 2) + 5000 * jnp.sum(jnp.abs(jnp.diff(x, 2)))

    return Large(cost, series, {})


def truss(side: int = 20) -> Large:
    """The lightest cantilever on a grid of joints: a linear programme in the bars' forces."""
    joints = np.indices((2 * side, side), float).reshape(2, -1).T
    offsets = joints[None] - joints[:, None]
    tails, heads = np.nonzero(np.triu(np.linalg.norm(offsets, axis=2) < 2.3, 1))
    lengths = np.linalg.norm(offsets[tails, heads], axis=1)
    directions, loads = offsets[tails, heads] / lengths[:, None], np.zeros_like(joints)
    loads[-side // 2, 1] = -1

    def equilibrium(forces: jax.Array) -> jax.Array:
        pulls = forces[:, None] * directions
        at_tails, at_heads = (jax.ops.segment_sum(pulls, i, len(joints)) for i in (tails, heads))
        return (at_tails - at_heads + loads)[side:]  # the wall holds the first column

    return Large(
        lambda forces: jnp.sum(lengths * jnp.abs(forces)), np.zeros(len(tails)), {"eq": equilibrium}
    )


def power_flow(side: int = 18) -> Large:
    """The cheapest generation on a square alternating-current grid, with limits on its lines."""
    generator, n = default_rng(0), side**2
    buses = np.arange(n).reshape(side, side)
    first, second = np.append(buses[:-1], buses[:, :-1]), np.append(buses[1:], buses[:, 1:])
    here, there = np.append(first, second), np.append(second, first)  # each line, both ways
    susceptance = np.tile(generator.uniform(5, 20, first.size), 2)
    conductance, demand = susceptance / 5, generator.uniform(0.05, 0.25, n)
    has_plant, prices = generator.uniform(size=n) < 0.2, generator.uniform(10, 40, n)

    def flows(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        voltage, lead = x[0], x[1][here] - x[1][there]
        square, product = voltage[here] ** 2, voltage[here] * voltage[there]
        sin, cos = jnp.sin(lead), jnp.cos(lead)
        real = conductance * square - product * (conductance * cos - susceptance * sin)
        return real, susceptance * square - product * (conductance * sin + susceptance * cos)

    def balance(x: jax.Array) -> jax.Array:
        real, reactive = (jax.ops.segment_sum(flow, here, n) for flow in flows(x))
        return jnp.concatenate([x[2] - demand - real, x[3] - demand / 4 - reactive, x[1, :1]])

    def overload(x: jax.Array) -> jax.Array:
        real, reactive = flows(x)
        return real**2 + reactive**2 - 0.7**2

    def rows(*voltage_angle_real_reactive: Any) -> np.ndarray:
        return np.array(np.broadcast_arrays(*voltage_angle_real_reactive), float)

    bounds = rows(0.94, -FREE, 0, -2 * has_plant), rows(1.06, FREE, 3 * has_plant, 2 * has_plant)
    return Large(
        lambda x: jnp.sum(prices * x[2] + 2 * x[2] ** 2),
        rows(1, 0, has_plant, 0),
        {"eq": balance, "ineq": overload, "bounds": bounds},
    )


def battery(n: int = 120) -> Large:
    """Trading power by the quarter hour, starting and ending full. HiGHS gave the value."""
    noise = default_rng(3).normal(size=n // 4 + 1).repeat(4)[:n]
    prices = 140 + 45 * np.sin(np.arange(n) / 4 * np.pi / 6 - 2) + 8 * noise

    def charge(bought: jax.Array) -> jax.Array:
        return 1 + jnp.cumsum(jnp.where(bought > 0, 0.95 * bought, bought / 0.95)) / 12

    constraints = {
        "ineq": lambda bought: jnp.concatenate([-charge(bought), charge(bought) - 1]),
        "eq": lambda bought: charge(bought)[-1] - 1,
        "bounds": (-1.0, 1.0),
    }
    optimum = {120: -143.3096956}.get(n)
    return Large(lambda bought: prices @ bought / 12, np.zeros(n), constraints, optimum=optimum)


def reactor(n: int = 72) -> Large:
    """The temperatures that leave the most B in a batch of A → B → C. Ipopt gave the value."""

    def kinetics(x: dict[str, jax.Array]) -> list[jax.Array]:
        made = 4000 * jnp.exp(-2500 / x["kelvin"]) * x["a"] ** 2
        lost = 6.2e5 * jnp.exp(-5000 / x["kelvin"]) * x["b"]
        rate_a, rate_b = n * jnp.diff(x["a"], prepend=1.0), n * jnp.diff(x["b"], prepend=0.0)
        return [rate_a + made, rate_b - made + lost]

    start: Any = {"a": np.ones(n), "b": np.zeros(n), "kelvin": np.full(n, 398.0)}
    bounds = {"a": None, "b": None, "kelvin": 298.0}, {"a": None, "b": None, "kelvin": 398.0}
    constraints, optimum = {"eq": kinetics, "bounds": bounds}, {72: -0.6063716508}.get(n)
    return Large(lambda x: -x["b"][-1], start, constraints, optimum=optimum)


def reservoir(n: int = 216) -> Large:
    """Daily releases through a turbine, whose head is read from a table. Ipopt gave the value."""
    generator, season = default_rng(4), 2 * np.pi * np.arange(n) / n
    inflows = 8e5 * (1 + 0.7 * np.sin(season)) * generator.uniform(0.7, 1.3, n)
    prices = 50 + 15 * np.cos(season) + 6 * generator.normal(size=n)
    volumes, heads = np.array([0, 1e7, 2.5e7, 5e7]), np.array([60.0, 80.0, 92.0, 100.0])

    def volume(releases: jax.Array) -> jax.Array:
        return 2.5e7 + jnp.cumsum(inflows - releases)

    def cost(releases: jax.Array) -> jax.Array:
        head = jnp.interp(volume(releases), volumes, heads)
        return -jnp.sum(prices * releases * head) * 9810 / 3.6e9

    def limits(releases: jax.Array) -> list[jax.Array]:
        stored = volume(releases)
        return [5e6 - stored, stored - 5e7, 2.5e7 - stored[-1]]

    constraints, optimum = {"ineq": limits, "bounds": (0.0, 2e6)}, {216: -2659050.477}.get(n)
    return Large(cost, np.zeros(n), constraints, optimum=optimum)


def _by_name(*builders: Callable[..., Large]) -> dict[str, Callable[..., Large]]:
    return {build.__name__: build for build in builders}


# Ipopt solves these. The others have a known value, and are restated from users' questions.
SPARSE = _by_name(rocket, steering, swing_up, cam, heating, trend, truss, power_flow)
REPORTED = _by_name(battery, reactor, reservoir)
