"""The last step of training: measuring, on held-out events, how much too narrow a model's posteriors are."""

from __future__ import annotations

from dataclasses import replace

from upath import UPath

from rayfree.analysis.results import Results
from rayfree.data.store import EventStore
from rayfree.engine.likelihoods import LikelihoodSource
from rayfree.engine.reconstruct import reconstruct
from rayfree.engine.session import Session
from rayfree.errors import InputError
from rayfree.inference.settings import ReconstructSettings
from rayfree.inference.widening import needed_factor
from rayfree.likelihood.model import Model
from rayfree.parameters.hypothesis import ANGLES
from rayfree.training.settings import MIN_CALIBRATION_EVENTS, TrainSettings


def check_calibration(events: int, settings: TrainSettings) -> None:
    """`events` is the size of the training store."""
    available = events * settings.validation_share / 2
    if available < settings.calibration_events:
        raise InputError(
            f"train.calibration_events is {settings.calibration_events:,}, but only {available:,.0f} events are there "
            "for it: half of those held out. Lower it, or raise train.validation_share."
        )


def calibrated(session: Session, model: Model, store: EventStore, count: int, scratch: UPath) -> Model:
    settings, select = ReconstructSettings(estimator="posterior"), model.metadata.for_calibration
    results = Results.load(
        reconstruct(session, store, LikelihoodSource(model), settings, scratch, select=select, limit=count)
    )
    if len(results.rows) < MIN_CALIBRATION_EVENTS / 2:
        raise InputError(f"only {len(results.rows)} of the {count:,} train.calibration_events can be fitted.")
    names = results.known + ["direction"] * any(name in ANGLES for name in results.known)
    widening = {name: round(needed_factor(name, results.ranks(name)), 3) for name in names}
    return replace(model, metadata=model.metadata.model_copy(update={"widening": widening}))
