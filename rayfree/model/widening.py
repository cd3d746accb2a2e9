"""Widening a posterior's intervals until they hold.

The likelihood takes hits to be independent, given θ. Where all hits of an event share something
that θ leaves out, such as the path of a scattering electron, its posteriors are too narrow. One
factor s for each parameter mends that. An interval of level p is then read at the level that would
make a Gaussian posterior s times as wide.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

PIVOT = 0.78  # the level of the interval that is widened by just s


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
        return self.of.get(name, 1.0) * standard_miss(name, (1 + PIVOT) / 2) ** (
            1 - self.tails.get(name, 1.0)
        )


@dataclass(frozen=True)
class Widening:
    """Each parameter's factor: one for all events, or else interpolated in the logarithm of the
    number of hits."""

    average: Mapping[str, float] = field(default_factory=dict)
    hits: Sequence[float] = ()
    by_hits: Mapping[str, Sequence[float]] = field(default_factory=dict)
    # Above 1, wide intervals grow more than narrow ones.
    tails: Mapping[str, float] = field(default_factory=dict)

    def at(self, hits: Any) -> Factors:
        varying = {
            n: np.interp(np.log(np.maximum(hits, 1)), np.log(self.hits), s)
            for n, s in self.by_hits.items()
        }
        return Factors({**self.average, **varying}, self.tails)


def standard_miss(name: str, level: Any) -> Any:
    """How many standard errors out a Gaussian has this quantile, or this cone."""
    with np.errstate(divide="ignore"):
        return np.sqrt(-2 * np.log1p(-level)) if name == "direction" else ndtri(level)


def widened(name: str, level: Any, factor: Any, tail: float = 1.0) -> Any:
    """Φ(s Φ⁻¹(p)) for a quantile, and 1 − (1 − p)^(s²) for a cone, where s grows with the level as
    `tail` says."""
    if tail == 1 and np.all(factor == 1):
        return level
    miss = standard_miss(name, np.clip(level, 0, 1))
    pivot = standard_miss(name, PIVOT if name == "direction" else (1 + PIVOT) / 2)
    miss = factor * pivot * np.sign(miss) * abs(miss / pivot) ** tail
    return -np.expm1(-(miss**2) / 2) if name == "direction" else ndtr(miss)
