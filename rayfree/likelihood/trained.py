"""What both learned likelihoods share: the detectors and hypotheses that they hold for, and their sums."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple, Self

import numpy as np

from rayfree.amortised.proposal import Proposal
from rayfree.backends.interface import BLOCK_WIDTH, DATUM, MAX_LOG_CHARGE, Backend, Blocks, Derivatives, Vector
from rayfree.data.detector import Detector
from rayfree.data.events import offsets_of
from rayfree.errors import InputError
from rayfree.likelihood.model import Model
from rayfree.likelihood.nearness import Nearness
from rayfree.parameters.prior import Prior
from rayfree.parameters.region import Region, Shape


class Part(NamedTuple):
    """The nets that serve some of the sensors."""

    sensors: np.ndarray  # (sensors,) bool
    backend: Backend


class TrainedLikelihood:
    """A model on a detector: its own, or another one if it is portable."""

    knows_charges: bool  # whether f of the charge term is a sensor's ln Λ
    rows: np.ndarray  # (sensors, fields)
    parts: dict[str, list[Part]]  # of the terms `hit` and `charge`
    nearness: Nearness | None = None
    dispersion = np.inf  # k of the counts, whose variance is Λ + Λ² / k
    noise: np.ndarray  # (sensors,) hits in an event, where the model tells noise from light
    gain: Any = 1.0  # a factor on each sensor's Λ, where the nets' rows have no place for it

    def __init__(self, model: Model, detector: Detector | None) -> None:
        metadata, features = model.metadata, model.metadata.features
        self.detector, self.model, self.features, self.particles = detector or model.detector, model, features, 1
        self.hypothesis, self.region, self.prior = metadata.hypothesis, metadata.region, metadata.prior
        self.classes = metadata.classes
        self.light_speed, self.time_scale = features.light_speed, features.time_scale
        self.time_grain = 2 ** np.floor(np.log2(features.time_scale / 128))
        self.time_span = float(np.ptp(features.delay_range)) + metadata.reach / features.light_speed
        self.reach, self.elusive_below, self.rows_per_event = np.inf, 0.0, len(self.detector)
        self.elsewhere = _is_another(model, self.detector) and not model.detector.is_near(self.detector)
        if self.elsewhere:
            self.reach, self.region = metadata.reach, _region_about(self.detector, metadata.region)
            self.prior = Prior.power_law(self.region, 0)
            self.classes = tuple(
                one.model_copy(update={"region": _region_about(self.detector, one.region), "prior": self.prior})
                for one in self.classes
            )
        self.proposal: Proposal | None = None
        if metadata.proposal and model.weights and not self.elsewhere:
            self.proposal = Proposal(metadata.proposal, model.weights, self.detector)
        self.kind_number = np.zeros(len(self.detector), int)
        for number, kind in enumerate(metadata.kinds):
            self.kind_number[self.detector.kind == kind] = number

    def of_class(self, number: int) -> Self:
        found = copy.copy(self)
        found.region, found.prior, found.classes = self.classes[number].region, self.classes[number].prior, ()
        return found

    def on(self, detector: Detector) -> Self:
        if not self.model.metadata.portable:
            _is_another(self.model, detector)
        found = copy.copy(self)
        found.detector, found.proposal = detector, self.proposal and self.proposal.on(detector)
        found._place_sensors()
        return found

    def together(self, count: int) -> Self:
        if not self.knows_charges:
            raise InputError(
                "the light of several particles cannot be added up with this model, which expects no charge of one "
                "sensor. Train one with `train.method: rates`, or with per-sensor nets and the Poisson loss."
            )
        found = copy.copy(self)
        found.particles = count
        found._compile()
        return found

    def _place_sensors(self) -> None:
        raise NotImplementedError

    def _compile(self) -> None:
        raise NotImplementedError

    def _each_particle(self, state: Vector) -> list[Vector]:
        size = len(state) // self.particles
        return [state[start : start + size] for start in range(0, len(state), size)]

    def outputs(self, term: str, states: np.ndarray, owner: np.ndarray, sensor: np.ndarray, datum: Any) -> np.ndarray:
        """A term's f (n, m) for the states at `owner` (n,), which is sorted, each with its sensor and data (n, m).

        That is ln Λ for `charge`. For `hit` it is ln p(t), which ratios know up to a constant of the sensor.
        """
        states = self.nearness.extend(states) if self.nearness else states
        datum = np.broadcast_to(datum, (len(owner), np.shape(datum)[-1]))
        found = np.zeros(datum.shape)
        for sensors, backend in self.parts[term]:
            ours = sensors[sensor]
            counts = np.bincount(owner[ours], minlength=len(states))
            if datum.shape[1] == BLOCK_WIDTH:  # a block for each sensor
                blocks = Blocks(self.rows[sensor[ours], :, None].repeat(BLOCK_WIDTH, axis=2), offsets_of(counts))
                blocks.values[:, DATUM] = datum[ours]
                found[ours] = backend.values(blocks, states)
                continue
            rows, counts = self.rows[sensor[ours]].repeat(datum.shape[1], axis=0), counts * datum.shape[1]
            rows[:, DATUM] = datum[ours].ravel()
            values = backend.values(Blocks.of(rows, counts), states).ravel()
            found[ours] = values[Blocks.places(counts)].reshape(-1, datum.shape[1])
        return found

    def expected(self, states: np.ndarray, owner: np.ndarray, sensor: np.ndarray) -> np.ndarray:
        """Λ_s in photons, noise included, for the states at `owner` and their sensors; if it `knows_charges`."""
        log_charge = self.outputs("charge", states, owner, sensor, np.zeros(1))[:, 0]
        return np.exp(log_charge.clip(max=MAX_LOG_CHARGE)) * self.detector.each(self.gain)[sensor]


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
    if metadata.features.all_sensor and (model.detector.on[model.detector.nearest(detector)] != detector.on).any():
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
