"""What both learned likelihoods share: the detectors and hypotheses that they hold for, and their sums."""

from __future__ import annotations

import copy
from typing import Self

import numpy as np

from rayfree.backends.interface import Backend, Blocks, Derivatives
from rayfree.data.detector import Detector
from rayfree.errors import InputError
from rayfree.likelihood.model import Model
from rayfree.likelihood.nearness import Nearness
from rayfree.parameters.prior import Prior
from rayfree.parameters.region import Region, Shape


class TrainedLikelihood:
    """A model on a detector: its own, or another one if it is portable."""

    def __init__(self, model: Model, detector: Detector | None) -> None:
        metadata, features = model.metadata, model.metadata.features
        self.detector = detector or model.detector
        self.hypothesis, self.region, self.prior = metadata.hypothesis, metadata.region, metadata.prior
        self.classes = metadata.classes
        self.light_speed, self.time_scale = features.light_speed, features.time_scale
        self.time_grain = 2 ** np.floor(np.log2(features.time_scale / 128))
        self.time_span = float(np.ptp(features.delay_range)) + metadata.reach / features.light_speed
        self.reach, self.sparse, self.rows_per_event = np.inf, False, len(self.detector)
        if _is_another(model, self.detector):
            self.reach, self.region = metadata.reach, _region_about(self.detector, metadata.region)
            self.prior = Prior.power_law(self.region, 0)
            self.classes = tuple(
                one.model_copy(update={"region": _region_about(self.detector, one.region), "prior": self.prior})
                for one in self.classes
            )
        self.kind_number = np.zeros(len(self.detector), int)
        for number, kind in enumerate(metadata.kinds):
            self.kind_number[self.detector.kind == kind] = number

    def of_class(self, number: int) -> Self:
        found = copy.copy(self)
        found.region, found.prior, found.classes = self.classes[number].region, self.classes[number].prior, ()
        return found


class LearnedBatch:
    """The hit term and the charge term, each as sums over rows."""

    def __init__(
        self, hit: list[tuple[Backend, Blocks]], charge: list[tuple[Backend, Blocks]], nearness: Nearness | None = None
    ) -> None:
        self.hit, self.charge, self.nearness = hit, charge, nearness

    def terms(self, event: np.ndarray, states: np.ndarray) -> dict[str, np.ndarray]:
        states = self.nearness.extend(states) if self.nearness else states
        hit, charge = np.zeros((2, len(event)))
        for sums, total in ((self.hit, hit), (self.charge, charge)):
            for backend, blocks in sums:
                backend.add_value(blocks, event, states, total)
        return {"hit": hit, "charge": charge}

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
