"""The maximum-likelihood fit: many starts, of which the losers are dropped early."""

from __future__ import annotations

import numpy as np

from rayfree.fit.optimiser import Walkers, best_rows, descend
from rayfree.fit.settings import FitSettings
from rayfree.fit.space import Space
from rayfree.fit.starts import Starts
from rayfree.hypothesis import DIRECTION, INELASTICITY, came_from_angles
from rayfree.likelihood.interface import Bound, Likelihood, Prepared, nll_of

ROUGH, FINE = 0.02, 1e-4  # in −log L
HOPELESS = 6.0  # above the event's best, a start is not worth polishing
SCATTERED, DIRECTIONS, SURVIVORS, FINALISTS = 4, 8, 3, 2  # starts at each stage, times `effort`


def locate(bound: Bound, prepared: Prepared, space: Space, starts: Starts, effort: int) -> Walkers:
    """Walkers that have found the light's source, taken for a point."""
    event, states = _flat(np.arange(len(prepared.events)), starts.vertices(prepared, SCATTERED * effort))
    rows = best_rows(event, nll_of(bound, event, states), effort * (1 if space.turns else 6))
    return descend(bound, space, Walkers.at(bound, event[rows], states[rows]), 3, ROUGH)


def fan_out(bound: Bound, starts: Starts, located: Walkers, count: int, cascade_share: float) -> Walkers:
    """Walkers in `count` directions from each event's best."""
    best = located.best(1)
    return Walkers.at(bound, *_flat(best.event, starts.fan(best.state, count, cascade_share)))


def explore(bound: Bound, space: Space, starts: Starts, located: Walkers, effort: int) -> Walkers:
    """Walkers that have taken a few steps from starts in all directions."""
    if not space.turns:
        for cascade_share in (0.1, 0.4, 0.7) if starts.free[INELASTICITY] else ():
            located = located.join(descend(bound, space, fan_out(bound, starts, located, 1, cascade_share), 2, ROUGH))
        return located
    # A short track finds its direction and then grows; a long one in the wrong direction collapses to a cascade.
    fanned = fan_out(bound, starts, located, DIRECTIONS * (effort - effort // 2), 0.8)
    if effort > 1:
        fanned = fanned.join(fan_out(bound, starts, located, DIRECTIONS * (effort // 2) + 1, 0.35))
    return descend(bound, space, fanned, 2, ROUGH)


def refine(bound: Bound, space: Space, starts: Starts, walkers: Walkers, settings: FitSettings) -> Walkers:
    """One walker for each event, at the lowest minimum found."""
    walkers = descend(bound, space, walkers.best(SURVIVORS * settings.effort), 5, ROUGH)
    if space.turns:  # a track seen from its other end is the commonest false minimum
        best = walkers.best(1)
        back = Walkers.at(bound, best.event, starts.reversed(best.state))
        walkers = walkers.join(descend(bound, space, back, 5, ROUGH))
    walkers = walkers.best(FINALISTS * settings.effort)
    lowest = walkers.nll[np.searchsorted(walkers.event, walkers.event)]
    walkers = walkers.take(walkers.nll <= lowest + HOPELESS * settings.effort)
    walkers = descend(bound, space, walkers, min(settings.max_steps, 15), ROUGH / 4, bfgs=True).best(1)
    walkers.promise[:] = np.inf
    return descend(bound, space, walkers, settings.max_steps, FINE, bfgs=True)


def errors(likelihood: Likelihood, space: Space, walkers: Walkers, free: list[str]) -> dict[str, np.ndarray]:
    """Standard errors from the inverse of the information. Walls play no part, so a fit on one has no tiny error.

    What the hits leave open gets the spread of a flat distribution over its range.
    """
    hypothesis, (count, size) = likelihood.hypothesis, walkers.state.shape
    azimuth, zenith = came_from_angles(walkers.state[:, DIRECTION])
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
    information = basis @ np.nan_to_num(walkers.information) @ basis.mT + np.diag(3 / space.span**2)
    found = dict(zip(names, np.sqrt(abs(np.linalg.inv(information).diagonal(0, 1, 2))).T, strict=True))
    if "energy" in found:
        found["energy"] = found["energy"] * hypothesis.values(walkers.state)["energy"]
    if "azimuth" in found:
        found["azimuth"] = np.minimum(found["azimuth"] / np.maximum(np.sin(zenith), 1e-9), np.pi / np.sqrt(3))
    return found


def _flat(event: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.repeat(event, states.shape[1]), states.reshape(-1, states.shape[2])
