"""The search of one class of hypotheses: its seeder, maximiser and sampler, put together."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import ClassVar, NamedTuple

import numpy as np

from rayfree.data.detector import Detector
from rayfree.inference.climb import Aim, Climbed, climb
from rayfree.inference.first_mixture import first_mixtures
from rayfree.inference.maximiser import (
    Propose,
    Stage,
    candidates_at,
    maximise,
    polishing,
)
from rayfree.inference.prior import PriorOfClass
from rayfree.inference.sampler import (
    LogDensity,
    Sampler,
    Schedule,
    Tempering,
    draws_for,
    log_posterior,
    streams_of,
)
from rayfree.inference.seeder import Seeder
from rayfree.inference.settings import FitSettings
from rayfree.inference.starts import Starts
from rayfree.inference.steps import Candidates, propose
from rayfree.likelihood.interface import BatchLikelihood, Likelihood, Modes
from rayfree.likelihood.nuisances import OverNuisances
from rayfree.likelihood.prepared import Prepared
from rayfree.likelihood.terms import WithTerms
from rayfree.parameters.coordinates import Space, held_parameters
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.region import Region

# Candidates that are kept, and how far in −log L they may be behind the best; all times `effort`.
SURVIVORS = 3
FINALISTS = 2
HOPELESS = 6.0
GUIDED_HOPELESS = 2.0

LONGEST_FALL = 60.0  # in −log L, from the proposal's best centre; with more, that missed the peak
FURTHEST_PEAK = 5.0  # from the proposal, in its widths
DRAWS_PER_ROUND = 350
COOLING = (0.15, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85)  # the posterior's power, in the first rounds


class Explored(NamedTuple):
    """These are the candidates that a search from the hits has met."""

    located: Candidates  # that have found the light
    candidates: Candidates  # from starts of every kind, after their first steps


@dataclass(frozen=True)
class Fit:
    """A batch of events with their maxima. Times count from each event's `time_zero`."""

    prepared: Prepared
    batch: BatchLikelihood
    best: Candidates
    met: Explored | Climbed | None = None  # on the way there; a sampler starts on it


