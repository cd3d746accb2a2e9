"""From the proposal to the likelihood's peaks: each component of its mixture climbs on a tether.

The tether is the component's own density, made wider. It keeps the components apart where the
hits leave much open, and costs a bright event's far peak little. So the same climb starts the
maximiser and the sampler, for a posterior of any width.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from rayfree.backends.interface import Derivatives
from rayfree.inference.maximiser import FINE, ROUGH, descend, log_width
from rayfree.inference.mixture import Mixture, around_each
from rayfree.inference.seeder import Seeder
from rayfree.inference.steps import Candidates
from rayfree.likelihood.interface import BatchLikelihood, Modes
from rayfree.parameters.coordinates import Space

STIFFNESS = 0.5  # of a tether, over its component's precision
FREEDOM = 30.0  # of its Student-t form, whose pull fades from about five widths on
LEG = 3  # steps, after which the components are compared
HOPELESS = 15.0  # in −log L: one that is so far behind is left where it is
NEAR_THE_PEAK = 0.3  # in −log L
# Of Laplace's approximation, which knows nothing of a posterior's tails; by whether it is sharp.
WIDENING = {False: 1.25, True: 1.08}
SHARP = 4.0  # ln of the proposal's volume over the peak's, from which that is nearly Gaussian
FAR_BETTER = 3.0  # in −log L: such a maximum is a peak that no component has come to
LEAST_PRECISION = 1.0  # of a component, over the region's half-width squared
OFF_THE_PEAKS = 0.4  # of the draws stay the proposal's own, where a posterior has far modes
NO_MASS = 1e-3  # a component with less of a sharp posterior is dropped
AT_MAXIMUM = 0.5  # of the draws, for a sharp maximum or a far better one
SPARE = 0.06  # of the draws is spread evenly


class Aim(NamedTuple):
    """It says how far the components climb, and how near the best then gets to its peak."""

    steps: int
    tolerance: float  # in −log L


FOR_MAXIMA = Aim(2, FINE)  # which need only the best few components
FOR_SAMPLES = Aim(12, ROUGH)  # which need all, and no exact peak


class Climbed(NamedTuple):
    """This is where each of the proposal's components has come to."""

    modes: Modes  # where they set out
    peaks: Candidates  # (events · components,) of the likelihood alone
    precision: np.ndarray  # (events, components, state_size, state_size) to draw with
    share: np.ndarray  # (events, components) of the draws
    is_sharp: np.ndarray  # (events,)
    first_nll: np.ndarray  # (events,) of the best centre, before the climb

    def mixtures(self, space: Space, best: Candidates, wide: bool) -> Mixture:
        """Returns the sampler's first mixtures, which cover each event's `best` candidate too.

        A `wide` posterior has much of its mass off its peaks, and would come out too narrow
        without the proposal's own components.
        """
        centre = self.peaks.state.reshape(self.precision.shape[:3]).copy()
        precision = self.precision.copy()
        share = self.share.copy()

        lowest = self.peaks.nll.reshape(share.shape).min(axis=1)
        rows = np.flatnonzero(self.is_sharp | (best.nll < lowest - FAR_BETTER))
        weakest = rows, share[rows].argmin(axis=1)
        centre[weakest] = best.state[rows]
        precision[weakest] = np.nan_to_num(best.information[rows]) / WIDENING[True] ** 2
        share[rows] *= 1 - AT_MAXIMUM
        share[weakest] += AT_MAXIMUM
        if wide:
            modes = self.modes
            centre = np.hstack([centre, modes.centre])
            precision = np.hstack([precision, modes.root.mT @ modes.root])
            off_peaks = OFF_THE_PEAKS * ~self.is_sharp[:, None]
            share = np.hstack([(1 - off_peaks) * share, off_peaks * _spared(modes.share)])
        return around_each(space, centre, precision, share, LEAST_PRECISION)


