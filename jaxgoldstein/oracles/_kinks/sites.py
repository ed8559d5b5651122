"""What is known of each array while a function is read, and the sites that are marked in it."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgoldstein._jax import primitives
from jaxgoldstein._jax.jaxprs import bodies, traced_from, users_line
from jaxgoldstein.oracles._kinks.slopes import Ball, Interval, Slopes
from jaxgoldstein.oracles._tape import Node, Step, Tape

_ENTRY_BY_ENTRY = primitives.MOVES | primitives.PICKS | primitives.CASTS | primitives.ARITHMETIC
_ENTRY_BY_ENTRY |= {"copy", "pad"}


@dataclasses.dataclass(eq=False)
class Site:
    """A place in a program: an array of kinks, or a guard on something that must not switch.

    A guard watches an array. That is either a choice, which must not change at all, or a distance
    from a switch, such as a root's argument, which must stay within half of its own size.
    """

    name: str  # of the `jit` call that marks it
    operation: str  # the primitive or function that the user called
    where: str  # "file.py:12" in the user's code, or ""
    slopes: Slopes | None = None  # None for a guard
    is_switched: bool = False  # whether a `where` depends on it, so that smoothing it would jump
    is_direct: bool = False  # whether z may be a line in single variables
    is_choice: bool = False
    is_unread: bool = False  # whether it guards an operation other than a comparison or a root
    is_jump: bool = False  # whether only a discontinuity trips it, where no method could do better
    is_fatal: bool = False  # whether it stands for an operation that no program can hold


class Ranking(NamedTuple):
    """Along `axis`, an array holds `sign` times these entries of `source`, sorted upwards."""

    source: "Value"
    family: Any  # `Largest`, or one of its spectral kinds
    axis: int
    ranks: np.ndarray
    size: int
    sign: int = 1


@dataclasses.dataclass(eq=False, slots=True)
class Value(Node):
    """An array that depends on x."""

    sites: frozenset[Site] = frozenset()  # all that it depends on
    is_step: bool = False  # whether it is constant between jumps
    ranking: Ranking | None = None

    def holding(self, array: Any) -> "Value":
        return Value(array, (), None, self.sites, self.is_step)


def derived(array: Any, sources: Iterable[Any]) -> Value:
    values = [a for a in sources if isinstance(a, Value)]
    sites = frozenset().union(*(a.sites for a in values))
    return Value(array, (), None, sites)


@dataclasses.dataclass
class Reader(Tape):
    """Runs a function while JAX traces it, so as to write it again with its sites marked."""

    sites: list[Site] = dataclasses.field(default_factory=list)
    # By identity, the arrays that are known to hold one number throughout.
    numbers: dict[int, tuple[Any, Any]] = dataclasses.field(default_factory=dict)
    seen: dict[Any, Any] | None = None  # the steps so far, if repeated ones are merged
    equation: Any = None  # the one that new sites are named after
    is_inside: bool = False  # whether `equation` is a call that the user sees as one operation
    only_guards: bool = False  # under someone's own derivative rule, no kink can take a multiplier
    taken: Array | None = None  # inside a `cond`, whether this is the branch that counts

    def number(self, a: Any) -> Any:
        """The number that fills `a`, or None."""
        if isinstance(a, Node | jax.core.Tracer):
            return self.numbers.get(id(a), (None, None))[1]
        return np.asarray(a).item() if np.ndim(a) == 0 else None

    def mark(self, slopes: Slopes, z: Array, sources: Iterable[Any]) -> Value:
        """κ(z) for these slopes."""
        sources = list(sources)
        is_direct = isinstance(slopes, Interval | Ball) and all(map(_is_direct, sources))
        site = self.new_site(slopes=slopes, is_direct=is_direct)
        kink = _call_named(site, slopes.value, self._if_taken(z))
        return at_site(site, self._if_taken(kink), sources)

    def guard(self, a: Array, watched: Array, sources: Iterable[Any], **kind: Any) -> Value:
        """`a`, which is smooth so long as `watched` holds steady."""
        site = self.new_site(**kind)
        kept = _call_named(site, lambda a, _: a.copy(), a, self._if_taken(watched))
        return at_site(site, kept, sources)

    def new_site(self, **kind: Any) -> Site:
        name, inner = self.equation.primitive.name, bodies(self.equation)
        if name in ("jit", "custom_jvp_call", "custom_vjp_call"):
            name = traced_from(inner[0])[0].lstrip("_") or name
        label = f"jaxgoldstein_site_{len(self.sites)}"
        self.sites.append(Site(label, name, users_line(self.equation), **kind))
        return self.sites[-1]

    def _if_taken(self, a: Array) -> Array:
        """A branch that does not count must trip no guard, and give no kink a weight of NaN."""
        return a if self.taken is None else jnp.where(self.taken, a, jnp.zeros_like(a))


def _is_direct(a: Any, depth: int = 12) -> bool:
    """Whether only moves and arithmetic, entry by entry, lead to it. It may err towards yes."""
    if not isinstance(a, Value):
        return True
    if a.sites or a.origin is None:
        return not a.sites
    is_plain = a.origin.name in _ENTRY_BY_ENTRY and depth > 0
    return is_plain and all(_is_direct(b, depth - 1) for b in a.origin.inputs)


def at_site(site: Site, array: Any, sources: Iterable[Any]) -> Value:
    return Value(array, (), None, derived(None, sources).sites | {site})


def _call_named(site: Site, function: Callable[..., Array], *arrays: Array) -> Array:
    def marker(*arrays: Array) -> Array:
        return function(*arrays)

    marker.__name__ = site.name
    return jax.jit(marker)(*arrays)


def smooth(reader: Reader, step: Step) -> list[Any]:
    """A step with no kink of its own."""
    outputs = [derived(array, step.inputs) for array in step.bind(*step.values)]
    steps = [a.is_step for a in step.inputs if isinstance(a, Value)]
    for out in outputs:
        out.is_step = all(steps)
        if any(steps):
            for site in out.sites:
                site.is_switched = True
    return outputs


def fatal(reader: Reader, step: Step) -> list[Any]:
    """A step that Newton's method cannot work through, or whose switches no guard could see."""
    site = reader.new_site(is_unread=True, is_fatal=True)
    return [at_site(site, array, step.inputs) for array in step.bind(*step.values)]
