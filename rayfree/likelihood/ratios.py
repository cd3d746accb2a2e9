"""The paper's likelihood: the log likelihood ratios of two classifiers, HitNet and ChargeNet, added up."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rayfree.backends.interface import (
    DATUM,
    FIELDS,
    INFORMATION_WEIGHT,
    WEIGHT,
    Array,
    Backend,
    Blocks,
    Layers,
    Net,
    Row,
    RowSum,
    Vector,
)
from rayfree.data.detector import Detector
from rayfree.data.events import Events, owners
from rayfree.errors import InputError
from rayfree.likelihood.groups import DARK_ROWS, ChargeRows, Tree, grouped_rows
from rayfree.likelihood.model import Model
from rayfree.likelihood.nearness import Nearness, sensor_rows
from rayfree.likelihood.sources import charge_of
from rayfree.likelihood.trained import LearnedBatch, Part, TrainedLikelihood


class RatioLikelihood(TrainedLikelihood):
    """A model of likelihood ratios on a detector."""

    def __init__(self, model: Model, detector: Detector | None, backend: Callable[[RowSum], Backend]) -> None:
        super().__init__(model, detector)
        self.all_sensor, self.backend = self.features.all_sensor, backend
        self.knows_charges = not (self.features.charge_is_input or self.all_sensor)
        self.nearness = Nearness(self.features, self.detector, backend) if self.all_sensor else None
        self.grouped = len(self.detector) > 2 * DARK_ROWS and not self.all_sensor
        self.rows_per_event = 4 * DARK_ROWS if self.grouped else len(self.detector)
        self.scales = np.array([model.metadata.reach, self.detector.pitch if self.grouped else 0, self.light_speed])
        self._place_sensors()
        self._compile()

    def _place_sensors(self) -> None:
        detector = self.detector
        if np.isfinite(detector.noise_rate).any() or (np.any(detector.efficiency != 1) and not self.knows_charges):
            what = "noise rates" if np.isfinite(detector.noise_rate).any() else "efficiencies"
            raise InputError(f"the conditions give {what}, which this model cannot follow. Use `train.method: rates`.")
        self.rows, self.gain = sensor_rows(detector, np.arange(len(detector)), 0, 1), detector.efficiency
        self.tree, self.noise = Tree.of(detector) if self.grouped else None, np.zeros(len(detector))

    def _compile(self) -> None:
        size, self.parts = self.hypothesis.state_size * self.particles + 2 * self.all_sensor, {}
        for name in ("hit", "charge"):
            kinds, poisson = (
                len(self.model.metadata.kinds_of(name)),
                name == "charge" and not self.features.charge_is_input,
            )
            width = len(self.model.layers(name, 0)[0][1])
            sums = (RowSum(self._function(name, kind), size, poisson, widest_layer=width) for kind in range(kinds))
            self.parts[name] = [Part(self.kind_number % kinds == n, self.backend(one)) for n, one in enumerate(sums)]

    def _function(self, name: str, kind: int) -> Callable[..., Array]:
        hit, charge = (
            partial(_output, getattr(self.features, net), self.model.layers(net, kind), self.features.has_offset(net))
            for net in ("hit", "charge")
        )

        def of_several(xp: Any, net: Net, state: Vector, row: Row) -> Array:
            """Ratios to one marginal mix as their densities do."""
            total = mixed = 1e-30
            for particle in self._each_particle(state):
                light = charge_of(xp, charge(xp, net, particle, row))
                total = light + total
                mixed = light * charge_of(xp, hit(xp, net, particle, row)) + mixed if name == "hit" else mixed
            return xp.log(mixed / total if name == "hit" else total)

        return of_several if self.particles > 1 else hit if name == "hit" else charge

    def counted(self, events: Events) -> Events:
        return events

    def bind(self, events: Events, with_charge: bool = True) -> LearnedBatch:
        hit = []
        for sensors, backend in self.parts["hit"]:
            ours = events.keep_hits(sensors[events.sensor])
            hit.append(
                (backend, Blocks.of(sensor_rows(self.detector, ours.sensor, ours.time, ours.charge), ours.n_hits))
            )
        return LearnedBatch(hit, self._charge_sums(events) if with_charge else [], self.nearness)

    def _charge_sums(self, events: Events) -> list[tuple[Backend, Blocks]]:
        if self.all_sensor:
            return [
                (self.parts["charge"][0].backend, Blocks.of(self._total_charge_rows(events), np.full(len(events), 3)))
            ]
        rows, sensor, counts = self.charge_rows(events)
        gain, owner = self.detector.each(self.gain)[sensor], owners(counts)
        rows[:, DATUM] /= gain  # e Λ − N ln Λ = e (Λ − N / e · ln Λ)
        rows[:, INFORMATION_WEIGHT] = rows[:, WEIGHT] = rows[:, WEIGHT] * gain
        return [
            (backend, Blocks.of(rows[ours[sensor]], np.bincount(owner[ours[sensor]], minlength=len(events))))
            for ours, backend in self.parts["charge"]
        ]

    def charge_rows(self, events: Events) -> ChargeRows:
        lit = events.by_sensor()[0]
        if self.tree:
            return grouped_rows(self.tree, self.rows, lit, self.scales)
        on = self.detector.order[self.detector.on[self.detector.order]]
        charge, sensor = np.zeros((len(lit), len(self.detector))), np.tile(on, len(lit))
        charge[lit.owner, lit.sensor] = lit.charge
        rows = self.rows[sensor]
        rows[:, DATUM] = charge[:, on].ravel()
        return ChargeRows(rows, sensor, np.full(len(lit), len(on)))

    def _total_charge_rows(self, events: Events) -> np.ndarray:
        """One observation's score cannot estimate the information, so that is taken at N ± √N."""
        total = events.total_charge[:, None]
        rows = np.zeros((len(events), 3, FIELDS), np.float32)
        rows[..., DATUM] = np.maximum(total + np.sqrt(total) * [0, -1, 1], 0)
        rows[..., WEIGHT], rows[..., INFORMATION_WEIGHT] = [1, 0, 0], [0, 0.5, 0.5]
        return rows.reshape(-1, FIELDS)


def _output(features: Any, layers: Layers, offset: bool, xp: Any, net: Net, state: Vector, row: Row) -> Array:
    inputs = features(xp, state, row)
    return net(layers, inputs)[0] + inputs[-1] if offset else net(layers, inputs)[0]
