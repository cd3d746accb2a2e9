"""The maximum-likelihood fit: many starts, of which the losers are dropped early."""

from __future__ import annotations

import numpy as np

from rayfree.fit.optimiser import Walkers, best_rows, descend
from rayfree.fit.settings import FitSettings
from rayfree.fit.space import Space
from rayfree.fit.starts import Starts
from rayfree.hypothesis import DIRECTION, came_from_angles
from rayfree.likelihood.interface import Bound, Likelihood, Prepared, nll_of

ROUGH, FINE = 0.02, 1e-4  # in −log L
HOPELESS = 6.0  # above the event's best, a start is not worth polishing
T = dict(scatter=6, first=4, fan=12, a=3, keep=4, b=5, last=2, second=0)


def explore(bound: Bound, prepared: Prepared, space: Space, starts: Starts, effort: int) -> Walkers:
    """Walkers that have taken a few steps from starts all over the parameter space."""
    event, states = _flat(np.arange(len(prepared.events)), starts.vertices(prepared, T["scatter"] * effort))
    rows = best_rows(event, nll_of(bound, event, states), effort * (1 if space.turns else 6))
    walkers = descend(bound, space, Walkers.at(bound, event[rows], states[rows]), T["first"], ROUGH)
    if not space.turns:
        return walkers
    best = walkers.best(1)
    fanned = Walkers.at(bound, *_flat(best.event, starts.fan(best.state, T["fan"] * effort)))
    return descend(bound, space, fanned, T["a"], ROUGH).join(walkers)


def refine(bound: Bound, space: Space, starts: Starts, walkers: Walkers, settings: FitSettings) -> Walkers:
    """One walker for each event, at the lowest minimum found."""
    walkers = descend(bound, space, walkers.best(T["keep"] * settings.effort), T["b"], ROUGH)
    if space.turns and T["second"]:
        best = walkers.best(1)
        back = Walkers.at(bound, best.event, starts.reversed(best.state))
        walkers = walkers.join(descend(bound, space, back, T["second"], ROUGH))
    walkers = walkers.best(T["last"] * settings.effort)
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
