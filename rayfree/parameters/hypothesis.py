"""The parameters of an event: which are fitted, and how they map to the state."""

from __future__ import annotations

import re
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import Field, model_validator

from rayfree.parameters.angles import ANGLES
from rayfree.parameters.blocks import STANDARD, Block, block_with, blocks_of
from rayfree.parameters.layout import DIRECTION, FIRST_EXTRA, INELASTICITY, LOG_ENERGY, TIME, VERTEX
from rayfree.settings import Settings, added

UNITS = {"x": "m", "y": "m", "z": "m", "t": "ns", "azimuth": "rad", "zenith": "rad", "energy": "GeV"}
RESERVED = ("event_id", "status", "n_hits", "charge", "nll", "ess", "direction", "source_file", "source_event_id")
VACUUM_LIGHT_SPEED = 0.3  # m/ns
_NEUTRAL = {"x": 0.0, "y": 0.0, "z": 0.0, "t": 0.0, "azimuth": 0.0, "zenith": 0.0, "energy": 1.0, "inelasticity": 1.0}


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
    """What describes an event."""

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
    def blocks(self) -> list[Block]:
        return blocks_of(self.parameters, self.classes.column if self.classes else None)

    def block(self, name: str) -> Block:
        return block_with(name, self.blocks)

    @property
    def standard(self) -> tuple[str, ...]:
        return tuple(name for name in self.parameters if name in STANDARD)

    @property
    def extras(self) -> tuple[str, ...]:
        return tuple(name for name in self.parameters if name not in STANDARD)

    @property
    def state_size(self) -> int:
        return FIRST_EXTRA + len(self.extras) + bool(self.classes)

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
        block = self.block(name)
        return block.first + block.names.index(name)

    def slots(self, names: Sequence[str]) -> list[int]:
        """Every entry of the state that these parameters move."""
        turning = range(DIRECTION.start, DIRECTION.stop) if set(ANGLES) & set(names) else ()
        return [*(self.slot(name) for name in names if name not in ANGLES), *turning]

    def states(self, values: Mapping[str, Any]) -> np.ndarray:
        """Parameters by name, each of shape (n,) or a number, as states (n, state_size)."""
        named = {**values, **self.held}
        with np.errstate(all="ignore"):
            entries = [entry for block in self.blocks for entry in block.entries(named)]
        return np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, entries))).astype(float)

    def values(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """States (…, state_size) as parameters by name."""
        return self._fitted(block.values(states) for block in self.blocks)

    def by_parameters(self, values: Mapping[str, np.ndarray], by_state: np.ndarray) -> np.ndarray:
        """Derivatives by the state (n, state_size) at these values, as derivatives by the parameters."""
        slopes = self._fitted(block.slopes({**self.held, **values}, by_state) for block in self.blocks)
        return np.column_stack(list(slopes.values()))

    def _fitted(self, of_blocks: Iterable[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        named = ChainMap(*of_blocks)
        return {name: named[name] for name in self.parameters}

    def put(self, states: np.ndarray, name: str, values: Any) -> None:
        """Set one parameter of these states, in place."""
        block = self.block(name)
        for slot, entry in enumerate(block.entries(block.values(states) | {name: values}), block.first):
            states[..., slot] = entry

    def later(self, states: np.ndarray, delay: Any) -> np.ndarray:
        """The same states, `delay` ns later."""
        states = states.copy()
        states[..., TIME] += delay
        return states

    def class_of(self, states: np.ndarray) -> np.ndarray:
        return states[..., self.block(self.classes.column).first] if self.classes else np.zeros(states.shape[:-1])

    def is_physical(self, states: np.ndarray) -> np.ndarray:
        return np.isfinite(states).all(axis=-1) & (abs(states[..., INELASTICITY] - 0.5) <= 0.5 + 1e-6)

    def track_ends(self, states: np.ndarray) -> np.ndarray:
        length = self.track_length * np.exp(states[..., LOG_ENERGY]) * (1 - states[..., INELASTICITY])
        return states[..., VERTEX] + length[..., None] * states[..., DIRECTION]
