"""Benchmarks. Run each from the repository's root, as `python -m benchmarks.NAME --help`.

collection      accuracy, evaluations and time on the test problems, beside other solvers
robustness      bad scaling, float32, infeasible starts and equalities
applications    a Neyman-Pearson classifier, and static output feedback
scale           up to 100,000 variables and 10,000 constraints
sweeps          many solves at once
paper_methods   the overhead of "rand" and "bisect" on a costly objective
warm_starts     the evaluations that `warm_start=` saves
scipy_method    SciPy scripts without gradients, and the cost of further calls
"""

import jax

jax.config.update("jax_enable_x64", True)
