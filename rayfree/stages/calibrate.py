"""The last step of training: fitting held-out events, from which the model is calibrated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from upath import UPath

from rayfree.analysis.maxima import maxima_in
from rayfree.analysis.results import Results
from rayfree.calibration.model import with_checks, with_intervals, with_odds
from rayfree.calibration.reference import measured_reference
from rayfree.calibration.sample import CalibrationSample
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.data.store import EventStore, Selection
from rayfree.errors import InputError, spelling_in
from rayfree.inference.settings import ReconstructSettings
from rayfree.model.calibration import DIRECTION
from rayfree.model.folder import Model
from rayfree.model.metadata import Metadata
from rayfree.parameters.angles import ANGLES
from rayfree.settings import AUTO
from rayfree.stages.scheduler import Scheduler
from rayfree.training.budget import affordable_fits
from rayfree.training.settings import MIN_CALIBRATION_EVENTS, TrainSettings

# Calibration uses the search and the sampler that the job's own fits will have.
SHARED_SETTINGS = {
    *("effort", "guided", "max_steps", "effective_samples", "min_charge"),
    *("wide_search", "point_estimate", "dark_groups", "time_span"),
}
MAXIMA_EACH = 4  # for each posterior, since they are that much quicker
MOST_MAXIMA = 12_000
VARIED_EVENTS = 25_000


class TooFewFits(InputError):
    """Most held-out events are too dark to calibrate on."""


def check_calibration(events: int, settings: TrainSettings) -> None:
    """`events` is the size of the training store."""
    available = events * settings.validation_share / 2
    if settings.calibration_events != AUTO and available < settings.calibration_events:
        raise InputError(
            f"train.calibration_events is {settings.calibration_events:,}, but only "
            f"{available:,.0f} events are there for it: half of those held out. "
            "Lower it, or raise train.validation_share."
        )


@dataclass(frozen=True)
class Calibrator:
    """Fits events of the training store, with no parameter held and no term added."""

    scheduler: Scheduler
    store: EventStore
    fits: ReconstructSettings  # the job's
    scratch: UPath

    def with_posteriors(self, model: Model, count: int) -> Model:
        """Calibrates the classes' odds, the posterior's intervals and the checks."""
        sample = self._sample(CalibrationSample.of, model, count)
        settings = self._settings(estimator="posterior", nuisances=sample.nuisances)
        if model.metadata.classes:
            # Their odds shape the posteriors, so a quarter of the events settles those first.
            early = self._fit(model, settings, "odds", sample.first(count // 4))
            model = with_odds(model, sample.resampled(Results.load(early).rows))
        results = Results.load(self._fit(model, settings, "posterior", sample.first(count)))
        rows = sample.resampled(results.rows)
        if model.metadata.classes:
            model = with_odds(model, rows)
        names = _calibrated_names(results)
        rows = rows.dropna(subset=[f"{name}_rank" for name in names])
        if len(rows) < MIN_CALIBRATION_EVENTS / 2:
            raise TooFewFits(
                f"only {len(rows)} of the {count:,} train.calibration_events can be fitted."
            )
        return with_checks(with_intervals(model, "posterior", rows, names), rows)

    def with_maxima(self, model: Model, count: int) -> Model:
        """Calibrates the intervals of maxima, where `count` events did those of posteriors.

        The same fits give the reference, unless that needs varied or weighted events.
        """
        count = self._maxima_for(count)
        sample = self._sample(CalibrationSample.of, model, count)
        settings = self._settings(estimator="mle", goodness=False)
        folder = self._fit(model, settings, "mle", sample.first(count))
        results = Results.load(folder)
        rows = sample.resampled(results.rows)
        model = with_intervals(model, "mle", rows, _calibrated_names(results))
        if model.metadata.hypothesis.nuisances or model.metadata.weights:
            return model
        return self._with_reference_from(folder, model)

    def with_fast(self, model: Model, count: int) -> Model:
        """Calibrates the proposal net. It knows its training events, so none serves."""
        settings = self._settings(estimator="fast", guided=True, goodness=False)
        unseen = self.store.sampling(count, model.metadata.for_calibration)
        results = Results.load(self._fit(model, settings, "fast", unseen))
        weights = model.metadata.weights and spelling_in(self.store.columns, model.metadata.weights)
        rows = results.weighted_by(weights).resampled(len(results.rows)).rows
        return with_intervals(model, "fast", rows, _calibrated_names(results))

    def with_reference(self, model: Model, count: int) -> Model:
        """Measures what fits of the model's own events look like, for data to be compared with."""
        count = self._maxima_for(count)
        if model.metadata.hypothesis.nuisances:
            count = VARIED_EVENTS
        settings = self._settings(estimator="mle", goodness=False, of_light=True)
        select = self._sample(CalibrationSample.for_reference, model, count).first(count)
        return self._with_reference_from(self._fit(model, settings, "reference", select), model)

    def _with_reference_from(self, results: UPath, model: Model) -> Model:
        settings = self._settings(estimator="mle", goodness=False, of_light=True, gpus=0)
        work = partial(_with_reference, model, self.store, settings, results)
        return self.scheduler.run("the reference for data", work)

    def _maxima_for(self, posteriors: int) -> int:
        affordable = affordable_fits(self.store, max(posteriors, 2 * MIN_CALIBRATION_EVENTS))
        return min(MAXIMA_EACH * posteriors, affordable, MOST_MAXIMA)

    def _sample(
        self,
        draw: Callable[[EventStore, Metadata, int], CalibrationSample],
        model: Model,
        count: int,
    ) -> CalibrationSample:
        work = partial(draw, self.store, model.metadata, count)
        return self.scheduler.run("picking events to calibrate on", work)

    def _settings(self, **changes: Any) -> ReconstructSettings:
        shared = self.fits.model_dump(include={*SHARED_SETTINGS, "workers", "gpus"})
        values = shared | {"widen": False, "any_hits": True, "adapt": False} | changes
        return ReconstructSettings.model_validate(values)

    def _fit(
        self, model: Model, settings: ReconstructSettings, name: str, select: Selection
    ) -> UPath:
        return self.scheduler.fit(self.store, model, settings, select, self.scratch / name)


def _with_reference(
    model: Model, store: EventStore, settings: ReconstructSettings, results: UPath
) -> Model:
    fitter = LikelihoodChoice(model).for_events(store).fitter(store.detector, settings)
    maxima = maxima_in(results, store, fitter.hypothesis)
    if len(maxima.events) < MIN_CALIBRATION_EVENTS:
        return model
    reference = measured_reference(fitter, maxima)
    return replace(model, metadata=model.metadata.model_copy(update={"reference": reference}))


def _calibrated_names(results: Results) -> list[str]:
    """Returns the free parameters, and the cone if an angle is among them."""
    names = results.known
    return [*names, DIRECTION] if set(ANGLES) & set(names) else names
