"""Calibrated intervals and cones of maxima, whose raw distribution is a Gaussian of their errors.

It is a Gaussian in ln E, and the cone's is a round one on the sphere. The trained region does not
cut it, so an interval may reach beyond that.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rayfree.model.calibration import CONES, DIRECTION, QUANTILES, Reach, miss_at_rank
from rayfree.parameters.angles import ANGLES
from rayfree.parameters.hypothesis import Hypothesis

Values = Mapping[str, np.ndarray]  # (events,) each, by the name of its column
MOST_E_FOLDS = 20.0  # by which an energy's interval reaches either way


def summarise_maxima(
    hypothesis: Hypothesis, raw: Values, truth: Values | None, reach: Reach
) -> dict[str, np.ndarray]:
    """Returns each event's columns, from its maximum and its `raw` errors."""
    summary: dict[str, np.ndarray] = {}
    for name in hypothesis.parameters:
        misses = reach.raw_misses(name, QUANTILES.values())
        quantiles = _moved(hypothesis, name, raw[name], misses * raw[f"{name}_err"])
        summary |= {name + suffix: own for suffix, own in zip(QUANTILES, quantiles, strict=True)}
        summary[name] = raw[name]
        factor = misses[list(QUANTILES).index("_q84")] / miss_at_rank(name, QUANTILES["_q84"])
        summary[f"{name}_err"] = factor * raw[f"{name}_err"]
    if hypothesis.has_direction:
        for cone, level in CONES.items():
            radius = reach.raw_miss(DIRECTION, level) * _direction_error(hypothesis, raw)
            summary[cone] = np.minimum(radius, np.pi)
    if truth is not None:
        for name, miss in raw_misses(hypothesis, raw, truth).items():
            summary[f"{name}_rank"] = reach.rank(name, miss)
    return summary


def raw_misses(hypothesis: Hypothesis, raw: Values, truth: Values) -> dict[str, np.ndarray]:
    """Says how many of its raw errors the truth lies above each maximum; NaN if it is held."""
    distances = {}
    errors = {}
    for name in hypothesis.parameters:
        distances[name] = hypothesis.block(name).residual(name, truth[name], raw[name])
        errors[name] = raw[f"{name}_err"]
    if "energy" in distances:
        distances["energy"] = raw["energy"] * np.log(truth["energy"] / raw["energy"])
    if hypothesis.has_direction:
        ours, true = (hypothesis.held | dict(values) for values in (raw, truth))
        distances |= hypothesis.block("zenith").miss(ours, true, ANGLES)
        errors[DIRECTION] = _direction_error(hypothesis, raw)
    return {
        name: distances[name] / np.where(errors[name] > 0, errors[name], np.nan) for name in errors
    }


def _direction_error(hypothesis: Hypothesis, raw: Values) -> np.ndarray:
    """Returns the mean of the errors along the two axes of the sky, in quadrature."""
    zenith = (hypothesis.held | dict(raw))["zenith"]
    across = raw.get("azimuth_err", 0.0) * np.sin(zenith)
    return np.hypot(across, raw.get("zenith_err", 0.0)) / np.sqrt(2)


def _moved(hypothesis: Hypothesis, name: str, value: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Returns a parameter after this step, within the values that it can have at all."""
    if name == "energy":
        return value * np.exp((step / value).clip(-MOST_E_FOLDS, MOST_E_FOLDS))
    if name == "azimuth":
        return value + step.clip(-np.pi, np.pi)
    if name == "zenith":
        return (value + step).clip(0, np.pi)
    least, most = (ends[hypothesis.slot(name)] for ends in hypothesis.physical_limits())
    return (value + step).clip(least, most)
