"""The learned likelihood: the logits of HitNet and ChargeNet, added up."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rayfree.backends.interface import Backend, Blocks, Derivatives, Row, RowSum
from rayfree.backends.kernel import CompiledBackend
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.errors import InputError
from rayfree.likelihood.model import Model
from rayfree.likelihood.nearness import Nearness, sensor_rows
from rayfree.parameters.prior import Prior
from rayfree.parameters.region import Region, Shape


class LearnedLikelihood:
    def __init__(
        self, model: Model, detector: Detector | None = None, backend: Callable[[RowSum], Backend] = CompiledBackend
    ) -> None:
        metadata, features = model.metadata, model.metadata.features
        self.detector = detector or model.detector
        self.hypothesis, self.region, self.prior = metadata.hypothesis, metadata.region, metadata.prior
        self.light_speed, self.time_scale = features.light_speed, features.time_scale
        self.time_grain = 2 ** np.floor(np.log2(features.time_scale / 128))
        self.time_span = float(np.ptp(features.delay_range)) + metadata.reach / features.light_speed
        self.reach, self.all_sensor = np.inf, features.all_sensor
        if _is_another(model, self.detector):
            self.reach, self.region = metadata.reach, _region_about(self.detector, metadata.region)
            self.prior = Prior.power_law(self.region, 0)
        self.kind_number = np.zeros(len(self.detector), int)
        for number, kind in enumerate(metadata.kinds):
            self.kind_number[self.detector.kind == kind] = number
        size = self.hypothesis.state_size + 2 * self.all_sensor
        self.nearness = Nearness(features, self.detector, backend) if self.all_sensor else None
        self.hit = [
            backend(RowSum(features.hit, size, model.layers("hit", n), offset=features.has_offset("hit")))
            for n in range(len(metadata.kinds))
        ]
        self.charge = [
            backend(RowSum(features.charge, size, model.layers("charge", n), poisson=not features.charge_is_input))
            for n in range(len(metadata.kinds_of("charge")))
        ]

    def bind(self, events: Events) -> LearnedBatch:
        hit = []
        for number, backend in enumerate(self.hit):
            ours = events.keep_hits(self.kind_number[events.sensor] == number)
            rows = sensor_rows(self.detector, ours.sensor, ours.time, ours.charge)
            hit.append((backend, Blocks.of(rows, ours.n_hits)))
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
        rows = np.zeros((len(events), 3, len(Row._fields)), np.float32)
        rows[..., 6] = np.maximum(total + np.sqrt(total) * [0, -1, 1], 0)
        rows[..., 7], rows[..., 8] = [1, 0, 0], [0, 0.5, 0.5]
        return [rows.reshape(-1, len(Row._fields))]


class LearnedBatch:
    def __init__(
        self, hit: list[tuple[Backend, Blocks]], charge: list[tuple[Backend, Blocks]], nearness: Nearness | None
    ) -> None:
        self.hit, self.charge, self.nearness = hit, charge, nearness

    def terms(self, event: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        states = self.nearness.extend(states) if self.nearness else states
        hit, charge = np.zeros((2, len(event)))
        for sums, total in ((self.hit, hit), (self.charge, charge)):
            for backend, blocks in sums:
                backend.add_value(blocks, event, states, total)
        return hit, charge

    def derivatives(self, event: np.ndarray, states: np.ndarray) -> Derivatives:
        states, jacobian = self.nearness.extend_with_jacobian(states) if self.nearness else (states, None)
        total = Derivatives.zeros(*states.shape)
        for backend, blocks in self.hit + self.charge:
            backend.add_derivatives(blocks, event, states, total)
        if jacobian is None:
            return total
        gradient = np.einsum("ki,kij->kj", total.gradient, jacobian)
        return Derivatives(total.nll, gradient, jacobian.mT @ total.information @ jacobian)


def _is_another(model: Model, detector: Detector) -> bool:
    """Whether this is another geometry than the model's. Refuses one that the model cannot serve."""
    metadata, difference = model.metadata, model.detector.difference(detector)
    refusal = "the model does not suit the events' detector"
    if difference and not metadata.portable:
        why = "all-sensor nets hold" if metadata.features.all_sensor else "a model with absolute positions holds"
        raise InputError(f"{refusal} ({difference}): {why} only for the detector of the training events.")
    if metadata.features.all_sensor and detector.on.sum() != model.detector.on.sum():
        raise InputError(f"{refusal}: other sensors are switched off, which only per-sensor nets can follow.")
    unknown = set(detector.kinds) - set(metadata.kinds)
    if unknown and len(metadata.kinds) + len(detector.kinds) > 2:
        raise InputError(f'{refusal}: it has nets for {", ".join(metadata.kinds)}, but none for "{min(unknown)}".')
    if detector.direction.any() != metadata.features.facing:
        raise InputError(f"{refusal}: the sensors of one face a direction, and those of the other do not.")
    on = detector.position[detector.on]
    radius = np.linalg.norm(on - (on.min(axis=0) + on.max(axis=0)) / 2, axis=1).max()
    if difference and radius > metadata.reach:
        raise InputError(
            f"{refusal} ({difference}): it was trained out to {metadata.reach:.3g} m from a sensor, "
            f"and these lie up to {radius:.3g} m from their middle."
        )
    return difference is not None


def _region_about(detector: Detector, trained: Region) -> Region:
    """Where to look in a geometry that the model never saw: the sensors' box, and a quarter of its size beyond."""
    low, high = detector.position.min(axis=0), detector.position.max(axis=0)
    half = (high - low) / 2 + max((high - low).max() / 4, 1.0)
    box = Shape(centre=tuple((low + high) / 2), half=tuple(half), round=(False,) * 3)
    return trained.model_copy(update={"vertex": box, "track_end": None})
