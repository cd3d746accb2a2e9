"""The maximum-likelihood fit: many starts, of which the losers are dropped early."""

from __future__ import annotations

import numpy as np

from rayfree.inference.optimiser import Candidates, best_rows, descend
from rayfree.inference.starts import Starts
from rayfree.likelihood.interface import BatchLikelihood, Prepared, nll_of
from rayfree.parameters.coordinates import LIMIT_TOLERANCE, Space, clipped, excesses

ROUGH, FINE = 0.02, 1e-4  # in −log L
HOPELESS = 6.0  # above the event's best, a start is not worth polishing
SCATTERED, DIRECTIONS, SURVIVORS, FINALISTS = 4, 8, 3, 2  # starts at each stage, times `effort`
NEAR_HITS, KEPT = 200, 10


def locate(bound: BatchLikelihood, prepared: Prepared, space: Space, starts: Starts, effort: int) -> Candidates:
    """Candidates that have found the light's source, taken for a point."""
    event, states = _flat(np.arange(len(prepared.events)), starts.vertices(prepared, SCATTERED * effort))
    rows = best_rows(event, nll_of(bound, event, states), effort * (1 if space.turns else 6))
    return descend(bound, space, Candidates.at(bound, event[rows], states[rows]), 3, ROUGH)


def fan_out(
    bound: BatchLikelihood, starts: Starts, located: Candidates, count: int, cascade_share: float
) -> Candidates:
    """Candidates in `count` directions from each event's best."""
    best = located.best(1)
    return Candidates.at(bound, *_flat(best.event, starts.fan(best.state, count, cascade_share)))


def explore(bound: BatchLikelihood, space: Space, starts: Starts, located: Candidates, effort: int) -> Candidates:
    """Candidates that have taken a few steps from starts in all directions."""
    if not space.turns:
        for cascade_share in (0.1, 0.4, 0.7) if starts.free.inelasticity else ():
            located = located.join(descend(bound, space, fan_out(bound, starts, located, 1, cascade_share), 2, ROUGH))
        return located
    # A short track finds its direction and then grows; a long one in the wrong direction collapses to a cascade.
    fanned = fan_out(bound, starts, located, DIRECTIONS * (effort - effort // 2), 0.8)
    if effort > 1:
        fanned = fanned.join(fan_out(bound, starts, located, DIRECTIONS * (effort // 2) + 1, 0.35))
    return descend(bound, space, fanned, 2, ROUGH)


def scatter(
    bound: BatchLikelihood, prepared: Prepared, space: Space, starts: Starts, known: Candidates, effort: int
) -> Candidates:
    """The best of many starts near the hits, after a few steps."""
    best = known.best(1)
    event, states = _flat(best.event, starts.near_hits(prepared, best.state, NEAR_HITS * effort))
    states = clipped(space, states)
    inside = excesses(space, states) <= LIMIT_TOLERANCE
    event, states = event[inside], states[inside]
    rows = best_rows(event, nll_of(bound, event, states), KEPT * effort)
    return descend(bound, space, Candidates.at(bound, event[rows], states[rows]), 4, ROUGH)


def refine(
    bound: BatchLikelihood, space: Space, starts: Starts, candidates: Candidates, effort: int, max_steps: int
) -> Candidates:
    """One candidate for each event, at the lowest minimum found."""
    candidates = descend(bound, space, candidates.best(SURVIVORS * effort), 5, ROUGH)
    if space.turns:  # a track seen from its other end is the commonest false minimum
        best = candidates.best(1)
        back = Candidates.at(bound, best.event, starts.reversed(best.state))
        candidates = candidates.join(descend(bound, space, back, 5, ROUGH))
    return polish(bound, space, candidates.best(FINALISTS * effort), HOPELESS * effort, max_steps)


def polish(bound: BatchLikelihood, space: Space, candidates: Candidates, hopeless: float, max_steps: int) -> Candidates:
    """Takes each event's sorted candidates near to their minima, and the best one all the way."""
    lowest = candidates.nll[np.searchsorted(candidates.event, candidates.event)]
    candidates = candidates.take(candidates.nll <= lowest + hopeless)
    candidates = descend(bound, space, candidates, min(max_steps, 15), ROUGH / 4, bfgs=True).best(1)
    candidates.edm[:] = np.inf
    return descend(bound, space, candidates, max_steps, FINE, bfgs=True)


def log_width(space: Space, candidates: Candidates) -> np.ndarray:
    """ln of the volume under each peak, by Laplace's approximation. No side is longer than the region's."""
    precision = space.local_information(candidates.state, candidates.information) + np.diag(np.pi / 2 / space.span**2)
    return -0.5 * np.linalg.slogdet(precision / (2 * np.pi))[1]


def _flat(event: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.repeat(event, states.shape[1]), states.reshape(-1, states.shape[2])
