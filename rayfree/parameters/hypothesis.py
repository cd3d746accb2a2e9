"""The parameters of an event: which are fitted, and how they map to the state."""

from __future__ import annotations

import re
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from rayfree.errors import spelling_in
from rayfree.parameters.angles import ANGLES
from rayfree.parameters.blocks import Block, block_with, blocks_of
from rayfree.parameters.layout import DIRECTION, FIRST_SCALAR, TIME, VERTEX
from rayfree.parameters.state import State
from rayfree.settings import Settings
from rayfree.sources.line import NEVER
from rayfree.sources.settings import SourceChoice
from rayfree.sources.source import COMMON
from rayfree.sources.vectors import Vector
from rayfree.sources.view import Particle

UNITS = {
    "x": "m",
    "y": "m",
    "z": "m",
    "t": "ns",
    "azimuth": "rad",
    "zenith": "rad",
    "energy": "GeV",
}
RESERVED = (
    "event_id",
    "status",
    "n_hits",
    "charge",
    "nll",
    "ess",
    "direction",
    "source_file",
    "source_event_id",
)
_COMMON_DEFAULTS = dict.fromkeys(COMMON, 0.0) | {"energy": 1.0}


# Factors on every sensor's light and noise, which a model needs no training for.
OVERALL_EFFICIENCY = "overall_efficiency"
MOST_EFFICIENCY = 5.0  # a larger factor on the light can only be meant in percent
OVERALL_NOISE = "overall_noise"
OVERALL = (OVERALL_EFFICIENCY, OVERALL_NOISE)
CONDITION_COLUMNS = ("run", "start", "sensor_id", "on", "time_offset", "efficiency", "noise_rate")


def _with_nominal_values(given: Any) -> Any:
    names = [given] if isinstance(given, str) else given
    values = dict.fromkeys(names, 1.0) if isinstance(names, list | tuple) else given
    if not isinstance(values, dict):
        return values
    return {str(name).strip().lower(): value for name, value in values.items()}


class Classes(Settings):
    """Types of particle.

    Each has its own prior, and holds any parameter that never varies within it.
    """

    column: str = Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")
    """The column of the truth that gives the type: one of `names`, or its place among them, from
    0."""
    names: tuple[str, ...] = Field(min_length=2, max_length=16)
    """Results get a column `p_NAME` for each."""
    values: tuple[float, ...] = ()
    """The column's number for each name, where that is not 0, 1, …: PDG codes, say."""

    @model_validator(mode="after")
    def _names_are_usable(self) -> Classes:
        if len(set(self.names)) < len(self.names) or not all(
            re.fullmatch(r"[a-z][a-z0-9_]*", n) for n in self.names
        ):
            raise ValueError("the names should differ, and be of lower-case letters, digits and _")
        if self.values and not len(set(self.values)) == len(self.values) == len(self.names):
            raise ValueError("`values` should give another number for each name")
        return self

    def numbers(self, labels: np.ndarray) -> np.ndarray:
        """Returns each label's place among `names`, or NaN."""
        text = labels.dtype.kind == "U"
        known = np.array(self.names if text else self.values or range(len(self.names)))
        matches = (np.char.lower(labels) if text else labels)[:, None] == known
        return np.where(matches.any(axis=1), matches.argmax(axis=1), np.nan)


