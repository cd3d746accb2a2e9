"""What a fit leaves unexplained, summed over rings about its direction.

A shower that began late, or a muon that scattered, gives light that no state of the likelihood
quite describes. Its residuals then say where the particle was.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rayfree.backends.interface import DATUM, WEIGHT
from rayfree.data.events import Events, owners
from rayfree.data.wall import wall_of
from rayfree.inference.goodness import log_expected
from rayfree.likelihood.arrivals import first_light
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.methods.latent.regression import ResidualSums
from rayfree.parameters.state import State

# The middles of the rings. They are closest where Cherenkov light has its edge.
RINGS = np.cos(np.radians([130, 90, 60, 48, 40, 30, 10]))
PROMPT = 2.0  # widths of the prompt peak, over which a hit's weight in a mean delay falls off
LEVELS = np.log([0.03, 0.1, 0.3, 1, 3, 10, 30])  # of the photons that a sensor expects
BRIGHT = 20.0  # photons on a sensor


def residual_sums(likelihood: TrainedLikelihood, events: Events, peaks: np.ndarray) -> ResidualSums:
    """Returns the sums of prepared events, at these maxima."""
    of_charges = _of_charges(likelihood, events, peaks)
    of_times = _of_times(likelihood, events, peaks)
    return ResidualSums(
        np.nan_to_num(np.hstack([_room(likelihood, peaks), of_charges.scalars, of_times.scalars])),
        np.nan_to_num(np.hstack([of_charges.vectors, of_times.vectors])),
    )


def _room(likelihood: TrainedLikelihood, peaks: np.ndarray) -> np.ndarray:
    """Returns (events, 1), which is large where a tank's wall is so near ahead that a particle
    may leave."""
    wall = wall_of(likelihood.model.detector)
    if not wall:
        return np.zeros((len(peaks), 1))
    ahead = wall.ahead(State(peaks).vertex, State(peaks).direction)
    return 1 / (ahead[:, None] / min(wall.shape.half) + 0.1)


def _of_charges(likelihood: TrainedLikelihood, events: Events, peaks: np.ndarray) -> ResidualSums:
    """Returns how much charge is seen beyond the expected, where, and on which side of a ring."""
    charge_rows = likelihood.charge_rows(events)
    rows = charge_rows.rows
    owner = owners(charge_rows.counts)
    log_mean = log_expected(likelihood, charge_rows, peaks, events).clip(-60, 25)
    mean = np.exp(log_mean)
    seen = rows[:, DATUM]
    rings, way, across = _rings(rows[:, :3], peaks[owner])

    def total(values: Any) -> np.ndarray:
        return _by_event(owner, rows[:, WEIGHT] * np.array(values), len(events))

    expected = total([mean]) + 1
    amounts = total([mean, seen, seen**0.5, seen**1.5, seen > 0, -np.expm1(-mean)]) + 1
    of_rings = (total(rings * seen) + 1) / (total(rings * mean) + 1)
    excesses = total(np.vstack([rings, _shares(log_mean, LEVELS)]) * (seen - mean)) / expected
    # How the light falls on the sensors says how much of it the nets may have misjudged.
    log_distance = np.log(np.linalg.norm(rows[:, :3] - State(peaks).vertex[owner], axis=1) + 1e-3)
    facing = likelihood.detector.direction[charge_rows.sensor]
    incidence = (way * facing).sum(axis=1)
    geometry = np.array([log_distance, incidence, np.log1p(mean), facing[:, 2]])
    averages = total(np.vstack([geometry, geometry**2]) * mean) / expected
    per_energy = np.log(amounts) - State(peaks).log_energy[:, None]
    scalars = np.hstack([per_energy, np.log(of_rings), excesses, averages])

    # Sensors count once by their charge, and once alike, so that no few bright ones carry a sum.
    weights = np.vstack([rings / (1 + mean / BRIGHT), rings / (1 + mean)])
    pulls = [total(weights * (seen - mean) * axis) for axis in across.T]
    return ResidualSums(scalars, np.stack(pulls, axis=2) / (total(weights * mean)[..., None] + 10))


def _of_times(likelihood: TrainedLikelihood, events: Events, peaks: np.ndarray) -> ResidualSums:
    """Returns the mean delay of each ring's prompt hits, and on which side of it they are late."""
    owner = events.owner
    position = likelihood.detector.position[events.sensor]
    direct = first_light(np, likelihood.model.metadata, peaks[owner], position)
    delay = (events.time - direct) / likelihood.timing.scale
    rings, _, across = _rings(position, peaks[owner])
    weights = rings * np.exp(-0.5 * (delay / PROMPT) ** 2)
    count = _by_event(owner, weights, len(events)) + 10
    pulls = [_by_event(owner, weights * delay * axis, len(events)) for axis in across.T]
    mean_delay = _by_event(owner, weights * delay, len(events)) / count
    return ResidualSums(mean_delay, np.stack(pulls, axis=2) / count[..., None])


def _rings(position: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns each sensor's share in each ring (rings, n), the way (n, 3) to it, and the part of
    that way which is across the direction."""
    offset = position - State(states).vertex
    way = offset / (np.linalg.norm(offset, axis=1, keepdims=True) + 1e-9)
    direction = State(states).direction
    cosine = (way * direction).sum(axis=1)
    return _shares(cosine, RINGS), way, way - cosine[:, None] * direction


def _shares(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Shares each value out between the two knots about it. Shape: (knots, n)."""
    return np.array([np.interp(values, knots, one_knot) for one_knot in np.eye(len(knots))])


def _by_event(owner: np.ndarray, values: np.ndarray, events: int) -> np.ndarray:
    """Returns the sums (events, k) of values (k, n)."""
    return np.column_stack([np.bincount(owner, row, events) for row in values])
