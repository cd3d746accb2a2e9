"""The searches for lines, and the one place that picks a class's kind of search."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import ClassVar

from rayfree.inference.prior import PriorOfClass
from rayfree.inference.sampler import Schedule
from rayfree.inference.search import Fit, Search, starts_of, variants_of
from rayfree.inference.seeder import Seeder
from rayfree.inference.settings import FitSettings
from rayfree.inference.steps import Candidates
from rayfree.likelihood.interface import Likelihood

DRAWS_PER_ROUND = 160
FIRST_POWER = 0.5  # of the posterior, for the first round


class LineSearch(Search):
    """It is for a line that starts within the detector.

    A line's posterior is so much narrower than the proposal net's that this would not help.
    """

    follows_proposal: ClassVar[bool] = False
    effective_samples: ClassVar[int] = 120


class CrossingSearch(LineSearch):
    """It is for a line that enters from outside. Its own starts find all far modes."""

    @property
    def search_effort(self) -> int:
        return self.settings.effort

    def explore(self, seeder: Seeder) -> tuple[Candidates, Candidates]:
        candidates = seeder.along_lines()
        return candidates, candidates

    def with_reversed(self, seeder: Seeder, survivors: Candidates) -> Candidates:
        return survivors

    def schedule(self, wanted: int) -> Schedule:
        draws = max(DRAWS_PER_ROUND, wanted)
        # Its peak is nearly Gaussian, so the mixture can follow the samples closely.
        return Schedule(draws, least_rounds=3, cooling=(FIRST_POWER,), inertia=12.0)

    def first_modes(self, seeder: Seeder, fit: Fit) -> Candidates:
        return seeder.best_modes(fit.best, fit.explored)


def search_of(
    likelihood: Likelihood,
    prior: PriorOfClass,
    settings: FitSettings,
    points: Sequence[Mapping[str, float]],
) -> Search:
    """Returns the search of one class. `points` are the nuisances' values to average over."""
    if likelihood.domain.classes:
        likelihood = likelihood.of_class(prior.number)
    starts = starts_of(likelihood, prior)
    kind = Search
    if likelihood.hypothesis.light_source.crossing():
        kind = CrossingSearch if likelihood.hypothesis.slides(starts.typical) else LineSearch
    return kind(likelihood, prior, settings, starts, variants_of(likelihood, points))
