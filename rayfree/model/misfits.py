"""From an event's two misfits to a p-value, by where they lie among those of held-out events."""

from __future__ import annotations

from functools import cache

import numpy as np

from rayfree.settings import Settings

LEVELS = np.array([0.002, *np.arange(0.02, 0.985, 0.02), 0.99])  # of the quantiles that are kept
TAIL_FROM = -6  # beyond the last, the p-value goes on falling as it does from this one
EVENTS_PER_GROUP = 250
MOST_GROUPS = 6


class Misfits(Settings):
    """How the misfits in time and in charge are spread for events that the model describes."""

    hits: tuple[float, ...]  # numbers of hits,
    centre: tuple[tuple[float, ...], ...]  # and each misfit's median
    width: tuple[tuple[float, ...], ...]  # and spread at those
    quantiles: tuple[float, ...] = ()  # of the two together

    @classmethod
    def measure(cls, misfits: np.ndarray, hits: np.ndarray) -> Misfits:
        """Measures their spread from misfits (2, events)."""
        groups = np.array_split(
            np.argsort(hits), int(np.clip(len(hits) // EVENTS_PER_GROUP, 1, MOST_GROUPS))
        )
        low, centre, high = np.stack(
            [np.quantile(misfits[:, rows], [0.1, 0.5, 0.9], axis=1) for rows in groups], -1
        )
        knots = [np.median(hits[rows]) + 1e-6 * number for number, rows in enumerate(groups)]
        measured = cls(
            hits=tuple(knots), centre=centre.tolist(), width=((high - low) / 2.563 + 1e-3).tolist()
        )
        quantiles = np.quantile(measured._together(misfits, hits), LEVELS) + 1e-9 * np.arange(
            len(LEVELS)
        )
        return measured.model_copy(update={"quantiles": tuple(quantiles.tolist())})

    def centres(self, hits: np.ndarray) -> np.ndarray:
        """(2, events), for events of so many hits."""
        return self._at(hits, self.centre)

    def _at(self, hits: np.ndarray, rows: tuple[tuple[float, ...], ...]) -> np.ndarray:
        at = np.log(np.maximum(hits, 1))
        return np.array([np.interp(at, np.log(self.hits), row) for row in rows])

    def _together(self, misfits: np.ndarray, hits: np.ndarray) -> np.ndarray:
        """Large where either is, or both are somewhat."""
        time, charge = (misfits - self.centres(hits)) / self._at(hits, self.width)
        return np.logaddexp.reduce([2 * time, 2 * charge, np.sqrt(2) * (time + charge)]) / 2

    def p_value(self, misfits: np.ndarray, hits: np.ndarray) -> np.ndarray:
        together = self._together(misfits, hits)
        quantiles = self.quantiles
        logs = np.log1p(-LEVELS)
        slope = (logs[-1] - logs[TAIL_FROM]) / (quantiles[-1] - quantiles[TAIL_FROM])
        return np.exp(
            np.interp(together, quantiles, logs) + slope * (together - quantiles[-1]).clip(0)
        )


@cache
def ideal_misfits() -> Misfits:
    """Returns independent, standard normal misfits, for a model that was not calibrated."""
    return Misfits.measure(np.random.default_rng(0).standard_normal((2, 60_000)), np.ones(60_000))
