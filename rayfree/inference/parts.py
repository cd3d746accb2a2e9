"""What a model brings to a fit beside its likelihood.

This is the one place that asks whether a likelihood is learned. Each part has a form that does
nothing, and an exact likelihood gets those.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rayfree.choices import Chooser
from rayfree.data.events import Events
from rayfree.inference.checks import Checks
from rayfree.inference.choices import Advice
from rayfree.inference.ends import unstopped
from rayfree.inference.estimates import Estimates
from rayfree.inference.estimator import Estimator
from rayfree.inference.latent import ParticlePosterior
from rayfree.inference.model_checks import Limits, ModelChecks
from rayfree.inference.prior import TrainedPrior
from rayfree.inference.prior_change import PriorChange
from rayfree.inference.problem import Problem
from rayfree.inference.search import Search
from rayfree.inference.settings import FitSettings
from rayfree.inference.summary import summarise
from rayfree.likelihood.interface import Likelihood
from rayfree.likelihood.nuisances import points_of
from rayfree.likelihood.placement import MANY_SENSORS
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.model.calibration import Calibration, Reach
from rayfree.settings import AUTO

# The centre of the light can lead a search only below these.
WIDEST_GAP = 0.6  # in pitches
MOST_NOISE = 0.1  # of an event's charge
UNCALIBRATED = Calibration(misses={}, is_borrowed=True)


class Parts:
    """These are the parts of an exact likelihood."""

    photon_charge = 1.0  # p.e., that most single photons exceed
    column_names: tuple[str, ...] = ()  # that `to_particle` adds
    is_as_trained = False  # whether the sensors and the region are those of the training

    def __init__(self, likelihood: Likelihood, settings: FitSettings) -> None:
        self.likelihood = likelihood
        self.settings = settings

    def trained_prior(self) -> TrainedPrior:
        region = self.likelihood.domain.region
        energies = (region.low[0], region.high[0])
        return TrainedPrior(
            PriorChange.of(self.settings, self.likelihood.hypothesis, energies, None)
        )

    def nuisance_points(self) -> list[dict[str, float]]:
        """Returns the values of the nuisances that a posterior averages over."""
        return []

    def advice(self, estimator: Estimator) -> Advice:
        return Advice()

    def checks(self, searches: tuple[Search, ...], estimator: Estimator) -> Checks:
        return Checks()

    def calibration(self, estimator: Estimator) -> Calibration:
        return UNCALIBRATED

    def to_particle(self, problem: Problem, light: Estimates) -> Estimates:
        """Returns the estimates of the particle that made the light."""
        return light

    def obstacle_to_proposal(self) -> str:
        """Says why the proposal net's own posterior is not the one asked for, if it is not."""
        return "the likelihood is exact"

    def suits_proposal(self, events: Events) -> np.ndarray:
        """Says for which events the proposal net's own posterior is the one asked for."""
        return np.zeros(len(events), bool)


