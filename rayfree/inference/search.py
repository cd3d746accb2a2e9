"""The search of one class of hypotheses: for each event's maximum, and for samples about it."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from rayfree.data.detector import Detector
from rayfree.inference import maximum, posterior
from rayfree.inference.optimiser import Candidates, descend
from rayfree.inference.posterior import LogDensity, Sampler, log_posterior
from rayfree.inference.settings import FitSettings
from rayfree.inference.starts import Starts
from rayfree.likelihood.interface import BatchLikelihood, Likelihood, Prepared
from rayfree.likelihood.terms import WithTerms
from rayfree.parameters.coordinates import Space, held_parameters
from rayfree.parameters.prior import Prior


@dataclass
class Fit:
    """A batch of events with their maxima. Times count from each event's `time_zero`."""

    prepared: Prepared
    bound: BatchLikelihood
    located: Candidates
    explored: Candidates
    best: Candidates


class Search:
    """What a class's fits share: held parameters, free coordinates, starts and prior."""

    def __init__(self, likelihood: Likelihood, settings: FitSettings, number: int = 0, share: float = 1.0) -> None:
        """`number` and `share` are the class's place among the hypothesis's, and its prior odds."""
        self.likelihood, self.hypothesis, self.settings = likelihood, likelihood.hypothesis, settings
        self.number, self.share, self.terms, region = number, share, settings.made_terms(), likelihood.region
        self.reweighting = 1.0  # the class's prior share, over its share of the training events
        self.tempering = 1.0, 0.0  # the sharpness and doubt of its log-evidence
        self.wide = False  # whether it looks beyond the centre of the light, and expects far modes
        self.held = held_parameters(self.hypothesis, region, settings.fix)
        self.free = [name for name in self.hypothesis.parameters if name not in self.held]
        time_span = max(max(region.vertex.half) / likelihood.light_speed, 3 * likelihood.time_scale)
        self.space = Space.of(self.hypothesis, region, self.held, time_span)
        self.starts = Starts(likelihood, self.space, self.held, number)
        self.prior = Prior.power_law(region, settings.energy_index) if settings.prior == "flat" else likelihood.prior
        self._prior_integral = cache(partial(self.prior.log_integral, region, self.hypothesis))  # copies share it

    @property
    def log_prior_integral(self) -> float:
        return self._prior_integral()

    @property
    def can_be_guided(self) -> bool:
        """Whether the model has an amortised posterior of what is asked for."""
        return bool(self.likelihood.proposal and self.free and self.settings.allows_guide)

    def on(self, detector: Detector) -> Search:
        """Under a run's conditions."""
        found = copy.copy(self)
        found.likelihood, found.starts = self.likelihood.on(detector), copy.copy(self.starts)
        found.starts.likelihood = found.likelihood
        return found

    def widened(self, wide: bool) -> Search:
        found = copy.copy(self)
        found.wide = wide
        return found

    def without_terms(self) -> Search:
        bare = copy.copy(self)
        bare.terms = {}
        return bare

    def bind(self, prepared: Prepared) -> BatchLikelihood:
        bound = prepared.bound_to(self.likelihood)
        return WithTerms(bound, self.terms, self.hypothesis, prepared) if self.terms else bound

    def maximise(self, prepared: Prepared) -> Fit:
        bound, effort = self.bind(prepared), self.settings.effort * (2 if self.wide else 1)
        if not self.free:
            best = Candidates.at(bound, np.arange(len(prepared.events)), self.starts.vertices(prepared, 0)[:, 0].copy())
            best.edm[:] = 0
            return Fit(prepared, bound, best, best, best)
        located = maximum.locate(bound, prepared, self.space, self.starts, effort)
        explored = maximum.explore(bound, self.space, self.starts, located, effort)
        if self.wide:
            explored = explored.join(maximum.scatter(bound, prepared, self.space, self.starts, explored, effort))
        best = maximum.refine(bound, self.space, self.starts, explored, effort, self.settings.max_steps)
        return Fit(prepared, bound, located, explored, best)

    def log_posterior(self, bound: BatchLikelihood) -> LogDensity:
        return log_posterior(bound, self.likelihood, self.prior, self.space)

    def sampler(self, fit: Fit, wanted: int) -> Sampler:
        seeds = fit.best.join(fit.explored.best(posterior.MODES * self.settings.effort))
        if self.space.turns and self.starts.has_track:
            # A short track fits worse than the best one, but has every direction to choose from.
            short = posterior.SHORT_TRACKS, posterior.SHORT_TRACK_CASCADE_SHARE
            fanned = maximum.fan_out(fit.bound, self.starts, fit.located, *short)
            seeds = seeds.join(descend(fit.bound, self.space, fanned, 1, maximum.ROUGH))
        cooling = posterior.COOLING if self.wide else ()
        first = [
            posterior.mixture_on(self.space, seeds.take(seeds.event == event), cooling[0] if cooling else 1)
            for event in fit.best.event
        ]
        draws, least = max(posterior.DRAWS_PER_ROUND, wanted), max(posterior.MIN_ROUNDS, len(cooling) + 1)
        schedule = posterior.Schedule(draws, least, posterior.MAX_ROUNDS, cooling)
        return Sampler(self.log_posterior(fit.bound), self.space, first, schedule)
