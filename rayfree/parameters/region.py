"""The part of parameter space that the training events fill. Fits stay inside it."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

from rayfree.parameters.angles import ANGLES, travel_direction
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.layout import DIRECTION, INELASTICITY, LOG_ENERGY, VERTEX
from rayfree.settings import Settings

_ROUND_AXES = [(True, True, True), (True, True, False), (True, False, True), (False, True, True)]


class Shape(Settings):
    """A box, cylinder or sphere: the axes marked `round` share one radius."""

    centre: tuple[float, ...]
    half: tuple[float, ...]
    round: tuple[bool, ...]

    @classmethod
    def around(cls, points: np.ndarray) -> Shape:
        """The shape of least volume that holds the points (n, 3)."""
        low, high = points.min(axis=0), points.max(axis=0)
        box = cls(centre=tuple((low + high) / 2), half=tuple((high - low) / 2), round=(False,) * 3)
        shapes = [box]
        for axes in _ROUND_AXES:
            mask, centre, half = np.array(axes), np.array(box.centre), np.array(box.half)
            if half[mask].min() > 0.5 * half[mask].max():
                centre[mask], half[mask] = _enclosing_ball(points[:, mask], centre[mask])
                shapes.append(cls(centre=tuple(centre), half=tuple(half), round=axes))
        return min(shapes, key=lambda shape: shape.volume)

    @property
    def volume(self) -> float:
        """In the dimensions that it extends in."""
        filling = {0: 1, 2: np.pi / 4, 3: np.pi / 6}[sum(self.round)]
        return filling * float(np.prod([2 * half for half in self.half if half > 0]))

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) / np.where(np.array(self.half) > 0, self.half, np.inf)

    def radius(self, points: np.ndarray) -> np.ndarray:
        """Distance from the centre or axis, as a share of the wall's."""
        return np.sqrt((self._scaled(points) ** 2 * self.round).sum(axis=-1))

    def holds(self, points: np.ndarray) -> np.ndarray:
        return (self.radius(points) <= 1) & (abs(self._scaled(points)) <= 1).all(axis=-1)


def _enclosing_ball(points: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, float]:
    def radius(centre: np.ndarray, among: np.ndarray) -> float:
        return float(np.sqrt(((among - centre[:, None]) ** 2).sum(axis=0).max()))

    outer = points[np.argsort(((points - guess) ** 2).sum(axis=1))[-30_000:]].T.copy()
    step = 0.02 * radius(guess, outer)
    simplex = guess + step * np.vstack([np.zeros(len(guess)), np.eye(len(guess))])
    centre = minimize(radius, guess, (outer,), "Nelder-Mead", options={"initial_simplex": simplex}).x
    return centre, radius(centre, points.T)


class Region(Settings):
    """Shapes about the vertices and the track ends, and a range for each scalar."""

    vertex: Shape
    track_end: Shape | None
    low: tuple[float, ...]  # of ln E, inelasticity and further parameters
    high: tuple[float, ...]
    typical: tuple[float, ...]  # their medians
    constants: dict[str, float]  # parameters that never varied; a fit holds them

    @classmethod
    def around(cls, states: np.ndarray, hypothesis: Hypothesis) -> Region:
        scalars = states[:, LOG_ENERGY:]
        margin = np.ptp(scalars, axis=0) * min(10 / len(states), 0.01)  # a sample falls short of its range
        low, high = scalars.min(axis=0) - margin, scalars.max(axis=0) + margin
        slot = INELASTICITY - LOG_ENERGY
        low[slot], high[slot] = max(low[slot], 0), min(high[slot], 1)
        values = hypothesis.values(states)
        constants = {name: float(v[0]) for name, v in values.items() if name != "t" and np.ptp(v) < 1e-9}
        if np.ptp(states[:, DIRECTION], axis=0).max() < 1e-9:  # at a pole, azimuth is noise
            constants |= {name: float(values[name][0]) for name in ANGLES if name in values}
        has_track = hypothesis.has_track and low[slot] < 1
        return cls(
            vertex=Shape.around(states[:, VERTEX]),
            track_end=Shape.around(hypothesis.track_ends(states)) if has_track else None,
            low=tuple(low),
            high=tuple(high),
            typical=tuple(np.median(scalars, axis=0)),
            constants=constants,
        )

    def limits(self, name: str, hypothesis: Hypothesis) -> tuple[float, float]:
        """The range of one parameter, in its own units."""
        return hypothesis.block(name).limits(name, self)

    def typical_state(self, azimuth: float, zenith: float) -> np.ndarray:
        """In the middle, at time 0."""
        return np.array([*self.vertex.centre, 0, *travel_direction(azimuth, zenith), *self.typical])

    @property
    def typical_energy(self) -> float:
        return float(np.exp(self.typical[0]))

    def draw(self, rng: np.random.Generator, count: int, like: np.ndarray, hypothesis: Hypothesis) -> np.ndarray:
        """Those of `count` uniform states that fall inside. Directions come from `like` unless both angles vary."""
        states = like[rng.integers(len(like), size=count)]
        states[:, VERTEX] = self.vertex.centre + rng.uniform(-1, 1, (count, 3)) * self.vertex.half
        states[:, LOG_ENERGY:] = rng.uniform(self.low, self.high, (count, len(self.low)))
        if all(name in hypothesis.parameters and name not in self.constants for name in ANGLES):
            directions = rng.normal(size=(count, 3))
            states[:, DIRECTION] = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        inside = self.vertex.holds(states[:, VERTEX])
        if self.track_end:
            inside &= self.track_end.holds(hypothesis.track_ends(states))
        return states[inside]
