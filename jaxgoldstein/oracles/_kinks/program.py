"""Runs a marked program, with something else in the place of each kink."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgoldstein._core.problem import FlatProblem
from jaxgoldstein._jax.control import varying_with
from jaxgoldstein._jax.jaxprs import all_equations, live_equations, open_jaxpr, scan_parts
from jaxgoldstein.oracles._kinks.sites import Site
from jaxgoldstein.oracles._kinks.slopes import Interval, Largest, Slopes, finite, with_derivative_of
from jaxgoldstein.oracles._tape import Jumps, Step, Tape

T = TypeVar("T")

# (the set of slopes, z, what was given for the site) -> (the kinks' values, anything to report)
StandIn = Callable[[Slopes, Array, Any], tuple[Array, Any]]


class Pass(NamedTuple):
    values: Array  # (num_values,)
    reports: list[Any]  # one for each of `Program.kinks`, stacked over the steps of any `scan`
    guards: list[Array]


class Kinks(NamedTuple):
    """An array of kinks."""

    slopes: Slopes
    is_switched: bool
    where: str  # "file.py:12" in the user's code
    is_direct: bool  # whether each z may be a line in one variable
    shape: tuple[int, ...]  # of z
    outer: tuple[int, ...]  # of κ(z)
    steps: int  # how many of their first axes count the steps of a `scan`

    def apply(self, method: Callable[..., T], *arrays: Any) -> T:
        """A method of `slopes`, at every step."""
        for _ in range(self.steps):
            method = jax.vmap(method)
        return method(*arrays)


class Program:
    """A problem's functions as a smooth program of x and of its kinks' values."""

    def __init__(self, jaxpr: Any, sites: Sequence[Site]) -> None:
        self._jaxpr, self._sites = jaxpr, {site.name: site for site in sites}
        found = dict(self._sites_in(jaxpr))
        self._sites = {name: site for name, site in self._sites.items() if name in found}
        sizes = (
            v.aval.size
            for equation in all_equations(jaxpr)
            for v in equation.outvars
            if v.aval.ndim
        )
        self.widest = max(sizes, default=1)  # the size of its largest array
        self.kinks = [
            Kinks(site.slopes, site.is_switched, site.where, site.is_direct, *found[name])
            for name, site in self._sites.items()
            if site.slopes is not None
        ]
        self.guards = [site for site in self._sites.values() if site.slopes is None]
        # Whether a solution might lie on a kink that has no multiplier.
        self.has_guards = not all(site.is_jump for site in self.guards)

    def run(self, problem: FlatProblem, x: Array, stand_in: StandIn, given: Sequence[Any]) -> Pass:
        names = [name for name, site in self._sites.items() if site.slopes is not None]
        visit = _Visit(self, stand_in, x.dtype, dict(zip(names, given, strict=True)))
        (values,) = visit.run(self._jaxpr, [*problem.parameters, x])
        guards = [visit.reports[site.name] for site in self.guards]
        return Pass(values, [visit.reports[name] for name in names], guards)

    def run_exactly(self, problem: FlatProblem, x: Array, rises: Sequence[Any] = ()) -> Pass:
        """With the kinks' own values and derivatives, and any `rises` added. It reports every z."""

        def stand_in(slopes: Slopes, z: Array, rise: Array | None) -> tuple[Array, Array]:
            return slopes.value(z) if rise is None else slopes.value(z) + rise, z

        return self.run(problem, x, stand_in, rises or [None] * len(self.kinks))

    def site_of(self, equation: Any) -> Site | None:
        is_call = equation.primitive.name == "jit"
        return self._sites.get(equation.params["name"]) if is_call else None

    def names_in(self, jaxpr: Any) -> list[str]:
        return [name for name, _ in self._sites_in(jaxpr)]

    def zeros(self, like: Array) -> list[Array]:
        """One array of slopes for each of `kinks`."""
        return varying_with([jnp.zeros(kinks.shape, like.dtype) for kinks in self.kinks], like)

    def outer_zeros(self, like: Array) -> list[Array]:
        """One number for each kink."""
        return varying_with([jnp.zeros(kinks.outer, like.dtype) for kinks in self.kinks], like)

    @property
    def num_slopes(self) -> int:
        return sum(math.prod(kinks.shape) for kinks in self.kinks)

    def split(self, flat: Array) -> list[Array]:
        """The slopes in a certificate, as one array for each of `kinks`."""
        sizes = [math.prod(kinks.shape) for kinks in self.kinks]
        parts = lax.split(flat, sizes) if sizes else []
        return [part.reshape(kinks.shape) for part, kinks in zip(parts, self.kinks, strict=True)]

    def _sites_in(self, jaxpr: Any, lengths: tuple[int, ...] = ()) -> list[tuple[str, Any]]:
        found = []
        for equation, _ in live_equations(open_jaxpr(jaxpr)[0], None):
            if (site := self.site_of(equation)) is not None:
                shapes = [lengths + v.aval.shape for v in (*equation.invars, *equation.outvars)]
                found.append((site.name, (*shapes, len(lengths))))
            elif equation.primitive.name == "scan":
                params = equation.params
                found += self._sites_in(params["jaxpr"], (*lengths, params["length"]))
        return found


@dataclasses.dataclass
class _Visit:
    """One run of the program, or of one step of a `scan` in it."""

    program: Program
    stand_in: StandIn
    dtype: Any
    given: dict[str, Any]
    reports: dict[str, Any] = dataclasses.field(default_factory=dict)

    def run(self, jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
        return Tape(self._rule_for, 0, Jumps(follow=False)).run(jaxpr, inputs)

    def _rule_for(self, step: Step) -> Any:
        if (site := self.program.site_of(step.eqn)) is not None:
            return functools.partial(self._at_site, site)
        has_sites = step.name == "scan" and self.program.names_in(step.params["jaxpr"])
        return self._scan if has_sites else None

    def _at_site(self, site: Site, tape: Tape, step: Step) -> list[Any]:
        z = step.inputs[0]
        if site.slopes is None:
            self.reports[site.name] = lax.stop_gradient(jnp.asarray(step.inputs[1]))
            return [z]
        slopes, given, wide = site.slopes, self.given[site.name], z.astype(self.dtype)
        value, self.reports[site.name] = self.stand_in(slopes, finite(wide), given)
        # What is not finite stays so, unless it is a −∞ that the kink passes over.
        spoils = jnp.where(jnp.isfinite(wide), 0, wide)
        spoilt = (
            slopes.value(spoils)
            if type(slopes) in (Interval, Largest)
            else slopes.total(abs(spoils))
        )
        value = with_derivative_of(value, jnp.where(spoilt == 0, value, spoilt))
        return [value.astype(z.dtype)]

    def _scan(self, tape: Tape, step: Step) -> list[Any]:
        body, (fixed, carry, slices) = step.params["jaxpr"], scan_parts(step.eqn, step.inputs)
        given = {name: self.given.get(name) for name in self.program.names_in(body)}

        def advance(state: list[Array], sliced: tuple[Any, Any]) -> tuple[list[Array], Any]:
            inner = dataclasses.replace(self, given=sliced[1], reports={})
            outputs = inner.run(body, [*fixed, *state, *sliced[0]])
            return outputs[: len(carry)], (outputs[len(carry) :], inner.reports)

        options = {name: step.params[name] for name in ("length", "reverse", "unroll")}
        final, (stacked, reports) = lax.scan(advance, list(carry), (list(slices), given), **options)
        self.reports |= reports
        return [*final, *stacked]
