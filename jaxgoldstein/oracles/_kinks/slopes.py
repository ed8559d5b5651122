"""Each convex kink is κ(z) = max of ⟨s, z⟩ over a simple set of slopes s. These are the sets.

One array z holds many kinks. `axes` are those that belong to a single one.
"""

import abc
import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.arrays import count, huge, positive_or_one, roundoff
from jaxgoldstein._jax.control import varying_with, while_loop

MAX_SHIFTS = 100  # each halves the interval or is Newton's, so this is past any float's digits
UNIT_ULPS = 4  # to take such a slope for a unit vector moves ζ by no more than its own rounding

_product = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


@jax.custom_jvp
def with_derivative_of(other: Array, value: Array) -> Array:
    """`value`, to the last bit, but differentiated as `other` is."""
    return value


@with_derivative_of.defjvp
def _derivative_of_other(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return with_derivative_of(*primals), tangents[0]


def finite(z: Array) -> Array:
    """z, with a large number for ±∞, so that a slope of 0 cancels it. ∞ − ∞ counts as a tie."""
    large = jnp.where(jnp.isnan(z), 0, jnp.sign(z)) * (huge(z) / 16)
    return with_derivative_of(z, jnp.where(jnp.isfinite(z), z, large))


@dataclasses.dataclass(frozen=True)
class Slopes(abc.ABC):
    axes: ClassVar[tuple[int, ...]]

    @abc.abstractmethod
    def value(self, z: Array) -> Array:
        """κ(z)."""

    @abc.abstractmethod
    def project(self, w: Array) -> Array:
        """The nearest slope. It has a first derivative."""

    def excess(self, z: Array, s: Array) -> Array:
        """κ(z) − ⟨s, z⟩."""
        return jnp.maximum(self.value(z) - self.total(s * z), 0)

    def is_exact(self, s: Array) -> Array | bool:
        """Whether s is the slope of a smooth piece, on which `excess` has no rounding error."""
        return False

    def cut_off(self, w: Array, s: Array) -> Array:
        """How far, squared, w must move for its projection s to gain a degree of freedom."""
        return self.spread(self.total((w - s) ** 2))

    @property
    def radius(self) -> float:
        """The length of the longest slope."""
        return 1.0

    def total(self, a: Array) -> Array:
        return jnp.sum(a, self.axes)

    def spread(self, a: Array) -> Array:
        """One number for each kink, shaped to multiply z."""
        return jnp.expand_dims(a, self.axes)


@dataclasses.dataclass(frozen=True)
class Interval(Slopes):
    """[−1, 1] for |z|, and [0, 1] for max(z, 0)."""

    low: float
    axes = ()

    def value(self, z: Array) -> Array:
        return jnp.where(z <= 0, self.low * z if self.low else 0, z)

    def project(self, w: Array) -> Array:
        return _clip(w, self.low)

    def is_exact(self, s: Array) -> Array:
        return (s == self.low) | (s == 1)


@dataclasses.dataclass(frozen=True)
class Ball(Slopes):
    """For the Euclidean norm."""

    axes = (0,)

    def value(self, z: Array) -> Array:
        # `hypot` and a complex `abs` do not square their way to overflow, so neither may this.
        peak = positive_or_one(lax.stop_gradient(jnp.max(jnp.abs(finite(z)), axis=0)))
        squares = self.total((z / self.spread(peak)) ** 2)
        return peak * jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))

    def project(self, w: Array) -> Array:
        length = self.value(w)
        return w / self.spread(jnp.where(length > 1, length, 1))

    def excess(self, z: Array, s: Array) -> Array:
        """For a unit s it is ‖z‖·‖s − z/‖z‖‖²/2, in which nothing cancels."""
        length = self.value(z)
        turn = self.total((s - z / self.spread(positive_or_one(length))) ** 2)
        return jnp.where(self.is_exact(s), length * turn / 2, super().excess(z, s))

    def is_exact(self, s: Array) -> Array:
        return jnp.abs(self.total(s * s) - 1) <= UNIT_ULPS * roundoff(s)


@dataclasses.dataclass(frozen=True)
class Largest(Slopes):
    """Entries in [0, 1] that sum to k, for the sum of the k largest entries."""

    k: int
    axes: ClassVar[tuple[int, ...]] = (0,)

    @property
    def radius(self) -> float:
        return self.k**0.5

    def value(self, z: Array) -> Array:
        if self.k == 1:
            return jnp.max(z, axis=0)
        return jnp.sum(lax.top_k(jnp.moveaxis(z, 0, -1), self.k)[0], axis=-1)

    def project(self, w: Array) -> Array:
        return _share(w, self.k, at_most=False)

    def cut_off(self, w: Array, s: Array) -> Array:
        if self.axes != (0,):
            return jnp.zeros_like(w)
        shift = jnp.min(jnp.where(s > 0, w - s, jnp.inf), axis=0, keepdims=True)
        return jnp.where((s > 0) & (s < 1), 0, (w - s - shift) ** 2)


@dataclasses.dataclass(frozen=True)
class Eigenvalues(Largest):
    """The same set applied to the spectrum of a symmetric matrix."""

    axes = (-2, -1)

    def value(self, z: Array) -> Array:
        return jnp.sum(jnp.linalg.eigvalsh(z)[..., -self.k :], axis=-1)

    def project(self, w: Array) -> Array:
        values, vectors = jnp.linalg.eigh(lax.stop_gradient(w))
        return _spectral(_Spectral(self.k, is_symmetric=True), w, vectors, values, vectors)


