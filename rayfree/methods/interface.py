"""What the training loop needs of a method: its rows, and its nets with their loss."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from rayfree.data.events import Events
from rayfree.sources.vectors import Array, Vector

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


class Picked(NamedTuple):
    """What was drawn for one net: hypotheses, sensors and data, but not yet the net's inputs."""

    size: int  # rows
    columns: Callable[[slice], list[np.ndarray]]  # of some of the rows


class RowMaker(ABC):
    """Makes training rows from events, in two steps. It needs no torch.

    The first step picks, at random. The second is arithmetic, which a GPU can take over.
    """

    floats_per_row: int
    hits_per_row = np.inf  # that are enough to draw a block's rows from

    @abstractmethod
    def pick(
        self, events: Events, use: np.ndarray, count: int, rng: np.random.Generator
    ) -> dict[str, Picked]:
        """`count` rows for each net, from the events under the mask `use`."""

    def completed(self, xp: Any, net: str, picked: Vector) -> Vector:
        """Returns the columns that the net trains on, from those that were picked."""
        return picked

    def draw(
        self,
        events: Events,
        use: np.ndarray,
        count: int,
        rng: np.random.Generator,
        complete: bool = True,
    ) -> dict[str, np.ndarray]:
        """Returns each net's float32 rows (count, columns). Unless `complete`, they are only
        picked.
        """
        picks = self.pick(events, use, count, rng)
        return {net: self._rows(net, picked, complete) for net, picked in picks.items()}

    def _rows(self, net: str, picked: Picked, complete: bool) -> np.ndarray:
        def columns(some: slice) -> Vector:
            own = picked.columns(some)
            return self.completed(np, net, own) if complete else own

        rows = np.empty((picked.size, len(columns(slice(0)))), np.float32)
        for start in range(0, picked.size, ROWS_AT_ONCE):
            some = slice(start, start + ROWS_AT_ONCE)
            rows[some] = np.array(columns(some), np.float32).T
        return rows


def split(columns: Vector, *sizes: int) -> list[list[Array]]:
    """Returns runs of so many columns, and then the rest."""
    ends = [0, *accumulate(sizes), len(columns)]
    return [list(columns[start:stop]) for start, stop in pairwise(ends)]
