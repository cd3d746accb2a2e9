"""The parameters of an event, and the state vector that likelihoods and fits work on.

A state is (x, y, z, t, u_x, u_y, u_z, ln E, I, further parameters…, class), u being the direction of travel.
A vector has no poles and no seam, which two angles do.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import Field, model_validator

from rayfree.settings import Settings, added

STANDARD = ("x", "y", "z", "t", "azimuth", "zenith", "energy", "inelasticity")
ANGLES = ("azimuth", "zenith")
UNITS = {"x": "m", "y": "m", "z": "m", "t": "ns", "azimuth": "rad", "zenith": "rad", "energy": "GeV"}
RESERVED = ("event_id", "status", "n_hits", "charge", "nll", "ess", "direction", "source_file", "source_event_id")
VERTEX, TIME, DIRECTION, LOG_ENERGY, INELASTICITY, FIRST_EXTRA = slice(0, 3), 3, slice(4, 7), 7, 8, 9
VACUUM_LIGHT_SPEED = 0.3  # m/ns
_NEUTRAL = {"x": 0.0, "y": 0.0, "z": 0.0, "t": 0.0, "azimuth": 0.0, "zenith": 0.0, "energy": 1.0, "inelasticity": 1.0}
_SLOTS = {"x": 0, "y": 1, "z": 2, "t": TIME, "energy": LOG_ENERGY, "inelasticity": INELASTICITY}


class Classes(Settings):
    """Types of particle. Each has its own prior, and holds any parameter that never varies within it."""

    column: str = Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")
    """The column of the truth that gives the type: one of `names`, or its place among them, from 0."""
    names: tuple[str, ...] = Field(min_length=2, max_length=16)
    """Results get a column `p_NAME` for each."""
    values: tuple[float, ...] = ()
    """The column's number for each name, where that is not 0, 1, …: PDG codes, say."""

    @model_validator(mode="after")
    def _names_are_usable(self) -> Classes:
        if len(set(self.names)) < len(self.names) or not all(re.fullmatch(r"[a-z][a-z0-9_]*", n) for n in self.names):
            raise ValueError("the names should differ, and be of lower-case letters, digits and _")
        if self.values and not len(set(self.values)) == len(self.values) == len(self.names):
            raise ValueError("`values` should give another number for each name")
        return self

    def numbers(self, labels: np.ndarray) -> np.ndarray:
        """Each label's place among `names`, or NaN."""
        text = labels.dtype.kind == "U"
        known = np.array(self.names if text else self.values or range(len(self.names)))
        matches = (np.char.lower(labels) if text else labels)[:, None] == known
        return np.where(matches.any(axis=1), matches.argmax(axis=1), np.nan)


