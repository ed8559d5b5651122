"""Ipopt, through CasADi, with exact first and second derivatives."""

from collections.abc import Callable

import casadi
import jax
import jax.numpy as jnp
import numpy as np

from jaxgoldstein.problems import Problem

from ._derivatives import count_rows
from ._host import Oracle, run_on_host
from ._run import Run

OPTIONS = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0}


class HostFunction(casadi.Callback):
    """A NumPy function of vectors, with the sparsity of each result."""

    def __init__(self, fun: Callable, sizes: list[int], results: list[casadi.Sparsity]) -> None:
        casadi.Callback.__init__(self)
        self.fun, self.sizes, self.results = fun, sizes, results
        self.construct("host", {})

    def get_n_in(self) -> int:
        return len(self.sizes)

    def get_n_out(self) -> int:
        return len(self.results)

    def get_sparsity_in(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self.sizes[index])

    def get_sparsity_out(self, index: int) -> casadi.Sparsity:
        return self.results[index]

    def eval(self, arguments: list) -> list:
        answers = self.fun(*(np.array(argument).ravel() for argument in arguments))
        pairs = zip(answers, self.results, strict=True)
        return [casadi.project(casadi.DM(np.asarray(a)), pattern) for a, pattern in pairs]


def run(problem: Problem, cap: float) -> Run:
    parts = [fun for fun in (problem.fun, problem.ineq, problem.eq) if fun is not None]
    hessian = jax.jit(jax.hessian(lambda x, w: w @ jnp.hstack([fun(x) for fun in parts])))
    n, dense = problem.x0.size, casadi.Sparsity.dense
    rows = sum(count_rows(fun, problem.x0) for fun in (problem.ineq, problem.eq))
    hessian(problem.x0, np.ones(1 + rows))  # compiling must not count against the cap

    def solve(oracle: Oracle) -> tuple[np.ndarray, str]:
        m = oracle.num_ineq + oracle.num_eq

        def both(rows: int | slice) -> Callable:
            return lambda x, _: [part[rows] for part in oracle.values_and_jacobian(x)]

        values = HostFunction(lambda x: np.split(oracle.values(x), [1]), [n], [dense(1), dense(m)])
        derivatives = {
            "grad_f": HostFunction(both(0), [n, 0], [dense(1), dense(n)]),
            "jac_g": HostFunction(both(slice(1, None)), [n, 0], [dense(m), dense(m, n)]),
            "hess_lag": HostFunction(
                lambda x, _, sigma, weights: [hessian(x, np.r_[sigma, weights])],
                [n, 0, 1, m],
                [casadi.Sparsity.upper(n)],
            ),
        }
        x = casadi.MX.sym("x", n)
        f, g = values(x)
        quiet = {"print_time": False, "show_eval_warnings": False}
        no_more = {"no_nlp_grad": True, "calc_lam_p": False}
        options = derivatives | quiet | no_more | {"ipopt": OPTIONS | {"max_wall_time": cap}}
        solver = casadi.nlpsol("ipopt", "ipopt", {"x": x, "f": f, "g": g}, options)
        lower, upper = problem.bounds or (-np.inf, np.inf)
        least = np.r_[np.full(oracle.num_ineq, -np.inf), np.zeros(oracle.num_eq)]
        answer = solver(x0=problem.feasible_x0, lbx=lower, ubx=upper, lbg=least, ubg=0)
        return np.array(answer["x"]).ravel(), solver.stats()["return_status"]

    # Ipopt keeps its own time: an exception cannot pass through it.
    return run_on_host(problem, problem.ineq, solve, np.inf)
