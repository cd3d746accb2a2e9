"""How near an event comes to the sensors as a whole: the two entries that all-sensor nets add to the state."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rayfree.backends.interface import FIELDS, Array, Backend, Blocks, Derivatives, Net, Row, RowSum, Vector
from rayfree.backends.kernel import CompiledBackend
from rayfree.data.detector import Detector
from rayfree.likelihood.features import Features


def sensor_rows(detector: Detector, sensor: np.ndarray, datum: Any, weight: Any) -> np.ndarray:
    """Rows (n, fields of Row) of these sensors."""
    rows = np.empty((len(sensor), FIELDS), np.float32)
    rows[:, :3], rows[:, 3:6] = detector.position[sensor], detector.direction[sensor]
    rows[:, 6], rows[:, 7], rows[:, 8] = datum, weight, weight
    return rows


class Nearness:
    """ln Σ_sensors 1 / distance², from the vertex and along the track."""

    def __init__(self, features: Features, detector: Detector, backend: Callable[[RowSum], Backend] = CompiledBackend):
        def negated(of_track: bool, xp: Any, _: Net, state: Vector, row: Row) -> Array:
            return -features.nearness(xp, state, row, of_track)

        self.size = features.hypothesis.state_size
        self.backends = [backend(RowSum(partial(negated, of_track), self.size)) for of_track in (False, True)]
        rows = sensor_rows(detector, detector.order[detector.on[detector.order]], 0, 1)
        self.blocks = Blocks.of(rows, np.array([len(rows)]))

    def extend(self, states: np.ndarray) -> np.ndarray:
        sums = np.zeros((2, len(states)))
        for backend, total in zip(self.backends, sums, strict=True):
            backend.add_value(self.blocks, np.zeros(len(states), int), states, total)
        return np.hstack([states, np.log(sums.T)])

    def extend_with_jacobian(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The longer states, and their derivatives (k, size + 2, size) by the plain ones."""
        extended = np.hstack([states, np.empty((len(states), 2))])
        jacobian = np.tile(np.eye(self.size + 2, self.size), (len(states), 1, 1))
        for slot, backend in enumerate(self.backends, self.size):
            total = Derivatives.zeros(len(states), self.size)
            backend.add_derivatives(self.blocks, np.zeros(len(states), int), states, total)
            extended[:, slot], jacobian[:, slot] = np.log(total.nll), total.gradient / total.nll[:, None]
        return extended, jacobian