class ModelParts(Parts):
    """These are the parts of a learned likelihood."""

    likelihood: TrainedLikelihood

    def __init__(self, likelihood: TrainedLikelihood, settings: FitSettings) -> None:
        super().__init__(likelihood, settings)
        self.metadata = likelihood.model.metadata
        self.photon_charge = self.metadata.hit_sort.dim_charge or 1.0
        self.is_as_trained = not (likelihood.placement.elsewhere or settings.region == "detector")
        self.particles = None
        if self.metadata.latent and not settings.of_light:
            self.particles = ParticlePosterior(likelihood.model, self.metadata.latent)
        of_light = self.particles.light_columns.values() if self.particles else ()
        self.column_names = (*of_light, *likelihood.loss_names)

    def trained_prior(self) -> TrainedPrior:
        metadata = self.metadata
        latent = metadata.latent
        change = PriorChange.of(
            self.settings,
            metadata.hypothesis,
            metadata.true_log_energies,
            metadata.weight_by_energy,
        )
        if latent and self.particles:
            change = change.from_prior(latent.prior)
        elif latent:  # the light has no spectrum of the user's
            change = PriorChange(metadata.hypothesis)
        return TrainedPrior(change, latent is not None, self.likelihood.model.has_classifier)

    def nuisance_points(self) -> list[dict[str, float]]:
        return points_of(self.metadata, self.settings.nuisances)

    def advice(self, estimator: Estimator) -> Advice:
        chooser = Chooser(self.likelihood.placement.record)
        if self.settings.goodness:
            Limits.of(self.metadata, self.settings, chooser)
        if estimator.is_amortised and (why := self.obstacle_to_proposal()):
            chooser.settle("reconstruct.estimator", AUTO, "posterior", why)
        if self.particles:
            held = sorted(set(self.particles.names) & set(self.settings.fix))
            why = "the model has latent parameters, and a fit knows only their light"
            if held:
                chooser.settle("reconstruct.fix", AUTO, f"the light's {', '.join(held)}", why)
            if not estimator.fits_one_source:
                chooser.settle("reconstruct.of_light", AUTO, "for each of several particles", why)
        # A classifier is there for classes that are in doubt, and whose light may lie far apart.
        has_peak_on_peak = self.likelihood.model.has_classifier
        return Advice(chooser.record, *self._wide_below(), has_peak_on_peak)

    def _wide_below(self) -> tuple[float, str]:
        detector = self.likelihood.detector
        if len(detector) <= MANY_SENSORS:
            return 0.0, "the detector is small"
        if not self.likelihood.knows_noise:
            return 0.0, "the model expects no noise"
        nominal = self.likelihood.placement.nominal
        if nominal.gap > WIDEST_GAP * nominal.pitch:
            return np.inf, "the sensors leave gaps"
        noise = float(self.likelihood.sensors.noise[detector.on].sum())
        return noise / MOST_NOISE, f"over {MOST_NOISE:.0%} of such an event's charge is noise"

    def checks(self, searches: tuple[Search, ...], estimator: Estimator) -> Checks:
        if not self.settings.goodness:
            return Checks()
        limits = Limits.of(self.metadata, self.settings, Chooser())
        return ModelChecks(self.likelihood, searches, limits, estimator.fits_one_source)

    def calibration(self, estimator: Estimator) -> Calibration:
        is_of_particle_alone = self.metadata.latent and not self.particles
        if is_of_particle_alone or not self.settings.widen:
            return UNCALIBRATED
        return self.metadata.calibration.get(estimator.calibration, UNCALIBRATED)

    def to_particle(self, problem: Problem, light: Estimates) -> Estimates:
        if not self.column_names:
            return light
        # Only the particle's estimate leans to a peak.
        choices = problem.choices
        plain = replace(choices, estimate=choices.estimate.replace("sharp", AUTO))
        summary = summarise(replace(problem, choices=plain), light, Reach(), None)
        states = problem.hypothesis.states(summary)
        going_on, brighter = unstopped(self.likelihood, problem.prepared, states)
        losses = self.likelihood.losses(problem.prepared.events, going_on)
        light = light._replace(columns=light.columns | losses.columns)
        if not self.particles:
            return light
        return self.particles.to_particle(problem, light, summary, losses, brighter)

    def obstacle_to_proposal(self) -> str:
        settings = self.settings
        if not settings.guided:
            return "the job turns the proposal net off"
        if not self.likelihood.proposal:
            return "the model has no proposal net for this detector"
        if settings.fix or settings.terms:
            return "the proposal net knows nothing of held parameters, or of a user's terms"
        if settings.prior == "flat":
            return "the proposal net knows the training events' prior alone"
        if self.likelihood.detector.nuisances or settings.saturation:
            return "the proposal net knows only the detector as it was simulated"
        if (change := self.likelihood.change_since_training) > settings.guide_tolerance:
            return (
                f"the sensors differ by {change:.0%} from those that the proposal net knows, by "
                "being off or by their efficiency or noise"
            )
        return ""

    def suits_proposal(self, events: Events) -> np.ndarray:
        if self.obstacle_to_proposal():
            return super().suits_proposal(events)
        dead = np.bincount(events.dead[0], minlength=len(events))
        change = self.likelihood.change_since_training + dead / self.likelihood.detector.on.sum()
        return (change <= self.settings.guide_tolerance) & ~events.has_own_gaps


def parts_of(likelihood: Likelihood, settings: FitSettings) -> Parts:
    """Returns the parts that go with a likelihood."""
    if isinstance(likelihood, TrainedLikelihood):
        return ModelParts(likelihood, settings)
    return Parts(likelihood, settings)
