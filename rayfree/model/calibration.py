"""Calibration: how far an estimator's intervals must reach to hold the truth as often as they say.

The likelihood takes hits to be independent, given θ, and a maximum's errors take it to be Gaussian.
Neither is quite true. So training fits held-out events, and notes how far out in its own raw
distribution each one's truth lies. That is the event's *miss*, counted in the standard errors of a
Gaussian. An interval of the level p then reaches as far as the share p of those misses do.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from rayfree.model.quantiles import Quantiles, RankMap
from rayfree.settings import Settings

DIRECTION = "direction"  # the name of the cone, beside those of the parameters
QUANTILES = {"_q05": 0.05, "_q16": 0.16, "": 0.5, "_q84": 0.84, "_q95": 0.95}  # by their columns
CONES = {"direction_r68": 0.68, "direction_r90": 0.90}
LEVELS = np.array([0.4, 0.68, 0.9, 0.97])  # of the central intervals and cones that are measured


def miss_at_rank(name: str, rank: Any) -> Any:
    """Says how many standard errors out a Gaussian has this mass below it, or within its cone."""
    with np.errstate(divide="ignore"):
        return np.sqrt(-2 * np.log1p(-rank)) if name == DIRECTION else ndtri(rank)


def rank_at_miss(name: str, miss: Any) -> Any:
    """Returns the inverse of `miss_at_rank`."""
    return -np.expm1(-(miss**2) / 2) if name == DIRECTION else ndtr(miss)


def nominal_misses(name: str, levels: Any = LEVELS) -> np.ndarray:
    """Says how far the central intervals or cones of these levels reach in a Gaussian."""
    return miss_at_rank(name, levels if name == DIRECTION else (1 + levels) / 2)


class Reach(NamedTuple):
    """This is a calibration at some events' numbers of hits. With no table it changes nothing."""

    tables: Mapping[str, RankMap] = {}  # of the size of each name's miss

    def raw_miss(self, name: str, rank: Any) -> Any:
        """Returns where in each event's raw distribution the calibrated one has this rank."""
        miss = miss_at_rank(name, rank)
        if name not in self.tables:
            return miss
        return np.sign(miss) * self.tables[name].to_raw(abs(miss))

    def raw_misses(self, name: str, ranks: Iterable[float]) -> np.ndarray:
        """Acts as `raw_miss` for several ranks. Shape: (ranks, events), or (ranks, 1)."""
        return self.raw_miss(name, np.fromiter(ranks, float)[:, None])

    def raw_rank(self, name: str, rank: Any) -> Any:
        """Returns the mass of each event's raw distribution below that place."""
        return rank_at_miss(name, self.raw_miss(name, rank))

    def rank(self, name: str, raw_miss: np.ndarray) -> np.ndarray:
        """Returns the calibrated rank of a truth with this raw miss: the inverse of `raw_miss`."""
        if name in self.tables:
            raw_miss = np.sign(raw_miss) * self.tables[name].to_ideal(abs(raw_miss))
        return rank_at_miss(name, raw_miss)


class Calibration(Settings):
    """This is what held-out events showed of one estimator."""

    misses: dict[str, Quantiles]  # the table of the size of each name's miss
    is_borrowed: bool = False  # whether it was measured with another estimator or readout

    def at(self, hits: np.ndarray) -> Reach:
        """Returns the calibration for events of so many hits."""
        return Reach({name: table.at(hits) for name, table in self.misses.items()})

    @property
    def factors(self) -> dict[str, float]:
        """Says by how much each 68% interval is widened, on average over the bins."""
        factors = {}
        for name, table in self.misses.items():
            nominal = nominal_misses(name, 0.68)
            reach = table.at(np.array(table.hits)).to_raw(nominal)
            factors[name] = round(float(reach.mean() / nominal), 3)
        return factors


def table_of_misses(name: str, hits: Sequence[float], reach: Any) -> Quantiles:
    """Returns the table of misses that stay within `reach` (bins, LEVELS).

    It begins at no miss. Beyond the last level, it goes on in proportion.
    """

    def with_ends(sizes: np.ndarray) -> tuple[float, ...]:
        return (0.0, *sizes.tolist(), 2 * float(sizes[-1]))

    measured = tuple(map(with_ends, np.asarray(reach)))
    return Quantiles(hits=tuple(hits), ideal=with_ends(nominal_misses(name)), measured=measured)
