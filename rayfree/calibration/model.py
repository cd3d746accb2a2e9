"""A model, corrected by its own fits of held-out events. Each function takes their result rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rayfree.calibration.intervals import measured_widening, needed_factor, optimism
from rayfree.calibration.odds import fitted_odds
from rayfree.model.folder import Model
from rayfree.model.misfits import Misfits

MISFITS = ["time_misfit", "charge_misfit"]
FALSELY_OUTSIDE = 0.012  # of sound events may be flagged as outside the training
LEAST_OUTSIDE_EVIDENCE = 2.0
LEAST_FOR_ODDS = 100


def with_odds(model: Model, rows: pd.DataFrame) -> Model:
    """So that the classes' probabilities hold."""
    metadata = model.metadata
    classes = metadata.hypothesis.classes
    assert classes
    rows = rows.dropna(subset=[f"true_{classes.column}"])
    is_held_out = metadata.for_calibration(rows["event_id"].to_numpy())
    if metadata.hidden and is_held_out.sum() >= LEAST_FOR_ODDS:
        rows = rows[is_held_out]  # a second look is too sure of the events that it learned on
    odds = fitted_odds(
        rows[[f"{name}_log_evidence" for name in classes.names]].to_numpy(),
        rows[f"true_{classes.column}"].to_numpy(int),
        np.array([one.share for one in metadata.classes]),
    )
    shared = {"sharpness": odds.sharpness, "compression": odds.compression}
    corrected = tuple(
        one.model_copy(update={"offset": float(offset), **shared})
        for one, offset in zip(metadata.classes, odds.offsets, strict=True)
    )
    return replace(model, metadata=metadata.model_copy(update={"classes": corrected}))


def with_intervals(model: Model, rows: pd.DataFrame, names: Sequence[str]) -> Model:
    """So that the intervals of these parameters hold, and p-values are flat."""
    ranks = {name: rows[f"{name}_rank"].to_numpy() for name in names}
    is_held_out = model.metadata.for_calibration(rows["event_id"].to_numpy())
    further = optimism(ranks, is_held_out)
    widening = measured_widening(ranks, rows["n_hits"].to_numpy(), further)
    tested = rows.dropna(subset=MISFITS)
    changes = {
        "widening": widening.average,
        "widening_hits": widening.hits,
        "widening_by_hits": widening.by_hits,
        "widening_tails": widening.tails,
        "misfits": Misfits.measure(tested[MISFITS].to_numpy().T, tested["n_hits"].to_numpy()),
        "outside_evidence": _usual_outside_evidence(rows),
    }
    factors = f"{min(widening.average.values()):.2f} to {max(widening.average.values()):.2f}"
    metadata = model.metadata.noting(f"intervals: widened by {factors}, on {len(rows):,} events")
    if not is_held_out.all():
        note = f"intervals: {further:.2f} of that is for the {is_held_out.sum():,} held-out events"
        metadata = metadata.noting(note)
    return replace(model, metadata=metadata.model_copy(update=changes))


def _usual_outside_evidence(rows: pd.DataFrame) -> float:
    """Nets are free to err outside their training, so each model measures what that leads to."""
    evidence = rows["outside_evidence"].fillna(-np.inf)
    exceeded = np.quantile(evidence, 1 - FALSELY_OUTSIDE, method="higher")
    return round(float(max(exceeded, LEAST_OUTSIDE_EVIDENCE)), 3)


def with_fast_intervals(model: Model, rows: pd.DataFrame, names: Sequence[str]) -> Model:
    """So that the intervals of the amortised posterior hold."""
    ranks = {name: rows[f"{name}_rank"].dropna().to_numpy() for name in names}
    factors = {name: round(needed_factor(name, ranks[name]), 3) for name in names}
    return replace(model, metadata=model.metadata.model_copy(update={"fast_widening": factors}))
