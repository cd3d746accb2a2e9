"""Widening a posterior's intervals until they hold.

The likelihood takes hits to be independent, given θ. Where all hits of an event share something that θ leaves out,
such as the path of a scattering electron, its posteriors are too narrow. One factor s for each parameter mends that.
An interval of level p is then read at the level that would make a Gaussian posterior s times as wide.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

FITTED_LEVELS = np.linspace(0.6, 0.92, 9)
LEAST_TAIL = 1e-3  # the samples tell no more about a rank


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
