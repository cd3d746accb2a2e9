"""The last step of training: measuring, on held-out events, how much too narrow a model's posteriors are."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.analysis.classes import fitted_odds
from rayfree.analysis.results import Results
from rayfree.data.events import held_out
from rayfree.data.store import EventStore
from rayfree.engine.likelihoods import LikelihoodSource
from rayfree.engine.reconstruct import Selection, reconstruct
from rayfree.engine.session import Session
from rayfree.errors import InputError
from rayfree.inference.settings import ReconstructSettings
from rayfree.inference.widening import Widening, needed_factor
from rayfree.likelihood.model import Model
from rayfree.likelihood.p_values import Misfits
from rayfree.parameters.angles import ANGLES
from rayfree.training.settings import MIN_CALIBRATION_EVENTS, TrainSettings

SHARED_SETTINGS = {"effort", "guided", "max_steps", "effective_samples", "min_charge", "workers", "gpus"}
BY_DEFAULT = {"rates": 3000, "ratios": 1000}
LEAST_BY_DEFAULT = 1000  # with fewer, the factors would scatter more than most models are off


class TooFewFits(InputError):
    """Most held-out events are too dark to calibrate on."""


def check_calibration(events: int, settings: TrainSettings) -> None:
    """`events` is the size of the training store."""
    available = events * settings.validation_share / 2
    if available < (settings.calibration_events or 0):
        raise InputError(
            f"train.calibration_events is {settings.calibration_events:,}, but only {available:,.0f} events are there "
            "for it: half of those held out. Lower it, or raise train.validation_share."
        )


def calibration_events(model: Model, store: EventStore, settings: TrainSettings) -> int:
    """The job's number, or else as many as the store can spare."""
    if settings.calibration_events is not None:
        return settings.calibration_events
    available = int(len(store) * settings.validation_share / 2)
    return min(available, BY_DEFAULT["rates" if model.metadata.rates else "ratios"]) * (available >= LEAST_BY_DEFAULT)


def calibrated(
    session: Session, model: Model, store: EventStore, count: int, fits: ReconstructSettings, scratch: UPath
) -> Model:
    """With the search and the sampler that the job's own fits will have, and nothing held or added."""
    shared = fits.model_dump(include=SHARED_SETTINGS, exclude_unset=True)
    settings, select = ReconstructSettings(estimator="posterior", **shared), model.metadata.for_calibration

    def posteriors(name: str, of: Model, among: Selection, limit: int) -> Results:
        path = reconstruct(session, store, LikelihoodSource(of), settings, scratch / name, select=among, limit=limit)
        return Results.load(path)

    if model.metadata.classes:  # their odds shape the posteriors, so a quarter of the events settles those first
        early = partial(held_out, share=model.metadata.validation_share * 5 / 8)
        first = posteriors("odds", model, lambda ids: select(ids) & early(ids), count // 4)
        model = _with_odds(model, first.rows)
        results = posteriors("with-odds", model, select, count)
        model = _with_odds(model, results.rows)
    else:
        results = posteriors("intervals", model, select, count)
    names = results.known + ["direction"] * any(name in ANGLES for name in results.known)
    rows = results.rows.dropna(subset=[f"{name}_rank" for name in names])
    if len(rows) < MIN_CALIBRATION_EVENTS / 2:
        raise TooFewFits(f"only {len(rows)} of the {count:,} train.calibration_events can be fitted.")
    found = Widening.measure({name: rows[f"{name}_rank"].to_numpy() for name in names}, rows["n_hits"].to_numpy())
    changes: dict[str, Any] = {
        "widening": found.average,
        "widening_hits": found.hits,
        "widening_by_hits": found.by_hits,
    }
    changes |= {"widening_tails": found.tails, "misfits": _misfits(rows)}
    if model.metadata.proposal:
        fast = settings.model_copy(update={"estimator": "fast", "guided": True})
        path = reconstruct(
            Session(in_process=True), store, LikelihoodSource(model), fast, scratch / "fast", False, select, count
        )
        quick = Results.load(path)
        changes["fast_widening"] = {name: round(needed_factor(name, quick.ranks(name)), 3) for name in names}
    factors = f"{min(found.average.values()):.2f} to {max(found.average.values()):.2f}"
    metadata = model.metadata.noting(f"intervals: widened by {factors}, on {len(rows):,} events")
    return replace(model, metadata=metadata.model_copy(update=changes))


def _misfits(rows: pd.DataFrame) -> Misfits:
    rows = rows.dropna(subset=["time_misfit", "charge_misfit"])
    return Misfits.measure(rows[["time_misfit", "charge_misfit"]].to_numpy().T, rows["n_hits"].to_numpy())


def _with_odds(model: Model, rows: pd.DataFrame) -> Model:
    metadata, classes = model.metadata, model.metadata.hypothesis.classes
    assert classes
    rows = rows.dropna(subset=[f"true_{classes.column}"])
    sharpness, doubt, offsets = fitted_odds(
        rows[[f"{name}_log_evidence" for name in classes.names]].to_numpy(),
        rows[f"true_{classes.column}"].to_numpy(int),
        np.array([one.share for one in metadata.classes]),
    )
    found = tuple(
        one.model_copy(update={"offset": float(offset), "sharpness": sharpness, "doubt": doubt})
        for one, offset in zip(metadata.classes, offsets, strict=True)
    )
    return replace(model, metadata=metadata.model_copy(update={"classes": found}))
