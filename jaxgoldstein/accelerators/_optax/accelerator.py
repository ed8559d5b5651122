"""Any optax optimiser as the accelerator. docs/methods.md has it as pseudocode."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from jaxgoldstein._core.arrays import all_finite, roundoff, select
from jaxgoldstein._core.problem import FlatProblem, guess_scales
from jaxgoldstein._core.stationarity import default_tolerance
from jaxgoldstein._jax.control import cond
from jaxgoldstein.accelerators import _units
from jaxgoldstein.accelerators._base import Accelerator, first_proposal
from jaxgoldstein.accelerators._optax import memory, settings
from jaxgoldstein.accelerators._optax.stages import (
    Merit,
    OptaxState,
    end_stage,
    evaluate_merit,
    least_rho,
    measure,
    new_stage,
    observe,
)
from jaxgoldstein.accelerators._optax.step import optimizer_step
from jaxgoldstein.oracles._linearize import Linearization, linearize

if TYPE_CHECKING:
    import optax


@dataclasses.dataclass(frozen=True)
class FromOptax(Accelerator):
    optimizer: "optax.GradientTransformation"

    name = "optax"

    def budget(self, problem: FlatProblem) -> int:
        return settings.STAGES_PER_ROUND * settings.STAGE_LENGTH

    def init(self, problem: FlatProblem, x: Array, seed: Array) -> OptaxState:
        zero, no, scales = jnp.zeros((), x.dtype), jnp.zeros((), bool), guess_scales(problem, x)
        nudged = _units.nudged(problem, x, default_tolerance(x), seed)
        rho = zero + least_rho(problem)
        return OptaxState(
            proposal=first_proposal(problem, nudged, scales),
            optimizer=self._new_memory(problem, x),
            measured=no,
            damping=zero + 1,
            multiplier_step=scales.rows[1:],
            merit=Merit(scales.rows[1:], scales.rows + 1, rho, zero),
            stage=new_stage(problem, x),
            seed=seed,
        )

    def restart(self, problem: FlatProblem, state: OptaxState, x: Array, gain: Array) -> OptaxState:
        """If it had settled, go on from x with longer steps. If it was cut short, just go on."""
        again = state._replace(
            proposal=state.proposal._replace(x=x, done=jnp.zeros((), bool)),
            damping=jnp.sqrt(state.damping),
            stage=new_stage(problem, x),
        )
        return select(state.proposal.done, again, state)

    def update(
        self, problem: FlatProblem, state: OptaxState, at_proposal: Linearization
    ) -> OptaxState:
        x, values = state.proposal.x, at_proposal.value
        # A stage's first point is measured. Until then, the merit has the last stage's units.
        is_first = state.stage.steps == 0
        state = cond(is_first, lambda: measure(problem, state, at_proposal), lambda: state)  # 1
        value, gradient, estimates = evaluate_merit(problem, state.merit, x, at_proposal)  # 2
        change, optimizer = self._step(problem, state, value, gradient)
        following = problem.clip(x + state.damping * change)  # 3

        stage, scales = state.stage, state.proposal.scales
        size = jnp.abs(stage.lowest) + state.merit.units[0]
        diverged = value > stage.lowest + settings.DIVERGENCE * size
        failed = diverged | ~(jnp.isfinite(value) & all_finite(gradient) & all_finite(following))
        distance = jnp.max(jnp.abs(following - x) / scales.extent(x))
        inside = jnp.all(problem.ineq_of(values) < -scales.margins(problem))
        proposal = state.proposal._replace(interior=state.proposal.interior | inside)
        moved = state._replace(
            proposal=proposal._replace(x=following),
            optimizer=optimizer,
            stage=observe(problem, state, values, value, estimates, distance),
        )
        still = (distance <= roundoff(x)) & (stage.steps >= settings.WARM_UP)
        over = still | (moved.stage.steps >= settings.STAGE_LENGTH)
        moved = select(over, end_stage(problem, moved), moved)  # 4

        # Momentum that has led out of the functions' domain would lead there again.
        damping = state.damping / settings.DIVERGENCE_CUT
        back = state._replace(
            proposal=proposal._replace(x=stage.lowest_x, done=damping < roundoff(x)),
            optimizer=self._new_memory(problem, stage.lowest_x),
            damping=damping,
        )
        return select(failed, back, moved)  # 5

    def _step(
        self, problem: FlatProblem, state: OptaxState, value: Array, gradient: Array
    ) -> tuple[Array, list[Array]]:
        x = state.proposal.x

        def at(z: Array) -> tuple[Array, Array]:
            z = problem.clip(jnp.where(jnp.isfinite(z), z, x))
            return evaluate_merit(problem, state.merit, z, linearize(problem.values, z))[:2]

        # A line search gets the kink-aware gradient, and never leaves the bounds.
        @jax.custom_vjp
        def value_fn(z: Array) -> Array:
            return at(z)[0]

        value_fn.defvjp(at, lambda gradient, cotangent: (cotangent * gradient,))
        shaped = memory.shaping(self.optimizer, problem, x)
        before = memory.load(state.optimizer, jax.eval_shape(self.optimizer.init, shaped(x)))
        arguments = (shaped(x), value, shaped(gradient), lambda z: value_fn(memory.flat(z)))
        change, own = optimizer_step(self.optimizer, before, *arguments)
        pairs = zip(memory.store(own), state.optimizer, strict=True)
        return memory.flat(change).astype(x.dtype), [new.astype(old.dtype) for new, old in pairs]

    def _new_memory(self, problem: FlatProblem, x: Array) -> list[Array]:
        return memory.store(self.optimizer.init(memory.shaping(self.optimizer, problem, x)(x)))
