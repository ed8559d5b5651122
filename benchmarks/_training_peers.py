"""`jg.fit` beside CVXPY and Cooper, and on real data. Each function returns a table."""

from typing import Any

import jax
import numpy as np
import optax

from ._report import table
from ._training_tasks import DUAL_RATES, TASKS, Task, fit, log_loss, network, score_gaps


def cvxpy(seeds: int) -> str:
    """Logistic regression, with a bound on the covariance of its score with each group."""
    import cvxpy as cp

    task, rows = TASKS["convex"], []
    for seed in range(seeds):
        params, data = task.instance(seed)
        x, y, group = (np.asarray(data[name], float) for name in ("x", "y", "group"))
        weights, bias = cp.Variable(x.shape[1]), cp.Variable()
        logits, covariances = x @ weights + bias, (group - group.mean(0)).T @ x / len(x) @ weights
        sides = [covariances <= 0.01, -covariances <= 0.01]
        loss = cp.mean(cp.logistic(logits) - cp.multiply(y, logits))
        optimum = cp.Problem(cp.Minimize(loss), sides).solve(solver="CLARABEL")
        result = fit(task, params, data)
        # The four covariances sum to 0, so only the multipliers' net force on x is unique.
        normals = (group - group.mean(0)).T @ x / len(x)
        ours = np.subtract(*np.reshape(result.multipliers.ineq, (2, -1))) @ normals
        theirs = (sides[0].dual_value - sides[1].dual_value) @ normals
        error = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
        gap = float(result.fun) / optimum - 1
        rows.append([seed, f"{optimum:.5f}", gap, float(result.violation), float(error)])
    header = ["seed", "CVXPY's loss", "`fit`'s relative excess", "violation", "error in Σλ∇g"]
    return table(header, rows)


def cooper(seeds: int) -> str:
    """The parity task, by Cooper's simultaneous gradient descent and ascent at each dual rate."""
    task, rows = TASKS["parity"], []
    for seed in range(seeds):
        params, data = task.instance(seed)
        runs = [_run_cooper(task, params, data, rate) for rate in DUAL_RATES]
        losses, worst = np.moveaxis(np.array(runs), -1, 0)
        best = float(np.min(losses, where=worst <= 0, initial=np.inf))
        ends = f"{np.sum(worst[:, -1] <= 0)} of {len(runs)}"
        rows.append([seed, ends, f"{best:.4f}", f"{fit(task, params, data).fun:.4f}"])
    return table(["seed", "Cooper's end feasible", "its best feasible loss", "`fit`'s"], rows)


def _run_cooper(task: Task, params: Any, data: Any, dual_rate: float) -> list[tuple[float, float]]:
    import cooper
    import torch

    torch.manual_seed(0)
    torch.set_num_threads(1)
    x, y, group = (torch.tensor(np.asarray(data[name])) for name in ("x", "y", "group"))
    leaves = [torch.tensor(np.asarray(a), requires_grad=True) for a in jax.tree.leaves(params)]
    inner_bias, inner, outer_bias, outer = leaves

    class Parity(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            self.gaps = cooper.Constraint(
                constraint_type=cooper.ConstraintType.INEQUALITY,
                formulation_type=cooper.formulations.Lagrangian,
                multiplier=cooper.multipliers.DenseMultiplier(num_constraints=2 * group.shape[1]),
            )

        def compute_cmp_state(self, rows: Any) -> Any:
            logits = torch.relu(x[rows] @ inner + inner_bias) @ outer + outer_bias
            loss = torch.nn.functional.binary_cross_entropy_with_logits(logits[:, 0], y[rows])
            scores, members = torch.sigmoid(logits), group[rows]
            gaps = ((scores - scores.mean()) * members).sum(0) / members.sum(0).clamp(min=1)
            state = cooper.ConstraintState(violation=torch.cat([gaps, -gaps]) - 0.02)
            return cooper.CMPState(loss=loss, observed_constraints={self.gaps: state})

    problem, ends = Parity(), []
    optimizer = cooper.optim.SimultaneousOptimizer(
        cmp=problem,
        primal_optimizers=torch.optim.Adam(leaves, lr=3e-3),
        dual_optimizers=torch.optim.SGD(problem.dual_parameters(), lr=dual_rate, maximize=True),
    )
    for _ in range(task.epochs):
        for rows in torch.randperm(len(x)).split(task.batch_size)[: len(x) // task.batch_size]:
            optimizer.roll(compute_cmp_state_kwargs={"rows": rows})
        with torch.no_grad():
            state = problem.compute_cmp_state(slice(None))
        worst = state.observed_constraints[problem.gaps].violation.max()
        ends.append((float(state.loss), float(worst)))
    return ends


def arrests(seeds: int) -> str:
    """Who was released with a summons, with each colour's mean score within 0.01 of everyone's.

    The data are 5,226 arrests in Toronto, from Michael Friendly of York University, through R's
    carData. They ship in scikit-lego.
    """
    from sklego.datasets import load_arrests

    frame = load_arrests(as_frame=True)
    columns = [frame[name] for name in ("year", "age", "checks")]
    columns += [frame["sex"] == "Male", frame["employed"] == "Yes", frame["citizen"] == "Yes"]
    x, group = np.array(columns, float).T, np.eye(2)[np.array(frame["colour"] == "Black", int)]
    everything = {"x": x, "y": np.array(frame["released"] == "Yes", float), "group": group}

    def split(rng: np.random.Generator, seed: int) -> tuple[Any, Any]:
        train, *others = np.split(rng.permutation(len(x)), [len(x) // 2, 3 * len(x) // 4])
        scaled = everything | {"x": (x - x[train].mean(axis=0)) / x[train].std(axis=0)}
        parts = [{name: a[rows] for name, a in scaled.items()} for rows in (train, *others)]
        return network([6, 16, 1], seed), parts

    rows, adam = [], optax.adam(3e-3)
    for limit, is_validated in ((1.0, False), (0.01, False), (0.01, True)):
        task, figures = Task(split, log_loss, score_gaps(limit), adam, 128, 40), []
        for seed in range(seeds):
            params, (train, held_out, test) = task.instance(seed)
            x_fit = fit(task, params, train, validation=held_out if is_validated else None).x
            gaps = [task.ineq(x_fit, part).max() + limit for part in (train, held_out, test)]
            figures.append([*gaps, log_loss(x_fit, test)])
        ranges = [f"{min(a):.4f} to {max(a):.4f}" for a in zip(*figures, strict=True)]
        rows.append(["none" if limit == 1 else limit, is_validated, *ranges])
    header = ["limit", "`validation`", "training gap", "held-out gap", "test gap", "test loss"]
    return table(header, rows)
