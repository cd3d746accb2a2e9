"""What the training loop needs of a method: its rows, and its nets with their loss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from rayfree.data.events import Events

ROWS_AT_ONCE = 4096  # so that the pieces stay in the CPU's cache


class NetShape(NamedTuple):
    """Hidden layers, and the units in each."""

    depth: int
    width: int


@dataclass(frozen=True)
class Architecture:
    """The nets of a likelihood."""

    hitnet: NetShape
    chargenet: NetShape
    noise_is_known: bool


class RowMaker(Protocol):
    """Makes training rows from events. It needs no torch."""

    @property
    def floats_per_row(self) -> int: ...

    def draw(
        self, events: Events, use: np.ndarray, count: int, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """`count` float32 rows for each net, from the events under the mask `use`."""


def as_rows(columns: Callable[[slice], list[np.ndarray]], count: int) -> np.ndarray:
    """Rows (count, columns), from a function that gives the columns of some of them."""
    rows = np.empty((count, len(columns(slice(0)))), np.float32)
    for start in range(0, count, ROWS_AT_ONCE):
        some = slice(start, start + ROWS_AT_ONCE)
        rows[some] = np.array(columns(some), np.float32).T
    return rows
