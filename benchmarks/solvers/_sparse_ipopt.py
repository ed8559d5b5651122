"""Ipopt at full strength: exact sparse derivatives, slacks for kinks, and no call back to JAX."""

from typing import Any, NamedTuple

import casadi
import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from .._large_problems import Large
from ._casadi import OPTIONS
from ._symbolic import Translation, flat, shaped

# Ipopt's own defaults would push a warm start back from its bounds, and raise the barrier.
WARM = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
    "mu_init": 1e-4,
}


class Answer(NamedTuple):
    x: np.ndarray
    success: bool
    iterations: int
    multipliers: dict[str, Any]  # as a later call takes them


class SparseIpopt:
    """A solver for one problem, whose x0 must be an array. Calls may change its `args`."""

    def __init__(
        self, problem: Large, args: tuple[Any, ...] = (), *, lift: bool = True, **options: Any
    ) -> None:
        def parts(x: jax.Array, *args: Any) -> list[jax.Array]:
            functions = problem.fun, *map(problem.constraints.get, ("ineq", "eq"))
            return [ravel_pytree(fun(x, *args) if fun else np.zeros(0))[0] for fun in functions]

        arrays, translation = (problem.x0, *args), Translation(lift)
        x, *parameters = inputs = [casadi.SX.sym("input", np.size(a)) for a in arrays]
        symbols = list(map(shaped, inputs, map(np.shape, arrays)))
        fun, ineq, eq = map(flat, translation.run(jax.make_jaxpr(parts)(*arrays), symbols))
        p, start = casadi.vertcat(casadi.SX(0, 1), *parameters), x
        variables = x
        for slack in translation.slacks:
            start = casadi.vertcat(start, casadi.substitute(slack.value, variables, start))
            variables = casadi.vertcat(variables, slack.variables)
            ineq = casadi.vertcat(ineq, slack.excesses)
        model = {"x": variables, "p": p, "f": fun, "g": casadi.vertcat(ineq, eq)}
        settings = {"ipopt": OPTIONS | {"tol": 1e-9} | options, "print_time": False}
        self._solver = casadi.nlpsol("ipopt", "ipopt", model, settings)
        self._with_slacks = casadi.Function("start", [x, p], [start])

        def side(given: Any, free: float) -> Any:
            own = np.broadcast_to(free if given is None else given, problem.x0.shape)
            return casadi.DM(np.append(own, np.full(variables.numel() - x.numel(), free)))

        lower, upper = problem.constraints.get("bounds") or (None, None)
        least = casadi.DM(np.repeat([-np.inf, 0], [ineq.numel(), eq.numel()]))
        self._limits = {"lbx": side(lower, -np.inf), "ubx": side(upper, np.inf)}
        self._limits |= {"lbg": least, "ubg": 0}

    def __call__(self, x0: np.ndarray, *args: Any, **multipliers: Any) -> Answer:
        p = np.concatenate([np.zeros(0), *map(np.ravel, args)])
        start = self._with_slacks(np.ravel(x0), p)
        found = self._solver(x0=start, p=p, **self._limits, **multipliers)
        x, report = found["x"].full()[: x0.size].reshape(x0.shape), self._solver.stats()
        duals = {"lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        return Answer(x, report["success"], report["iter_count"], duals)
