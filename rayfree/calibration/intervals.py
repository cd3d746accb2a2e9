"""Measuring an estimator's calibration, from how far it misses the truth of held-out events."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rayfree.model.calibration import LEVELS, Calibration, nominal_misses, table_of_misses
from rayfree.model.quantiles import bins_of_hits

EVENTS_PER_BIN = 1500  # a coverage is then known to about a point
MOST_BINS = 4
# A quantile is averaged with those up to this share of the way to the level 1, and as far back.
SMOOTHING = np.linspace(-0.25, 0.25, 9)


def measured_calibration(misses: Mapping[str, np.ndarray], hits: np.ndarray) -> Calibration:
    """Returns the tables for events of so many `hits`, which have these raw misses or else NaN."""
    bins, medians = bins_of_hits(hits, max(EVENTS_PER_BIN, len(hits) // MOST_BINS))
    tables = {}
    for name, of_events in misses.items():
        reach = [_quantiles(name, of_events[rows]) for rows in bins]
        tables[name] = table_of_misses(name, medians, reach)
    return Calibration(misses=tables)


def _quantiles(name: str, misses: np.ndarray) -> tuple[float, ...]:
    """Returns the sizes that the shares `LEVELS` of these misses stay within. They all differ."""
    sizes = abs(misses[np.isfinite(misses)])
    nominal = nominal_misses(name)
    if not len(sizes):
        return tuple(nominal)
    levels = LEVELS + SMOOTHING[:, None] * (1 - LEVELS)
    factors = np.quantile(sizes, levels) / nominal_misses(name, levels)
    reach = np.maximum.accumulate(nominal * factors.mean(axis=0))
    return tuple((reach + 1e-4 * np.arange(1, len(LEVELS) + 1)).round(4).tolist())
