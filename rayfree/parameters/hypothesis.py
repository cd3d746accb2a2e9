"""The parameters of an event, and the state vector that likelihoods and fits work on.

A state is (x, y, z, t, u_x, u_y, u_z, ln E, I, further parameters…), u being the direction of travel. A vector has
no poles and no seam, which two angles do.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import Field, model_validator

from rayfree.settings import Settings

STANDARD = ("x", "y", "z", "t", "azimuth", "zenith", "energy", "inelasticity")
ANGLES = ("azimuth", "zenith")
UNITS = {"x": "m", "y": "m", "z": "m", "t": "ns", "azimuth": "rad", "zenith": "rad", "energy": "GeV"}
RESERVED = ("event_id", "status", "n_hits", "charge", "nll", "ess", "direction", "source_file", "source_event_id")
VERTEX, TIME, DIRECTION, LOG_ENERGY, INELASTICITY, FIRST_EXTRA = slice(0, 3), 3, slice(4, 7), 7, 8, 9
VACUUM_LIGHT_SPEED = 0.3  # m/ns
_NEUTRAL = {"x": 0.0, "y": 0.0, "z": 0.0, "t": 0.0, "azimuth": 0.0, "zenith": 0.0, "energy": 1.0, "inelasticity": 1.0}
_SLOTS = {"x": 0, "y": 1, "z": 2, "t": TIME, "energy": LOG_ENERGY, "inelasticity": INELASTICITY}


class Hypothesis(Settings):
    parameters: tuple[str, ...] = Field(default=STANDARD, min_length=1)
    """What is fitted. Leave out `inelasticity` for a point-like particle. Other names are your own parameters."""
    constants: dict[str, float] = Field(default_factory=dict)
    """Values of standard parameters that are left out. Otherwise energy and inelasticity are 1, and the rest 0."""
    track_length: float = Field(default=4.5, ge=0)
    """Length of a track, in m per GeV."""

    @model_validator(mode="after")
    def _names_are_usable(self) -> Hypothesis:
        for name in self.parameters:
            taken = name in RESERVED or name.startswith("true_") or re.search(r"_(err|q\d\d)$", name)
            if taken or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
                raise ValueError(f'"{name}" cannot name a parameter: use lower-case letters, and no result column')
            if self.parameters.count(name) > 1:
                raise ValueError(f'"{name}" is listed twice')
        for name in self.constants:
            if name not in STANDARD or name in self.parameters:
                raise ValueError(f'the constant "{name}" should be a standard parameter that is not fitted')
        if self.constants.get("energy", 1) <= 0 or not 0 <= self.constants.get("inelasticity", 1) <= 1:
            raise ValueError("a constant energy should be positive, and inelasticity within 0 to 1")
        return self

    @property
    def extras(self) -> tuple[str, ...]:
        return tuple(name for name in self.parameters if name not in STANDARD)

    @property
    def state_size(self) -> int:
        return FIRST_EXTRA + len(self.extras)

    @property
    def held(self) -> dict[str, float]:
        """The value of every standard parameter that is not fitted."""
        return {name: self.constants.get(name, _NEUTRAL[name]) for name in STANDARD if name not in self.parameters}

    @property
    def has_track(self) -> bool:
        return self.track_length > 0 and self.held.get("inelasticity") != 1

    @property
    def has_direction(self) -> bool:
        return self.has_track or any(name in self.parameters for name in ANGLES)

    def slot(self, name: str) -> int:
        """Where a parameter other than an angle stands in the state."""
        return _SLOTS[name] if name in _SLOTS else FIRST_EXTRA + self.extras.index(name)

    def states(self, values: Mapping[str, Any]) -> np.ndarray:
        """Parameters by name, each of shape (n,) or a number, as states (n, state_size)."""
        named = {**self.held, **{name: values[name] for name in self.parameters}}
        with np.errstate(all="ignore"):
            travel = np.moveaxis(travel_direction(named["azimuth"], named["zenith"]), -1, 0)
            columns = [*(named[name] for name in "xyzt"), *travel, np.log(named["energy"]), named["inelasticity"]]
        columns += [named[name] for name in self.extras]
        return np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, columns))).astype(float)

    def values(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """States (…, state_size) as parameters by name."""
        named = dict(zip(ANGLES, came_from_angles(states[..., DIRECTION]), strict=True))
        named["energy"] = np.exp(states[..., LOG_ENERGY])
        return {name: named[name] if name in named else states[..., self.slot(name)] for name in self.parameters}

    def track_ends(self, states: np.ndarray) -> np.ndarray:
        length = self.track_length * np.exp(states[..., LOG_ENERGY]) * (1 - states[..., INELASTICITY])
        return states[..., VERTEX] + length[..., None] * states[..., DIRECTION]


def travel_direction(azimuth: Any, zenith: Any) -> np.ndarray:
    """u = −(sin zen cos az, sin zen sin az, cos zen). Shape: (…, 3)."""
    azimuth, zenith = np.broadcast_arrays(azimuth, zenith)
    return -np.stack([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)], axis=-1)


def came_from_angles(travel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Azimuth in [0, 2π) and zenith in [0, π] of the way back along `travel`, which need not be a unit vector."""
    x, y, z = np.moveaxis(-travel, -1, 0)
    return np.arctan2(y, x) % (2 * np.pi), np.arctan2(np.hypot(x, y), z)


def unwrapped(azimuth: Any, centre: Any) -> Any:
    """The same angle, within π of `centre`."""
    return (azimuth - centre + np.pi) % (2 * np.pi) + centre - np.pi
