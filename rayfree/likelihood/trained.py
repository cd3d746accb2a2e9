"""What both learned likelihoods share: their place on a detector, and their sums."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from rayfree.backends.interface import (
    BLOCK_WIDTH,
    DATUM,
    MAX_LOG_CHARGE,
    Backend,
    Blocks,
    Derivatives,
    RowSum,
)
from rayfree.choices import Choice
from rayfree.data.detector import Detector
from rayfree.data.events import Events, offsets_of
from rayfree.errors import InputError
from rayfree.likelihood import live_time
from rayfree.likelihood.anchor import Anchor
from rayfree.likelihood.groups import DARK_ROWS, Tree
from rayfree.likelihood.interface import Domain, Proposal, Timing
from rayfree.likelihood.live_time import LiveShare
from rayfree.likelihood.nuisances import check_values
from rayfree.likelihood.placement import Placement, is_another_geometry
from rayfree.likelihood.readout import Readout
from rayfree.likelihood.rows import ChargeRows
from rayfree.model.features import Features
from rayfree.model.folder import Model
from rayfree.model.nuisances import Nuisance
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.sources.vectors import Vector

MakeBackend = Callable[[RowSum], Backend]


class Part(NamedTuple):
    """The nets that serve some of the sensors."""

    sensors: np.ndarray  # (sensors,) bool
    backend: Backend
    live_share: LiveShare | None = None  # of the charge term, where it can follow gaps


class Losses(NamedTuple):
    """This is what a fit unfolds of a source that loses its energy along the way."""

    columns: dict[str, np.ndarray]  # (events,) each
    summaries: np.ndarray  # (events, n), which bear on the particle's energy


class StateExtension(Protocol):
    """Entries that nets need beside the state's own, and that follow from those."""

    backends: list[Backend]  # each entry is the logarithm of one's sum over all sensors

    def extend(self, states: np.ndarray) -> np.ndarray: ...

    def extend_with_jacobian(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


@dataclass(frozen=True, eq=False)
class Sensors:
    """A detector under one run's conditions, as the nets take it."""

    detector: Detector
    rows: np.ndarray  # (sensors, fields)
    tree: Tree | None  # where dark sensors are summed in groups
    noise: np.ndarray  # (sensors,) hits in an event; zero unless the model tells noise from light
    gain: Any = 1.0  # a factor on each sensor's Λ, where its row has no place for it


@dataclass(frozen=True, eq=False)
class TrainedLikelihood(ABC):
    """A model on a detector: its own, or another one if it is portable."""

    model: Model
    placement: Placement
    domain: Domain
    sensors: Sensors
    proposal: Proposal | None
    make_backend: MakeBackend
    parts: dict[str, list[Part]]  # of the terms `hit` and `charge`
    extension: StateExtension | None

    @property
    def detector(self) -> Detector:
        return self.sensors.detector

    @property
    def features(self) -> Features:
        return self.model.metadata.features

    @property
    def hypothesis(self) -> Hypothesis:
        return self.features.hypothesis

    @property
    def timing(self) -> Timing:
        return self.placement.timing

    @property
    def rows_per_event(self) -> int:
        return min(len(self.detector), 4 * DARK_ROWS) if self.sensors.tree else len(self.detector)

    @property
    def dispersion(self) -> float:
        """Returns k of the counts, whose variance is Λ + Λ² / k."""
        return np.inf

    @property
    @abstractmethod
    def knows_charges(self) -> bool:
        """Says whether f of the charge term is a sensor's ln Λ."""

    @property
    @abstractmethod
    def readout(self) -> Readout:
        """Returns what the model takes a sensor to report."""

    @property
    def noise_window(self) -> float:
        """Returns the time over which noise is spread, in ns.

        It is infinite for a model that does not tell noise from light.
        """
        return np.inf

    @property
    def knows_noise(self) -> bool:
        return bool(np.isfinite(self.noise_window))

    @property
    def nuisances(self) -> tuple[Nuisance, ...]:
        return self.model.metadata.nuisances

    @property
    def loss_names(self) -> tuple[str, ...]:
        """Returns the names of the columns that `losses` gives."""
        return ()

    def losses(self, events: Events, states: np.ndarray) -> Losses:
        """Unfolds the losses of prepared events at these states, if the source has any."""
        return Losses({}, np.zeros((len(events), 0)))

    def before_trigger(self, events: Events) -> tuple[np.ndarray, Events]:
        """Returns a mask of the events, and their photons, whose mean charges are the model's."""
        return np.ones(len(events), bool), events

    @property
    def follows_gaps(self) -> bool:
        return all(part.live_share for part in self.parts["charge"])

    def gap_fields(self, events: Events, sensor: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Returns the gaps of these sensors, of which each prepared event has `counts`."""
        return live_time.gap_fields(events, self.detector, sensor, counts, self.noise_window)

    def live_sums(self, part: Part, rows: np.ndarray) -> live_time.LiveSums:
        """Returns the sums for a part of the charge term, and rows like these, which end in
        their gaps."""
        assert part.live_share
        fields = rows.shape[1] - self.sensors.rows.shape[1]
        return live_time.live_sums(self.make_backend, part.backend, part.live_share, fields)

    def counted(self, events: Events) -> Events:
        """Returns the events with the charges that ChargeNet expects."""
        return self.readout.counted(self.readout.photons(events))

    def timed(self, events: Events) -> tuple[Events, np.ndarray]:
        """Returns the hits whose times follow the density of the term `hit`, and each one's row for
        it.

        Their charges are their weights.
        """
        hits = self.counted(events)
        return hits, self.sensors.rows[hits.sensor]

    def expected_hits(
        self, sensor: np.ndarray, expected: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the rows of the term `hit` for sensors with this Λ, and the mean sum of their
        weights.
        """
        return self.sensors.rows[sensor], self.readout.expected_rows(expected, self.dispersion)[1]

    @abstractmethod
    def charge_rows(self, events: Events) -> ChargeRows:
        """Returns the rows of the charge term."""

    @abstractmethod
    def bind(self, events: Events, with_charge: bool = True) -> LearnedBatch:
        """`events` come from `prepare`."""

    @abstractmethod
    def _sensors_of(self, detector: Detector) -> Sensors: ...

    @abstractmethod
    def _of_particles(self, count: int) -> Self: ...

    @cached_property
    def change_since_training(self) -> float:
        """Returns the share by which the sensors' light and noise differ from the training's."""
        detector = self.detector
        was_on = self.model.detector.on
        efficiency = detector.each(detector.efficiency) * detector.on
        now = np.bincount(self.placement.nearest, efficiency, len(was_on))
        change = abs(now - was_on).sum() / was_on.sum()
        if np.isfinite(detector.noise_rate).any():
            nominal = self.placement.nominal.with_nuisances(detector.nuisances)
            trained = self._sensors_of(nominal).noise[detector.on]
            more_noise = abs(self.sensors.noise[detector.on] - trained).sum()
            # Noise that stays under a few hits in an event changes little.
            change += more_noise / (10 * trained.sum() + 30)
        return float(change)

    def with_noise_window(self, length: float) -> Self:
        """Returns the likelihood whose noise is spread over so many ns, if it knows of noise."""
        return self

    def noting(self, choices: tuple[Choice, ...]) -> Self:
        """Returns the likelihood with more in the record of its placement."""
        record = (*self.placement.record, *choices)
        return replace(self, placement=replace(self.placement, record=record))

    def within(self, domain: Domain) -> Self:
        return replace(self, domain=domain)

    def of_class(self, number: int) -> Self:
        own = self.domain.classes[number]
        return self.within(Domain(own.region, own.prior, (), self.domain.reach))

    def on(self, detector: Detector) -> Self:
        if not self.model.metadata.portable:
            is_another_geometry(self.model, detector)
        check_values(self.model.metadata, detector.nuisances)
        proposal = self.proposal.on(detector) if self.proposal else None
        return replace(self, sensors=self._sensors_of(detector), proposal=proposal)

    def together(self, count: int) -> Self:
        if not self.knows_charges:
            raise InputError(
                "the light of several particles cannot be added up with this model, which expects "
                "no charge of one sensor. Train one with `train.method: rates`, or with per-sensor "
                "nets and the Poisson loss."
            )
        return self._of_particles(count)

    def outputs(
        self,
        term: str,
        states: np.ndarray,
        owner: np.ndarray,
        sensor: np.ndarray,
        datum: Any,
        rows: np.ndarray | None = None,
    ) -> np.ndarray:
        """Returns a term's f (n, m) for the states at `owner` (n,), which is sorted, each with its
        sensor and data (n, m).

        That is ln Λ for `charge`. For `hit` it is ln p(t), which ratios know up to a constant of
        the sensor. `rows`, from `timed`, stand in for the sensors' plain ones.
        """
        rows = self.sensors.rows[sensor] if rows is None else rows
        states = self.extension.extend(states) if self.extension else states
        datum = np.broadcast_to(datum, (len(owner), np.shape(datum)[-1]))
        net_outputs = np.zeros(datum.shape)
        for sensors, backend, _ in self.parts[term]:
            ours = sensors[sensor]
            counts = np.bincount(owner[ours], minlength=len(states))
            if datum.shape[1] == BLOCK_WIDTH:  # a block for each sensor
                blocks = Blocks(
                    rows[ours, :, None].repeat(BLOCK_WIDTH, axis=2),
                    offsets_of(counts),
                )
                blocks.values[:, DATUM] = datum[ours]
                net_outputs[ours] = backend.values(blocks, states)
                continue
            repeated = rows[ours].repeat(datum.shape[1], axis=0)
            counts = counts * datum.shape[1]
            repeated[:, DATUM] = datum[ours].ravel()
            values = backend.values(Blocks.of(repeated, counts), states).ravel()
            net_outputs[ours] = values[Blocks.places(counts)].reshape(-1, datum.shape[1])
        return net_outputs

    def expected(self, states: np.ndarray, owner: np.ndarray, sensor: np.ndarray) -> np.ndarray:
        """Returns Λ_s in photons, noise included, for the states at `owner` and their sensors; if
        it `knows_charges`.
        """
        log_charge = self.outputs("charge", states, owner, sensor, np.zeros(1))[:, 0]
        return (
            np.exp(log_charge.clip(max=MAX_LOG_CHARGE))
            * self.detector.each(self.sensors.gain)[sensor]
        )


def each_particle(state: Vector, count: int) -> list[Vector]:
    """Returns the states of `count` particles, from their entries laid end to end."""
    size = len(state) // count
    return [state[start : start + size] for start in range(0, len(state), size)]


class LearnedBatch:
    """The hit term and the charge term, each as sums over rows."""

    def __init__(
        self,
        hit: list[tuple[Backend, Blocks]],
        charge: list[tuple[Backend, Blocks]],
        extension: StateExtension | None = None,
        anchor: Anchor | None = None,
    ) -> None:
        self.hit = hit
        self.charge = charge
        self.extension = extension
        self.anchor = anchor

    def terms(self, event: np.ndarray, states: np.ndarray) -> dict[str, np.ndarray]:
        states = self.extension.extend(states) if self.extension else states
        # All sums are begun before any is read, so that a device never waits for the host.
        begun = [
            (name, backend.sums(blocks, event, states))
            for name, parts in (("hit", self.hit), ("charge", self.charge))
            for backend, blocks in parts
        ]
        terms = {"hit": np.zeros(len(event)), "charge": np.zeros(len(event))}
        for name, sums in begun:
            terms[name] += np.asarray(sums)
        return terms | {"anchor": self.anchor.nll(states)} if self.anchor else terms

    def derivatives(self, event: np.ndarray, states: np.ndarray) -> Derivatives:
        jacobian = None
        if self.extension:
            states, jacobian = self.extension.extend_with_jacobian(states)
        total = Derivatives.zeros(*states.shape)
        for backend, blocks in self.hit + self.charge:
            backend.add_derivatives(blocks, event, states, total)
        if self.anchor:
            self.anchor.add_derivatives(states, total)
        if jacobian is None:
            return total
        gradient = np.einsum("ki,kij->kj", total.gradient, jacobian)
        return Derivatives(total.nll, gradient, jacobian.mT @ total.information @ jacobian)
