"""The shift from a particle's state to that of its light, in the particle's own frame.

Its entries are metres along the direction and twice across it, nanoseconds, ln E, and two
stereographic turns about the same two axes.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from rayfree.parameters.angles import ANGLES
from rayfree.parameters.state import State

SIZE = 7
ENTRIES = {"vertex": (0, 1, 2, 3), "energy": (4,), "direction": (5, 6)}  # of each kind of shift
PARAMETERS = {"vertex": ("x", "y", "z", "t"), "energy": ("energy",), "direction": ANGLES}


def entries_of(kinds: Iterable[str]) -> list[int]:
    """Returns the entries of a shift, for these keys of `ENTRIES`."""
    return sorted(entry for kind in kinds for entry in ENTRIES[kind])


def axes_across(direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns two unit vectors (…, 3) at right angles to each other and to these."""
    x, y, z = np.moveaxis(direction, -1, 0)
    sign = np.where(z >= 0, 1.0, -1.0)
    a = -1 / (sign + z)
    first = np.stack([1 + sign * x * x * a, sign * x * y * a, -sign * x], axis=-1)
    return first, np.stack([x * y * a, sign + y * y * a, -y], axis=-1)


def shifted(states: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Returns states (…, state_size) after these shifts (…, SIZE)."""
    along, sideways, upwards, later, brighter, side_turn, up_turn = np.moveaxis(
        shifts[..., None], -2, 0
    )
    direction = State(states).direction
    side, up = axes_across(direction)
    quarter = (side_turn**2 + up_turn**2) / 4
    turned = (1 - quarter) * direction + side_turn * side + up_turn * up
    moved = states.copy()
    State(moved).vertex += along * direction + sideways * side + upwards * up
    State(moved).time += later[..., 0]
    State(moved).log_energy += brighter[..., 0]
    State(moved).direction = turned / (1 + quarter)
    return moved