class Hypothesis(Settings):
    parameters: tuple[str, ...] = Field(default=STANDARD, min_length=1)
    """What is fitted. Leave out `inelasticity` for a point-like particle. Other names are your own parameters."""
    constants: dict[str, float] = Field(default_factory=dict)
    """Values of standard parameters that are left out. Otherwise energy and inelasticity are 1, and the rest 0."""
    track_length: float = Field(default=4.5, ge=0)
    """Length of a track, in m per GeV."""
    classes: Classes | None = added(None)

    @model_validator(mode="after")
    def _names_are_usable(self) -> Hypothesis:
        for name in self.parameters:
            taken = name in RESERVED or name.startswith("true_") or re.search(r"_(err|q\d\d)$", name)
            if taken or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
                raise ValueError(f'"{name}" cannot name a parameter: use lower-case letters, and no result column')
            if self.parameters.count(name) > 1:
                raise ValueError(f'"{name}" is listed twice')
        if self.classes and self.classes.column in (*STANDARD, *self.parameters, *RESERVED):
            raise ValueError(f'"{self.classes.column}" cannot hold the classes: it names a parameter or a result')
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
        return FIRST_EXTRA + len(self.extras) + bool(self.classes)

    @property
    def class_slot(self) -> int:
        return FIRST_EXTRA + len(self.extras)

    @property
    def truth_names(self) -> tuple[str, ...]:
        """All that an event's truth must hold."""
        return (*self.parameters, *([self.classes.column] if self.classes else []))

    @property
    def truth_columns(self) -> tuple[str, ...]:
        """Those of `truth_names` that a store keeps among its carried columns."""
        return tuple(name for name in self.truth_names if name not in STANDARD)

    def truth_of(self, truth: Mapping[str, np.ndarray], columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The truth, with the carried columns that this hypothesis reads. A class becomes its number."""
        found = {n: columns[n].astype(float) for n in self.extras if n in columns and columns[n].dtype.kind != "U"}
        if self.classes and self.classes.column in columns:
            found[self.classes.column] = self.classes.numbers(columns[self.classes.column])
        return {**truth, **found}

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

    def slots(self, names: Sequence[str]) -> list[int]:
        """Every entry of the state that these parameters move."""
        turning = range(DIRECTION.start, DIRECTION.stop) if set(ANGLES) & set(names) else ()
        return [*(self.slot(name) for name in names if name not in ANGLES), *turning]

    def states(self, values: Mapping[str, Any]) -> np.ndarray:
        """Parameters by name, each of shape (n,) or a number, as states (n, state_size)."""
        named = {**self.held, **{name: values[name] for name in self.parameters}}
        with np.errstate(all="ignore"):
            travel = np.moveaxis(travel_direction(named["azimuth"], named["zenith"]), -1, 0)
            columns = [*(named[name] for name in "xyzt"), *travel, np.log(named["energy"]), named["inelasticity"]]
        columns += [named[name] for name in self.extras]
        columns += [values.get(self.classes.column, 0)] if self.classes else []
        return np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, columns))).astype(float)

    def values(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """States (…, state_size) as parameters by name."""
        named = dict(zip(ANGLES, came_from_angles(states[..., DIRECTION]), strict=True))
        named["energy"] = np.exp(states[..., LOG_ENERGY])
        return {name: named[name] if name in named else states[..., self.slot(name)] for name in self.parameters}

    def by_parameters(self, values: Mapping[str, np.ndarray], by_state: np.ndarray) -> np.ndarray:
        """Derivatives by the state (n, state_size) at these values, as derivatives by the parameters."""
        named: dict[str, Any] = {**self.held, **values}
        azimuth, zenith = named["azimuth"], named["zenith"]
        turning = {
            "azimuth": travel_direction(azimuth + np.pi / 2, np.pi / 2) * np.sin(zenith * np.ones(1))[:, None],
            "zenith": travel_direction(azimuth, zenith + np.pi / 2),
        }
        columns = [
            (by_state[:, DIRECTION] * turning[name]).sum(axis=1)
            if name in turning
            else by_state[:, self.slot(name)] / (named[name] if name == "energy" else 1)
            for name in self.parameters
        ]
        return np.column_stack(columns)

    def put(self, states: np.ndarray, name: str, values: np.ndarray) -> None:
        """Set one parameter of these states, in place."""
        if name in ANGLES:
            angles = dict(zip(ANGLES, came_from_angles(states[..., DIRECTION]), strict=True)) | {name: values}
            states[..., DIRECTION] = travel_direction(**angles)
        else:
            states[..., self.slot(name)] = np.log(values) if name == "energy" else values

    def later(self, states: np.ndarray, delay: Any) -> np.ndarray:
        """The same states, `delay` ns later."""
        states = states.copy()
        states[..., TIME] += delay
        return states

    def vertices(self, states: np.ndarray) -> np.ndarray:
        return states[..., VERTEX]

    def class_of(self, states: np.ndarray) -> np.ndarray:
        return states[..., self.class_slot] if self.classes else np.zeros(states.shape[:-1])

    def is_physical(self, states: np.ndarray) -> np.ndarray:
        return np.isfinite(states).all(axis=-1) & (abs(states[..., INELASTICITY] - 0.5) <= 0.5 + 1e-6)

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
