"""One adapter for each solver. Each has `run(problem, ...)`, from the problem's feasible start."""

from importlib import import_module
from importlib.util import find_spec
from typing import NamedTuple

from jaxgoldstein.problems import Problem

from ._run import Run

OURS = "jaxgoldstein"


class Peer(NamedTuple):
    package: str

    @property
    def installed(self) -> bool:
        return find_spec(self.package) is not None

    def run(self, problem: Problem, cap: float) -> Run | None:
        """Solve within `cap` seconds, or return None if the solver takes no such problem."""
        # The peers are optional, so an adapter is imported only when it is used.
        return import_module(f"._{self.package}", __name__).run(problem, cap)


PEERS = {
    "SLSQP": Peer("scipy"),
    "PyGRANSO": Peer("pygranso"),
    "ncOPT": Peer("ncopt"),
    "slsqp-jax": Peer("slsqp_jax"),
    "optimistix": Peer("optimistix"),
    "Ipopt": Peer("casadi"),
}
