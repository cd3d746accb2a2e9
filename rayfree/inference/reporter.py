"""From an estimator's outcome to the columns of results: intervals, losses and the particle."""

from __future__ import annotations

import numpy as np

from rayfree.inference import losses
from rayfree.inference.estimates import Columns, Estimates
from rayfree.inference.gaussian import summarise_maxima
from rayfree.inference.hidden import ParticlePosterior, summaries_of
from rayfree.inference.priors import ChangedPrior
from rayfree.inference.search import Search
from rayfree.inference.settings import FitSettings
from rayfree.inference.summary import summarise
from rayfree.likelihood.interface import Likelihood
from rayfree.likelihood.prepared import Prepared
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.methods.rates.likelihood import RateLikelihood
from rayfree.methods.rates.losses import profiles_of
from rayfree.model.calibration import Calibration, Reach
from rayfree.settings import AUTO


class Reporter:
    """The truth, where it is given, serves only for its rank in each posterior."""

    def __init__(self, likelihood: Likelihood, settings: FitSettings, search: Search) -> None:
        self.likelihood = likelihood
        self.hypothesis = likelihood.hypothesis
        self.settings = settings
        self.choices = search.choices
        self.prior_change = search.prior.change if isinstance(search.prior, ChangedPrior) else None
        self.particle_posterior = None
        self.bursts = None
        if isinstance(likelihood, RateLikelihood):
            self.bursts = likelihood.rates.bursts
            self.particle_posterior = ParticlePosterior.of(likelihood.model, settings)

    @property
    def calibration(self) -> Calibration | None:
        """The model's table for this estimator, if the fits are to be read through one."""
        if not (self.settings.widen and isinstance(self.likelihood, TrainedLikelihood)):
            return None
        metadata = self.likelihood.model.metadata
        if metadata.hidden and not self.particle_posterior:  # its tables are the particle's
            return None
        estimator = self.choices.estimator
        return metadata.calibration.get("mle" if estimator == "particles" else estimator)

    @property
    def is_calibrated(self) -> bool:
        """Whether these fits are made as those were on which the calibration was measured."""
        table = self.calibration
        settings = self.settings
        if not table or table.is_borrowed or not isinstance(self.likelihood, TrainedLikelihood):
            return False
        is_elsewhere = self.likelihood.placement.elsewhere or settings.region == "detector"
        is_constrained = settings.fix or settings.terms or settings.changes_prior
        has_other_samples = settings.effective_samples not in (AUTO, table.effective_samples)
        return not (is_elsewhere or is_constrained or has_other_samples)

    def is_ruled_out(self, columns: Columns) -> np.ndarray:
        """Whether the user's prior is zero at each event's estimate."""
        states = self.hypothesis.states(columns)
        change = self.particle_posterior.change if self.particle_posterior else self.prior_change
        return change.rules_out(states) if change else np.zeros(len(states), bool)

    @property
    def column_names(self) -> list[str]:
        """Returns the names of the columns that `of_particle` adds."""
        of_light = self.particle_posterior.light_columns.values() if self.particle_posterior else ()
        return [*of_light, *(losses.COLUMNS if self.bursts else ())]

    def of_light(
        self, estimates: Estimates, prepared: Prepared, truth: np.ndarray | None, wide: bool
    ) -> Columns:
        """These are the final ones, unless the model has hidden parameters."""
        if self.particle_posterior and not estimates.samples:
            return estimates.columns
        if self.particle_posterior:
            return self._summarised(estimates, None, Reach(), wide, False)
        return self._final(estimates, prepared, truth, wide)

    def of_particle(
        self, light: Estimates, prepared: Prepared, truth: np.ndarray | None, wide: bool
    ) -> Columns:
        """What follows from a fit of the light: its losses, and the particle that made it."""
        columns = {}
        profiles = None
        if self.bursts:
            assert isinstance(self.likelihood, RateLikelihood)
            states = self.hypothesis.states(light.columns)
            profiles = profiles_of(self.likelihood, prepared.events, states)
            columns = losses.loss_columns(profiles, self.bursts.usual_loss)
        if not self.particle_posterior:
            return columns
        columns |= {
            own: light.columns[name] for name, own in self.particle_posterior.light_columns.items()
        }
        summaries = summaries_of(prepared.events, profiles)
        if light.samples:
            particle = light._replace(
                samples=self.particle_posterior.of_posteriors(light.samples, summaries)
            )
            columns |= self.particle_posterior.class_columns(light.columns, particle.samples)
        else:
            maxima = self.particle_posterior.of_maxima(light.columns, summaries)
            particle = light._replace(columns=light.columns | maxima)
        return self._final(particle, prepared, truth, wide) | columns

    def _final(
        self, estimates: Estimates, prepared: Prepared, truth: np.ndarray | None, wide: bool
    ) -> Columns:
        table = self.calibration
        reach = table.at(prepared.events.n_hits) if table else Reach()
        return self._summarised(estimates, truth, reach, wide, self.choices.sharp)

    def _summarised(
        self,
        estimates: Estimates,
        truth: np.ndarray | None,
        reach: Reach,
        wide: bool,
        sharp: bool,
    ) -> Columns:
        """The estimator's columns, with intervals and errors that reach so far."""
        columns = dict(estimates.columns)
        if estimates.samples:
            robust = self.choices.geometric_median[wide]
            samples = estimates.samples
            return columns | summarise(self.hypothesis, samples, truth, reach, robust, sharp)
        unknown = np.full(len(estimates.status), np.nan)
        raw = {f"{name}_err": unknown for name in self.hypothesis.parameters} | columns
        true_values = None if truth is None else self.hypothesis.values(truth)
        return columns | summarise_maxima(self.hypothesis, raw, true_values, reach)
