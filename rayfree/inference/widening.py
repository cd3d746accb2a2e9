"""Widening a posterior's intervals until they hold.

The likelihood takes hits to be independent, given θ. Where all hits of an event share something that θ leaves out,
such as the path of a scattering electron, its posteriors are too narrow. One factor s for each parameter mends that.
An interval of level p is then read at the level that would make a Gaussian posterior s times as wide.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

FITTED_LEVELS = np.linspace(0.6, 0.92, 9)
LEAST_TAIL = 1e-3  # the samples tell no more about a rank
GROUPS = 3  # of events, by their number of hits


@dataclass(frozen=True)
class Widening:
    """Each parameter's factor: one for all events, or else interpolated in the logarithm of the number of hits."""

    average: Mapping[str, float] = field(default_factory=dict)
    hits: Sequence[float] = ()
    by_hits: Mapping[str, Sequence[float]] = field(default_factory=dict)

    @classmethod
    def measure(cls, ranks: Mapping[str, np.ndarray], hits: np.ndarray) -> Widening:
        """From the truth's ranks in raw posteriors. What is within the sampling error is shrunk away (James–Stein)."""
        groups = np.array_split(np.argsort(hits, kind="stable"), GROUPS)
        knots, average, by_hits = [float(np.median(hits[rows])) for rows in groups], {}, {}
        for name, values in ranks.items():
            variance = (0.5 if name == "direction" else 0.8) / len(values)  # of ln s
            whole = np.log(needed_factor(name, values))
            average[name] = round(float(np.exp(whole * max(1 - variance / (whole**2 + 1e-12), 0))), 3)
            parts = np.log([needed_factor(name, values[rows]) for rows in groups])
            trust = 1 - GROUPS * variance / (parts.var(ddof=1) + 1e-12)
            if trust > 0 and (np.diff(knots) > 0).all():
                by_hits[name] = tuple((average[name] * np.exp(trust * (parts - parts.mean()))).round(3).tolist())
        return cls(average, tuple(knots) if by_hits else (), by_hits)

    def at(self, hits: float) -> dict[str, float]:
        varying = {n: float(np.interp(np.log(hits), np.log(self.hits), s)) for n, s in self.by_hits.items()}
        return {**self.average, **varying}


def widened(name: str, level: Any, factor: float) -> Any:
    """Φ(s Φ⁻¹(p)) for a quantile, and 1 − (1 − p)^(s²) for a cone. The factor 1 / s undoes it."""
    if factor == 1:
        return level
    level = np.clip(level, 0, 1)
    return 1 - (1 - level) ** factor**2 if name == "direction" else ndtr(factor * ndtri(level))


def needed_factor(name: str, ranks: np.ndarray) -> float:
    """The s with which intervals hold the truth as often as they state. `ranks` are the truth's, in raw posteriors."""
    ranks = ranks.clip(LEAST_TAIL, 1 - LEAST_TAIL)
    if name == "direction":
        misses, expected = np.sqrt(-np.log1p(-ranks)), np.sqrt(-np.log1p(-FITTED_LEVELS))
    else:
        misses, expected = abs(ndtri(ranks)), ndtri((1 + FITTED_LEVELS) / 2)
    return float(np.mean(np.quantile(misses, FITTED_LEVELS) / expected))
