"""The searches for lines, and the one place that picks a class's kind of search."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from rayfree.inference.ends import with_best_ends, with_ends_of, with_rough_ends
from rayfree.inference.maximiser import descend
from rayfree.inference.prior import PriorOfClass
from rayfree.inference.sampler import Schedule, draws_for
from rayfree.inference.search import Explored, Fit, Search, starts_of, variants_of
from rayfree.inference.seeder import Seeder
from rayfree.inference.settings import FitSettings
from rayfree.inference.steps import Candidates, best_rows
from rayfree.likelihood.anchor import END_PENALTY
from rayfree.likelihood.interface import Domain, Likelihood, nll_of
from rayfree.likelihood.prepared import Prepared
from rayfree.parameters.region import Region
from rayfree.parameters.shape import Shape
from rayfree.sources.source import Crossing

DRAWS_PER_ROUND = 96
FIRST_POWER = 0.5  # of the posterior, for the first round
# The power of the likelihood where a line has an end, whose law is rough and whose place is held.
# With it, the cones of muons that were cut in half hold as those of whole ones do.
TRUST_WITH_ENDS = 0.55
DOUBTFUL = np.radians(0.5)  # the error in zenith, from which a line gets the second search
MORE_EFFORT = 3
KEPT_LINES = 6  # of the source's own starts, times `effort`
IN_SIGHT = 1.5  # of the radius of the sphere about the sensors: so far out a line may pass


class LineSearch(Search):
    """It is for a line that starts within the detector.

    A line's posterior is so much narrower than the proposal net's that this would not help.
    """

    follows_proposal: ClassVar[bool] = False
    effective_samples: ClassVar[int] = 120


class CrossingSearch(LineSearch):
    """It is for a line that enters from outside. Its own starts find the far modes."""

    @property
    def search_effort(self) -> int:
        return self.settings.effort

    def maximise(self, prepared: Prepared) -> Fit:
        """A short or a faint stretch of light fits many lines, so it gets a second search."""
        fit = super().maximise(prepared)
        rows = np.flatnonzero(_has_end(self, fit.best) | (self._direction_error(fit) > DOUBTFUL))
        if not (len(rows) and self.free):
            return fit
        seeder = self.seeder(prepared.take(rows), MORE_EFFORT * self.search_effort)
        like = self.hypothesis.endless(fit.best.state[rows])
        explored = self._explored(seeder, self.starts.of_source(seeder.prepared, like, more=True))
        fit.best.improve(rows, self.best_of(seeder, explored))
        assert isinstance(fit.met, Explored)
        candidates = fit.met.candidates.join(explored._replace(event=rows[explored.event]))
        return replace(fit, met=fit.met._replace(candidates=candidates))

    def _direction_error(self, fit: Fit) -> np.ndarray:
        errors = self.space.errors(self.hypothesis, self.free, fit.best.state, fit.best.information)
        return errors.get("zenith", np.zeros(len(fit.best.nll)))

    def explore(self, seeder: Seeder) -> Explored:
        like = np.tile(self.starts.typical, (len(seeder.prepared.events), 1))
        candidates = self._explored(seeder, self.starts.of_source(seeder.prepared, like))
        return Explored(candidates, candidates)

    def _explored(self, seeder: Seeder, starts: np.ndarray) -> Candidates:
        """Returns the likeliest of these starts (events, n, state_size), after a few steps."""
        event = np.arange(len(starts)).repeat(starts.shape[1])
        states = starts.reshape(len(event), -1)
        nll = nll_of(seeder.batch, event, states)
        if self.hypothesis.searched:
            # Dark sensors beyond its ends would drive a short muon's line out of the detector.
            short = with_rough_ends(seeder, event, states)
            of_short = nll_of(seeder.batch, event, short) - END_PENALTY  # one end may be idle
            states[of_short < nll] = short[of_short < nll]
            nll = np.fmin(nll, of_short)
        rows = best_rows(event, nll, KEPT_LINES * seeder.effort)
        candidates = Candidates.at(seeder.batch, event[rows], states[rows])
        return with_best_ends(seeder, descend(seeder.batch, self.propose, candidates, 4))

    def finalists(self, seeder: Seeder, survivors: Candidates) -> Candidates:
        return with_best_ends(seeder, survivors)

    def trust(self, fit: Fit) -> np.ndarray:
        return np.where(_has_end(self, fit.best), TRUST_WITH_ENDS, 1.0)

    def schedule(self, wanted: int) -> Schedule:
        draws = max(DRAWS_PER_ROUND, draws_for(wanted))
        # Its peak is nearly Gaussian, so the mixture can follow the samples closely.
        return Schedule(draws, least_rounds=3, most_rounds=60, cooling=(FIRST_POWER,), inertia=12.0)

    def first_modes(self, seeder: Seeder, best: Candidates, explored: Explored) -> Candidates:
        return seeder.best_modes(best, with_ends_of(seeder, best, explored.candidates))


def _has_end(search: Search, candidates: Candidates) -> np.ndarray:
    ends = search.hypothesis.searched_values(candidates.state).values()
    return sum(map(np.isfinite, ends), np.zeros(len(candidates.nll))) > 0


def search_of(
    likelihood: Likelihood,
    prior: PriorOfClass,
    settings: FitSettings,
    points: Sequence[Mapping[str, float]],
) -> Search:
    """Returns the search of one class. `points` are the nuisances' values to average over."""
    if likelihood.domain.classes:
        likelihood = likelihood.of_class(prior.number)
    kind = Search
    if crossing := likelihood.hypothesis.light_source.crossing():
        kind = LineSearch
        if likelihood.hypothesis.slides(starts_of(likelihood, prior).typical):
            kind = CrossingSearch
            region = _wherever_seen(prior.region, crossing)
            prior = replace(prior, region=region, learned=prior.learned.even_in_place())
            likelihood = likelihood.within(Domain(region, likelihood.domain.prior.even_in_place()))
    starts = starts_of(likelihood, prior)
    return kind(likelihood, prior, settings, starts, variants_of(likelihood, points))


def _wherever_seen(trained: Region, crossing: Crossing) -> Region:
    """Returns the region of all lines that sensors could see.

    The nets know a line by its distance from each sensor, and have learned all such distances
    wherever the training's lines passed.
    """
    volume = trained.vertex
    furthest = np.linalg.norm(np.subtract(volume.centre, crossing.centre)) + max(volume.half)
    radius = max(IN_SIGHT * crossing.radius, float(furthest))
    sphere = Shape(centre=crossing.centre, half=(radius,) * 3, round=(True,) * 3)
    return trained.model_copy(update={"vertex": sphere})
