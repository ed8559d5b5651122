"""CUTEst's constrained problems (Gould, Orban and Toint), as `sif2jax` transcribes them.

Of the small ones, only names from A to H are used. The rest are kept back, so that the solver is
not fitted to them. The large ones are a few families, of control problems, chains and grids.
"""

import ast
import functools
import importlib
import sys
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec
from pathlib import Path

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxgoldstein.problems import Problem

from ._large_problems import Large

MAX_SIZE = 200
UNCOMPILABLE = {"HS105"}  # it is so unrolled that a plain `jit` of it runs out of memory
CONSTRAINED = (
    ("_constrained_minimisation", "constrained_minimisation_problems"),
    ("_quadratic_problems", "constrained_quadratic_problems"),
)
BOUNDED = (
    ("_bounded_minimisation", "bounded_minimisation_problems"),
    ("_quadratic_problems", "bounded_quadratic_problems"),
)
LARGE_FAMILIES = ("DTOC", "HAGER", "OPTCDEG", "READING", "LUKVLE", "TORSION", "OBSTCL")


def names() -> list[str]:
    return sorted(name for name in _modules() if name[0] <= "H" and name not in UNCOMPILABLE)


def load(name: str) -> Problem | None:
    """The problem, or None if it is too large."""
    source = getattr(importlib.import_module(_modules()[name]), name)()
    return _restate(name, source) if jax.eval_shape(lambda: source.y0).size <= MAX_SIZE else None


def large_names() -> list[str]:
    return sorted(n for n in _modules(CONSTRAINED + BOUNDED) if n.startswith(LARGE_FAMILIES))


def load_large(name: str) -> Large:
    """The problem, cut from ten thousand variables to a few thousand if its class allows."""
    build = getattr(importlib.import_module(_modules(CONSTRAINED + BOUNDED)[name]), name)
    sizes = {}
    if name == "LUKVLE6":
        sizes = {"n": 399}  # it is written with a running sum, so its pattern is dense
    elif name.startswith("LUKVLE"):
        sizes = {"n": build.n - 7200}  # which keeps the remainders by 2 to 5 that some need
    elif name in ("DTOC5", "DTOC6"):
        sizes = {"n_periods": 2000, "n": 3999, "m": 1999}
    problem = _restate(name, build(**sizes))
    constraints = {"ineq": problem.ineq, "eq": problem.eq, "bounds": problem.bounds}
    return Large(problem.fun, problem.x0, constraints)


@functools.cache
def _modules(lists: tuple[tuple[str, str], ...] = CONSTRAINED) -> dict[str, str]:
    """Each listed problem's module. The package's own import builds them all, and takes minutes."""
    root = Path(find_spec("sif2jax").submodule_search_locations[0])
    for package in ("", ".cutest", *(f".cutest.{folder}" for folder, _ in lists)):
        empty = module_from_spec(ModuleSpec(f"sif2jax{package}", None, is_package=True))
        empty.__path__ = [str(root.joinpath(*package.split(".")))]
        sys.modules.setdefault(empty.__name__, empty)
    bases = vars(importlib.import_module("sif2jax._problem"))
    vars(sys.modules["sif2jax"]).update({k: v for k, v in bases.items() if "Abstract" in k})
    modules = {}
    for folder, title in lists:
        body = ast.parse((root / "cutest" / folder / "__init__.py").read_text("utf-8")).body
        imports = [node for node in body if isinstance(node, ast.ImportFrom)]
        homes = {alias.name: node.module for node in imports for alias in node.names}
        (listed,) = (n for n in body if isinstance(n, ast.Assign) and n.targets[0].id == title)
        for call in listed.value.elts:
            modules[call.func.id] = f"sif2jax.cutest.{folder}.{homes[call.func.id]}"
    return modules


def _restate(name: str, source: object) -> Problem:
    """Its reference values are left out: some are wrong."""
    x0 = np.asarray(source.y0, float)
    parts = jax.eval_shape(source.constraint, x0) if hasattr(source, "constraint") else ((), ())
    eq, ineq = map(jax.tree.leaves, parts)
    bounds = source.bounds and tuple(np.asarray(side, float) for side in source.bounds)
    return Problem(
        name=name,
        family="cutest",
        source="sif2jax",
        fun=lambda x: source.objective(x, source.args),
        x0=x0,
        feasible_x0=x0,
        ineq=(lambda x: -ravel_pytree(source.constraint(x)[1])[0]) if _size(ineq) else None,
        eq=(lambda x: ravel_pytree(source.constraint(x)[0])[0]) if _size(eq) else None,
        bounds=bounds,
    )


def _size(leaves: list) -> int:
    return sum(leaf.size for leaf in leaves)