@dataclasses.dataclass(frozen=True)
class SingularValues(Largest):
    """Likewise for singular values: k = 1 is the spectral norm, and all of them the nuclear."""

    axes = (-2, -1)

    def value(self, z: Array) -> Array:
        return jnp.sum(jnp.linalg.svd(z, compute_uv=False)[..., : self.k], axis=-1)

    def project(self, w: Array) -> Array:
        left, values, right = jnp.linalg.svd(lax.stop_gradient(w), full_matrices=False)
        return _spectral(_Spectral(self.k, is_symmetric=False), w, left, values, right.mT)


def _clip(w: Array, low: float) -> Array:
    """Unlike `jnp.clip`, its derivative never compares a value with a recomputed copy."""
    return jnp.where(w >= 1, 1, jnp.where(w <= low, low, w))


def _share(w: Array, k: int, at_most: bool) -> Array:
    """clip(w − τ, 0, 1) along axis 0, with τ such that it sums to k, or to `at_most` k."""
    if at_most and k >= len(w):
        return _clip(w, 0)
    # τ is within 1 below the k-th largest entry. From there, no other entry's size matters.
    fixed = lax.stop_gradient(w)
    pivot = (
        jnp.max(fixed, axis=0) if k == 1 else lax.top_k(jnp.moveaxis(fixed, 0, -1), k)[0][..., -1]
    )
    # A fused multiply-add would leave the pivot's own rounding, which can be far above 1.
    below = jnp.where(fixed == pivot[None], 0, fixed - pivot[None])
    shift = _find_shift(below, k)
    shifted = with_derivative_of(w, below - shift[None])
    # The last Newton step carries the derivative.
    free = (shifted > 0) & (shifted < 1)
    excess = jnp.sum(_clip(shifted, 0), axis=0) - k
    shifted -= jnp.where(free, (excess / positive_or_one(free.sum(0).astype(w.dtype)))[None], 0)
    return _clip(jnp.where(at_most & (pivot + shift <= 0)[None], w, shifted), 0)


def _find_shift(w: Array, k: int) -> Array:
    """Newton's method on the piecewise linear sum, kept within a bracket around [−1, 0]."""

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        number, _, shift, low, high = carry
        shifted = w - shift[None]
        excess = jnp.sum(_clip(shifted, 0), axis=0) - k
        slope = jnp.sum((shifted > 0) & (shifted <= 1), axis=0).astype(w.dtype)
        low, high = jnp.where(excess > 0, shift, low), jnp.where(excess > 0, high, shift)
        newton = shift + excess / slope
        following = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
        wrong = jnp.abs(excess) > 4 * roundoff(w) * (k + slope * jnp.abs(shift))
        wrong &= following != shift
        return number + 1, wrong, jnp.where(wrong, following, shift), low, high

    zero = jnp.zeros_like(w[0])
    first: Any = varying_with((count(0), zero == 0, zero - 1, zero - 2, zero), w)
    return while_loop(lambda c: (c[0] < MAX_SHIFTS) & jnp.any(c[1]), improve, first)[2]


@dataclasses.dataclass(frozen=True)
class _Spectral:
    """The projection of a spectrum, and the derivative of a matrix's (Daleckii and Krein)."""

    k: int
    is_symmetric: bool

    def shares(self, values: Array) -> Array:
        along_first = _share(jnp.moveaxis(values, -1, 0), self.k, not self.is_symmetric)
        return jnp.moveaxis(along_first, 0, -1)

    def __call__(self, data: tuple[Array, ...], change: Array) -> Array:
        left, right, values, shares, is_tight = data
        free = ((shares > 0) & (shares < 1)).astype(values.dtype)
        by_right = _product(change, right)
        core = _product(left.mT, by_right)
        along = _ratios(shares, values, -1, free) * (core + core.mT) / 2
        # While the sum is held at k, what the free values gain together is taken back.
        gain = jnp.sum(free * jnp.diagonal(core, 0, -2, -1), -1, keepdims=True)
        taken = is_tight * free * gain / positive_or_one(jnp.sum(free, -1, keepdims=True))
        identity = jnp.broadcast_to(jnp.eye(values.shape[-1], dtype=values.dtype), core.shape)
        along -= identity * taken[..., None]
        if self.is_symmetric:
            return _product(_product(left, along), right.mT)
        along += _ratios(shares, values, 1, 1 - is_tight + 0 * free) * (core - core.mT) / 2
        gains = jnp.where(values > 0, shares / positive_or_one(values), 1 - is_tight)
        rows, columns = change.shape[-2:]
        inner = _product(left, along)
        if rows > columns:
            inner += (by_right - _product(left, core)) * gains[..., None, :]
        result = _product(inner, right.mT)
        if rows < columns:
            beyond = _product(left.mT, change) - _product(core, right.mT)
            result += _product(left * gains[..., None, :], beyond)
        return result


def _spectral(rule: _Spectral, w: Array, left: Array, values: Array, right: Array) -> Array:
    shares = rule.shares(values)
    is_tight = rule.is_symmetric | jnp.any(shares != _clip(values, 0), -1, keepdims=True)
    slope = _product(left * shares[..., None, :], right.mT)
    data = (left, right, values, shares, is_tight.astype(w.dtype))
    return slope + rule(data, w - lax.stop_gradient(w))


def _ratios(shares: Array, values: Array, sign: int, limit: Array) -> Array:
    """(sharesᵢ ± sharesⱼ)/(valuesᵢ ± valuesⱼ), or its limit where both are lost in rounding."""
    above, below = (a[..., :, None] + sign * a[..., None, :] for a in (shares, values))
    distinct = jnp.abs(below) > roundoff(values) ** 0.5
    limits = limit[..., :, None] * limit[..., None, :]
    return jnp.where(distinct, above / jnp.where(distinct, below, 1), limits)
