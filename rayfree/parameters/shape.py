"""Boxes, cylinders and spheres, and the smallest one about some points."""

from __future__ import annotations

import numpy as np

from rayfree.settings import AUTO, Settings

_ROUND_AXES = [(True, True, True), (True, True, False), (True, False, True), (False, True, True)]


class Shape(Settings):
    """A box, cylinder or sphere: the axes marked `round` share one radius."""

    centre: tuple[float, ...]
    half: tuple[float, ...]
    round: tuple[bool, ...]

    @classmethod
    def around(cls, points: np.ndarray, kind: str = AUTO) -> Shape:
        """Returns the shape of least volume that holds the points (n, 3), among those of this
        `kind`.
        """
        low = points.min(axis=0)
        high = points.max(axis=0)
        box = cls(centre=tuple((low + high) / 2), half=tuple((high - low) / 2), round=(False,) * 3)
        shapes = [box]
        for axes in _ROUND_AXES:
            mask = np.array(axes)
            centre = np.array(box.centre)
            half = np.array(box.half)
            if kind != AUTO or half[mask].min() > 0.5 * half[mask].max():
                centre[mask], half[mask] = _enclosing_ball(points[:, mask], centre[mask])
                shapes.append(cls(centre=tuple(centre), half=tuple(half), round=axes))
        allowed = [shape for shape in shapes if kind in (AUTO, shape.kind)]
        return min(allowed, key=lambda shape: shape.volume)

    @property
    def kind(self) -> str:
        return {0: "box", 2: "cylinder", 3: "sphere"}[sum(self.round)]

    @property
    def volume(self) -> float:
        """Returns the volume in the dimensions that it extends in."""
        filling = {0: 1, 2: np.pi / 4, 3: np.pi / 6}[sum(self.round)]
        return filling * float(np.prod([2 * half for half in self.half if half > 0]))

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) / np.where(np.array(self.half) > 0, self.half, np.inf)

    def radius(self, points: np.ndarray) -> np.ndarray:
        """Returns distance from the centre or axis, as a share of the wall's."""
        return np.sqrt((self._scaled(points) ** 2 * self.round).sum(axis=-1))

    def gauge(self, points: np.ndarray) -> np.ndarray:
        """Says how far each point is on the way from the centre to the wall: 1 on the wall."""
        return np.maximum(self.radius(points), abs(self._scaled(points)).max(axis=-1))

    def holds(self, points: np.ndarray) -> np.ndarray:
        return self.gauge(points) <= 1


def _enclosing_ball(points: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, float]:
    from scipy.optimize import minimize

    def radius(centre: np.ndarray, among: np.ndarray) -> float:
        return float(np.sqrt(((among - centre[:, None]) ** 2).sum(axis=0).max()))

    outer = points[np.argsort(((points - guess) ** 2).sum(axis=1))[-30_000:]].T.copy()
    step = 0.02 * radius(guess, outer)
    simplex = guess + step * np.vstack([np.zeros(len(guess)), np.eye(len(guess))])
    centre = minimize(
        radius, guess, (outer,), "Nelder-Mead", options={"initial_simplex": simplex}
    ).x
    return centre, radius(centre, points.T)
