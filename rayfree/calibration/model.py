"""A model, corrected by its own fits of held-out events. Each function takes their result rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rayfree.calibration.intervals import measured_calibration
from rayfree.calibration.odds import fitted_odds
from rayfree.inference.gaussian import raw_misses
from rayfree.model.calibration import miss_at_rank
from rayfree.model.folder import Model
from rayfree.model.misfits import Misfits

MISFITS = ["time_misfit", "charge_misfit"]
FALSELY_OUTSIDE = 0.008  # of sound events may be flagged as outside the training
LEAST_FOR_ODDS = 100


def with_odds(model: Model, rows: pd.DataFrame) -> Model:
    """Corrects the model so that the classes' probabilities hold."""
    metadata = model.metadata
    classes = metadata.hypothesis.classes
    assert classes
    rows = rows.dropna(subset=[f"true_{classes.column}"])
    is_held_out = metadata.for_calibration(rows["event_id"].to_numpy())
    if metadata.latent and is_held_out.sum() >= LEAST_FOR_ODDS:
        rows = rows[is_held_out]  # the classifier is too sure of the events that it learned on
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


def with_intervals(model: Model, estimator: str, rows: pd.DataFrame, names: Sequence[str]) -> Model:
    """Calibrates the model so that this estimator's intervals of these parameters hold.

    The `rows` are its raw fits.
    """
    metadata = model.metadata
    if estimator == "mle":
        values = {name: rows[name].to_numpy() for name in rows.select_dtypes("number")}
        truth = {name: values[f"true_{name}"] for name in metadata.hypothesis.parameters}
        of_maxima = raw_misses(metadata.hypothesis, values, truth)
        misses = {name: of_maxima[name] for name in names}
    else:
        misses = {name: miss_at_rank(name, rows[f"{name}_rank"].to_numpy()) for name in names}
    table = measured_calibration(misses, rows["n_hits"].to_numpy())
    factors = table.factors.values()
    metadata = metadata.noting(
        f"intervals of {estimator}: widened by {min(factors):.2f} to {max(factors):.2f}, on "
        f"{len(rows):,} events"
    )
    calibration = metadata.calibration | {estimator: table}
    return replace(model, metadata=metadata.model_copy(update={"calibration": calibration}))


def with_checks(model: Model, rows: pd.DataFrame) -> Model:
    """Calibrates the checks so that p-values are flat, and few sound events are flagged.

    The `rows` are posteriors.
    """
    tested = rows.dropna(subset=MISFITS)
    changes = {
        "misfits": Misfits.measure(*tested[[*MISFITS, "n_hits"]].to_numpy().T),
        "outside_evidence": _rare_outside_evidence(rows),
    }
    return replace(model, metadata=model.metadata.model_copy(update=changes))


def _rare_outside_evidence(rows: pd.DataFrame) -> float:
    """Nets are free to err outside their training, so each model measures what that leads to."""
    evidence = rows["outside_evidence"].fillna(-np.inf)
    exceeded = np.quantile(evidence, 1 - FALSELY_OUTSIDE, method="higher")
    return round(float(max(exceeded, 0)), 3)
