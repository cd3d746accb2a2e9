"""What a fit leaves unexplained, summed over rings about its direction.

A shower that began late, or a muon that scattered, gives light that no state of the likelihood
quite describes. Its residuals then say where the particle was.
"""

from __future__ import annotations

import numpy as np

from rayfree.backends.interface import DATUM, WEIGHT
from rayfree.data.events import Events, owners
from rayfree.inference.goodness import log_expected
from rayfree.likelihood.arrivals import first_light
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.methods.latent.regression import ResidualSums
from rayfree.parameters.state import State

# The middles of the rings. They are closest where Cherenkov light has its edge.
RINGS = np.cos(np.radians([130, 90, 60, 48, 40, 30, 10]))
PROMPT = 2.0  # widths of the prompt peak, over which a hit's weight in a mean delay falls off
BRIGHT = 3.0  # photons on a sensor


def residual_sums(likelihood: TrainedLikelihood, events: Events, peaks: np.ndarray) -> ResidualSums:
    """Returns the sums of prepared events, at these maxima."""
    of_charges = _of_charges(likelihood, events, peaks)
    of_times = _of_times(likelihood, events, peaks)
    return ResidualSums(
        np.nan_to_num(np.hstack([of_charges.scalars, of_times.scalars])),
        np.nan_to_num(np.hstack([of_charges.vectors, of_times.vectors])),
    )


def _of_charges(likelihood: TrainedLikelihood, events: Events, peaks: np.ndarray) -> ResidualSums:
    """Returns ln (seen / expected) of some sets of sensors, and where each ring has too much."""
    charge_rows = likelihood.charge_rows(events)
    rows = charge_rows.rows
    owner = owners(charge_rows.counts)
    mean = np.exp(log_expected(likelihood, charge_rows, peaks, events).clip(-60, 25))
    seen = rows[:, DATUM]
    rings, across = _rings(rows[:, :3], peaks[owner])

    def total(values: np.ndarray) -> np.ndarray:
        return _by_event(owner, rows[:, WEIGHT] * values, len(events))

    sets = np.vstack([np.ones(len(mean)), 1 / (1 + mean), mean / (mean + BRIGHT), rings])
    ratios = (total(sets * seen) + 1) / (total(sets * mean) + 1)
    lit = (total(seen[None] > 0) + 1) / (total(-np.expm1(-mean)[None]) + 1)
    # No few bright sensors may carry a ring's sum.
    damped = rings / (1 + mean / (3 * BRIGHT))
    pulls = [total(damped * (seen - mean) * axis) for axis in across.T]
    pull = np.stack(pulls, axis=2) / (total(damped * mean)[..., None] + 10)
    return ResidualSums(np.log(np.hstack([ratios, lit])), pull)


def _of_times(likelihood: TrainedLikelihood, events: Events, peaks: np.ndarray) -> ResidualSums:
    """Returns the mean delay of each ring's prompt hits, and on which side of it they are late."""
    owner = events.owner
    position = likelihood.detector.position[events.sensor]
    direct = first_light(np, likelihood.model.metadata, peaks[owner], position)
    delay = (events.time - direct) / likelihood.timing.scale
    rings, across = _rings(position, peaks[owner])
    weights = rings * np.exp(-0.5 * (delay / PROMPT) ** 2)
    count = _by_event(owner, weights, len(events)) + 10
    pulls = [_by_event(owner, weights * delay * axis, len(events)) for axis in across.T]
    mean_delay = _by_event(owner, weights * delay, len(events)) / count
    return ResidualSums(mean_delay, np.stack(pulls, axis=2) / count[..., None])


def _rings(position: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each sensor's share in each ring (rings, n), and its way (n, 3) across the axis."""
    offset = position - State(states).vertex
    way = offset / (np.linalg.norm(offset, axis=1, keepdims=True) + 1e-9)
    direction = State(states).direction
    cosine = (way * direction).sum(axis=1)
    shares = [np.interp(cosine, RINGS, one_ring) for one_ring in np.eye(len(RINGS))]
    return np.array(shares), way - cosine[:, None] * direction


def _by_event(owner: np.ndarray, values: np.ndarray, events: int) -> np.ndarray:
    """Returns the sums (events, k) of values (k, n)."""
    return np.column_stack([np.bincount(owner, row, events) for row in values])
