"""The paper's likelihood: the log likelihood ratios of two classifiers, HitNet and ChargeNet, added up."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rayfree.backends.interface import (
    FIELDS,
    MAX_LOG_CHARGE,
    Array,
    Backend,
    Blocks,
    Layers,
    Net,
    Row,
    RowSum,
    Vector,
    numpy_net,
)
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.likelihood.model import Model
from rayfree.likelihood.nearness import Nearness, sensor_rows
from rayfree.likelihood.trained import LearnedBatch, TrainedLikelihood


class RatioLikelihood(TrainedLikelihood):
    """A model of likelihood ratios on a detector."""

    def __init__(self, model: Model, detector: Detector | None, backend: Callable[[RowSum], Backend]) -> None:
        super().__init__(model, detector)
        features = model.metadata.features
        self.all_sensor = features.all_sensor
        self.nearness = Nearness(features, self.detector, backend) if self.all_sensor else None

        def sums(name: str, poisson: bool) -> list[Backend]:
            found = []
            for kind in range(len(model.metadata.kinds_of(name))):
                layers = model.layers(name, kind)
                function = partial(_output, getattr(features, name), layers, features.has_offset(name))
                size = self.hypothesis.state_size + 2 * self.all_sensor
                found.append(backend(RowSum(function, size, poisson, widest_layer=len(layers[0][1]))))
            return found

        self.hit, self.charge = sums("hit", False), sums("charge", not features.charge_is_input)
        self.knows_charges = not (features.charge_is_input or self.all_sensor)
        kinds = range(len(self.charge))
        self._log_charges = [partial(_output, features.charge, model.layers("charge", kind), False) for kind in kinds]

    def expected(self, states: np.ndarray, sensor: np.ndarray) -> np.ndarray:
        """Λ_s for each state (n, state_size) and its sensor (n,), if it `knows_charges`."""
        found = np.zeros(len(sensor))
        for number, function in enumerate(self._log_charges):
            ours = self.kind_number[sensor] == number
            row = Row.of(list(sensor_rows(self.detector, sensor[ours], 0, 1).T))
            found[ours] = np.exp(function(np, numpy_net, list(states[ours].T), row).clip(max=MAX_LOG_CHARGE))
        return found

    def bind(self, events: Events, with_charge: bool = True) -> LearnedBatch:
        hit = []
        for number, backend in enumerate(self.hit):
            ours = events.keep_hits(self.kind_number[events.sensor] == number)
            rows = sensor_rows(self.detector, ours.sensor, ours.time, ours.charge)
            hit.append((backend, Blocks.of(rows, ours.n_hits)))
        if not with_charge:
            return LearnedBatch(hit, [], self.nearness)
        charge = self._total_charge_rows(events) if self.all_sensor else self._sensor_charge_rows(events)
        sums = [
            (backend, Blocks.of(rows, np.full(len(events), len(rows) // len(events))))
            for backend, rows in zip(self.charge, charge, strict=True)
        ]
        return LearnedBatch(hit, sums, self.nearness)

    def _sensor_charge_rows(self, events: Events) -> list[np.ndarray]:
        detector = self.detector
        cell = events.owner * len(detector) + events.sensor
        charge = np.bincount(cell, events.charge, len(events) * len(detector)).reshape(len(events), -1)
        on = detector.order[detector.on[detector.order]]
        by_kind = [on[self.kind_number[on] == number] for number in range(len(self.charge))]
        return [sensor_rows(detector, np.tile(ours, len(events)), charge[:, ours].ravel(), 1) for ours in by_kind]

    def _total_charge_rows(self, events: Events) -> list[np.ndarray]:
        """One observation's score cannot estimate the information, so that is taken at N ± √N."""
        total = events.total_charge[:, None]
        rows = np.zeros((len(events), 3, FIELDS), np.float32)
        rows[..., 6] = np.maximum(total + np.sqrt(total) * [0, -1, 1], 0)
        rows[..., 7], rows[..., 8] = [1, 0, 0], [0, 0.5, 0.5]
        return [rows.reshape(-1, FIELDS)]


def _output(features: Any, layers: Layers, offset: bool, xp: Any, net: Net, state: Vector, row: Row) -> Array:
    inputs = features(xp, state, row)
    return net(layers, inputs)[0] + inputs[-1] if offset else net(layers, inputs)[0]
