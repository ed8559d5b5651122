"""Nonsmooth, nonconvex constrained minimisation in JAX, with certificates that can be checked."""

from jaxgoldstein import accelerators, oracles, plot, searches, theory
from jaxgoldstein._adapters.optax import goldstein
from jaxgoldstein._adapters.scipy import scipy_method
from jaxgoldstein._api.explain import explain
from jaxgoldstein._api.minimize import minimize
from jaxgoldstein._api.solver import Solver
from jaxgoldstein._api.verify import verify
from jaxgoldstein._core.status import Status
from jaxgoldstein._loop.method import Method
from jaxgoldstein._output.certificate import Certificate
from jaxgoldstein._output.migration import migrate
from jaxgoldstein._output.result import Result
from jaxgoldstein._output.state import State
from jaxgoldstein._sweep.sweep import best, sweep
from jaxgoldstein._training.constrained import constrained
from jaxgoldstein._training.fit import fit
from jaxgoldstein.oracles import subgradient

__version__ = "0.1.0"

__all__ = [
    "Certificate",
    "Method",
    "Result",
    "Solver",
    "State",
    "Status",
    "accelerators",
    "best",
    "constrained",
    "explain",
    "fit",
    "goldstein",
    "migrate",
    "minimize",
    "oracles",
    "plot",
    "scipy_method",
    "searches",
    "subgradient",
    "sweep",
    "theory",
    "verify",
]
