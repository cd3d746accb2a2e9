"""A saturated sensor says only that it saw at least so much: its term is −ln P(N ≥ seen | Λ)."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from rayfree.backends.interface import MAX_LOG_CHARGE, Backend, Net, Row, RowSum
from rayfree.data.events import Events
from rayfree.likelihood.trained import MakeBackend, TrainedLikelihood
from rayfree.sources.vectors import Array, Vector

ROUNDING = 0.99


def is_saturated(likelihood: TrainedLikelihood, counted: np.ndarray) -> np.ndarray:
    """Says which sensors are saturated, from their charges as the charge term counts them."""
    saturation = likelihood.placement.saturation
    if not saturation:
        return np.zeros(len(counted), bool)
    one_hit = Events(
        np.zeros(1, np.int64),
        np.arange(2),
        np.zeros(1, np.int32),
        np.zeros(1),
        np.full(1, saturation, np.float32),
    )
    return counted >= ROUNDING * min(likelihood.counted(one_hit).charge[0], saturation)


@lru_cache(maxsize=32)
def censored(make_backend: MakeBackend, of_charge: Backend) -> Backend:
    """Returns the sum over saturated sensors, from the backend whose f is ln Λ."""
    function = partial(_log_at_least, of_charge.term)
    return make_backend(replace(of_charge.term, function=function, poisson=False, dispersion=None))


def _log_at_least(term: RowSum, xp: Any, net: Net, state: Vector, row: Row) -> Array:
    """Returns the log of the tail by Wilson and Hilferty's cube root, which makes a Poisson
    count's tail nearly Gaussian."""
    count = xp.clip(row.datum, 1.0, 1e9)
    log_mean = xp.clip(term.function(xp, net, state, row), -30.0, MAX_LOG_CHARGE)
    z = 3 * xp.sqrt(count) * (xp.exp((log_mean - xp.log(count)) / 3) - 1 + 1 / (9 * count))
    logit = z * (1.5976 + 0.070566 * xp.clip(z * z, 0.0, 9.0))  # Page's form of the normal law
    below = xp.clip(logit, -1e9, 0.0)
    return below - xp.log1p(xp.exp(xp.clip(2 * below - logit, -30.0, 0.0)))
