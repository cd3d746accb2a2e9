"""How near an event comes to the sensors as a whole: the two entries that all-sensor nets add to
the state."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rayfree.backends.interface import Backend, Blocks, Derivatives, Net, Row, RowSum
from rayfree.backends.kernel import CompiledBackend
from rayfree.data.detector import Detector
from rayfree.likelihood.rows import sensor_rows
from rayfree.methods.ratios.inputs import sensor_nearness
from rayfree.model.features import Features
from rayfree.sources.vectors import Array, Vector


class Nearness:
    """ln Σ_sensors 1 / distance², from the vertex and along the source."""

    def __init__(
        self,
        features: Features,
        detector: Detector,
        backend: Callable[[RowSum], Backend] = CompiledBackend,
    ):
        def negated(along_extent: bool, xp: Any, _: Net, state: Vector, row: Row) -> Array:
            return -sensor_nearness(features, xp, state, row, along_extent)

        self.size = features.hypothesis.state_size
        self.backends = [
            backend(RowSum(partial(negated, along_extent), self.size))
            for along_extent in (False, True)
        ]
        rows = sensor_rows(detector, detector.order[detector.on[detector.order]], 0, 1)
        self.blocks = Blocks.of(rows, np.array([len(rows)]))

    def extend(self, states: np.ndarray) -> np.ndarray:
        event = np.zeros(len(states), int)
        sums = [np.asarray(backend.sums(self.blocks, event, states)) for backend in self.backends]
        return np.column_stack([states, *np.log(sums)])

    def extend_with_jacobian(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the longer states and their derivatives (k, size + 2, size) by the plain ones."""
        extended = np.hstack([states, np.empty((len(states), 2))])
        jacobian = np.tile(np.eye(self.size + 2, self.size), (len(states), 1, 1))
        for slot, backend in enumerate(self.backends, self.size):
            total = Derivatives.zeros(len(states), self.size)
            backend.add_derivatives(self.blocks, np.zeros(len(states), int), states, total)
            extended[:, slot] = np.log(total.nll)
            jacobian[:, slot] = total.gradient / total.nll[:, None]
        return extended, jacobian
