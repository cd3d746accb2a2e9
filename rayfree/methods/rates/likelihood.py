"""The likelihood of learned rates.

    −log L = −Σ_hits n ln p_s(t) / (1 + N_s / k) − Σ_sensors ln NegativeBinomial(N_s; Λ_s, k)

n is a pulse's photons, and N_s a sensor's. The dispersion k is learned: it caps what one bright
sensor can say. For photons that are independent given the hypothesis it grows without bound, and
this is the extended Poisson likelihood. The whole is multiplied by the measured `Rates.power`,
which is then 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from rayfree.backends.interface import (
    DATUM,
    FIELDS,
    INFORMATION_WEIGHT,
    WEIGHT,
    Blocks,
    Row,
    numpy_net,
)
from rayfree.backends.kernel import CompiledBackend
from rayfree.data.detector import Detector
from rayfree.data.events import Events, offsets_of
from rayfree.likelihood.groups import Tree, grouped_rows
from rayfree.likelihood.interface import Guide
from rayfree.likelihood.placement import Placement, PlacementSettings
from rayfree.likelihood.rows import ChargeRows, sensor_rows, ungrouped_rows
from rayfree.likelihood.trained import LearnedBatch, MakeBackend, Part, Sensors, TrainedLikelihood
from rayfree.methods.rates.light import mixture_draw
from rayfree.methods.rates.terms import BLUR, BUNCH, LATER, LOG_GAIN, NOISE, RateTerms, Sums
from rayfree.model.folder import Model
from rayfree.model.rates import Rates

LEAST_SAVED = 48  # rows of an event, for bunching its hits to pay


@dataclass(frozen=True, eq=False)
class RateLikelihood(TrainedLikelihood):
    """A model of rates on a detector."""

    terms: RateTerms
    sums: Sums

    @classmethod
    def of(
        cls,
        model: Model,
        detector: Detector,
        placement: Placement,
        backend: MakeBackend,
        guide: Guide | None = None,
    ) -> RateLikelihood:
        metadata = model.metadata
        terms = RateTerms(model, metadata.hypothesis.light_source.emitters())
        sums = terms.compiled(backend)
        return cls(
            model=model,
            placement=placement,
            domain=placement.domain,
            sensors=_placed(detector, model, placement),
            guide=guide,
            make_backend=backend,
            parts=_parts(sums, detector),
            extension=None,
            terms=terms,
            sums=sums,
        )

    @classmethod
    def as_trained(cls, model: Model) -> RateLikelihood:
        """On its own detector."""
        placement = Placement.of(model, model.detector, PlacementSettings())
        return cls.of(model, model.detector, placement, CompiledBackend)

    @property
    def rates(self) -> Rates:
        return self.terms.rates

    @property
    def knows_charges(self) -> bool:
        return True

    @property
    def dispersion(self) -> float:
        return float(self.model.weights["dispersion"][0])

    def of_class(self, number: int) -> RateLikelihood:
        """Emitters that never shine in this class cost nothing."""
        of_class = super().of_class(number)
        emitters = self.hypothesis.light_source.emitters(of_class.domain.region.constants)
        if emitters == self.terms.emitters:
            return of_class
        return of_class._with_terms(replace(self.terms, emitters=emitters))

    def _sensors_of(self, detector: Detector) -> Sensors:
        return _placed(detector, self.model, self.placement)

    def _of_particles(self, count: int) -> RateLikelihood:
        return self._with_terms(replace(self.terms, particles=count))

    def _with_terms(self, terms: RateTerms) -> RateLikelihood:
        sums = terms.compiled(self.make_backend)
        return replace(self, terms=terms, sums=sums, parts=_parts(sums, self.detector))

    def density(self, states: np.ndarray, sensor: np.ndarray, time: np.ndarray) -> np.ndarray:
        """p_s(t) per ns, for each state (n, state_size) and its sensor and time (n,)."""
        row = Row.of(list(self.sensors.rows[sensor].T))._replace(datum=time)
        return np.exp(self.terms.log_density(np, numpy_net, list(states.T), row))

    def draw_hits(
        self, states: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Photons and noise from the rates: each state's number of hits; their sensors and
        times."""
        on = np.flatnonzero(self.detector.on)
        row = Row.of(list(self.sensors.rows[on].T))
        window = self.rates.window
        counts = []
        sensors = []
        times = []
        for state in states.astype(np.float32):
            noisy = np.repeat(np.arange(len(on)), rng.poisson(row.more[NOISE]))
            opens = self.hypothesis.values(state).get("t", 0.0) - rng.uniform(0.2, 0.4) * window
            sensors.append(on[noisy])
            times.append(opens + window * rng.random(len(noisy)))
            counts.append(len(noisy))
            for light in self.terms.expected(np, numpy_net, list(state), row):
                lit = np.repeat(np.arange(len(on)), rng.poisson(light.charge))
                inputs = [np.broadcast_to(values, len(on))[lit] for values in light.inputs]
                shape = numpy_net(self.terms.nets["hit", light.emitter], inputs)
                delay = self.features.time_scale * np.sinh(mixture_draw(shape, rng))
                sensors.append(on[lit])
                times.append(light.arrival[lit] + delay)
                counts[-1] += len(lit)
        hit_sensors = np.concatenate(sensors).astype(np.int32)
        return np.array(counts, np.int64), hit_sensors, np.concatenate(times)

    def total(self, states: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """Σ Λ_s over these sensors, for each state."""
        totals = np.zeros(len(states))
        blocks = Blocks.of(self.sensors.rows[sensors], np.array([len(sensors)]))
        self.sums.total.add_value(blocks, np.zeros(len(states), int), states, totals)
        return totals

    def counted(self, events: Events) -> Events:
        return self.rates.pulses.undone(events, self.rates.first_hits)

    def bind(self, events: Events, with_charge: bool = True) -> LearnedBatch:
        charge = [(self.sums.charge, self._charge_term(events)[1])] if with_charge else []
        events = self.counted(events)
        lit, place = events.by_sensor()
        power = self.rates.power(events.n_hits)
        sensor_weight = power[lit.owner] / (1 + lit.charge / self.dispersion)
        if self.rates.first_hits:
            return LearnedBatch([(self.sums.hit, self._hit_rows(lit, sensor_weight))], charge)
        hit_weight = sensor_weight[place]
        bunched = _worth_bunching(events, lit, place)
        single = self._hit_rows(events.keep_hits(~bunched), (events.charge * hit_weight)[~bunched])
        hit = [(self.sums.hit, single)]
        if bunched.any():
            bunches = self._bunch_rows(events.keep_hits(bunched), hit_weight[bunched])
            hit.append((self.sums.bunch, bunches))
        return LearnedBatch(hit, charge)

    def _hit_rows(self, hits: Events, weight: np.ndarray) -> Blocks:
        rows = self.sensors.rows[hits.sensor]
        rows[:, DATUM] = hits.time
        rows[:, FIELDS + LATER] = (hits.charge - 1).clip(0)
        rows[:, WEIGHT] = rows[:, INFORMATION_WEIGHT] = weight
        return Blocks.of(rows, hits.n_hits)

    def _bunch_rows(self, hits: Events, weight: np.ndarray) -> Blocks:
        """A sensor's hits are dealt out in turn, so that each row's score, like theirs, has a mean
        of zero."""
        lit, place = hits.by_sensor()
        pulses = np.bincount(place)
        sizes = -(-pulses // BUNCH)
        turn = np.arange(len(place)) - offsets_of(pulses)[place]
        row = offsets_of(sizes)[place] + turn % sizes[place]
        column = turn // sizes[place]
        rows = np.column_stack(
            [
                self.sensors.rows[lit.sensor.repeat(sizes)],
                np.zeros((sizes.sum(), 2 * BUNCH), np.float32),
            ]
        )
        rows[row, column - 2 * BUNCH] = hits.time
        rows[row, column - BUNCH] = hits.charge
        rows[row, WEIGHT] = weight
        rows[:, INFORMATION_WEIGHT] = (
            rows[:, WEIGHT] * np.bincount(row, hits.charge) / np.bincount(row, hits.charge**2)
        )
        return Blocks.of(rows, np.bincount(lit.owner, sizes, len(hits)).astype(int))

    def charge_rows(self, events: Events) -> ChargeRows:
        return self._charge_term(events)[0]

    def _charge_term(self, events: Events) -> tuple[ChargeRows, Blocks]:
        return _charge_term(self.sensors, self.model, self.placement.nominal.pitch, events)


@lru_cache(maxsize=2)
def _charge_term(
    sensors: Sensors, model: Model, pitch: float, events: Events
) -> tuple[ChargeRows, Blocks]:
    """Its rows, and the same in blocks with the likelihood's power. Every class has the same."""
    rates = model.metadata.rates
    assert rates
    lit = rates.pulses.undone(events, rates.first_hits).by_sensor()[0]
    if sensors.tree:
        scales = np.array([rates.attenuation, pitch, model.metadata.features.light_speed])
        plain = grouped_rows(sensors.tree, sensors.rows, lit, scales, FIELDS + BLUR, FIELDS + NOISE)
    else:
        plain = ungrouped_rows(sensors.detector, sensors.rows, lit)
    rows = plain.rows.copy()
    rows[:, WEIGHT] *= rates.power(events.n_hits).repeat(plain.counts)
    return plain, Blocks.of(rows, plain.counts)


def _worth_bunching(events: Events, lit: Events, place: np.ndarray) -> np.ndarray:
    """The hits on sensors that have over two, in events where sharing rows saves enough."""
    is_crowded = np.bincount(place) > 2
    crowded_hits = np.bincount(events.owner, is_crowded[place], len(events))
    saved_rows = crowded_hits - 2 * np.bincount(lit.owner, is_crowded, len(events))
    return is_crowded[place] & (saved_rows >= LEAST_SAVED)[events.owner]


@lru_cache(maxsize=1)
def _placed(detector: Detector, model: Model, placement: Placement) -> Sensors:
    """Every class has the same."""
    rates = model.metadata.rates
    assert rates
    table_row = placement.kind_number if model.metadata.portable else placement.nearest
    traits = model.weights["sensors"][table_row]  # noise, ln efficiency, and learned ones
    plain = sensor_rows(detector, np.arange(len(detector)), 0, 1)
    rows = np.column_stack([plain, np.zeros((len(detector), NOISE), np.float32), traits])
    given_noise = detector.each(detector.noise_rate) * 1e-9 * rates.window
    noise = np.where(np.isnan(given_noise), rows[:, FIELDS + NOISE], given_noise)
    rows[:, FIELDS + NOISE] = noise
    rows[:, FIELDS + LOG_GAIN] += np.log(detector.efficiency)
    return Sensors(detector, rows, Tree.of(detector) if placement.dark_groups else None, noise)


def _parts(sums: Sums, detector: Detector) -> dict[str, list[Part]]:
    everywhere = np.ones(len(detector), bool)
    return {"hit": [Part(everywhere, sums.hit)], "charge": [Part(everywhere, sums.charge)]}
