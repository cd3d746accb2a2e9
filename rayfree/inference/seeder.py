"""The seeder: where the maximiser and the sampler begin.

It searches the hits, where `climb` would ask the proposal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rayfree.compiled import jit
from rayfree.data.events import offsets_of
from rayfree.inference import mixture
from rayfree.inference.maximiser import NEAR_THE_PEAK, Propose, candidates_at, descend
from rayfree.inference.mixture import Mixture
from rayfree.inference.sampler import student_numbers
from rayfree.inference.starts import Starts
from rayfree.inference.steps import Candidates
from rayfree.likelihood.interface import BatchLikelihood, Modes
from rayfree.likelihood.prepared import Prepared
from rayfree.linear import put
from rayfree.parameters.coordinates import LIMIT_TOLERANCE, Space, clipped, excesses
from rayfree.resampling import at_even_steps

# Numbers of starts, each times `effort`.
SCATTERED = 4  # points spread over the region
DIRECTIONS = 8
NEAR_HITS = 200
KEPT_NEAR_HITS = 10
MODES = 6  # components of a sampler's first mixture, on the best candidates

COMPACT_MODES = 6  # further components, on nearly point-like sources in all directions
NEARLY_A_POINT = 0.9
LEAST_PRECISION = 6.0  # of a component at a peak, over the region's half-width squared
CLIMBING_STEPS = 8


@dataclass(frozen=True)
class Seeder:
    """It gives starting points for one class of hypotheses, and one batch of events."""

    batch: BatchLikelihood
    prepared: Prepared
    starts: Starts
    propose: Propose
    effort: int

    @property
    def space(self) -> Space:
        return self.starts.space

    def located(self) -> Candidates:
        """Returns candidates that have found where the light comes from, taken for a point."""
        points = self.starts.vertices(self.prepared, SCATTERED * self.effort)
        keep = self.effort * (1 if self.space.turns else 6)
        return descend(self.batch, self.propose, candidates_at(self.batch, points, keep), 3)

    def explored(self, located: Candidates, wide: bool) -> Candidates:
        """Returns candidates that have taken a few steps from starts of every kind."""
        candidates = self._in_all_directions(located)
        if wide:
            candidates = candidates.join(self._near_hits(candidates))
        own_starts = self.starts.of_source(self.prepared, candidates.best(1).state)
        if own_starts.size:
            own = candidates_at(self.batch, own_starts, KEPT_NEAR_HITS * self.effort)
            candidates = candidates.join(descend(self.batch, self.propose, own, 4))
        return candidates

    def turned_round(self, candidates: Candidates) -> Candidates:
        """Returns each event's best, seen from its other end: the commonest false minimum."""
        turned = self.starts.reversed(candidates.best(1).state)
        return descend(self.batch, self.propose, candidates_at(self.batch, turned[:, None]), 5)

    def distances(self, modes: Modes, states: np.ndarray) -> np.ndarray:
        """Says by how many of its widths each state is off the proposal's nearest main part."""
        residuals = (modes.root @ (states[:, None] - modes.centre)[..., None])[..., 0]
        return np.where(modes.share > 0.1, np.linalg.norm(residuals, axis=2), np.inf).min(axis=1)

    def best_modes(self, best: Candidates, explored: Candidates) -> Candidates:
        """Returns each event's maximum, and the best of its other candidates."""
        return best.join(explored.best(MODES * self.effort))

    def compact_modes(self, located: Candidates) -> Candidates:
        """Returns nearly point-like sources, which fit worse but have all directions to them."""
        compact = self._fanned(located, COMPACT_MODES, NEARLY_A_POINT)
        return descend(self.batch, self.propose, compact, 1)

    def turned_modes(self, best: Candidates) -> Candidates:
        """Returns a point's peaks in all directions. A wide one may hold more than the highest."""
        turned = self._fanned(best, COMPACT_MODES, NEARLY_A_POINT)
        return descend(self.batch, self.propose, turned, CLIMBING_STEPS, NEAR_THE_PEAK)

    def mixtures_about(self, modes: Candidates, power: float) -> Mixture:
        """Returns each event's first mixture for its posterior, raised to `power`."""
        modes = modes.take(np.argsort(modes.event, kind="stable"))
        counts = np.bincount(modes.event, minlength=len(self.prepared.events))[:, None]
        place = np.arange(counts.max())
        rows = offsets_of(counts[:, 0])[:-1, None] + np.minimum(place, counts - 1)

        behind = np.nan_to_num(modes.nll[rows] - modes.nll[rows].min(axis=1, keepdims=True))
        share = (np.exp(-behind * power / 3) + 0.5) * (place < counts)
        share /= share.cumsum(axis=1)[:, -1:]  # in order, so that no sum depends on the batch
        precision = power * np.nan_to_num(modes.information[rows])
        return mixture.around_each(self.space, modes.state[rows], precision, share, LEAST_PRECISION)

    def _fanned(self, located: Candidates, count: int, compactness: float) -> Candidates:
        return candidates_at(self.batch, self.starts.fan(located.best(1).state, count, compactness))

    def _in_all_directions(self, located: Candidates) -> Candidates:
        if not self.space.turns:
            for compactness in (0.1, 0.4, 0.7) if self.starts.shape_slot else ():
                stretched = self._fanned(located, 1, compactness)
                located = located.join(descend(self.batch, self.propose, stretched, 2))
            return located
        # A short source finds its direction and then grows. A long one that points the wrong way
        # collapses to a point.
        half = self.effort // 2
        fanned = self._fanned(located, DIRECTIONS * (self.effort - half), 0.8)
        if half:
            fanned = fanned.join(self._fanned(located, DIRECTIONS * half + 1, 0.35))
        return descend(self.batch, self.propose, fanned, 2)

    def _near_hits(self, known: Candidates) -> Candidates:
        states = self.starts.near_hits(self.prepared, known.best(1).state, NEAR_HITS * self.effort)
        states = clipped(self.space, states)
        excess = excesses(self.space, states.reshape(-1, states.shape[2]))
        states[~(excess <= LIMIT_TOLERANCE).reshape(states.shape[:2])] = np.nan
        likeliest = candidates_at(self.batch, states, KEPT_NEAR_HITS * self.effort)
        return descend(self.batch, self.propose, likeliest, 4)


def draws_of(space: Space, modes: Modes, count: int) -> np.ndarray:
    """Returns states (events, count, state_size) from the proposal."""
    numbers = student_numbers(np.random.default_rng([0]), count, len(space.span))
    precision = modes.root.mT @ modes.root
    return _draws(
        space, mixture.around_each(space, modes.centre, precision, modes.share, 1e-3), numbers
    )


@jit
def _draws(space: Space, mixtures: Mixture, numbers: np.ndarray) -> np.ndarray:
    events, components, state_size = mixtures.centre.shape
    states = np.empty((events, len(numbers), state_size))
    for event in range(events):
        own = mixture.of_event(mixtures, event, components)
        component = at_even_steps(own.share, len(numbers), 0.5)
        put(states[event], mixture.draw(space, own, component, numbers))
    return states
