"""From the proposal to the likelihood's peaks: each component of its mixture climbs on a tether.

The tether is the component's own density, made wider. It keeps the components apart where the
hits leave much open, and costs a bright event's far peak little. So the same climb starts the
maximiser and the sampler, for a posterior of any width.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rayfree.backends.interface import Derivatives
from rayfree.inference.maximiser import FINE, NEAR_THE_PEAK, ROUGH, descend
from rayfree.inference.seeder import Seeder
from rayfree.inference.steps import Candidates
from rayfree.likelihood.interface import BatchLikelihood, Modes

STIFFNESS = 0.5  # of a tether, over its component's precision
FREEDOM = 30.0  # of its Student-t form, whose pull fades from about five widths on
LEG = 3  # steps, after which the components are compared
HOPELESS = 15.0  # in −log L: one that is so far behind is left where it is


class Aim(NamedTuple):
    """It says how far the components climb, and how near the best then gets to its peak."""

    steps: int
    tolerance: float  # in −log L
    wants_highest: bool  # of all peaks, however little mass that has


FOR_MAXIMA = Aim(2, FINE, wants_highest=True)  # which need only the best few components
FOR_SAMPLES = Aim(12, ROUGH, wants_highest=False)  # which need all, and no exact peak


class Climbed(NamedTuple):
    """This is where each of the proposal's components has come to."""

    modes: Modes  # where they set out
    precision: np.ndarray  # (events, components, state_size, state_size) that they had there
    climbers: Candidates  # (events · components,) on their tethers
    peaks: Candidates  # the same, of the likelihood alone
    is_left: np.ndarray  # (events, components) whether it was too far behind to go on
    first_nll: np.ndarray  # (events,) of the best centre, before the climb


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
    precision = modes.root.mT @ modes.root
    tethered = Tethered(
        seeder.batch,
        np.arange(events).repeat(components),
        modes.centre.reshape(-1, state_size),
        precision.reshape(-1, state_size, state_size),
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
    return Climbed(modes, precision, climbers, tethered.released(climbers), is_left, first_nll)