@dataclass(frozen=True)
class Tethered:
    """It adds ½ k ν ln(1 + r² / ν) to −log L, for a state r widths from a component's centre.

    Each component takes the place of an event.
    """

    batch: BatchLikelihood
    event: np.ndarray  # (n,) of each component
    centre: np.ndarray  # (n, state_size)
    precision: np.ndarray  # (n, state_size, state_size)

    def tether(self, rows: np.ndarray, states: np.ndarray) -> Derivatives:
        offset = states - self.centre[rows]
        precision = self.precision[rows]
        pull = (precision * offset[:, None]).sum(axis=2)
        stretch = 1 + (pull * offset).sum(axis=1) / FREEDOM
        stiffness = STIFFNESS / stretch[:, None]
        nll = STIFFNESS * FREEDOM / 2 * np.log(stretch)
        return Derivatives(nll, stiffness * pull, stiffness[..., None] * precision)

    def terms(self, rows: np.ndarray, states: np.ndarray) -> dict[str, np.ndarray]:
        return self.batch.terms(self.event[rows], states) | {
            "tether": self.tether(rows, states).nll
        }

    def derivatives(self, rows: np.ndarray, states: np.ndarray) -> Derivatives:
        of_hits = self.batch.derivatives(self.event[rows], states)
        return Derivatives(*map(np.add, of_hits, self.tether(rows, states)))

    def released(self, candidates: Candidates) -> Candidates:
        """Returns the same states, as candidates of the likelihood alone."""
        tether = self.tether(candidates.event, candidates.state)
        information = candidates.information - tether.information
        return candidates._replace(
            event=self.event[candidates.event],
            nll=candidates.nll - tether.nll,
            gradient=candidates.gradient - tether.gradient,
            information=information,
            curvature=information.copy(),
        )


def climb(seeder: Seeder, modes: Modes, steps: int) -> Climbed:
    """Lets each of the proposal's components climb by up to so many steps."""
    events, components, state_size = modes.centre.shape
    tethered = Tethered(
        seeder.batch,
        np.arange(events).repeat(components),
        modes.centre.reshape(-1, state_size),
        (modes.root.mT @ modes.root).reshape(-1, state_size, state_size),
    )
    starts = seeder.starts.inside(tethered.centre)
    climbers = Candidates.at(tethered, np.arange(len(starts)), starts)
    first_nll = climbers.nll.reshape(events, -1).min(axis=1)

    is_left = np.zeros((events, components), bool)
    for done in range(0, steps, LEG):
        rows = np.flatnonzero(~is_left.ravel() & ~(climbers.edm < NEAR_THE_PEAK))
        some = climbers.take(rows)
        descend(tethered, seeder.propose, some, min(LEG, steps - done), NEAR_THE_PEAK)
        climbers.put(rows, some)
        nll = climbers.nll.reshape(events, -1)
        is_left = nll > nll.min(axis=1, keepdims=True) + HOPELESS

    peaks = tethered.released(climbers)
    log_volume = log_width(seeder.space, climbers).reshape(events, -1)
    at_start = climbers._replace(state=tethered.centre, information=tethered.precision)
    narrowing = log_width(seeder.space, at_start).reshape(events, -1) - log_volume
    log_mass = log_volume - peaks.nll.reshape(events, -1)
    share, is_sharp = _shares(modes.share * ~is_left, log_mass, narrowing)

    widening = np.where(is_sharp, WIDENING[True], WIDENING[False])[:, None, None, None]
    precision = np.nan_to_num(climbers.information).reshape(*share.shape, state_size, state_size)
    return Climbed(modes, peaks, precision / widening**2, share, is_sharp, first_nll)


def _shares(
    proposed: np.ndarray, log_mass: np.ndarray, narrowing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the components' shares, and whether each event's posterior is sharp.

    Laplace's approximation knows the mass of a sharp peak. Of any other, the proposal has a say.
    """
    log_mass = np.nan_to_num(log_mass, nan=-1e30, neginf=-1e30)
    by_both = proposed + softmax(log_mass / 2, axis=1)
    by_both /= by_both.sum(axis=1, keepdims=True)
    is_sharp = (by_both * narrowing).sum(axis=1) > SHARP

    by_mass = softmax(log_mass, axis=1)
    by_mass *= by_mass > NO_MASS
    by_mass /= by_mass.sum(axis=1, keepdims=True)
    return np.where(is_sharp[:, None], by_mass, _spared(by_both)), is_sharp


def _spared(share: np.ndarray) -> np.ndarray:
    return (1 - SPARE) * share + SPARE / share.shape[1]
