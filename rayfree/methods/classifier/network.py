"""A net that tells classes apart by what their best fits leave unexplained, for numpy and torch.

With latent parameters, one point of light fits every class nearly alike. What differs is how the
light is spread about that point, and in no fixed direction. So each sensor's residuals are summed
into a scalar, a vector and a tensor, and only their sizes and their angles to the fit count.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

SCALARS = 10
VECTORS = 4
TENSORS = 2
CHANNELS = SCALARS + VECTORS + TENSORS
MEMBERS = 2  # nets, whose log-odds are averaged


class Residuals(NamedTuple):
    """It holds the residuals of some events, at the maximum of the first class."""

    sensors: Any  # (events, tokens, features)
    way: Any  # (events, tokens, 3) unit vectors from the vertex
    weight: Any  # (events, tokens, 1) how many sensors each stands for, over √ of their number
    axes: Any  # (events, 2, 3): the direction, and the vertex's place in the region
    event: Any  # (events, features)


def pooled(xp: Any, of_sensor: Callable[[Any], Any], residuals: Residuals) -> Any:
    """Returns (events, n): the input of the net that gives the log-odds."""
    sensors, way, weight, axes, event = residuals
    channels = (of_sensor(sensors) * weight).mT
    vectors = channels[:, SCALARS:-TENSORS] @ way
    tensors = (channels[:, -TENSORS:, None] * way.mT[:, None]) @ way[:, None]
    trace = channels[:, -TENSORS:].sum(-1)
    direction = axes[:, None, :1]
    parts = [
        event,
        0.3 * channels[:, :SCALARS].sum(-1),
        xp.sqrt((vectors**2).sum(-1) + 0.01),
        (vectors @ axes.mT).reshape(len(event), -1),
        xp.sqrt(((tensors**2).sum((-1, -2)) - trace**2 / 3).clip(0) + 0.01),
        (direction @ tensors @ direction.mT)[..., 0, 0] - trace / 3,
    ]
    return xp.concatenate(parts, 1)
