"""From an estimator's outcome to the columns of results: intervals, losses and the particle."""

from __future__ import annotations

import numpy as np

from rayfree.inference import losses
from rayfree.inference.choices import FitChoices
from rayfree.inference.estimates import Columns, Estimates
from rayfree.inference.hidden import Unhider, summaries_of
from rayfree.inference.settings import FitSettings
from rayfree.inference.summary import summarise
from rayfree.likelihood.interface import Likelihood
from rayfree.likelihood.prepared import Prepared
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.methods.rates.likelihood import RateLikelihood
from rayfree.methods.rates.losses import profiles_of
from rayfree.model.widening import Factors, Widening


class Reporter:
    """The truth, where it is given, serves only for its rank in each posterior."""

    def __init__(self, likelihood: Likelihood, settings: FitSettings, choices: FitChoices) -> None:
        self.likelihood = likelihood
        self.hypothesis = likelihood.hypothesis
        self.settings = settings
        self.choices = choices
        self.unhider = None
        self.bursts = None
        if isinstance(likelihood, RateLikelihood):
            self.bursts = likelihood.rates.bursts
            self.unhider = Unhider.of(likelihood.model, settings)

    @property
    def widening(self) -> Widening:
        """A calibrated model's factors for this estimator."""
        if not (self.settings.widen and isinstance(self.likelihood, TrainedLikelihood)):
            return Widening()
        metadata = self.likelihood.model.metadata
        if metadata.hidden and not self.unhider:  # its factors are the particle's
            return Widening()
        if self.choices.estimator == "fast":
            return Widening(metadata.fast_widening)
        return metadata.posterior_widening

    @property
    def column_names(self) -> list[str]:
        """Those that `of_particle` adds."""
        of_light = self.unhider.light_columns.values() if self.unhider else ()
        return [*of_light, *(losses.COLUMNS if self.bursts else ())]

    def of_light(
        self, estimates: Estimates, prepared: Prepared, truth: np.ndarray | None, wide: bool
    ) -> Columns:
        """These are the final ones, unless the model has hidden parameters."""
        if self.unhider:
            return self._summarised(estimates, None, Factors(), wide, False)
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
        if not self.unhider:
            return columns
        columns |= {own: light.columns[name] for name, own in self.unhider.light_columns.items()}
        summaries = summaries_of(prepared.events, profiles)
        if light.samples:
            particle = light._replace(samples=self.unhider.of_posteriors(light.samples, summaries))
            columns |= self.unhider.class_columns(light.columns, particle.samples)
        else:
            maxima = self.unhider.of_maxima(light.columns, summaries)
            particle = light._replace(columns=light.columns | maxima)
        return self._final(particle, prepared, truth, wide) | columns

    def _final(
        self, estimates: Estimates, prepared: Prepared, truth: np.ndarray | None, wide: bool
    ) -> Columns:
        factors = self.widening.at(prepared.events.n_hits)
        return self._summarised(estimates, truth, factors, wide, self.choices.sharp)

    def _summarised(
        self,
        estimates: Estimates,
        truth: np.ndarray | None,
        factors: Factors,
        wide: bool,
        sharp: bool,
    ) -> Columns:
        """The estimator's columns, with intervals and errors that these factors widen."""
        columns = dict(estimates.columns)
        if estimates.samples:
            robust = self.choices.geometric_median[wide]
            samples = estimates.samples
            return columns | summarise(self.hypothesis, samples, truth, factors, robust, sharp)
        for name in self.hypothesis.parameters:
            factor = np.full(len(estimates.status), factors.error(name))
            columns[f"{name}_err"] = columns.get(f"{name}_err", np.nan) * factor
        return columns
