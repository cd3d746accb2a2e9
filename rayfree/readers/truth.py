"""True parameters as other programs write them: their conventions, and what stands for a missing value."""

from __future__ import annotations

from typing import Any

import numpy as np

from rayfree.parameters.angles import ANGLES, came_from_angles, travel_direction
from rayfree.sources.settings import USUAL_PARAMETERS

Columns = dict[str, np.ndarray]

STANDARD = USUAL_PARAMETERS  # what a store keeps as truth; all else is carried
NEUTRINOS, MUON = (12, 14, 16), 13
CHARGED_CURRENT, NEUTRAL_CURRENT = 1, 2
_NINES = [999, 9999, 99_999, 999_999, 9_999_999, 99_999_999, 999_999_999, 999.9, 9999.9, 999.99, 9999.99, 99_999.9]


def from_going_to(azimuth: Any, zenith: Any) -> Columns:
    """Came-from angles, from those of travel; in rad."""
    return from_travel(-travel_direction(azimuth, zenith))


def from_travel(direction: np.ndarray) -> Columns:
    """A vector of no length is no direction."""
    direction = np.where(direction.any(axis=-1, keepdims=True), direction, np.nan)
    return dict(zip(ANGLES, came_from_angles(direction), strict=True))


def deposited(track: np.ndarray, cascade: np.ndarray) -> Columns:
    """Energy and inelasticity, from the two parts' energies."""
    energy = track + cascade
    return {"energy": energy, "inelasticity": cascade / np.where(energy == 0, np.nan, energy)}


def of_neutrino(pdg: np.ndarray, current: np.ndarray, energy: np.ndarray, bjorken_y: np.ndarray) -> Columns:
    """What a neutrino deposits. A neutral current leaves only the hadrons' share, and only a muon makes a track."""
    cascade = np.where((current == NEUTRAL_CURRENT) | (abs(pdg) == 14), bjorken_y, 1.0) * energy
    track = np.where((current == CHARGED_CURRENT) & (abs(pdg) == 14), energy - cascade, 0.0)
    known = np.isin(abs(pdg), NEUTRINOS) & np.isin(current, (CHARGED_CURRENT, NEUTRAL_CURRENT))
    found = deposited(track, np.where(known, cascade, np.nan))
    return found | {"energy": np.where(known & (current == CHARGED_CURRENT), energy, found["energy"])}


def only(truth: Columns, known: np.ndarray) -> Columns:
    """With NaN wherever it is not `known`."""
    return {name: np.where(known, values, np.nan) for name, values in truth.items()}


def without_placeholders(truth: Columns) -> tuple[Columns, int]:
    """With NaN for −9999 and its like, and for a −1 that cannot be meant. Also counts the events that had any."""

    def nines(values: np.ndarray) -> np.ndarray:
        return np.isin(abs(values).clip(max=1e30).astype(np.float32), np.array(_NINES, np.float32))

    missing = {name: (abs(v) > 1e29) | (nines(v) & ((v < 0) | (name not in "xyzt"))) for name, v in truth.items()}
    for group in (("x", "y", "z"), ANGLES, ("dir_x", "dir_y", "dir_z")):
        names = [name for name in group if name in truth]
        if len(names) > 1:
            first = truth[names[0]]
            same = np.all([truth[name] == first for name in names], axis=0) & ((first == -1) | nines(first))
            missing |= dict.fromkeys(names, same | np.any([missing[name] for name in names], axis=0))
    if "energy" in truth:
        missing["energy"] = (
            (truth["energy"] <= 0) | (truth["energy"] > 1e29) | (nines(truth["energy"]) & missing.get("x", False))
        )
    for name in {"zenith", "inelasticity"} & set(truth):
        missing[name] = missing[name] | (truth[name] == -1)
    if {"t", "x"} <= set(truth):
        missing["t"] = missing["t"] | (missing["x"] & ((truth["t"] == -1) | nines(truth["t"])))
    count = int(np.any(list(missing.values()), axis=0).sum()) if truth else 0
    return {name: np.where(missing[name], np.nan, values) for name, values in truth.items()}, count
