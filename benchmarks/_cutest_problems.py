"""CUTEst's constrained problems (Gould, Orban and Toint), as `sif2jax` transcribes them.

Only names from A to H are used. The rest are kept back, so that the solver is not fitted to them.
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

MAX_SIZE = 200
UNCOMPILABLE = {"HS105"}  # it is so unrolled that a plain `jit` of it runs out of memory
LISTS = {
    "_constrained_minimisation": "constrained_minimisation_problems",
    "_quadratic_problems": "constrained_quadratic_problems",
}


def names() -> list[str]:
    return sorted(name for name in _modules() if name[0] <= "H" and name not in UNCOMPILABLE)


def load(name: str) -> Problem | None:
    """The problem, or None if it is too large."""
    source = getattr(importlib.import_module(_modules()[name]), name)()
    return _restate(name, source) if jax.eval_shape(lambda: source.y0).size <= MAX_SIZE else None


@functools.cache
def _modules() -> dict[str, str]:
    """Each listed problem's module. The package's own import builds them all, and takes minutes."""
    root = Path(find_spec("sif2jax").submodule_search_locations[0])
    for package in ("", ".cutest", *(f".cutest.{folder}" for folder in LISTS)):
        empty = module_from_spec(ModuleSpec(f"sif2jax{package}", None, is_package=True))
        empty.__path__ = [str(root.joinpath(*package.split(".")))]
        sys.modules.setdefault(empty.__name__, empty)
    bases = vars(importlib.import_module("sif2jax._problem"))
    vars(sys.modules["sif2jax"]).update({k: v for k, v in bases.items() if "Abstract" in k})
    modules = {}
    for folder, title in LISTS.items():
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
    eq, ineq = (jax.tree.leaves(part) for part in jax.eval_shape(source.constraint, x0))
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
