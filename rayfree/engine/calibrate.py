"""The last step of training: fitting held-out events, from which the model is calibrated."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from upath import UPath

from rayfree.analysis.results import Results
from rayfree.calibration.model import with_fast_intervals, with_intervals, with_odds
from rayfree.calibration.sample import CalibrationSample
from rayfree.calibration.usual import measured_usual
from rayfree.data.store import EventStore
from rayfree.engine.likelihoods import LikelihoodChoice
from rayfree.engine.maxima import maxima_in
from rayfree.engine.reconstruct import reconstruct
from rayfree.engine.session import Session
from rayfree.errors import InputError
from rayfree.inference.settings import ReconstructSettings
from rayfree.model.folder import Model
from rayfree.parameters.angles import ANGLES
from rayfree.settings import AUTO
from rayfree.training.settings import MIN_CALIBRATION_EVENTS, TrainSettings

# Calibration uses the search and the sampler that the job's own fits will have.
SHARED_SETTINGS = {
    *("effort", "guided", "max_steps", "effective_samples", "min_charge"),
    *("wide_search", "point_estimate", "dark_groups", "time_span", "workers", "gpus"),
}

USUAL_EVENTS_EACH = 4  # for each calibration event; maxima are that much quicker
USUAL_EVENTS = 12_000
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


def calibrated(
    session: Session,
    model: Model,
    store: EventStore,
    count: int,
    fits: ReconstructSettings,
    scratch: UPath,
) -> Model:
    """On `count` events, with no parameter held and no term added."""
    settings = ReconstructSettings(
        estimator="posterior", **fits.model_dump(include=SHARED_SETTINGS)
    )
    sample = CalibrationSample.of(store, model.metadata, count)
    settings = settings.model_copy(update={"nuisances": sample.nuisances})
    fit = partial(reconstruct, session, store, settings=settings)
    if model.metadata.classes:
        # Their odds shape the posteriors, so a quarter of the events settles those first.
        early = fit(
            choice=LikelihoodChoice(model), out=scratch / "odds", select=sample.first(count // 4)
        )
        model = with_odds(model, sample.evened(Results.load(early).rows))
    results = Results.load(
        fit(choice=LikelihoodChoice(model), out=scratch / "intervals", select=sample.first(count))
    )
    rows = sample.evened(results.rows)
    if model.metadata.classes:
        model = with_odds(model, rows)
    names = results.known
    if set(ANGLES) & set(names):
        names.append("direction")
    rows = rows.dropna(subset=[f"{name}_rank" for name in names])
    if len(rows) < MIN_CALIBRATION_EVENTS / 2:
        raise TooFewFits(
            f"only {len(rows)} of the {count:,} train.calibration_events can be fitted."
        )
    model = with_intervals(model, rows, names)
    if not model.metadata.proposal:
        return model

    changes = {"estimator": "fast", "guided": True, "goodness": False, "nuisances": {}}
    here = Session(in_process=True)  # not worth an actor's start
    # That net does know its training events, so only held-out ones serve.
    unseen = model.metadata.for_calibration
    out = reconstruct(
        here,
        store,
        LikelihoodChoice(model),
        settings.model_copy(update=changes),
        scratch / "fast",
        False,
        unseen,
        count,
    )
    return with_fast_intervals(
        model, Results.load(out).weighted_by(sample.column).resampled().rows, names
    )


def with_usual(
    session: Session,
    model: Model,
    store: EventStore,
    count: int,
    fits: ReconstructSettings,
    scratch: UPath,
) -> Model:
    """With the symptoms of its own events, where `count` of them calibrated it."""
    count = (
        VARIED_EVENTS
        if model.metadata.hypothesis.nuisances
        else min(USUAL_EVENTS_EACH * count, USUAL_EVENTS)
    )
    settings = ReconstructSettings(
        goodness=False, of_light=True, robust=False, **fits.model_dump(include=SHARED_SETTINGS)
    )
    choice = LikelihoodChoice(model)
    select = CalibrationSample.for_usual(store, model.metadata, count).first(count)
    runner = session if model.metadata.rates else Session(in_process=True)  # ratios are quick
    results = reconstruct(runner, store, choice, settings, scratch, False, select)
    fitter = choice.for_events(store).fitter(
        store.detector, settings.model_copy(update={"gpus": 0})
    )
    maxima = maxima_in(results, store, fitter.hypothesis)
    if len(maxima.events) < MIN_CALIBRATION_EVENTS:
        return model
    usual = measured_usual(fitter, maxima)
    return replace(model, metadata=model.metadata.model_copy(update={"usual": usual}))
