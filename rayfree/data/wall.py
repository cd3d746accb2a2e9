"""The wall of a tank, which is the surface that its sensors line."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rayfree.data.detector import Detector
from rayfree.parameters.shape import Shape

ON_THE_WALL = 0.8  # of the way from the centre, beyond which nearly all of a tank's sensors lie
FACING_IN = 0.3  # the mean cosine between their axes and their ways to the centre


@dataclass(frozen=True)
class Wall:
    """It is a box, a cylinder along any of the three axes, or a sphere. Lengths are in m."""

    shape: Shape

    @property
    def axis(self) -> int | None:
        """Returns the axis of a cylinder."""
        return self.shape.round.index(False) if self.shape.kind == "cylinder" else None

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Returns the distance to the nearest wall, which is negative outside."""
        shape = self.shape
        is_round = np.array(shape.round)
        room = np.array(shape.half) - abs(points - shape.centre)
        radius = np.linalg.norm((points - shape.centre) * is_round, axis=-1, keepdims=True)
        return np.where(is_round, np.array(shape.half) - radius, room).min(axis=-1)

    def ahead(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Returns the distance to the wall along each direction of travel, and 0 from outside."""
        shape = self.shape
        is_round = np.array(shape.round)
        half = np.array(shape.half)
        offset = points - shape.centre
        with np.errstate(all="ignore"):
            to_faces = (half - np.sign(directions) * offset) / abs(directions)
            # The larger root of |offset + s · direction|² = radius², in the round axes.
            a = (directions**2 * is_round).sum(axis=-1, keepdims=True)
            b = (offset * directions * is_round).sum(axis=-1, keepdims=True)
            c = (offset**2 * is_round).sum(axis=-1, keepdims=True) - half**2
            to_round = np.where(a > 0, (np.sqrt(b**2 - a * c) - b) / a, np.inf)
        nearest = np.where(is_round, to_round, to_faces).min(axis=-1)
        return np.where(self.distance(points) < 0, 0.0, nearest)


@lru_cache(maxsize=2)
def wall_of(detector: Detector) -> Wall | None:
    """Returns None unless the sensors enclose a volume, and look into it."""
    inward = detector.middle - detector.position
    inward /= np.linalg.norm(inward, axis=1, keepdims=True) + 1e-9
    if (inward * detector.direction).sum(axis=1).mean() < FACING_IN:
        return None
    shape = Shape.around(detector.position)
    is_lined = np.quantile(shape.gauge(detector.position), 0.1) > ON_THE_WALL
    return Wall(shape) if is_lined and min(shape.half) > 0 else None
