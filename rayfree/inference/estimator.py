"""What every estimator is."""

from __future__ import annotations

from typing import ClassVar

from rayfree.inference.checks import Checks, Judgement
from rayfree.inference.estimates import Columns, Estimates
from rayfree.inference.problem import Problem
from rayfree.inference.search import Search
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.settings import Settings


class Estimator(Settings):
    """An estimator turns a problem into weighted samples, or into a Gaussian about a maximum.

    Its fields are its settings. Only `estimate` must be written.
    """

    is_sampled: ClassVar[bool] = False
    """Whether it gives samples. Otherwise the user's prior is a term of what it maximises."""
    is_amortised: ClassVar[bool] = False
    """Whether it takes the proposal net's word, and so holds only where that was trained."""
    fits_one_source: ClassVar[bool] = True
    """Whether all light that one source leaves unexplained speaks against a fit."""
    calibration: ClassVar[str] = ""
    """The name of the model's calibration through which its intervals are read."""
    events_at_once: ClassVar[int] = 512
    """The most events in a batch."""
    piece_sizes: ClassVar[tuple[int, int]] = (256, 4096)
    """The fewest and the most events in a worker's piece of work."""

    def estimate(self, problem: Problem) -> Estimates:
        """Returns the estimates of the problem's events."""
        raise NotImplementedError

    def columns(self, hypothesis: Hypothesis) -> list[str]:
        """Returns the names of its columns beyond the parameters and their intervals."""
        return []

    def check(self, searches: tuple[Search, ...]) -> None:
        """Refuses, before any compute, what it cannot fit."""

    def judge(
        self, checks: Checks, problem: Problem, estimates: Estimates, summary: Columns
    ) -> Judgement:
        """Returns what the checks make of its estimates, which have this summary."""
        return checks.judge(problem, estimates, summary)
