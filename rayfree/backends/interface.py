"""A term is a sum over rows. This is what the compiled kernel and the torch backend both compute."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from rayfree.data.events import offsets_of

Array = Any
Vector = Sequence[Array]
Layers = list[tuple[np.ndarray, np.ndarray]]  # weight (outputs, inputs) and bias; swish between layers
MAX_LOG_CHARGE = 25.0
BLOCK_WIDTH = 16


class Row(NamedTuple):
    """One observation: a hit, one sensor's charge, or an event's total charge."""

    x: Array
    y: Array
    z: Array
    facing_x: Array
    facing_y: Array
    facing_z: Array
    datum: Array = None  # a time in ns, or a charge
    weight: Array = None  # in the likelihood
    information_weight: Array = None

    @property
    def position(self) -> Vector:
        return self[:3]

    @property
    def facing(self) -> Vector:
        return self[3:6]


class Derivatives(NamedTuple):
    nll: np.ndarray  # (k,)
    gradient: np.ndarray  # (k, state_size)
    information: np.ndarray  # (k, state_size, state_size): Σ score ⊗ score, which estimates the Hessian

    @classmethod
    def zeros(cls, count: int, size: int) -> Derivatives:
        return cls(np.zeros(count), np.zeros((count, size)), np.zeros((count, size, size)))


@dataclass(frozen=True)
class RowSum:
    """Σ_rows −weight · f, or Σ_rows weight · (e^f − datum · f) if `poisson`, with f = net(features)."""

    features: Callable[[Any, Vector, Row], list[Array]]
    state_size: int
    layers: Layers  # none: f is the one feature itself
    poisson: bool = False
    offset: bool = False  # the last feature is added to f

    def loss(self, xp: Any, f: Array, row: Row) -> tuple[Array, Array, Array]:
        """A row's −log L, its derivative by f, and the weight of ∇f ⊗ ∇f in the information."""
        if not self.poisson:
            return -row.weight * f, -row.weight, row.information_weight
        expected = xp.exp(xp.clip(f, -80.0, MAX_LOG_CHARGE))
        return row.weight * (expected - row.datum * f), row.weight * (expected - row.datum), row.weight * expected


class Blocks(NamedTuple):
    """Rows in blocks of equal width. Each event's last block is filled up with rows of no weight."""

    values: np.ndarray  # (blocks, fields of Row, width) float32
    offsets: np.ndarray  # (events + 1,) in blocks

    @classmethod
    def of(cls, rows: np.ndarray, counts: np.ndarray) -> Blocks:
        """From rows (n, fields), of which each event in turn has `counts`."""
        width = BLOCK_WIDTH
        offsets = offsets_of(-(-counts // width))
        place = np.repeat(offsets[:-1] * width - offsets_of(counts)[:-1], counts) + np.arange(len(rows))
        values = np.zeros((offsets[-1], len(Row._fields), width), np.float32)
        values[place // width, :, place % width] = rows
        return cls(values, offsets)


class Backend(Protocol):
    def add_value(self, blocks: Blocks, event: np.ndarray, states: np.ndarray, total: np.ndarray) -> None: ...

    def add_derivatives(self, blocks: Blocks, event: np.ndarray, states: np.ndarray, total: Derivatives) -> None: ...
