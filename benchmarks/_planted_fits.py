"""Seeded convex fits with planted answers, and three hazards that tolerances must see through.

A few variables lie far from zero, a constant is added to f, and one term is far steeper than the
rest. Each hazard is in half of the problems, at a size drawn on a logarithmic scale. In a third,
the variables' units also differ, by up to four decades.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxgoldstein as jg

# The most decades of an offset, of a constant and of a steep term.
DECADES = {np.float32: (3, 4, 4), np.float64: (9, 9, 10)}


class Kind(NamedTuple):
    size: int
    loss: str  # "absolute", "squares" or "both"
    steep: Callable[[Any, Any], Any]  # of an array library and three residuals; 0 where they are
    constraints: tuple[str, ...] = ()


ALL = ("eq", "ineq", "bounds")
KINDS = {
    "absolute errors, steep abs": Kind(60, "absolute", lambda xp, z: abs(z[0])),
    "absolute errors, steep square": Kind(60, "absolute", lambda xp, z: z[0] ** 2, ("eq",)),
    "absolute errors, steep hinge": Kind(60, "absolute", lambda xp, z: xp.maximum(z, 0).sum(), ALL),
    "both, steep max": Kind(64, "both", lambda xp, z: xp.maximum(z[0], -2 * z[0]), ("ineq",)),
    "both, steep ℓ∞ norm": Kind(80, "both", lambda xp, z: abs(z).max()),
    "squares, steep norm": Kind(100, "squares", lambda xp, z: xp.linalg.norm(z), ("bounds",)),
    "squares, steep square": Kind(60, "squares", lambda xp, z: (z**2).sum(), ("eq", "ineq")),
    "both, steep cost on a bound": Kind(60, "both", lambda xp, z: z[0], ("eq", "bounds")),
    "small: absolute errors, steep abs": Kind(6, "absolute", lambda xp, z: abs(z[0])),
    "small: both, steep hinge": Kind(8, "both", lambda xp, z: xp.maximum(z[0], 0), ALL),
}


class Fit(NamedTuple):
    start: np.ndarray
    best: np.ndarray
    shift: np.ndarray  # the offsets, which `best` includes
    design: np.ndarray  # (2n, n)
    residuals: np.ndarray  # (2n,) at `best`
    targets: np.ndarray
    tilt: np.ndarray  # the linear part, which makes `best` stationary
    normals: np.ndarray  # (5, n) three for the steep term, an equality and a half-space
    levels: np.ndarray  # (5,) normals·best
    floor: np.ndarray  # the lower bounds
    weight: np.ndarray  # of the steep term
    constant: np.ndarray
    units: np.ndarray  # powers of 2. The solver's variables are these times the fields' above.


def draw(kind: Kind, count: int, seed: int, dtype: type, limit: float) -> Fit:
    """Problems in which the rounding of f, relative to `level`, is below `limit`."""
    rng, fits = np.random.default_rng(seed), []
    while len(fits) < count:
        fit = _draw_one(kind, rng, dtype)
        if _rounding(kind, fit) < limit * level(kind, fit):
            fits.append(fit)
    return jax.tree.map(lambda *fields: np.stack(fields), *fits)


def _draw_one(kind: Kind, rng: np.random.Generator, dtype: type) -> Fit:
    n, parts = kind.size, kind.constraints
    offset, constant, weight = 10 ** (rng.uniform(0, DECADES[dtype]) * rng.integers(2, size=3))
    is_offset = rng.permutation(n) < rng.integers(1, 2 + n // 30)
    shift = is_offset * rng.choice([-1, 1], n) * offset
    best = (shift + rng.normal(size=n)).astype(dtype).astype(float)
    design, normals = rng.normal(size=(2 * n, n)), rng.normal(size=(5, n))
    normals *= ~is_offset | (rng.uniform(size=(5, 1)) < 0.5)
    normals[:3] *= rng.permutation(n) < rng.choice([n, n // 2, 4])
    # A fit of absolute errors passes through about as many rows as it has free variables.
    exact = {"absolute": n, "both": n // 3, "squares": 0}[kind.loss]
    residuals = rng.normal(size=2 * n) * (np.arange(2 * n) >= exact)
    slopes = np.where(residuals == 0, rng.uniform(-0.9, 0.9, 2 * n), np.sign(residuals))
    slopes = (kind.loss != "squares") * slopes + (kind.loss != "absolute") * residuals
    held = (rng.uniform(size=n) < 0.2) * ("bounds" in parts)
    is_linear = kind.steep(np, -np.ones(3)) < 0
    if is_linear:
        held[0], normals[0] = True, np.eye(n)[0]
    # Turned so that the half-space and the bounds leave room along the equality.
    inward = np.abs(rng.normal(size=n)) * (normals[3] != 0)
    normals[3] -= inward * (normals[3] @ inward) / (inward @ inward)
    normals[4] *= -np.sign(normals[4] @ inward)
    multipliers = rng.uniform([0, 0, 0, -3, 0], [0, 0, 0, 3, 3]) * [
        0,
        0,
        0,
        "eq" in parts,
        "ineq" in parts,
    ]
    # Where the steep term has a kink, the rest of f presses x against it.
    multipliers[0] = rng.uniform(0, 0.9) * np.isclose(kind.steep(np, 1e-3 * np.eye(3)[0]), 1e-3)
    tilt = held * rng.uniform(0, 5, n) - slopes @ design - multipliers @ normals
    floor = best - (1 - held) * rng.uniform(1, 5, n)
    start = rng.choice([0, 0, 1]) * (shift + rng.normal(size=n))
    units = 2.0 ** (rng.choice([0, 0, 1]) * rng.integers(-7, 8, n))
    fields = (start, best, shift, design, residuals, design @ best - residuals, tilt, normals)
    fit = Fit(*fields, normals @ best, floor, weight, 0.0, units)
    # Some have a least value of 0, where no share of f can be asked for.
    least = _loss(np, kind, residuals) + tilt @ (best - shift)
    constant = -least if rng.uniform() < 0.1 else rng.choice([-1, 1]) * (constant - 1)
    return Fit(*(np.asarray(field, dtype) for field in fit._replace(constant=constant)))


def _loss(xp: Any, kind: Kind, residuals: Any) -> Any:
    absolute = 0 if kind.loss == "squares" else xp.sum(abs(residuals), axis=-1)
    return absolute + (0 if kind.loss == "absolute" else xp.sum(residuals**2, axis=-1) / 2)


def level(kind: Kind, fit: Fit) -> np.ndarray:
    """What a gap is relative to: the least loss, without the constant or the linear part."""
    return _loss(np, kind, fit.residuals.astype(float))


def _rounding(kind: Kind, fit: Fit) -> float:
    """Of f: x is off by an ulp in each entry, and a product by √n/2 of its largest term's."""
    ulps = np.spacing(np.abs(fit.best)).astype(float)

    def of_products(rows: np.ndarray) -> np.ndarray:
        terms = np.abs(rows) * ulps[None, :]
        return np.maximum(np.sum(terms, axis=1), kind.size**0.5 / 2 * np.max(terms, axis=1))

    steep = fit.weight * kind.steep(np, of_products(fit.normals[:3]))
    return steep + np.sum(of_products(fit.design)) + np.spacing(np.abs(fit.constant))


