"""Benchmarks. Run each from the repository's root, as `python -m benchmarks.NAME --help`.

collection      accuracy, evaluations and time on the test problems, beside other solvers
robustness      bad scaling, float32, infeasible starts and equalities
cutest          CUTEst's constrained problems, beside SLSQP and Ipopt
false_successes problems with planted answers, in search of a false certificate
applications    a Neyman-Pearson classifier, and static output feedback
large           eleven problems of 200 to 2,500 variables, beside Clarabel and PyGRANSO
scale           up to a million variables, and across every threshold
sparse          trajectories, fields, networks and quadratic programmes, beside Ipopt and Clarabel
training        `fit`, beside dual ascent, CVXPY and Cooper
loaders         `fit` from a loader, beside arrays and a plain optax loop
sweeps          many solves at once
batching        `vmap` beside `lax.map`, in each way that a solve can be batched
first_call      the time to trace and compile, and what the persistent cache leaves of it
paper_methods   the overhead of "rand" and "bisect" on a costly objective
warm_starts     the evaluations that `warm_start=` saves
scipy_method    SciPy scripts without gradients, and the cost of further calls
devices         known answers on a GPU or TPU, and its speed beside the CPU
"""

import jax

jax.config.update("jax_enable_x64", True)