@dataclass(frozen=True, eq=False)
class Search:
    """It maximises and samples one class's posterior, for a source that sets out from a vertex."""

    likelihood: Likelihood
    prior: PriorOfClass
    settings: FitSettings
    starts: Starts
    variants: Callable[[], list[Likelihood]]  # at each value of the marginalised nuisances
    wide: bool = False  # whether it looks beyond the centre of the light, and expects far modes

    follows_proposal: ClassVar[bool] = True
    effective_samples: ClassVar[int] = 250  # by default, where no proposal guides it

    @property
    def hypothesis(self) -> Hypothesis:
        return self.starts.hypothesis

    @property
    def number(self) -> int:
        return self.prior.number

    @property
    def free(self) -> list[str]:
        return [name for name in self.hypothesis.parameters if name not in self.prior.held]

    @property
    def space(self) -> Space:
        return self.starts.space

    @property
    def propose(self) -> Propose:
        return partial(propose, self.space)

    def on(self, detector: Detector, points: Sequence[Mapping[str, float]]) -> Search:
        """Returns the search under a run's conditions. `points` are those of `variants_of`."""
        likelihood = self.likelihood.on(detector)
        starts = replace(self.starts, detector=detector)
        variants = variants_of(likelihood, points)
        return replace(self, likelihood=likelihood, starts=starts, variants=variants)

    def within(self, region: Region) -> Search:
        """Returns the same search in another region."""
        likelihood = self.likelihood.within(replace(self.likelihood.domain, region=region))
        held = held_parameters(self.hypothesis, region, self.settings.fix)
        prior = replace(self.prior, region=region, held=held)
        return replace(
            self, likelihood=likelihood, prior=prior, starts=starts_of(likelihood, prior)
        )

    def bind(self, prepared: Prepared) -> BatchLikelihood:
        return self._with_terms(prepared.batch_of(self.likelihood), prepared)

    def marginal(self, prepared: Prepared) -> BatchLikelihood:
        """Acts as `bind`, but for samples: it averages over the nuisances that have a prior."""
        if not (variants := self.variants()):
            return self.bind(prepared)
        return self._with_terms(OverNuisances(list(map(prepared.batch_of, variants))), prepared)

    def _with_terms(self, batch: BatchLikelihood, prepared: Prepared) -> BatchLikelihood:
        terms = self.prior.terms
        return WithTerms(batch, terms, self.hypothesis, prepared) if terms else batch

    def log_posterior(self, batch: BatchLikelihood, slack: float = 0.0) -> LogDensity:
        return log_posterior(batch, self.prior.log_density, self.space, slack)

    def own_modes(self, of_every_class: Sequence[Modes], prepared: Prepared) -> Modes:
        """Returns this class's modes, with the parameters that it holds at their values."""
        assert self.likelihood.proposal
        modes = of_every_class[self.number]
        moved = self.hypothesis.slots(self.free)
        root = modes.root.copy()
        for row, slot in enumerate(self.likelihood.proposal.encoding.slots):
            if slot not in moved:
                root[..., row, :] = 0
        return modes._replace(centre=self.starts.with_held(prepared, modes.centre), root=root)

    def maximise(self, prepared: Prepared) -> Fit:
        """Finds each event's maximum from the hits alone."""
        seeder = self.seeder(prepared, self.search_effort)
        if not self.free:
            best = candidates_at(seeder.batch, self.starts.vertices(prepared, 0)[:, :1])
            best.edm[:] = 0
            return Fit(prepared, seeder.batch, best)

        explored = self.explore(seeder)
        return Fit(prepared, seeder.batch, self.best_of(seeder, explored.candidates), explored)

    def best_of(self, seeder: Seeder, explored: Candidates) -> Candidates:
        """Returns each event's maximum, from candidates that have taken their first steps."""
        effort = seeder.effort
        survivors = maximise(seeder.batch, self.propose, explored, [Stage(SURVIVORS * effort, 5)])
        stages = polishing(FINALISTS * effort, HOPELESS * effort, self.settings.max_steps)
        return maximise(seeder.batch, self.propose, self.finalists(seeder, survivors), stages)

    @property
    def search_effort(self) -> int:
        return self.settings.effort * (2 if self.wide else 1)

    def explore(self, seeder: Seeder) -> Explored:
        """Takes the first steps from the hits."""
        located = seeder.located()
        return Explored(located, seeder.explored(located, self.wide))

    def finalists(self, seeder: Seeder, survivors: Candidates) -> Candidates:
        """Returns the candidates, and each event's best one from its other end."""
        return survivors.join(seeder.turned_round(survivors)) if self.space.turns else survivors

    def maximise_from(self, prepared: Prepared, modes: Modes, aim: Aim) -> tuple[Fit, np.ndarray]:
        """Finds each event's maximum from the proposal.

        Also says, for each event, whether the proposal was near the peak.
        """
        effort = self.settings.effort
        seeder = self.seeder(prepared, effort)
        climbed = climb(seeder, modes, aim.steps * effort)
        kept = FINALISTS * effort
        finish = polishing(kept, GUIDED_HOPELESS * effort, self.settings.max_steps, aim.tolerance)
        best = maximise(seeder.batch, self.propose, climbed.peaks, finish)
        was_near = climbed.first_nll - best.nll < LONGEST_FALL
        if not self.starts.can_stretch:  # a bright event's peak is deep, however near
            was_near |= seeder.distances(modes, best.state) < FURTHEST_PEAK
        return Fit(prepared, seeder.batch, best, climbed), was_near

    def peak_near(self, prepared: Prepared, states: np.ndarray) -> Fit:
        """Returns the maximum near one state of each event, roughly."""
        batch = self.bind(prepared)
        seeds = candidates_at(batch, self.starts.inside(states)[:, None])
        stage = Stage(1, min(self.settings.max_steps, 15), bfgs=True)
        best = maximise(batch, self.propose, seeds, [stage])
        return Fit(prepared, batch, best)

    def sampler(self, fit: Fit, wanted: int, seeds: np.ndarray) -> Sampler:
        """Returns a sampler that starts on the modes that a fit met."""
        if isinstance(fit.met, Climbed):
            schedule = Schedule(draws_for(wanted), least_rounds=1, inertia=100.0)
            first = first_mixtures(self.space, fit.met, fit.best, self.wide)
        else:
            assert fit.met
            schedule = self.schedule(wanted)
            seeder = self.seeder(fit.prepared, self.settings.effort)
            power = schedule.cooling[0] if schedule.cooling else 1
            first = seeder.mixtures_about(self.first_modes(seeder, fit.best, fit.met), power)

        batch = self.marginal(fit.prepared)
        tempering = Tempering(self.trust(fit), fit.best.nll)
        log_density = log_posterior(batch, self.prior.log_density, self.space, 0.0, tempering)
        streams = streams_of(fit.prepared.events.n_hits, seeds)
        return Sampler(log_density, self.space, first, schedule, streams)

    def trust(self, fit: Fit) -> np.ndarray:
        """Returns the power to which each event's likelihood is raised, for its intervals."""
        return np.ones(len(fit.best.nll))

    def schedule(self, wanted: int) -> Schedule:
        """Returns how a sampler with no proposal gets so many effective samples."""
        cooling = COOLING if self.wide else ()
        return Schedule(max(DRAWS_PER_ROUND, wanted), max(4, len(cooling) + 1), cooling=cooling)

    def first_modes(self, seeder: Seeder, best: Candidates, explored: Explored) -> Candidates:
        """Returns the candidates on which that sampler's mixture begins."""
        modes = seeder.best_modes(best, explored.candidates)
        if self.space.turns and self.starts.can_stretch:
            return modes.join(seeder.compact_modes(explored.located))
        return modes.join(seeder.turned_modes(best)) if self.space.turns else modes

    def seeder(self, prepared: Prepared, effort: int) -> Seeder:
        return Seeder(self.bind(prepared), prepared, self.starts, self.propose, effort)


def starts_of(likelihood: Likelihood, prior: PriorOfClass) -> Starts:
    """Returns the starts of a class, in the coordinates that its prior leaves free."""
    timing = likelihood.timing
    time_span = max(max(prior.region.vertex.half) / timing.light_speed, 3 * timing.scale)
    space = Space.of(likelihood.hypothesis, prior.region, prior.held, time_span)
    return Starts.of(likelihood, space, prior.held, prior.number)


def variants_of(
    likelihood: Likelihood, points: Sequence[Mapping[str, float]]
) -> Callable[[], list[Likelihood]]:
    """Returns a function that makes the likelihood at these values of the nuisances, once."""

    @cache
    def variants() -> list[Likelihood]:
        return [likelihood.on(likelihood.detector.with_nuisances(point)) for point in points]

    return variants