def statement(kind: Kind, fit: Fit) -> dict[str, Any]:
    def fun(x: jax.Array) -> jax.Array:
        x /= fit.units
        steep = kind.steep(jnp, fit.normals[:3] @ x - fit.levels[:3])
        loss = _loss(jnp, kind, fit.design @ x - fit.targets) + fit.tilt @ (x - fit.shift)
        return loss + fit.weight * steep + fit.constant

    constraints = {
        "eq": lambda x: fit.normals[3] @ (x / fit.units) - fit.levels[3],
        "ineq": lambda x: fit.normals[4] @ (x / fit.units) - fit.levels[4],
        "bounds": (fit.units * fit.floor, None),
    }
    return {"fun": fun} | {part: constraints[part] for part in kind.constraints}


def solve(kind: Kind, fit: Fit) -> tuple[jax.Array, ...]:
    """The status, the evaluations, x, and whether `verify` accepts it."""
    problem = statement(kind, fit)
    result = jg.minimize(x0=fit.units * fit.start, **problem)
    return result.status, result.num_evals, result.x, jg.verify(result, **problem).ok


def error(kind: Kind, fit: Fit, x: np.ndarray) -> float:
    """The gap or the equality's violation, over `level`. Taken from `best`, it loses no digits."""
    fit = Fit(*(np.asarray(field, float) for field in fit))
    d = np.asarray(x, float) / fit.units - fit.best
    gap = _loss(np, kind, fit.design @ d + fit.residuals) - level(kind, fit) + fit.tilt @ d
    gap += fit.weight * kind.steep(np, fit.normals[:3] @ d)
    return max(gap, abs(fit.normals[3] @ d) * ("eq" in kind.constraints)) / level(kind, fit)
