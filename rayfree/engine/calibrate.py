"""The last step of training: fitting held-out events, from which the model is calibrated."""

from __future__ import annotations

from functools import partial

from upath import UPath

from rayfree.analysis.results import Results
from rayfree.calibration.model import with_fast_intervals, with_intervals, with_odds
from rayfree.data.events import held_out
from rayfree.data.store import EventStore
from rayfree.engine.likelihoods import LikelihoodChoice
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
    select = model.metadata.for_calibration
    fit = partial(reconstruct, session, store, settings=settings, select=select, limit=count)

    if model.metadata.classes:
        # Their odds shape the posteriors, so a quarter of the events settles those first.
        is_early = partial(held_out, share=model.metadata.validation_share * 5 / 8)
        early = fit(
            choice=LikelihoodChoice(model),
            out=scratch / "odds",
            select=lambda ids: select(ids) & is_early(ids),
            limit=count // 4,
        )
        model = with_odds(model, Results.load(early).rows)
    results = Results.load(fit(choice=LikelihoodChoice(model), out=scratch / "intervals"))
    if model.metadata.classes:
        model = with_odds(model, results.rows)

    names = results.known
    if set(ANGLES) & set(names):
        names.append("direction")
    rows = results.rows.dropna(subset=[f"{name}_rank" for name in names])
    if len(rows) < MIN_CALIBRATION_EVENTS / 2:
        raise TooFewFits(
            f"only {len(rows)} of the {count:,} train.calibration_events can be fitted."
        )
    model = with_intervals(model, rows, names)
    if not model.metadata.proposal:
        return model
    fast = settings.model_copy(update={"estimator": "fast", "guided": True, "goodness": False})
    here = Session(in_process=True)  # not worth an actor's start
    out = reconstruct(
        here, store, LikelihoodChoice(model), fast, scratch / "fast", False, select, count
    )
    return with_fast_intervals(model, Results.load(out).rows, names)
