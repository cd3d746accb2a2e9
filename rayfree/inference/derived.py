"""Columns that follow from the others: momenta, and distances to a tank's wall."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rayfree.data.detector import Detector
from rayfree.data.wall import wall_of
from rayfree.inference.estimates import Columns
from rayfree.model.calibration import QUANTILES
from rayfree.parameters.angles import ANGLES, travel_direction
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.momentum import masses_of, momentum, of_each


def derived_columns(
    hypothesis: Hypothesis, detector: Detector, fitted: Columns, truth: Mapping[str, np.ndarray]
) -> Columns:
    """Returns those of the fits, and those of as much of the truth as is known."""
    columns = _momenta(hypothesis, fitted) | _to_the_wall(detector, fitted)
    of_truth = _momenta(hypothesis, truth) | _to_the_wall(detector, truth)
    return columns | {f"true_{name}": values for name, values in of_truth.items()}


def _momenta(hypothesis: Hypothesis, values: Mapping[str, np.ndarray]) -> Columns:
    """The main columns are those of the likeliest class."""
    classes = hypothesis.classes
    masses = masses_of(classes.names) if classes else None
    if classes is None or masses is None or classes.column not in values:
        return {}
    mass_of = dict.fromkeys(
        [("", suffix) for suffix in QUANTILES], of_each(masses, values[classes.column])
    )
    mass_of |= {(f"{name}_", ""): mass for name, mass in zip(classes.names, masses, strict=True)}
    return {
        f"{prefix}momentum{suffix}": momentum(values[f"{prefix}energy{suffix}"].clip(0), mass)
        for (prefix, suffix), mass in mass_of.items()
        if f"{prefix}energy{suffix}" in values
    }


def _to_the_wall(detector: Detector, values: Mapping[str, np.ndarray]) -> Columns:
    wall = wall_of(detector)
    if not (wall and {"x", "y", "z"} <= set(values)):
        return {}
    vertex = np.column_stack([values[axis] for axis in "xyz"])
    columns = {"wall_distance": wall.distance(vertex)}
    if set(ANGLES) <= set(values):
        direction = travel_direction(*(values[name] for name in ANGLES))
        columns["wall_ahead"] = wall.ahead(vertex, direction)
    return columns
