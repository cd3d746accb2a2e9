"""Widening a posterior's intervals until they hold.

The likelihood takes hits to be independent, given θ. Where all hits of an event share something that θ leaves out,
such as the path of a scattering electron, its posteriors are too narrow. One factor s for each parameter mends that.
An interval of level p is then read at the level that would make a Gaussian posterior s times as wide.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

FITTED_LEVELS = np.linspace(0.6, 0.92, 9)
PIVOT = 0.78  # the level of the interval that is widened by just s
LEAST_TAIL = 1e-3  # the samples tell no more about a rank
GROUPS = 3  # of events, by their number of hits


class Factors(NamedTuple):
    """The widening of one event, or of each."""

    of: Mapping[str, Any] = {}
    tails: Mapping[str, float] = {}

    def level(self, name: str, level: Any) -> Any:
        """The raw posterior's level at which to read this one."""
        return widened(name, level, self.of.get(name, 1.0), self.tails.get(name, 1.0))

    def rank(self, name: str, raw: Any) -> Any:
        """The inverse of `level`."""
        inverse = 1 / self.tails.get(name, 1.0)
        return widened(name, raw, self.of.get(name, 1.0) ** -inverse, inverse)

    def error(self, name: str) -> Any:
        """The factor on a standard error."""
        return self.of.get(name, 1.0) * _miss(name, (1 + PIVOT) / 2) ** (1 - self.tails.get(name, 1.0))


@dataclass(frozen=True)
class Widening:
    """Each parameter's factor: one for all events, or else interpolated in the logarithm of the number of hits."""

    average: Mapping[str, float] = field(default_factory=dict)
    hits: Sequence[float] = ()
    by_hits: Mapping[str, Sequence[float]] = field(default_factory=dict)
    tails: Mapping[str, float] = field(default_factory=dict)  # above 1, wide intervals grow more than narrow ones

    @classmethod
    def measure(cls, ranks: Mapping[str, np.ndarray], hits: np.ndarray) -> Widening:
        """From the truth's ranks in raw posteriors. What is within the sampling error is shrunk away (James–Stein)."""
        groups = np.array_split(np.argsort(hits, kind="stable"), GROUPS)
        knots, average, trends = [float(np.median(hits[rows])) for rows in groups], {}, {}
        variance = 0.8 / len(hits)  # of one ln s
        for name, values in ranks.items():
            average[name] = round(float(np.exp(_shrunk(np.log([needed_factor(name, values)]), variance)[0])), 3)
            parts = np.log([needed_factor(name, values[rows]) for rows in groups])
            trends[name] = parts - parts.mean()
        # Parameters share most of their trend and their tails, which are thus known far better than each one's own.
        alike = max(len(ranks) / 2, 1)
        shared = _shrunk(np.mean(list(trends.values()), axis=0), 2 * variance / alike)
        own = _shrunk(np.array(list(trends.values())) - shared, 2 * variance)
        by_hits = {
            name: tuple((average[name] * np.exp(shared + rest)).round(3).tolist())
            for name, rest in zip(ranks, own, strict=True)
            if (shared + rest).any() and (np.diff(knots) > 0).all()
        }
        slopes = np.array([np.polyfit(x, y, 1)[0] for x, y in (np.log(_misses(*pair)) for pair in ranks.items())])
        common = 1 + _shrunk(slopes.mean(keepdims=True) - 1, 4 * variance / alike)
        tails = (common + _shrunk(slopes - slopes.mean(), 3 * variance)).clip(0.7, 1.6).round(3).tolist()
        return cls(average, tuple(knots) if by_hits else (), by_hits, dict(zip(ranks, tails, strict=True)))

    def at(self, hits: Any) -> Factors:
        varying = {n: np.interp(np.log(np.maximum(hits, 1)), np.log(self.hits), s) for n, s in self.by_hits.items()}
        return Factors({**self.average, **varying}, self.tails)


def _shrunk(values: np.ndarray, variance: float) -> np.ndarray:
    return values * max(1 - variance / ((values**2).mean() + 1e-12), 0)


def _miss(name: str, level: Any) -> Any:
    """How many standard errors out a Gaussian has this quantile, or this cone."""
    with np.errstate(divide="ignore"):
        return np.sqrt(-2 * np.log1p(-level)) if name == "direction" else ndtri(level)


def widened(name: str, level: Any, factor: Any, tail: float = 1.0) -> Any:
    """Φ(s Φ⁻¹(p)) for a quantile, and 1 − (1 − p)^(s²) for a cone, where s grows with the level as `tail` says."""
    if tail == 1 and np.all(factor == 1):
        return level
    miss, pivot = _miss(name, np.clip(level, 0, 1)), _miss(name, PIVOT if name == "direction" else (1 + PIVOT) / 2)
    miss = factor * pivot * np.sign(miss) * abs(miss / pivot) ** tail
    return -np.expm1(-(miss**2) / 2) if name == "direction" else ndtr(miss)


def _misses(name: str, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the fitted levels should reach, and what they do, in standard errors."""
    found = np.quantile(abs(_miss(name, ranks.clip(LEAST_TAIL, 1 - LEAST_TAIL))), FITTED_LEVELS)
    return _miss(name, FITTED_LEVELS if name == "direction" else (1 + FITTED_LEVELS) / 2), found + 1e-9


def needed_factor(name: str, ranks: np.ndarray) -> float:
    """The s with which intervals hold the truth as often as they state. `ranks` are the truth's, in raw posteriors."""
    expected, found = _misses(name, ranks)
    return float(np.mean(found / expected))
