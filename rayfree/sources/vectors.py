"""Vectors as lists of three arrays, so that one formula serves numpy, torch and the kernel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

Array = Any  # of numpy, of torch, or `lanes.Lanes`
Vector = Sequence[Array]

VACUUM_LIGHT_SPEED = 0.3  # m/ns
HUGE = 1e30


def dot(a: Vector, b: Vector) -> Array:
    """Returns a · b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def towards(start: Vector, end: Vector) -> Vector:
    """Returns end − start."""
    return [end[axis] - start[axis] for axis in range(3)]


def less(a: Vector, scale: Array, b: Vector) -> Vector:
    """Returns a − scale · b."""
    return [a[axis] - scale * b[axis] for axis in range(3)]


def smooth_clip(xp: Any, value: Array, length: Array, rounding: float) -> Array:
    """Returns `value`, kept within 0…length. The corners are rounded over √rounding."""
    rest = length - value
    from_start = xp.sqrt(value * value + rounding)
    from_end = xp.sqrt(rest * rest + rounding)
    return 0.5 * (length + from_start - from_end)


def nearness(
    xp: Any,
    offset: Vector,
    direction: Vector,
    softening: float,
    length: Array | None = None,
    blur: Array = 0.0,
) -> Array:
    """Returns 1 / distance² to the start of a segment, in 1/m²; or, given its `length`, the mean
    along it.

    `offset` leads from the segment's start to the sensor. `blur`, in m², softens the distance.
    """
    along = dot(offset, direction)
    across = less(offset, along, direction)
    impact_squared = dot(across, across) + (blur + softening**2)
    to_start = xp.sqrt(impact_squared + along * along)
    if length is None:
        return 1 / ((to_start + softening) * (to_start + softening))
    rest = length - along
    to_end = xp.sqrt(impact_squared + rest * rest)
    # The mean is θ / (to_start · to_end · sin θ), where θ is the angle that the segment subtends,
    # and θ / sin θ ≈ 3 / (c (2 + c)) with c = cos(θ/2). `detour` is to_start + to_end − length,
    # written so that nothing cancels.
    before = 2 * xp.clip(-along, 0.0, HUGE)
    beyond = 2 * xp.clip(-rest, 0.0, HUGE)
    detour = impact_squared / (to_start + along + before) + before
    detour = detour + impact_squared / (to_end + rest + beyond) + beyond
    c = xp.sqrt(detour * (to_start + to_end + length) / (4 * to_start * to_end))
    return 3 / ((to_start + softening) * (to_end + softening) * c * (2 + c))
