"""From the climbed components to the mixture on which the sampler starts.

A posterior is *sharp* where its peaks are far narrower than the proposal. Laplace's approximation
then knows their shapes and masses. For any other it is only a hint, and the proposal has a say.
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from rayfree.inference.climb import Climbed
from rayfree.inference.maximiser import log_width
from rayfree.inference.mixture import Mixture, around_each
from rayfree.inference.steps import Candidates
from rayfree.parameters.coordinates import Space

SHARP = 4.0  # ln of the proposal's volume over the peak's
WIDENING = 1.25  # of Laplace's approximation, which knows nothing of a posterior's tails
SHARP_WIDENING = 1.08
FAR_BETTER = 3.0  # in −log L: such a maximum is a peak that no component has come to
LEAST_PRECISION = 1.0  # of a component, over the region's half-width squared
NO_MASS = 1e-3  # a component with less of a sharp posterior is dropped

# Shares of the draws.
AT_MAXIMUM = 0.5  # for a sharp maximum, or a far better one
OFF_THE_PEAKS = 0.4  # stay the proposal's own, where a posterior has far modes
SPARE = 0.06  # is spread evenly


def first_mixtures(space: Space, climbed: Climbed, best: Candidates, wide: bool) -> Mixture:
    """Returns each event's mixture, which covers its `best` candidate too.

    A `wide` posterior has much of its mass off its peaks, and would come out too narrow without
    the proposal's own components.
    """
    modes = climbed.modes
    share, is_sharp = _shares(space, climbed)
    centre = climbed.peaks.state.reshape(modes.centre.shape).copy()
    widening = np.where(is_sharp, SHARP_WIDENING, WIDENING)[:, None, None, None]
    precision = np.nan_to_num(climbed.climbers.information).reshape(climbed.precision.shape)
    precision /= widening**2

    # The maximum takes the place of the weakest component.
    lowest = climbed.peaks.nll.reshape(share.shape).min(axis=1)
    rows = np.flatnonzero(is_sharp | (best.nll < lowest - FAR_BETTER))
    weakest = rows, share[rows].argmin(axis=1)
    centre[weakest] = best.state[rows]
    precision[weakest] = np.nan_to_num(best.information[rows]) / SHARP_WIDENING**2
    share[rows] *= 1 - AT_MAXIMUM
    share[weakest] += AT_MAXIMUM

    if wide:
        centre = np.hstack([centre, modes.centre])
        precision = np.hstack([precision, climbed.precision])
        off_peaks = OFF_THE_PEAKS * ~is_sharp[:, None]
        share = np.hstack([(1 - off_peaks) * share, off_peaks * _spared(modes.share)])
    return around_each(space, centre, precision, share, LEAST_PRECISION)


def _shares(space: Space, climbed: Climbed) -> tuple[np.ndarray, np.ndarray]:
    """Returns the components' shares, and whether each event's posterior is sharp."""
    shape = climbed.is_left.shape
    climbers = climbed.climbers
    at_start = climbers._replace(
        state=climbed.modes.centre.reshape(climbers.state.shape),
        information=climbed.precision.reshape(climbers.information.shape),
    )
    log_volume = log_width(space, climbers).reshape(shape)
    narrowing = log_width(space, at_start).reshape(shape) - log_volume
    log_mass = log_volume - climbed.peaks.nll.reshape(shape)
    log_mass = np.nan_to_num(log_mass, nan=-1e30, neginf=-1e30)

    by_both = climbed.modes.share * ~climbed.is_left + softmax(log_mass / 2, axis=1)
    by_both /= by_both.sum(axis=1, keepdims=True)
    is_sharp = (by_both * narrowing).sum(axis=1) > SHARP

    by_mass = softmax(log_mass, axis=1)
    by_mass *= by_mass > NO_MASS
    by_mass /= by_mass.sum(axis=1, keepdims=True)
    return np.where(is_sharp[:, None], by_mass, _spared(by_both)), is_sharp


def _spared(share: np.ndarray) -> np.ndarray:
    return (1 - SPARE) * share + SPARE / share.shape[1]
