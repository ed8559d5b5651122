"""The record of one solver on one problem."""

from typing import NamedTuple

from .._scoring import Score


class Run(NamedTuple):
    score: Score | None  # None if only the first call is timed
    status: str  # in the solver's own words
    first_call: float  # seconds to trace, compile and solve
    warm: float | None = None  # seconds to solve, once compiled
    evals: int | None = None  # points evaluated; None if the solver does not count them
    evals_to_target: int | None = None  # the same, up to the first point that counts as solved
    time_to_target: float | None = None  # seconds to that point, for a loop in Python
    verified: bool | None = None  # whether `jg.verify` accepts the certificate
    loose_evals: int | None = None  # with δ = ε = 0.01, if that solve is certified

    @property
    def solved(self) -> bool:
        return self.score is not None and self.score.solved()
