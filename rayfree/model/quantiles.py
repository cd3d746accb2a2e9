"""Calibration by rank: the one table through which any statistic of a fit is read.

It holds the statistic's quantiles among held-out events, in a few bins of their number of hits,
beside the quantiles that the statistic would have if the model were ideal.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rayfree.settings import Settings

MOST_BINS = 6


class RankMap(NamedTuple):
    """This is a table at some events' numbers of hits. It goes on straight beyond its ends."""

    ideal: np.ndarray  # (levels,)
    measured: np.ndarray  # (events, levels)

    def to_ideal(self, values: Any) -> np.ndarray:
        """Returns, for each event's raw value, the ideal value of the same rank."""
        return _through(values, self.measured, self.ideal)

    def to_raw(self, values: Any) -> np.ndarray:
        """Returns the inverse of `to_ideal`."""
        return _through(values, self.ideal, self.measured)


class Quantiles(Settings):
    """This is the table of one statistic. Its quantiles rise strictly."""

    hits: tuple[float, ...]  # each bin's median
    ideal: tuple[float, ...]  # (levels,)
    measured: tuple[tuple[float, ...], ...]  # (bins, levels)

    def at(self, hits: np.ndarray) -> RankMap:
        """Returns the table for events of so many hits, interpolated in the logarithm of that."""
        place = np.log(np.maximum(hits, 1))
        by_level = [np.interp(place, np.log(self.hits), one) for one in np.transpose(self.measured)]
        return RankMap(np.array(self.ideal), np.column_stack(by_level))


def bins_of_hits(hits: np.ndarray, events_each: int) -> tuple[list[np.ndarray], tuple[float, ...]]:
    """Returns the rows of equal bins that have about so many events or more, and their medians."""
    count = int(np.clip(len(hits) // events_each, 1, MOST_BINS))
    bins = np.array_split(np.argsort(hits, kind="stable"), count)
    medians = [np.median(hits[rows]) + 1e-6 * number for number, rows in enumerate(bins)]
    return bins, tuple(medians)


def _through(values: Any, knots: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Returns each event's piecewise linear function, through its knots (events, n), of the values
    (…, events)."""
    values = np.asarray(values)
    knots, images = np.broadcast_arrays(knots, images)
    piece = (values[..., None] > knots[:, 1:-1]).sum(axis=-1)
    rows = np.arange(len(knots))
    rise = images[rows, piece + 1] - images[rows, piece]
    run = knots[rows, piece + 1] - knots[rows, piece]
    return images[rows, piece] + (values - knots[rows, piece]) * rise / run
