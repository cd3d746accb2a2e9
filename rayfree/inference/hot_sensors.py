"""Sensors that have more charge in one event than its fit can explain, or at the wrong times."""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, ndtr, ndtri

from rayfree.data.events import Events, offsets_of
from rayfree.inference.goodness import time_checks
from rayfree.likelihood.trained import TrainedLikelihood

LEAST_PHOTONS = 5
LEAST_RATIO = 3.0  # of seen to expected; the nets may be off by much next to a sensor
CHANCE = 2e-3  # that any of a sound event's sensors is taken for hot
DOUBTFUL = 0.25  # the chance of a sensor's charge, below which its times are tested too
LEAST_SCATTER = 30.0  # as a dispersion: what the expected charge itself may be off by
MOST_PULSES = 15  # count towards the times' misfit; more would show the nets' own errors
MOST_LEFT_OUT = 3  # more are no hot sensors, but light that the hypothesis does not describe


def hot_sensors(
    likelihood: TrainedLikelihood, events: Events, states: np.ndarray
) -> list[tuple[int, ...]]:
    """Returns the rows of the hot sensors, for each prepared event at its peak."""
    hot: list[tuple[int, ...]] = [()] * len(events)
    lit = likelihood.counted(events).by_sensor()[0]
    lit = lit.keep_hits((lit.charge >= LEAST_PHOTONS) & np.isfinite(states).all(axis=1)[lit.owner])
    if not len(lit.time):
        return hot
    expected = likelihood.expected(np.nan_to_num(states), lit.owner, lit.sensor)
    k = min(likelihood.dispersion, LEAST_SCATTER)
    tail = betainc(lit.charge, k, expected / (expected + k))  # P(N ≥ seen), negative binomial
    is_hot = (tail * len(likelihood.detector) < CHANCE) & (lit.charge > LEAST_RATIO * expected)

    # A fit can stretch its track to such a sensor, and explain the charge but not the times.
    doubtful = np.flatnonzero(~is_hot & (tail < DOUBTFUL))
    of_time = _time_misfits(likelihood, events, states, lit.owner[doubtful], lit.sensor[doubtful])
    together = ndtr((ndtri(tail[doubtful]) - of_time) / np.sqrt(2))
    is_hot[doubtful] = together * len(likelihood.detector) < CHANCE
    lit = lit.keep_hits(is_hot)
    for event in np.flatnonzero((lit.n_hits > 0) & (lit.n_hits <= MOST_LEFT_OUT)):
        hot[event] = tuple(np.sort(lit.sensor[lit.owner == event]).tolist())
    return hot


def _time_misfits(
    likelihood: TrainedLikelihood,
    events: Events,
    states: np.ndarray,
    owner: np.ndarray,
    sensor: np.ndarray,
) -> np.ndarray:
    """Returns the misfit of each of these events' sensors by itself; 0 for one with few pulses."""
    size = len(likelihood.detector)
    cells = events.owner * size + events.sensor
    wanted = owner * size + sensor
    known, counts = np.unique(cells[np.isin(cells, wanted)], return_counts=True)
    pulses = counts[np.searchsorted(known, wanted)]
    misfits = np.zeros(len(owner))
    tested = np.flatnonzero(pulses >= LEAST_PHOTONS)
    if len(tested):
        hits = events.keep_hits(np.isin(cells, wanted[tested]))
        each = Events(tested, offsets_of(pulses[tested]), hits.sensor, hits.time, hits.charge)
        with np.errstate(all="ignore"):
            misfits[tested] = time_checks(likelihood, each, states[owner[tested]]).misfit
    return misfits * np.sqrt(np.minimum(MOST_PULSES / pulses, 1))
