"""How far out a value lies in a posterior, where that is beyond what its samples can tell.

Samples end a few standard errors out. But where a search can miss the right mode, calibration finds
that an interval must reach further. So from an *edge* of the samples on, the miss grows by 1 for
each factor e in the distance from their middle.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayfree.model.calibration import DIRECTION, nominal_misses, rank_at_miss
from rayfree.parameters.hypothesis import Hypothesis

EDGE = 0.995  # the share of the samples between the edges, or within a cone's
MOST_MISS = 8.0  # whose rank still differs from 1


class Tails(NamedTuple):
    """Of one parameter or of the cone. Each array has a value for each event, or just one."""

    name: str
    low: np.ndarray  # the edges
    middle: np.ndarray
    high: np.ndarray

    @staticmethod
    def levels(name: str) -> np.ndarray:
        """Returns the ranks of `low`, `middle` and `high`. A cone's middle is its axis."""
        if name == DIRECTION:
            return np.array([0.0, 0.0, EDGE])
        return rank_at_miss(name, nominal_misses(name, EDGE) * np.array([-1, 0, 1]))

    @classmethod
    def of(cls, name: str, quantiles: np.ndarray) -> Tails:
        """`quantiles` are those at the `levels`."""
        low, middle, high = quantiles
        return (
            cls(name, 0 * low, 0 * low, high) if name == DIRECTION else cls(name, low, middle, high)
        )

    def value_at(self, miss: np.ndarray, within: np.ndarray, hypothesis: Hypothesis) -> np.ndarray:
        """Returns the value at each raw miss. `within` has those that the samples give."""
        beyond = abs(miss) - nominal_misses(self.name, EDGE)
        if not np.any(beyond > 0):
            return within
        edge, middle = self._even(np.where(miss > 0, self.high, self.low)), self._even(self.middle)
        value = middle + (edge - middle) * np.exp(beyond.clip(0, MOST_MISS))
        return np.where(beyond > 0, self._possible(value, hypothesis), within)

    def miss_of(self, value: np.ndarray, within: np.ndarray) -> np.ndarray:
        """Returns the inverse of `value_at`."""
        side = np.where(value > self.middle, 1, -1)
        edge = np.where(side > 0, self.high, self.low)
        with np.errstate(all="ignore"):
            middle = self._even(self.middle)
            further = np.log((self._even(value) - middle) / (self._even(edge) - middle))
        miss = side * np.minimum(nominal_misses(self.name, EDGE) + further, MOST_MISS)
        return np.where(further > 0, miss, within)

    def _even(self, value: np.ndarray) -> np.ndarray:
        return np.log(value) if self.name == "energy" else value

    def _possible(self, even: np.ndarray, hypothesis: Hypothesis) -> np.ndarray:
        if self.name == "energy":
            return np.exp(even.clip(-100, 100))
        if self.name == "azimuth":
            return even.clip(self.middle - np.pi, self.middle + np.pi)
        if self.name in ("zenith", DIRECTION):
            return even.clip(0, np.pi)
        return even.clip(
            *(ends[hypothesis.slot(self.name)] for ends in hypothesis.physical_limits())
        )
