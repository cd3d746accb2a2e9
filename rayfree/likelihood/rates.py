"""The likelihood of learned rates.

    −log L = −Σ_hits n ln p_s(t) / (1 + N_s / k) − Σ_sensors ln NegativeBinomial(N_s; Λ_s, k)

n is a pulse's photons, and N_s a sensor's. The dispersion k is learned: it caps what one bright sensor can say. For
photons that are independent given the hypothesis it grows without bound, and this is the extended Poisson likelihood.
The whole is multiplied by the measured `Rates.power`, which is then 1.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import product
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
    Net,
    Row,
    RowSum,
    Vector,
    numpy_net,
)
from rayfree.data.detector import Detector
from rayfree.data.events import Events, offsets_of
from rayfree.likelihood.groups import DARK_ROWS, ChargeRows, Tree, grouped_rows
from rayfree.likelihood.model import Model
from rayfree.likelihood.nearness import sensor_rows
from rayfree.likelihood.sources import charge_of, log_time_density, mixture_draw, source, source_names
from rayfree.likelihood.trained import LearnedBatch, Part, TrainedLikelihood

BLUR, LATER, NOISE, LOG_GAIN, TRAITS = range(5)  # the fields of `Row.more`
BUNCH = 6  # hits of one sensor that may share a row, and so its geometry and its nets
LEAST_SAVED = 48  # rows of an event, for that to pay
WIDEST_GAP, MOST_NOISE = 0.6, 0.1  # in pitches, and of an event's charge, for the light's centre to lead a search


class RateLikelihood(TrainedLikelihood):
    """A model of rates on a detector."""

    knows_charges = True

    def __init__(self, model: Model, detector: Detector | None, backend: Callable[[RowSum], Backend]) -> None:
        super().__init__(model, detector)
        assert model.metadata.rates
        self.rates, self.backend = model.metadata.rates, backend
        self.time_span, self.rows_per_event = 2 * self.rates.window, min(len(self.detector), 4 * DARK_ROWS)
        self.dispersion = float(model.weights["dispersion"][0])
        self.names = source_names(self.features)
        self.nets = {(net, name): model.layers(net, name) for net in ("hit", "charge") for name in self.names}
        own = model.weights["sensors"]  # each one's noise, ln efficiency and traits
        self.own = own[self.kind_number if model.metadata.portable else model.detector.nearest(self.detector)]
        self.pitch = self.detector.pitch
        self._place_sensors()
        self._compile()
        if len(self.detector) > 2 * DARK_ROWS:
            has_gaps = self.detector.gap > WIDEST_GAP * self.pitch
            self.elusive_below = np.inf if has_gaps else self.noise[self.detector.on].sum() / MOST_NOISE

    def _place_sensors(self) -> None:
        detector = self.detector
        rows = sensor_rows(detector, np.arange(len(detector)), 0, 1)
        self.rows = np.column_stack([rows, np.zeros((len(detector), 2), np.float32), self.own])
        noise = detector.each(detector.noise_rate) * 1e-9 * self.rates.window
        self.rows[:, FIELDS + NOISE] = self.noise = np.where(np.isnan(noise), self.rows[:, FIELDS + NOISE], noise)
        self.rows[:, FIELDS + LOG_GAIN] += np.log(detector.efficiency)
        self.tree, self._grouped = Tree.of(detector), lru_cache(maxsize=2)(self._charge_rows)

    def _compile(self) -> None:
        widest, more = (
            max(len(bias) for layers in self.nets.values() for _, bias in layers),
            self.rows.shape[1] - FIELDS,
        )
        row_sum = partial(RowSum, state_size=self.hypothesis.state_size * self.particles, widest_layer=widest)
        self.hit = self.backend(row_sum(self.log_density, more_fields=more))
        self.bunch = self.backend(row_sum(self._log_densities, more_fields=more + 2 * BUNCH))
        self.charge = self.backend(row_sum(self.log_charge, poisson=True, dispersion=self.dispersion, more_fields=more))
        self._total = self.backend(row_sum(self.log_charge, poisson=True, more_fields=more))
        everywhere = np.ones(len(self.detector), bool)
        self.parts = {"hit": [Part(everywhere, self.hit)], "charge": [Part(everywhere, self.charge)]}

    def of_class(self, number: int) -> RateLikelihood:
        found = super().of_class(number)
        if found.region.constants.get("inelasticity") == 1:  # half the work
            found.names = ("cascade",)
            found._compile()
        return found

    def _lights(self, xp: Any, net: Net, state: Vector, row: Row) -> list[tuple[str, list[Array], Array, Array]]:
        """Each source's name, inputs, Λ, and time of direct light."""
        found = []
        for particle, name in product(self._each_particle(state), self.names):
            inputs, log_rough, arrival = source(name, self.features, self.rates, xp, particle, row, row.more[BLUR])
            inputs, log_rough = [*inputs, *row.more[TRAITS:]], log_rough + row.more[LOG_GAIN]
            found.append((name, inputs, charge_of(xp, net(self.nets["charge", name], inputs)[0] + log_rough), arrival))
        return found

    def log_charge(self, xp: Any, net: Net, state: Vector, row: Row) -> Array:
        """ln Λ_s, noise included."""
        return xp.log(sum((charge for _, _, charge, _ in self._lights(xp, net, state, row)), row.more[NOISE] + 1e-20))

    def log_density(self, xp: Any, net: Net, state: Vector, row: Row) -> Array:
        """ln p_s(t), per ns."""
        return self._at_times(xp, net, state, row, [row.datum])[0]

    def _log_densities(self, xp: Any, net: Net, state: Vector, row: Row) -> Array:
        """Σ n ln p_s(t) over a row that ends in `BUNCH` times and their photons."""
        own, times, photons = row.more[: -2 * BUNCH], row.more[-2 * BUNCH : -BUNCH], row.more[-BUNCH:]
        found = self._at_times(xp, net, state, row._replace(more=own), times)
        return sum((n * value for n, value in zip(photons[1:], found[1:], strict=True)), photons[0] * found[0])

    def _at_times(self, xp: Any, net: Net, state: Vector, row: Row, times: Vector) -> list[Array]:
        lights = [(q, net(self.nets["hit", name], x), first) for name, x, q, first in self._lights(xp, net, state, row)]
        delayed = ([(charge, shape, time - first) for charge, shape, first in lights] for time in times)
        return [log_time_density(self.features, self.rates, xp, at, row.more[NOISE], row.more[LATER]) for at in delayed]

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

    def counted(self, events: Events) -> Events:
        """With photons for charges."""
        return self.rates.pulses.undone(events, self.rates.first_hits)

    def bind(self, events: Events, with_charge: bool = True) -> LearnedBatch:
        charge = [(self.charge, self._grouped(events)[1])] if with_charge else []
        events = self.counted(events)
        (lit, place), power = events.by_sensor(), self.rates.power(events.n_hits)
        trust = power[lit.owner] / (1 + lit.charge / self.dispersion)
        if self.rates.first_hits:
            hit = [(self.hit, self._hit_rows(lit, trust))]
        else:
            many = np.bincount(place) > 2
            saved = np.bincount(events.owner, many[place], len(events)) - 2 * np.bincount(lit.owner, many, len(events))
            shared = many[place] & (saved >= LEAST_SAVED)[events.owner]
            hit = [(self.hit, self._hit_rows(events.keep_hits(~shared), (events.charge * trust[place])[~shared]))]
            if shared.any():
                hit.append((self.bunch, self._bunch_rows(events.keep_hits(shared), trust[place][shared])))
        return LearnedBatch(hit, charge)

    def _hit_rows(self, hits: Events, weight: np.ndarray) -> Blocks:
        rows = self.rows[hits.sensor]
        rows[:, DATUM], rows[:, FIELDS + LATER] = hits.time, (hits.charge - 1).clip(0)
        rows[:, WEIGHT] = rows[:, INFORMATION_WEIGHT] = weight
        return Blocks.of(rows, hits.n_hits)

    def _bunch_rows(self, hits: Events, trust: np.ndarray) -> Blocks:
        """A sensor's hits are dealt out in turn, so that each row's score, like theirs, has a mean of zero."""
        lit, place = hits.by_sensor()
        pulses = np.bincount(place)
        sizes, turn = -(-pulses // BUNCH), np.arange(len(place)) - offsets_of(pulses)[place]
        row, column = offsets_of(sizes)[place] + turn % sizes[place], turn // sizes[place]
        rows = np.column_stack([self.rows[lit.sensor.repeat(sizes)], np.zeros((sizes.sum(), 2 * BUNCH), np.float32)])
        rows[row, column - 2 * BUNCH], rows[row, column - BUNCH] = hits.time, hits.charge
        rows[row, WEIGHT] = trust
        rows[:, INFORMATION_WEIGHT] = rows[:, WEIGHT] * np.bincount(row, hits.charge) / np.bincount(row, hits.charge**2)
        return Blocks.of(rows, np.bincount(lit.owner, sizes, len(hits)).astype(int))

    def charge_rows(self, events: Events) -> ChargeRows:
        return self._grouped(events)[0]

    def _charge_rows(self, events: Events) -> tuple[ChargeRows, Blocks]:
        """Kept for the last events, since every class has the same."""
        scales = np.array([self.rates.attenuation, self.pitch, self.light_speed])
        found = grouped_rows(
            self.tree, self.rows, self.counted(events).by_sensor()[0], scales, FIELDS + BLUR, FIELDS + NOISE
        )
        rows = found.rows.copy()
        rows[:, WEIGHT] *= self.rates.power(events.n_hits).repeat(found.counts)
        return found, Blocks.of(rows, found.counts)
