"""Momenta of classes that are named after particles. Their `energy` is the kinetic one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

MASSES = {  # GeV, from the Particle Data Group
    "gamma": 0.0,
    "electron": 0.000511,
    "positron": 0.000511,
    "muon": 0.105658,
    "pion": 0.139570,
    "pi0": 0.134977,
    "kaon": 0.493677,
    "proton": 0.938272,
}


def masses_of(names: Sequence[str]) -> np.ndarray | None:
    """Returns each class's mass, or None unless all of them are particles."""
    is_known = names and set(names) <= set(MASSES)
    return np.array([MASSES[name] for name in names]) if is_known else None


def momentum(kinetic_energy: Any, mass: Any) -> Any:
    """Returns p = √(T² + 2 T m), in GeV/c."""
    return np.sqrt(kinetic_energy * (kinetic_energy + 2 * mass))


def of_each(masses: np.ndarray, number: np.ndarray) -> np.ndarray:
    """Returns the mass of each of these classes, and NaN for NaN."""
    return np.where(np.isnan(number), np.nan, masses[np.nan_to_num(number).astype(int)])
