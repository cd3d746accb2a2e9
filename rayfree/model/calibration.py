"""Calibration: how far an estimator's intervals must reach to hold the truth as often as they say.

The likelihood takes hits to be independent, given θ, and a maximum's errors take it to be Gaussian.
Neither is quite true. So training fits held-out events, and notes how far out in its own raw
distribution each one's truth lies. That is the event's *miss*, counted in the standard errors of a
Gaussian. An interval of the level p then reaches as far as the share p of those misses do.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from rayfree.settings import Settings

DIRECTION = "direction"  # the name of the cone, beside those of the parameters
LEVELS = np.array([0.4, 0.68, 0.9, 0.97])  # of the central intervals and cones that are measured
ONE_SIGMA = 1  # the place of 0.68 among them


def miss_at_rank(name: str, rank: Any) -> Any:
    """How many standard errors out a Gaussian has this mass below it, or within its cone."""
    with np.errstate(divide="ignore"):
        return np.sqrt(-2 * np.log1p(-rank)) if name == DIRECTION else ndtri(rank)


def rank_at_miss(name: str, miss: Any) -> Any:
    """The inverse of `miss_at_rank`."""
    return -np.expm1(-(miss**2) / 2) if name == DIRECTION else ndtr(miss)


def nominal_misses(name: str, levels: Any = LEVELS) -> np.ndarray:
    """How far the central intervals or cones of these levels reach in a Gaussian."""
    return miss_at_rank(name, levels if name == DIRECTION else (1 + levels) / 2)


class Reach(NamedTuple):
    """A calibration, read at some events' numbers of hits. Without a table it changes nothing."""

    tables: Mapping[str, np.ndarray] = {}  # (events, LEVELS) for each name

    def raw_miss(self, name: str, rank: float) -> Any:
        """Where in each event's raw distribution the calibrated one has this rank."""
        miss = miss_at_rank(name, rank)
        if name not in self.tables:
            return miss
        return _through(miss, nominal_misses(name), self.tables[name])

    def rank(self, name: str, raw_miss: np.ndarray) -> np.ndarray:
        """The calibrated rank of a truth with this raw miss: the inverse of `raw_miss`."""
        if name in self.tables:
            raw_miss = _through(raw_miss, self.tables[name], nominal_misses(name))
        return rank_at_miss(name, raw_miss)


class Calibration(Settings):
    """What held-out events showed of one estimator, in a few bins of their number of hits."""

    hits: tuple[float, ...]  # each bin's median
    misses: dict[str, tuple[tuple[float, ...], ...]]  # (bins, LEVELS) for each name
    effective_samples: int = 0  # of the posteriors that it was measured on
    is_borrowed: bool = False  # whether it was measured with another estimator or readout

    def at(self, hits: np.ndarray) -> Reach:
        """The table for events of so many hits, interpolated in the logarithm of that number."""
        place = np.log(np.maximum(hits, 1))
        tables = {}
        for name, by_bin in self.misses.items():
            by_level = np.transpose(by_bin)
            tables[name] = np.column_stack(
                [np.interp(place, np.log(self.hits), misses) for misses in by_level]
            )
        return Reach(tables)

    @property
    def factors(self) -> dict[str, float]:
        """Says by how much each 68% interval is widened, on average over the bins."""
        factors = {}
        for name, by_bin in self.misses.items():
            reach = np.mean(by_bin, axis=0) / nominal_misses(name)
            factors[name] = round(float(reach[ONE_SIGMA]), 3)
        return factors


def _through(values: Any, knots: np.ndarray, images: np.ndarray) -> np.ndarray:
    """An odd function that runs straight from the origin through each event's (events, n) knots.

    Beyond the last knot it is proportional.
    """
    knots, images = np.broadcast_arrays(knots, images)
    size = np.abs(values)
    mapped = np.maximum(size - knots[:, -1], 0) * images[:, -1] / knots[:, -1]
    widths = np.diff(knots, prepend=0)
    passed = (np.reshape(size, (-1, 1)) - (knots - widths)) / widths
    mapped += (passed.clip(0, 1) * np.diff(images, prepend=0)).sum(axis=1)
    return np.sign(values) * mapped