class Hypothesis(SourceChoice):
    """What describes an event."""

    classes: Classes | None = None
    nuisances: Annotated[dict[str, float], BeforeValidator(_with_nominal_values)] = Field(
        default_factory=dict
    )
    """Columns of the truth that describe the detector and not the event, each with its nominal
    value; or a list of those whose nominal value is 1. An event without one counts as nominal."""

    @model_validator(mode="after")
    def _names_are_usable(self) -> Hypothesis:
        for name in self.parameters:
            taken = (
                name in RESERVED or name.startswith("true_") or re.search(r"_(err|q\d\d)$", name)
            )
            if taken or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
                raise ValueError(
                    f'"{name}" cannot name a parameter: use lower-case letters, and no result '
                    f"column"
                )
            if self.parameters.count(name) > 1:
                raise ValueError(f'"{name}" is listed twice')
        for name in {*self.parameters, *self.constants} & set(self.light_source.searched_names()):
            raise ValueError(f'"{name}" is found by the search: list it nowhere')
        taken_names = (*self.source_parameters, *self.parameters, *RESERVED)
        for name in self.nuisances:
            is_taken = name in (*taken_names, *OVERALL, *CONDITION_COLUMNS)
            if is_taken or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
                raise ValueError(
                    f'"{name}" cannot name a nuisance: use letters, digits and _, and no name of a '
                    "parameter, a result or a sensor's condition"
                )
        if self.classes and self.classes.column in taken_names:
            raise ValueError(
                f'"{self.classes.column}" cannot hold the classes: it names a parameter or a result'
            )
        return self

    @model_validator(mode="after")
    def _constants_are_physical(self) -> Hypothesis:
        for name in self.constants:
            if name not in self.source_parameters or name in self.parameters:
                raise ValueError(
                    f'the constant "{name}" should be a standard parameter that is not fitted'
                )
        if self.constants.get("energy", 1) <= 0:
            raise ValueError("a constant energy should be positive")
        for scalar in self.light_source.scalars():
            if not scalar.low <= self.constants.get(scalar.name, scalar.low) <= scalar.high:
                raise ValueError(
                    f"a constant {scalar.name} should be within {scalar.low:g} to {scalar.high:g}"
                )
        return self

    @property
    def own(self) -> tuple[str, ...]:
        """Returns the names of the source's own parameters, fitted or held."""
        return tuple(scalar.name for scalar in self.light_source.scalars())

    @property
    def searched(self) -> tuple[str, ...]:
        """Returns the names of a line's ends, unless the nets learn those as own parameters.

        They are not among the `parameters`, but a state has them, and so may a truth or a result.
        """
        names = self.light_source.searched_names()
        return () if not names or set(self.own) & set(self.parameters) else names

    def searched_values(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """Returns the `searched` parameters of states (…, state_size), with NaN for no end."""
        values = {name: states[..., self.slot(name)] for name in self.searched}
        return {name: np.where(abs(own) < NEVER / 2, own, np.nan) for name, own in values.items()}

    def endless(self, states: np.ndarray, only: str | None = None) -> np.ndarray:
        """Returns the states with the `searched` parameters, or `only` one, at their defaults."""
        states = states.copy()
        for name in (name for name in self.searched if only in (None, name)):
            states[..., self.slot(name)] = self.held[name]
        return states

    @property
    def source_parameters(self) -> tuple[str, ...]:
        return (*COMMON, *self.own)

    @property
    def blocks(self) -> list[Block]:
        class_column = self.classes.column if self.classes else None
        return list(blocks_of((*self.own, *self.extras), class_column))

    def block(self, name: str) -> Block:
        return block_with(name, self.blocks)

    @property
    def extras(self) -> tuple[str, ...]:
        """Returns the user's own parameters, which the source does not know."""
        known = self.source_parameters
        return tuple(name for name in self.parameters if name not in known)

    def of_source_alone(self) -> Hypothesis:
        """Returns what a simulator can draw, which is the hypothesis without classes and without
        the user's parameters."""
        parameters = tuple(name for name in self.parameters if name not in self.extras)
        return self.model_copy(update={"classes": None, "parameters": parameters})

    @property
    def state_size(self) -> int:
        return FIRST_SCALAR + len(self.own) + len(self.extras) + bool(self.classes)

    @property
    def truth_names(self) -> tuple[str, ...]:
        """Returns all that an event's truth must hold."""
        return (*self.parameters, *([self.classes.column] if self.classes else []))

    @property
    def truth_columns(self) -> tuple[str, ...]:
        """Returns the parts of a truth that a store may keep among its carried columns."""
        return tuple(name for name in (*self.truth_names, *self.searched) if name not in COMMON)

    def truth_columns_among(self, columns: Iterable[str]) -> dict[str, str]:
        """Returns our name for each of these carried columns that is truth, whatever its letter
        case.
        """
        columns = list(columns)
        spelt = {spelling_in(columns, name): name for name in self.truth_columns}
        return {column: name for column, name in spelt.items() if column in columns}

    def truth_of(
        self, truth: Mapping[str, np.ndarray], columns: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Returns the truth, with the carried columns that it is read from. A class becomes its
        number.
        """
        known = dict(truth)
        names = self.truth_columns_among(columns)
        columns = {**columns, **{name: columns[column] for column, name in names.items()}}
        for name in (*self.parameters, *self.searched):
            if name not in COMMON and name in columns and columns[name].dtype.kind != "U":
                known[name] = columns[name].astype(float)
        if self.classes and self.classes.column in columns:
            known[self.classes.column] = self.classes.numbers(columns[self.classes.column])
        return self.light_source.read_truth(known, columns)

    def nuisances_of(self, columns: Mapping[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
        """Returns each of `count` events' values, from their carried columns."""
        values = {}
        for name, nominal in self.nuisances.items():
            given = columns.get(spelling_in(columns, name), np.full(count, np.nan)).astype(float)
            values[name] = np.where(np.isnan(given), nominal, given)
        return values

    @property
    def held(self) -> dict[str, float]:
        """Returns the value of each of the source's parameters that is not fitted."""
        own_defaults = {scalar.name: scalar.default for scalar in self.light_source.scalars()}
        values = _COMMON_DEFAULTS | own_defaults | self.constants
        return {name: value for name, value in values.items() if name not in self.parameters}

    @property
    def is_extended(self) -> bool:
        return self.light_source.extent() is not None

    @property
    def has_direction(self) -> bool:
        return self.is_extended or any(name in self.parameters for name in ANGLES)

    def particle(self, entries: Vector) -> Particle:
        """Makes the particle from a list with an array for each entry of the state."""
        state = State(entries, by_entry=True)
        own = dict(zip(self.own, state.scalars, strict=False))
        return Particle(state.vertex, state.time, state.direction, state.log_energy, own)

    def particle_at(self, states: Any) -> Particle:
        """Makes the particle from states (…, state_size), of numpy or of torch."""
        return self.particle([states[..., slot] for slot in range(states.shape[-1])])

    def user_entries(self, entries: Vector) -> Vector:
        """Returns the entries after the source's, which are the user's parameters and then the
        class."""
        return entries[FIRST_SCALAR + len(self.own) :]

    def slot(self, name: str) -> int:
        """Says where a parameter other than an angle stands in the state."""
        block = self.block(name)
        return block.first + block.names.index(name)

    def slots(self, names: Sequence[str]) -> list[int]:
        """Returns every entry of the state that these parameters move."""
        turning = range(DIRECTION.start, DIRECTION.stop) if set(ANGLES) & set(names) else ()
        return [*(self.slot(name) for name in names if name not in ANGLES), *turning]

    def states(self, values: Mapping[str, Any]) -> np.ndarray:
        """Parameters by name, each of shape (n,) or a number, as states (n, state_size)."""
        held = self.held
        named = {**values, **held}
        for name in set(self.searched) & set(values):
            named[name] = np.nan_to_num(values[name], nan=held[name])
        with np.errstate(all="ignore"):
            entries = [entry for block in self.blocks for entry in block.entries(named)]
        return np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, entries))).astype(float)

    def values(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """Returns states (…, state_size) as parameters by name."""
        return self._fitted(block.values(states) for block in self.blocks)

    def by_parameters(self, values: Mapping[str, np.ndarray], by_state: np.ndarray) -> np.ndarray:
        """Returns derivatives by the state (n, state_size) at these values, as derivatives by the
        parameters.
        """
        slopes = self._fitted(
            block.slopes({**self.held, **values}, by_state) for block in self.blocks
        )
        return np.column_stack(list(slopes.values()))

    def _fitted(self, of_blocks: Iterable[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        named = ChainMap(*of_blocks)
        return {name: named[name] for name in self.parameters}

    def put(self, states: np.ndarray, name: str, values: Any) -> None:
        """Set one parameter of these states, in place."""
        block = self.block(name)
        for slot, entry in enumerate(
            block.entries(block.values(states) | {name: values}), block.first
        ):
            states[..., slot] = entry

    def later(self, states: np.ndarray, delay: Any) -> np.ndarray:
        """Returns the same states, `delay` ns later."""
        states = states.copy()
        for slot in (TIME, *map(self.slot, self.searched)):
            states[..., slot] += delay
        return states

    def class_of(self, states: np.ndarray) -> np.ndarray:
        if self.classes:
            return states[..., self.block(self.classes.column).first]
        return np.zeros(states.shape[:-1])

    def physical_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the least and the greatest value of each entry of the state."""
        low = np.full(self.state_size, -np.inf)
        high = np.full(self.state_size, np.inf)
        for slot, scalar in enumerate(self.light_source.scalars(), FIRST_SCALAR):
            low[slot] = scalar.low
            high[slot] = scalar.high
        return low, high

    def is_physical(self, states: np.ndarray) -> np.ndarray:
        low, high = self.physical_limits()
        return (np.isfinite(states) & (states >= low - 1e-6) & (states <= high + 1e-6)).all(axis=-1)

    def lengths(self, states: np.ndarray) -> np.ndarray:
        """Returns the distance from the vertex to the source's far end, in m."""
        return np.asarray(self.light_source.length(np, self.particle_at(states)))

    def far_ends(self, states: np.ndarray) -> np.ndarray:
        return states[..., VERTEX] + self.lengths(states)[..., None] * states[..., DIRECTION]

    def lit_ends(self, states: np.ndarray) -> list[np.ndarray]:
        """Returns the points (…, 3) at which the source begins and ceases to shine."""
        ends = self.light_source.ends(self.particle_at(states))
        return [states[..., VERTEX] + end[..., None] * states[..., DIRECTION] for end in ends]

    def slides(self, states: np.ndarray) -> np.ndarray:
        """Says which states are lines whose vertex is only their closest point to a centre."""
        return np.asarray(self.light_source.slides(self.particle_at(states))) > 0.5

    def anchored(self, states: np.ndarray) -> np.ndarray:
        """Returns the same states, with the vertex of each that `slides` moved to that closest
        point.
        """
        if not self.light_source.crossing():
            return states
        flat = states.reshape(-1, states.shape[-1])
        named: dict[str, Any] = self.held | self.values(flat) | self.searched_values(flat)
        values = self.light_source.read_truth(named, {})
        if self.classes:
            values[self.classes.column] = self.class_of(flat)
        return self.states(values).reshape(states.shape)
