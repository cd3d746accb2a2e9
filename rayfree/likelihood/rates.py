"""The likelihood of learned rates.

    −log L = −Σ_hits n ln p_s(t) / (1 + N_s / k) − Σ_sensors ln NegativeBinomial(N_s; Λ_s, k)

n is a pulse's photons, and N_s a sensor's. The dispersion k is learned: it caps what one bright sensor can say. For
photons that are independent given the hypothesis it grows without bound, and this is the extended Poisson likelihood.
The whole is multiplied by the measured `Rates.power`, which is then 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rayfree.backends.interface import FIELDS, Array, Backend, Blocks, Net, Row, RowSum, Vector, numpy_net
from rayfree.data.detector import Detector
from rayfree.data.events import Events, offsets_of
from rayfree.likelihood.groups import DARK_ROWS, Tree, dark_groups
from rayfree.likelihood.model import Model
from rayfree.likelihood.nearness import sensor_rows
from rayfree.likelihood.sources import charge_of, log_time_density, mixture_draw, source, source_names
from rayfree.likelihood.trained import LearnedBatch, TrainedLikelihood

BLUR, LATER, NOISE, LOG_GAIN, TRAITS = range(5)  # the fields of `Row.more`
GROUP_BLUR = 0.1  # of a group's spread


class RateLikelihood(TrainedLikelihood):
    """A model of rates on a detector."""

    knows_charges = True

    def __init__(self, model: Model, detector: Detector | None, backend: Callable[[RowSum], Backend]) -> None:
        super().__init__(model, detector)
        assert model.metadata.rates
        self.features, self.rates, self.backend = model.metadata.features, model.metadata.rates, backend
        self.time_span, self.rows_per_event = 2 * self.rates.window, min(len(self.detector), 4 * DARK_ROWS)
        self.sparse = len(self.detector) > 2 * DARK_ROWS
        self.dispersion = float(model.weights["dispersion"][0])
        self.names = source_names(self.features)
        self.nets = {(net, name): model.layers(net, name) for net in ("hit", "charge") for name in self.names}
        own = model.weights["sensors"]  # each one's noise, ln efficiency and traits
        own = own[self.kind_number if model.metadata.portable else model.detector.nearest(self.detector)]
        self.rows = sensor_rows(self.detector, np.arange(len(self.detector)), 0, 1)
        self.rows = np.column_stack([self.rows, np.zeros((len(own), 2), np.float32), own])
        self.tree = Tree.of(self.detector)
        self._compile()

    def _compile(self) -> None:
        widest = max(len(bias) for layers in self.nets.values() for _, bias in layers)
        row_sum = partial(RowSum, state_size=self.hypothesis.state_size, widest_layer=widest)
        row_sum = partial(row_sum, more_fields=self.rows.shape[1] - FIELDS)
        self.hit = self.backend(row_sum(self.log_density))
        self.charge = self.backend(row_sum(self.log_charge, poisson=True, dispersion=self.dispersion))
        self._total = self.backend(row_sum(self.log_charge, poisson=True))

    def of_class(self, number: int) -> RateLikelihood:
        found = super().of_class(number)
        if found.region.constants.get("inelasticity") == 1:  # half the work
            found.names = ("cascade",)
            found._compile()
        return found

    def _lights(self, xp: Any, net: Net, state: Vector, row: Row) -> list[tuple[str, list[Array], Array, Array]]:
        """Each source's name, inputs, Λ, and time of direct light."""
        found = []
        for name in self.names:
            inputs, log_rough, arrival = source(name, self.features, self.rates, xp, state, row, row.more[BLUR])
            inputs, log_rough = [*inputs, *row.more[TRAITS:]], log_rough + row.more[LOG_GAIN]
            found.append((name, inputs, charge_of(xp, net(self.nets["charge", name], inputs)[0] + log_rough), arrival))
        return found

    def log_charge(self, xp: Any, net: Net, state: Vector, row: Row) -> Array:
        """ln Λ_s, noise included."""
        return xp.log(sum((charge for _, _, charge, _ in self._lights(xp, net, state, row)), row.more[NOISE] + 1e-20))

    def log_density(self, xp: Any, net: Net, state: Vector, row: Row) -> Array:
        """ln p_s(t), per ns."""
        lights = [
            (charge, net(self.nets["hit", name], inputs), row.datum - arrival)
            for name, inputs, charge, arrival in self._lights(xp, net, state, row)
        ]
        return log_time_density(self.features, self.rates, xp, lights, row.more[NOISE], row.more[LATER])

    def expected(self, states: np.ndarray, sensor: np.ndarray) -> np.ndarray:
        """Λ_s in photons, for each state (n, state_size) and its sensor (n,)."""
        return np.exp(self.log_charge(np, numpy_net, list(states.T), Row.of(list(self.rows[sensor].T))))

    def density(self, states: np.ndarray, sensor: np.ndarray, time: np.ndarray) -> np.ndarray:
        """p_s(t) per ns, for each state (n, state_size) and its sensor and time (n,)."""
        row = Row.of(list(self.rows[sensor].T))._replace(datum=time)
        return np.exp(self.log_density(np, numpy_net, list(states.T), row))

    def draw_hits(self, states: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Photons and noise from the rates: each state's number of hits, and their sensors and times."""
        on, counts, sensors, times = np.flatnonzero(self.detector.on), [], [], []
        row, window = Row.of(list(self.rows[on].T)), self.rates.window
        for state in states.astype(np.float32):
            noisy = np.repeat(np.arange(len(on)), rng.poisson(row.more[NOISE]))
            start = self.hypothesis.values(state).get("t", 0.0) - rng.uniform(0.2, 0.4) * window
            found = [(noisy, start + window * rng.random(len(noisy)))]
            for name, inputs, charge, arrival in self._lights(np, numpy_net, list(state), row):
                lit = np.repeat(np.arange(len(on)), rng.poisson(charge))
                outputs = numpy_net(self.nets["hit", name], [np.broadcast_to(x, len(on))[lit] for x in inputs])
                found.append((lit, arrival[lit] + self.features.time_scale * np.sinh(mixture_draw(outputs, rng))))
            counts.append(sum(len(lit) for lit, _ in found))
            sensors += [on[lit] for lit, _ in found]
            times += [time for _, time in found]
        return np.array(counts, np.int64), np.concatenate(sensors).astype(np.int32), np.concatenate(times)

    def total(self, states: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """Σ Λ_s over these sensors, for each state."""
        found = np.zeros(len(states))
        blocks = Blocks.of(self.rows[sensors], np.array([len(sensors)]))
        self._total.add_value(blocks, np.zeros(len(states), int), states, found)
        return found

    def bind(self, events: Events, with_charge: bool = True) -> LearnedBatch:
        events = self.rates.pulses.undone(events, self.rates.first_hits)
        (lit, place), power = events.by_sensor(), self.rates.power(events.n_hits)
        hits = lit if self.rates.first_hits else events
        trust = power[lit.owner] / (1 + lit.charge / self.dispersion)
        rows = self.rows[hits.sensor]
        rows[:, 6] = hits.time
        rows[:, 7] = rows[:, 8] = trust if self.rates.first_hits else hits.charge * trust[place]
        rows[:, FIELDS + LATER] = (hits.charge - 1).clip(0)
        charge = [(self.charge, self._charge_rows(lit, power))] if with_charge else []
        return LearnedBatch([(self.hit, Blocks.of(rows, hits.n_hits))], charge)

    def _charge_rows(self, lit: Events, power: np.ndarray) -> Blocks:
        """A row for each lit sensor, and for each group of dark ones."""
        tree, scales = self.tree, np.array([self.rates.attenuation, self.detector.pitch, self.light_speed])
        counts, nodes, sizes = dark_groups(tree, self.detector.position, lit.offsets, lit.sensor, lit.time, scales)
        bright, dark = self.rows[lit.sensor], self.rows[tree.member[nodes]]
        bright[:, 6] = lit.charge
        dark[:, :3], dark[:, 7], dark[:, FIELDS + BLUR] = tree.centre[nodes], sizes, GROUP_BLUR * tree.spread[nodes]
        owner = np.concatenate([lit.owner, replace(lit, offsets=offsets_of(counts)).owner])
        rows = np.concatenate([bright, dark])
        rows[:, 7] *= power[owner]
        return Blocks.of(rows[np.argsort(owner, kind="stable")], lit.n_hits + counts)
