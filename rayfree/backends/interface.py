"""A sum over rows: what the compiled kernel and the torch backend both compute."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from rayfree.data.events import offsets_of
from rayfree.sources.vectors import Array, Vector

# Weight (outputs, inputs) and bias; swish between layers.
Layers = list[tuple[np.ndarray, np.ndarray]]
# Applies these layers to these inputs, and gives each output.
Net = Callable[[Layers, Vector], list[Array]]
MAX_LOG_CHARGE = 25.0
BLOCK_WIDTH = 16


class Row(NamedTuple):
    """One observation: a hit, one sensor's charge, or an event's total charge. Lengths are in m."""

    x: Array
    y: Array
    z: Array
    facing_x: Array
    facing_y: Array
    facing_z: Array
    datum: Array = None  # a time in ns, or a charge
    weight: Array = None  # in the likelihood
    information_weight: Array = None
    more: Vector = ()  # whatever else the function reads

    @classmethod
    def of(cls, fields: Vector) -> Row:
        return cls(*fields[:FIELDS])._replace(more=fields[FIELDS:])

    @property
    def position(self) -> Vector:
        return self[:3]

    @property
    def facing(self) -> Vector:
        return self[3:6]


FIELDS = len(Row._fields) - 1
DATUM, WEIGHT, INFORMATION_WEIGHT = range(6, FIELDS)


class Derivatives(NamedTuple):
    """−log L of k states, with its derivatives by the state."""

    nll: np.ndarray  # (k,)
    gradient: np.ndarray  # (k, state_size)
    information: np.ndarray  # (k, state_size, state_size): the Fisher information, Σ score ⊗ score

    @classmethod
    def zeros(cls, count: int, size: int) -> Derivatives:
        return cls(np.zeros(count), np.zeros((count, size)), np.zeros((count, size, size)))


@dataclass(frozen=True)
class RowSum:
    """Σ_rows −weight · f, with f = function(xp, net, state, row). `xp` is torch, or `lanes` for the
    kernel.

    If `poisson`, f is ln Λ and the datum a count N, and a row adds weight · (Λ − N f). With a
    `dispersion` k, counts are negative binomial, of variance Λ + Λ² / k, and (N + k) ln(1 + Λ / k)
    takes the place of Λ.
    """

    function: Callable[[Any, Net, Vector, Row], Array]
    state_size: int
    poisson: bool = False
    dispersion: float | None = None
    more_fields: int = 0
    widest_layer: int = 32

    def loss(self, xp: Any, f: Array, row: Row) -> tuple[Array, Array, Array]:
        """Returns a row's −log L, its derivative by f, and the weight of ∇f ⊗ ∇f in the
        information.
        """
        if not self.poisson:
            return -row.weight * f, -row.weight, row.information_weight
        expected = xp.exp(xp.clip(f, -80.0, MAX_LOG_CHARGE))
        k = self.dispersion
        if k is None:
            total = expected
            weight = row.weight
        else:
            total = (row.datum + k) * xp.log1p(expected * (1 / k))
            weight = row.weight / (1 + expected * (1 / k))
        return (
            row.weight * (total - row.datum * f),
            weight * (expected - row.datum),
            weight * expected,
        )


class Blocks(NamedTuple):
    """Rows in blocks of equal width.

    Each event's last block is filled up with rows of no weight.
    """

    values: np.ndarray  # (blocks, fields, width) float32
    offsets: np.ndarray  # (events + 1,) in blocks

    @classmethod
    def of(cls, rows: np.ndarray, counts: np.ndarray) -> Blocks:
        """Makes blocks from rows (n, fields), of which each event in turn has `counts`."""
        width = BLOCK_WIDTH
        offsets = offsets_of(-(-counts // width))
        place = cls.places(counts)
        values = np.zeros((offsets[-1], rows.shape[1], width), np.float32)
        values[place // width, :, place % width] = rows
        return cls(values, offsets)

    @staticmethod
    def places(counts: np.ndarray) -> np.ndarray:
        """Returns each row's block times the width, plus its lane."""
        starts = offsets_of(-(-counts // BLOCK_WIDTH)) * BLOCK_WIDTH - offsets_of(counts)
        return np.repeat(starts[:-1], counts) + np.arange(counts.sum())


class Backend(Protocol):
    """It sums over the rows of event `event[k]`, at `states[k]`, for each k."""

    term: RowSum

    def __hash__(self) -> int:
        """Hashes by identity, so that sums which derive from it can be kept."""

    def values(self, blocks: Blocks, states: np.ndarray) -> np.ndarray:
        """Returns each row's own f (blocks, width), at its event's state."""

    def sums(self, blocks: Blocks, event: np.ndarray, states: np.ndarray) -> ArrayLike:
        """Returns the sums (k,). A device may still be at work on them: `np.asarray` waits."""

    def add_derivatives(
        self, blocks: Blocks, event: np.ndarray, states: np.ndarray, total: Derivatives
    ) -> None:
        """Adds the sums and their derivatives to `total`."""


def charge_of(xp: Any, log_charge: Array) -> Array:
    """Returns Λ from ln Λ, kept within float32."""
    return xp.exp(xp.clip(log_charge, -60.0, MAX_LOG_CHARGE))


def numpy_net(layers: Layers, inputs: Vector) -> list[np.ndarray]:
    """Returns the `Net` of numpy, for checks and figures."""
    outputs = apply_layers(layers, np.stack(np.broadcast_arrays(*inputs), axis=-1))
    return list(np.moveaxis(outputs, -1, 0))


def apply_layers(layers: Layers, x: np.ndarray) -> np.ndarray:
    """Returns a net's outputs (…, outputs) for its inputs (…, inputs)."""
    for depth, (weight, bias) in enumerate(layers):
        x = (swish(x) if depth else x) @ weight.T + bias
    return x


def swish(x: np.ndarray) -> np.ndarray:
    """Returns x / (1 + e⁻ˣ), in a form that cannot overflow."""
    half = x * 0.5
    activated = np.tanh(half)
    activated += 1
    activated *= half
    return activated
