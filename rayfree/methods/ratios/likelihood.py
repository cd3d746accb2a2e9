"""The paper's likelihood: the log likelihood ratios of two classifiers, HitNet and ChargeNet, added
up."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from rayfree.backends.interface import (
    DATUM,
    FIELDS,
    INFORMATION_WEIGHT,
    WEIGHT,
    Backend,
    Blocks,
    Net,
    Row,
    RowSum,
    charge_of,
)
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.errors import InputError
from rayfree.likelihood.arrivals import delay_nodes
from rayfree.likelihood.charge_term import charge_sums, live_density_sums
from rayfree.likelihood.groups import Tree, grouped_rows
from rayfree.likelihood.interface import Proposal
from rayfree.likelihood.live_time import Gaps, LiveShare
from rayfree.likelihood.placement import NO_DEAD_SENSORS, Placement
from rayfree.likelihood.readout import Readout
from rayfree.likelihood.rows import ChargeRows, sensor_rows, ungrouped_rows
from rayfree.likelihood.saturation import is_saturated
from rayfree.likelihood.trained import (
    LearnedBatch,
    MakeBackend,
    Part,
    Sensors,
    TrainedLikelihood,
    each_particle,
)
from rayfree.methods.ratios.inputs import INPUTS, has_offset
from rayfree.methods.ratios.nearness import Nearness
from rayfree.model.features import Features
from rayfree.model.folder import Model
from rayfree.model.pulses import Pulses
from rayfree.parameters.hypothesis import OVERALL_NOISE
from rayfree.sources.vectors import Array, Vector

RowFunction = Callable[[Any, Net, Vector, Row], Array]


@dataclass(frozen=True, eq=False)
class RatioLikelihood(TrainedLikelihood):
    """A model of likelihood ratios on a detector."""

    @classmethod
    def of(
        cls,
        model: Model,
        detector: Detector,
        placement: Placement,
        backend: MakeBackend,
        proposal: Proposal | None = None,
    ) -> RatioLikelihood:
        features = model.metadata.features
        sensors = _placed_sensors(features, detector, placement)
        parts = _compiled(model, placement, backend, particles=1)
        nearness = Nearness(features, detector, backend) if features.all_sensor else None
        return cls(model, placement, placement.domain, sensors, proposal, backend, parts, nearness)

    @property
    def readout(self) -> Readout:
        return Readout(Pulses())

    @property
    def knows_charges(self) -> bool:
        return _expects_charges(self.features)

    def _sensors_of(self, detector: Detector) -> Sensors:
        return _placed_sensors(self.features, detector, self.placement)

    def _of_particles(self, count: int) -> RatioLikelihood:
        return replace(self, parts=_compiled(self.model, self.placement, self.make_backend, count))

    def counted(self, events: Events) -> Events:
        return events

    def bind(self, events: Events, with_charge: bool = True) -> LearnedBatch:
        hit = []
        for sensors, backend, _ in self.parts["hit"]:
            ours = events.keep_hits(sensors[events.sensor])
            hit.append(
                (
                    backend,
                    Blocks.of(
                        sensor_rows(self.detector, ours.sensor, ours.time, ours.charge), ours.n_hits
                    ),
                )
            )
        if events.has_gaps:
            hit += live_density_sums(self, events.by_sensor()[0])
        return LearnedBatch(hit, self._charge_sums(events) if with_charge else [], self.extension)

    def _charge_sums(self, events: Events) -> list[tuple[Backend, Blocks]]:
        if self.features.all_sensor and len(events.dead[0]):
            raise InputError(NO_DEAD_SENSORS)
        if self.features.all_sensor:
            return [
                (
                    self.parts["charge"][0].backend,
                    Blocks.of(self._total_charge_rows(events), np.full(len(events), 3)),
                )
            ]
        rows, sensor, counts = self.charge_rows(events)
        gain = self.detector.each(self.sensors.gain)[sensor]
        is_full = is_saturated(self, rows[:, DATUM])
        rows[:, DATUM] /= gain  # e Λ − N ln Λ = e (Λ − N / e · ln Λ)
        rows[:, INFORMATION_WEIGHT] = rows[:, WEIGHT] = rows[:, WEIGHT] * np.where(is_full, 1, gain)

        return charge_sums(self, events, ChargeRows(rows, sensor, counts), is_full)

    def charge_rows(self, events: Events) -> ChargeRows:
        lit = events.by_sensor()[0]
        if self.sensors.tree is None:
            return ungrouped_rows(self.detector, self.sensors.rows, lit)
        scales = [self.model.metadata.reach, self.placement.nominal.pitch, self.timing.light_speed]
        return grouped_rows(self.sensors.tree, self.sensors.rows, lit, np.array(scales))

    def _total_charge_rows(self, events: Events) -> np.ndarray:
        """One observation's score cannot estimate the information, so that is taken at N ± √N."""
        total = events.total_charge[:, None]
        rows = np.zeros((len(events), 3, FIELDS), np.float32)
        rows[..., DATUM] = np.maximum(total + np.sqrt(total) * [0, -1, 1], 0)
        rows[..., WEIGHT] = [1, 0, 0]
        rows[..., INFORMATION_WEIGHT] = [0, 0.5, 0.5]
        return rows.reshape(-1, FIELDS)


