"""What is known of each array while a function is read, and the sites that are marked in it."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxgoldstein.oracles._kinks.slopes import Slopes
from jaxgoldstein.oracles._tape import Node, Step, Tape


@dataclasses.dataclass(eq=False)
class Site:
    """A place in a program: an array of kinks, or a guard on something that must not switch.

    A guard's array must stay within half of its own size. For a comparison or a sign that means no
    change at all, and under a root it keeps the argument away from zero.
    """

    name: str  # of the `jit` call that marks it
    slopes: Slopes | None  # None for a guard
    is_switched: bool = False  # whether a `where` depends on it, so that smoothing it would jump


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
    is_opaque: bool = False  # whether it depends on a kink that has no site
    is_step: bool = False  # whether it is constant between jumps
    ranking: Ranking | None = None


def derived(array: Any, sources: Iterable[Any]) -> Value:
    values = [a for a in sources if isinstance(a, Value)]
    sites = frozenset().union(*(a.sites for a in values))
    return Value(array, (), None, sites, any(a.is_opaque for a in values))


@dataclasses.dataclass
class Reader(Tape):
    """Runs a function while JAX traces it, so as to write it again with its sites marked."""

    sites: list[Site] = dataclasses.field(default_factory=list)
    # By identity, the arrays that are known to hold one number throughout.
    numbers: dict[int, tuple[Any, Any]] = dataclasses.field(default_factory=dict)

    def number(self, a: Any) -> Any:
        """The number that fills `a`, or None."""
        if isinstance(a, Node | jax.core.Tracer):
            return self.numbers.get(id(a), (None, None))[1]
        return np.asarray(a).item() if np.ndim(a) == 0 else None

    def mark(self, slopes: Slopes | None, z: Array, sources: Iterable[Any]) -> Value:
        """κ(z) for these slopes, or a guard on z."""
        site = Site(f"jaxgoldstein_site_{len(self.sites)}", slopes)
        self.sites.append(site)

        def marker(z: Array) -> Array:
            return z.copy() if slopes is None else slopes.value(z)

        marker.__name__ = site.name
        out = derived(jax.jit(marker)(z), sources)
        out.sites |= {site}
        return out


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


def opaque(reader: Reader, step: Step) -> list[Any]:
    """A step that may have a kink, of no kind that is known."""
    return [Value(array, (), is_opaque=True) for array in step.bind(*step.values)]
