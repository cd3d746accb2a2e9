"""Which likelihood to use, as plain data that can travel to an actor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from rayfree.backends.devices import gpu_fault
from rayfree.config.job import Job
from rayfree.data.detector import Detector
from rayfree.data.exclusions import Exclusions
from rayfree.data.store import EventStore
from rayfree.errors import InputError
from rayfree.inference.fitter import Fitter
from rayfree.inference.settings import ReconstructSettings
from rayfree.likelihood.interface import Domain, Likelihood
from rayfree.likelihood.nuisances import middles
from rayfree.likelihood.placement import Placement
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.readers.conditions import read_conditions
from rayfree.readers.exclusions import read_exclusions
from rayfree.simulators.exact import ExactLikelihood
from rayfree.simulators.settings import SourceSettings
from rayfree.simulators.source import domain_of

GPU_BATCH_FACTOR = 16


@dataclass(frozen=True, eq=False)
class LikelihoodChoice:
    """A model, or else a job's exact likelihood.

    With both, the exact one, within the model's region and prior.
    """

    model: Model | None = None
    exact: Job | None = None
    first_hits: bool = False
    source: SourceSettings | None = None  # whose region and prior take the place of the model's

    def __post_init__(self) -> None:
        if self.exact and not self.exact.has_exact:
            raise InputError(
                f"the job {self.exact.name} has no exact likelihood: only the reference simulator "
                f"has one, and not for a line."
            )

    @property
    def label(self) -> str:
        return "exact" if self.exact else "learned"

    @property
    def recipe(self) -> dict[str, Any]:
        physics = {
            "hypothesis": True,
            "simulate": {"source", "light", "readout"},
            "train": {"formulation"},
        }
        exact = self.exact and self.exact.model_dump(mode="json", include=physics)  # type: ignore[arg-type]
        source = {"source": self.source.model_dump(mode="json")} if self.source else {}
        return {"model": self.model and self.model.fingerprint, "exact": exact, **source}

    def for_events(self, store: EventStore) -> LikelihoodChoice:
        """Returns the choice with the likelihood of first hits, if those are what the store
        holds."""
        return self.for_hits(store.first_hits)

    def for_hits(self, first_hits: bool) -> LikelihoodChoice:
        model = self.model
        if model and first_hits and not self.exact:
            model = model.for_first_hits()
        return replace(self, model=model, first_hits=first_hits)

    @property
    def hypothesis(self) -> Hypothesis:
        if self.exact:
            return self.exact.hypothesis
        assert self.model
        return self.model.metadata.hypothesis

    def refuse_idle_keys(self, settings: ReconstructSettings) -> None:
        """Refuses a key that is set, and that cannot change the fits of this likelihood."""
        has_latent = bool(self.model and self.model.metadata.latent and not self.exact)
        settings.refuse_idle_keys(self.hypothesis.classes is not None, has_latent)

    def own_detector(self) -> Detector:
        """Returns the detector of the model's training, or of the job's simulator."""
        if self.model:
            return self.model.detector
        assert self.exact
        return self.exact.build_detector()

    def fitter(self, detector: Detector, settings: ReconstructSettings) -> Fitter:
        detector = detector.without(settings.sensors_off)
        if self.model:
            detector = detector.spelt_as(self.model.metadata.kinds)
        if self.exact and (settings.nuisances or settings.saturation):
            raise InputError("the exact likelihood takes no reconstruct.nuisances or saturation.")
        detector = detector.with_nuisances(middles(settings.nuisances))
        conditions = None
        if settings.conditions:
            learned = list(self.model.metadata.hypothesis.nuisances) if self.model else []
            conditions = read_conditions(
                settings.conditions, detector, settings.run_column, learned
            )
            if self.exact and conditions.nuisances:
                raise InputError(
                    f"{conditions.name} gives nuisances, which the exact likelihood does not take."
                )
        likelihood = self._likelihood(detector, settings)
        if self.source:
            own = domain_of(self.source.about(detector), likelihood.hypothesis)
            likelihood = likelihood.within(
                replace(likelihood.domain, region=own.region, prior=own.prior)
            )
        exclusions = _exclusions(likelihood, settings)
        batch_factor = GPU_BATCH_FACTOR if settings.gpus else 1
        fitter = Fitter(likelihood, settings, batch_factor, conditions, exclusions=exclusions)
        for run in set(conditions.samples()) if conditions else ():
            fitter.in_run(run)  # refuses what the model cannot follow
        return fitter

    def _likelihood(self, detector: Detector, settings: ReconstructSettings) -> Likelihood:
        if self.exact:
            job = self.exact
            domain = None
            if self.model:
                trained = Placement.of(self.model, detector, settings).domain
                domain = Domain(trained.region, trained.prior)
            all_sensor = job.train.formulation == "all_sensor"
            return ExactLikelihood(
                job.simulator, detector, job.hypothesis, all_sensor, self.first_hits, domain
            )
        assert self.model
        if settings.backend == "compiled" and not settings.gpus:
            return learned_likelihood(self.model, detector, settings=settings)
        from rayfree.backends.torch_backend import TorchBackend

        backend = partial(
            TorchBackend,
            device="cuda" if settings.gpus and not gpu_fault() else "cpu",
            mixed_precision=settings.mixed_precision,
        )
        return learned_likelihood(self.model, detector, backend, settings)


def _exclusions(likelihood: Likelihood, settings: ReconstructSettings) -> Exclusions | None:
    """Returns what the settings leave out of single events, in a form that the likelihood can
    follow.
    """
    if not (settings.exclusions or settings.window):
        return None
    exclusions = Exclusions()
    if settings.exclusions:
        exclusions = read_exclusions(settings.exclusions, likelihood.detector)
    exclusions = replace(exclusions, window=settings.window)
    if exclusions.has_times:
        exclusions = _with_times_followed(exclusions, likelihood, settings)
    if len(dead := exclusions.dead_sensors):
        detector = likelihood.detector
        likelihood.on(detector.without(detector.ids[dead[:1]].tolist()))  # which may refuse that
    return exclusions


def _with_times_followed(
    exclusions: Exclusions, likelihood: Likelihood, settings: ReconstructSettings
) -> Exclusions:
    setting = "reconstruct.window" if settings.window else "reconstruct.exclusions"
    if likelihood.follows_gaps:
        return exclusions
    if exclusions.has_shared_times:
        raise InputError(
            f"{setting} leaves out times of all sensors, and this model cannot tell how much light "
            "they hold. That needs one that expects each sensor's photons one by one, with no "
            "latent parameters. Train on events with the same window, or leave these events out."
        )
    return exclusions.of_whole_sensors()