def _expects_charges(features: Features) -> bool:
    return not (features.charge_is_input or features.all_sensor)


def _placed_sensors(features: Features, detector: Detector, placement: Placement) -> Sensors:
    refusal = "the conditions give {}, which this model cannot follow. Use `train.method: rates`."
    if np.isfinite(detector.noise_rate).any() or detector.nuisances.get(OVERALL_NOISE, 1) != 1:
        raise InputError(refusal.format("noise rates"))
    if np.any(detector.light_factor != 1) and not _expects_charges(features):
        raise InputError(refusal.format("efficiencies"))
    rows = sensor_rows(detector, np.arange(len(detector)), 0, 1)
    tree = Tree.of(detector) if placement.dark_groups else None
    return Sensors(detector, rows, tree, np.zeros(len(detector)), detector.light_factor)


def _compiled(
    model: Model, placement: Placement, backend: MakeBackend, particles: int
) -> dict[str, list[Part]]:
    """Returns each term's sum over rows, for each kind of sensor."""
    features = model.metadata.features
    state_size = features.hypothesis.state_size * particles + 2 * features.all_sensor
    parts: dict[str, list[Part]] = {"hit": [], "charge": []}
    for term, own_parts in parts.items():
        kinds = len(model.metadata.kinds_of(term))
        poisson = term == "charge" and not features.charge_is_input
        width = len(model.layers(term, 0)[0][1])
        for kind in range(kinds):
            function = _logit(model, term, kind)
            if particles > 1:
                function = _of_several(model, term, kind, particles)
            row_sum = RowSum(function, state_size, poisson, widest_layer=width)
            share = None
            if term == "charge" and _expects_charges(features):
                share = _live_share(model, kind, particles)
            own_parts.append(Part(placement.kind_number % kinds == kind, backend(row_sum), share))
    return parts


def _logit(model: Model, term: str, kind: int) -> RowFunction:
    features = model.metadata.features
    layers = model.layers(term, kind)

    def logit(xp: Any, net: Net, state: Vector, row: Row) -> Array:
        inputs = INPUTS[term](features, xp, state, row)
        output = net(layers, inputs)[0]
        return output + inputs[-1] if has_offset(features, term) else output

    return logit


def _of_several(model: Model, term: str, kind: int, particles: int) -> RowFunction:
    """Charges add up, and ratios to one marginal mix as their densities do."""
    log_ratio = _logit(model, "hit", kind)
    log_charge = _logit(model, "charge", kind)

    def logit(xp: Any, net: Net, state: Vector, row: Row) -> Array:
        total = mixed = 1e-30
        for particle in each_particle(state, particles):
            light = charge_of(xp, log_charge(xp, net, particle, row))
            total = light + total
            if term == "hit":
                mixed = light * charge_of(xp, log_ratio(xp, net, particle, row)) + mixed
        return xp.log(mixed / total if term == "hit" else total)

    return logit


def _live_share(model: Model, kind: int, particles: int) -> LiveShare:
    """A ratio has no integral in closed form, so it is summed over cells of delay."""
    features = model.metadata.features
    log_ratio = _logit(model, "hit", kind)
    log_charge = _logit(model, "charge", kind)
    delays, widths = delay_nodes(model.metadata)
    edges = delays[0] - widths[0] / 2 + np.append(0, np.cumsum(widths))

    def share(xp: Any, net: Net, state: Vector, row: Row, gaps: Gaps) -> Array:
        total = lost = 1e-30
        for particle in each_particle(state, particles):
            first = features.hypothesis.light_source.first_light(features.view(xp, particle, row))
            mass = in_gaps = 1e-30
            for delay, (early, late) in zip(delays.tolist(), pairwise(edges.tolist()), strict=True):
                log_density = log_ratio(xp, net, particle, row._replace(datum=first + delay))
                cell = charge_of(xp, log_density) * (late - early)
                mass = cell + mass
                in_gaps = cell * gaps.share_of(xp, first + early, first + late) + in_gaps
            light = charge_of(xp, log_charge(xp, net, particle, row))
            total = light + total
            lost = light * in_gaps / mass + lost
        return 1 - lost / total

    return share
