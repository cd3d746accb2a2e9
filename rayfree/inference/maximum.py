"""The maximum-likelihood fit: many starts, of which the losers are dropped early."""

from __future__ import annotations

import numpy as np

from rayfree.inference.optimiser import Candidates, best_rows, descend
from rayfree.inference.settings import FitSettings
from rayfree.inference.starts import Starts
from rayfree.likelihood.interface import BatchLikelihood, Likelihood, Prepared, nll_of
from rayfree.parameters.coordinates import Space
from rayfree.parameters.hypothesis import DIRECTION, INELASTICITY, came_from_angles

ROUGH, FINE = 0.02, 1e-4  # in −log L
HOPELESS = 6.0  # above the event's best, a start is not worth polishing
SCATTERED, DIRECTIONS, SURVIVORS, FINALISTS = 4, 8, 3, 2  # starts at each stage, times `effort`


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
        for cascade_share in (0.1, 0.4, 0.7) if starts.free[INELASTICITY] else ():
            located = located.join(descend(bound, space, fan_out(bound, starts, located, 1, cascade_share), 2, ROUGH))
        return located
    # A short track finds its direction and then grows; a long one in the wrong direction collapses to a cascade.
    fanned = fan_out(bound, starts, located, DIRECTIONS * (effort - effort // 2), 0.8)
    if effort > 1:
        fanned = fanned.join(fan_out(bound, starts, located, DIRECTIONS * (effort // 2) + 1, 0.35))
    return descend(bound, space, fanned, 2, ROUGH)


def refine(
    bound: BatchLikelihood, space: Space, starts: Starts, candidates: Candidates, settings: FitSettings
) -> Candidates:
    """One candidate for each event, at the lowest minimum found."""
    candidates = descend(bound, space, candidates.best(SURVIVORS * settings.effort), 5, ROUGH)
    if space.turns:  # a track seen from its other end is the commonest false minimum
        best = candidates.best(1)
        back = Candidates.at(bound, best.event, starts.reversed(best.state))
        candidates = candidates.join(descend(bound, space, back, 5, ROUGH))
    candidates = candidates.best(FINALISTS * settings.effort)
    lowest = candidates.nll[np.searchsorted(candidates.event, candidates.event)]
    candidates = candidates.take(candidates.nll <= lowest + HOPELESS * settings.effort)
    candidates = descend(bound, space, candidates, min(settings.max_steps, 15), ROUGH / 4, bfgs=True).best(1)
    candidates.edm[:] = np.inf
    return descend(bound, space, candidates, settings.max_steps, FINE, bfgs=True)


def errors(likelihood: Likelihood, space: Space, candidates: Candidates, free: list[str]) -> dict[str, np.ndarray]:
    """Standard errors from the inverse of the information. Limits play no part, so a fit on one has no tiny error.

    What the hits leave open gets the spread of a flat distribution over its range.
    """
    hypothesis, (count, size) = likelihood.hypothesis, candidates.state.shape
    azimuth, zenith = came_from_angles(candidates.state[:, DIRECTION])
    turning = {
        "azimuth": [np.sin(azimuth), -np.cos(azimuth), 0 * azimuth],
        "zenith": [-np.cos(zenith) * np.cos(azimuth), -np.cos(zenith) * np.sin(azimuth), np.sin(zenith)],
    }
    names = sorted((name for name in free if name not in turning), key=hypothesis.slot)
    basis = np.zeros((count, len(free), size))
    basis[:, np.arange(len(names)), space.scalars] = 1
    for name in (name for name in turning if name in free):
        basis[:, len(names), DIRECTION] = np.column_stack(turning[name])
        names.append(name)
    information = basis @ np.nan_to_num(candidates.information) @ basis.mT + np.diag(3 / space.span**2)
    found = dict(zip(names, np.sqrt(abs(np.linalg.inv(information).diagonal(0, 1, 2))).T, strict=True))
    if "energy" in found:
        found["energy"] = found["energy"] * hypothesis.values(candidates.state)["energy"]
    if "azimuth" in found:
        found["azimuth"] = np.minimum(found["azimuth"] / np.maximum(np.sin(zenith), 1e-9), np.pi / np.sqrt(3))
    return found


def _flat(event: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.repeat(event, states.shape[1]), states.reshape(-1, states.shape[2])
