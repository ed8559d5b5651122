"""How a solve ended, and what to do about it."""

import enum


class Status(enum.IntEnum):
    """The values of `result.status`. Only `KKT` is a success."""

    KKT = 0
    FRITZ_JOHN = 1
    MAX_EVALS = 2
    STALLED = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    NOT_FINITE = 6
    INVALID_INPUT = 7
    RUNNING = 8
    FEASIBLE = 9

    @property
    def message(self) -> str:
        """What the status means, and what to try next."""
        return _MESSAGES[self]


_NO_INTERIOR = (
    "A constraint that is squared or clipped at zero has no interior, and no useful gradient on "
    "its boundary: pass equalities as `eq=`, and let inequalities go negative."
)

_EXPLAIN = "`jg.explain` tells which method ran, and what it could not read in the functions."

_MESSAGES = {
    Status.KKT: (
        "x is a Goldstein KKT point, to the tolerance. This is a local finding: check it with "
        "`verify`, and try other starts if the problem is not convex."
    ),
    Status.FRITZ_JOHN: (
        "x is a Fritz-John point only: the constraints' gradients cancel or vanish here, so "
        "constraint qualification fails and x need not be a minimum. Try another start, or a "
        "smaller `delta` and `eps`. " + _NO_INTERIOR
    ),
    Status.MAX_EVALS: (
        "The budget ran out before a certificate was found; x is the best point seen. Raise "
        "`max_evals`, and pass `resume=result.state` to go on from here. " + _EXPLAIN
    ),
    Status.STALLED: (
        "Neither descent nor a certificate could be found; x is the best point seen, and is "
        "feasible if `violation` is 0. Rounding is the usual cause: use float64 "
        "(`jax_enable_x64`), or a larger `delta` or `eps`. Otherwise look for a jump, a NaN or a "
        "wrong gradient near x, or for a kink that takes no multiplier. " + _EXPLAIN
    ),
    Status.INFEASIBLE: (
        "No feasible point was found; x is the least infeasible one. This is a local finding, not "
        "a proof: try another start, and check that `ineq` is <= 0 where feasible. " + _NO_INTERIOR
    ),
    Status.UNBOUNDED: (
        "The objective falls without limit on the feasible set, or keeps falling as x runs off to "
        "infinity. Check its sign, and add the bounds or constraints that are missing."
    ),
    Status.NOT_FINITE: (
        "There is no finite value to start from: x0, or a function at and around it, is NaN or "
        "infinite. Start inside the functions' domain, and use `bounds` to stay there."
    ),
    Status.INVALID_INPUT: (
        "A traced input is out of range, or the functions are not pure. `delta`, `eps`, `gcq`, "
        "`lipschitz` and `max_evals` must be positive, bounds need lower <= upper, and a state to "
        "resume must be this problem's. Called directly, the functions must give what they gave "
        "when traced: look for a `try`/`except` or a NumPy random draw in them."
    ),
    Status.RUNNING: (
        "The solve was paused, interrupted or out of time; x is the best point so far. Pass "
        "`resume=result.state`, or call `Solver.run`, to finish it."
    ),
    Status.FEASIBLE: (
        "The constraints hold at x on all the data, and x is the best such point found. Training "
        "seeks no certificate, so `success` is False. To polish x and seek one, pass it to "
        "`minimize`."
    ),
}
