"""From an event's two misfits to a p-value, by their ranks among those of held-out events."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import ndtri

from rayfree.model.quantiles import Quantiles, bins_of_hits
from rayfree.settings import Settings

EVENTS_PER_BIN = 250
LEVELS_OF_EACH = np.array([0.1, 0.5, 0.9])
# Beyond the last level, the p-value goes on falling as it does between the last two.
LEVELS_OF_BOTH = np.array([0.002, *np.arange(0.02, 0.91, 0.02), 0.99])


class Misfits(Settings):
    """These are the tables of the misfits of events that the model describes."""

    time: Quantiles  # whose ideal is a standard Gaussian
    charge: Quantiles
    both: Quantiles  # of their `combined` value, whose ideal is −ln p of a flat p

    @classmethod
    def measure(cls, time: np.ndarray, charge: np.ndarray, hits: np.ndarray) -> Misfits:
        """Measures the tables from the raw misfits of events with so many hits."""
        of_time = _table(time, hits, LEVELS_OF_EACH, ndtri(LEVELS_OF_EACH), EVENTS_PER_BIN)
        of_charge = _table(charge, hits, LEVELS_OF_EACH, ndtri(LEVELS_OF_EACH), EVENTS_PER_BIN)
        both = combined(of_time.at(hits).to_ideal(time), of_charge.at(hits).to_ideal(charge))
        of_both = _table(both, hits, LEVELS_OF_BOTH, -np.log1p(-LEVELS_OF_BOTH), len(hits))
        return cls(time=of_time, charge=of_charge, both=of_both)

    def read(
        self, time: np.ndarray, charge: np.ndarray, hits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns each event's p-value, and its two misfits in standard deviations."""
        time = self.time.at(hits).to_ideal(time)
        charge = self.charge.at(hits).to_ideal(charge)
        surprise = self.both.at(hits).to_ideal(combined(time, charge))
        return np.exp(-surprise.clip(0)), time, charge


def combined(time: np.ndarray, charge: np.ndarray) -> np.ndarray:
    """Returns a soft maximum, which is large where either misfit is, or both are somewhat."""
    return np.logaddexp.reduce([2 * time, 2 * charge, np.sqrt(2) * (time + charge)]) / 2


@cache
def ideal_misfits() -> Misfits:
    """Returns the tables of independent standard Gaussians, for a model that has none."""
    gaussian = tuple(ndtri(LEVELS_OF_EACH))
    unchanged = Quantiles(hits=(1.0,), ideal=gaussian, measured=(gaussian,))
    both = combined(*np.random.default_rng(0).standard_normal((2, 60_000)))
    surprise = -np.log1p(-LEVELS_OF_BOTH)
    of_both = _table(both, np.ones(len(both)), LEVELS_OF_BOTH, surprise, len(both))
    return Misfits(time=unchanged, charge=unchanged, both=of_both)


def _table(
    values: np.ndarray, hits: np.ndarray, levels: np.ndarray, ideal: np.ndarray, events_each: int
) -> Quantiles:
    bins, medians = bins_of_hits(hits, events_each)
    # A small part of the ideal keeps the quantiles apart, where all values are the same.
    measured = [tuple(np.quantile(values[rows], levels) + 1e-3 * ideal) for rows in bins]
    return Quantiles(hits=medians, ideal=tuple(ideal), measured=tuple(measured))
