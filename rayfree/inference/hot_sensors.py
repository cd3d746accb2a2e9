"""Sensors that have far more charge in one event than its fit can explain."""

from __future__ import annotations

import numpy as np
from scipy.special import betainc

from rayfree.data.events import Events
from rayfree.likelihood.trained import TrainedLikelihood

LEAST_PHOTONS = 5
LEAST_RATIO = 3.0  # of seen to expected; the nets may be off by much next to a sensor
CHANCE = 1e-4  # that any of a sound event's sensors is taken for hot
LEAST_SCATTER = 30.0  # as a dispersion: what the expected charge itself may be off by
MOST_LEFT_OUT = 3  # more are no hot sensors, but light that the hypothesis does not describe


def hot_sensors(
    likelihood: TrainedLikelihood, events: Events, states: np.ndarray
) -> list[tuple[int, ...]]:
    """For each prepared event at its peak, the rows of those sensors."""
    hot: list[tuple[int, ...]] = [()] * len(events)
    lit = likelihood.counted(events).by_sensor()[0]
    lit = lit.keep_hits((lit.charge >= LEAST_PHOTONS) & np.isfinite(states).all(axis=1)[lit.owner])
    if not len(lit.time):
        return hot
    expected = likelihood.expected(np.nan_to_num(states), lit.owner, lit.sensor)
    k = min(likelihood.dispersion, LEAST_SCATTER)
    tail = betainc(lit.charge, k, expected / (expected + k))  # P(N ≥ seen), negative binomial
    lit = lit.keep_hits(
        (tail * len(likelihood.detector) < CHANCE) & (lit.charge > LEAST_RATIO * expected)
    )
    for event in np.flatnonzero((lit.n_hits > 0) & (lit.n_hits <= MOST_LEFT_OUT)):
        hot[event] = tuple(np.sort(lit.sensor[lit.owner == event]).tolist())
    return hot
