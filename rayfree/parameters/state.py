"""The state vector that likelihoods and fits work on, by the names of its entries.

It holds the vertex, the time, the direction of travel, ln E, the source's own parameters, the
user's, and the class. As a vector, direction has no poles and no seam, which two angles do.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rayfree.compiled import jit
from rayfree.parameters.layout import DIRECTION, FIRST_SCALAR, LOG_ENERGY, TIME, VERTEX

COMMON_SIZE = FIRST_SCALAR  # the entries that every source has


@dataclass(frozen=True)
class _Entry:
    place: int | slice

    def __get__(self, state: State, _: type) -> Any:
        return state.entries[self.place if state.by_entry else (..., self.place)]

    def __set__(self, state: State, values: Any) -> None:
        state.entries[self.place if state.by_entry else (..., self.place)] = values


class State:
    """A view of states (…, state_size), or of anything laid out like them. Assigning writes
    through.

    With `by_entry`, the entries come first: a list of arrays, or an array (state_size, …).
    """

    vertex = _Entry(VERTEX)  # m
    time = _Entry(TIME)  # ns
    direction = _Entry(DIRECTION)  # the unit vector of travel
    log_energy = _Entry(LOG_ENERGY)  # ln GeV
    scalars = _Entry(slice(FIRST_SCALAR, None))

    def __init__(self, entries: Any, by_entry: bool = False) -> None:
        self.entries = entries
        self.by_entry = by_entry


@jit
def vertex_of(state: np.ndarray) -> tuple[Any, Any, Any]:
    """Returns the vertex. Like the functions below, it is for compiled code.

    Of an array (state_size, n), each gives rows that write through.
    """
    return state[0], state[1], state[2]


@jit
def direction_of(state: np.ndarray) -> tuple[Any, Any, Any]:
    """Returns the unit vector of travel."""
    return state[4], state[5], state[6]


@jit
def time_of(state: np.ndarray) -> Any:
    """Returns the time in ns."""
    return state[TIME]


@jit
def log_energy_of(state: np.ndarray) -> Any:
    """Returns ln(E / GeV)."""
    return state[LOG_ENERGY]


@jit
def first_scalar_of(state: np.ndarray) -> Any:
    """Returns the first of the source's own parameters."""
    return state[FIRST_SCALAR]


@jit
def on_track(state: np.ndarray, place: float) -> tuple[float, float, float]:
    """Returns the point `place` metres ahead of the vertex."""
    return state[0] + place * state[4], state[1] + place * state[5], state[2] + place * state[6]
