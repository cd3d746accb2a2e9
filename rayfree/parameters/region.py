"""The part of parameter space that the training events fill. Fits stay inside it."""

from __future__ import annotations

import numpy as np

from rayfree.parameters.angles import ANGLES, travel_direction
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.layout import DIRECTION, LOG_ENERGY, VERTEX
from rayfree.parameters.shape import Shape
from rayfree.settings import AUTO, Settings


class Region(Settings):
    """Shapes about the vertices and about the source's far ends, and a range for each scalar."""

    vertex: Shape
    far_end: Shape | None
    low: tuple[float, ...]  # of ln E and the scalars after it
    high: tuple[float, ...]
    typical: tuple[float, ...]  # their medians
    constants: dict[str, float]  # parameters that never varied; a fit holds them

    @classmethod
    def around(cls, states: np.ndarray, hypothesis: Hypothesis, shape: str = AUTO) -> Region:
        """`shape` is that of the vertices: box, cylinder or sphere."""
        states = hypothesis.endless(states)
        scalars = states[:, LOG_ENERGY:]
        # A sample falls a little short of the range that it was drawn from.
        margin = np.ptp(scalars, axis=0) * min(10 / len(states), 0.01)
        least, greatest = hypothesis.physical_limits()
        low = np.maximum(scalars.min(axis=0) - margin, least[LOG_ENERGY:])
        high = np.minimum(scalars.max(axis=0) + margin, greatest[LOG_ENERGY:])

        values = hypothesis.values(states)
        steady = [name for name in values if name != "t" and np.ptp(values[name]) < 1e-9]
        if np.ptp(states[:, DIRECTION], axis=0).max() < 1e-9:  # at a pole, azimuth is noise
            steady += [name for name in ANGLES if name in values]
        is_extended = hypothesis.lengths(states).max() > 0
        return cls(
            vertex=Shape.around(states[:, VERTEX], shape),
            far_end=Shape.around(hypothesis.far_ends(states)) if is_extended else None,
            low=tuple(low),
            high=tuple(high),
            typical=tuple(np.median(scalars, axis=0)),
            constants={name: float(values[name][0]) for name in steady},
        )

    def limits(self, name: str, hypothesis: Hypothesis) -> tuple[float, float]:
        """Returns the range of one parameter, in its own units."""
        return hypothesis.block(name).limits(name, self)

    def typical_state(self, azimuth: float, zenith: float) -> np.ndarray:
        """Returns a state in the middle, at time 0."""
        return np.array([*self.vertex.centre, 0, *travel_direction(azimuth, zenith), *self.typical])

    @property
    def typical_energy(self) -> float:
        return float(np.exp(self.typical[0]))

    def draw(
        self, rng: np.random.Generator, count: int, like: np.ndarray, hypothesis: Hypothesis
    ) -> np.ndarray:
        """Returns those of `count` uniform states that fall inside.

        Directions come from `like` unless both angles vary.
        """
        states = like[rng.integers(len(like), size=count)]
        states[:, VERTEX] = self.vertex.centre + rng.uniform(-1, 1, (count, 3)) * self.vertex.half
        states[:, LOG_ENERGY:] = rng.uniform(self.low, self.high, (count, len(self.low)))
        if all(name in hypothesis.parameters and name not in self.constants for name in ANGLES):
            directions = rng.normal(size=(count, 3))
            states[:, DIRECTION] = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        if hypothesis.light_source.crossing():
            states = _spread_as_lines(states, self.vertex, rng, hypothesis)
        inside = self.vertex.holds(states[:, VERTEX])
        if self.far_end:
            inside &= self.far_end.holds(hypothesis.far_ends(states))
        return states[inside]


def _spread_as_lines(
    states: np.ndarray, volume: Shape, rng: np.random.Generator, hypothesis: Hypothesis
) -> np.ndarray:
    """Lines that slide are uniform over the plane across their direction, and not in space."""
    across = np.cross(states[:, DIRECTION], rng.normal(size=(len(states), 3)))
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    radius = np.linalg.norm(volume.half) * np.sqrt(rng.random((len(states), 1)))
    slides = hypothesis.slides(states)
    states[slides, VERTEX] = (volume.centre + radius * across)[slides]
    return hypothesis.anchored(states)
