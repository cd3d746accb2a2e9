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
    Backend,
    Blocks,
    Row,
    numpy_net,
)
from rayfree.backends.kernel import CompiledBackend
from rayfree.data.detector import Detector
from rayfree.data.events import Events, offsets_of
from rayfree.likelihood.anchor import Anchor
from rayfree.likelihood.charge_term import charge_sums, live_density_sums
from rayfree.likelihood.groups import Tree, grouped_rows
from rayfree.likelihood.interface import Guide
from rayfree.likelihood.placement import Placement, PlacementSettings
from rayfree.likelihood.rows import ChargeRows, sensor_rows, ungrouped_rows
from rayfree.likelihood.saturation import is_saturated
from rayfree.likelihood.trained import LearnedBatch, MakeBackend, Part, Sensors, TrainedLikelihood
from rayfree.methods.rates.context import CONTEXT_SIZE, HAS_LATER, context_of
from rayfree.methods.rates.light import mixture_draw
from rayfree.methods.rates.terms import BLUR, BUNCH, LATER, LOG_GAIN, NOISE, RateTerms, Sums
from rayfree.model.folder import Model
from rayfree.model.nuisances import scaled_values
from rayfree.model.rates import Rates
from rayfree.parameters.hypothesis import OVERALL_NOISE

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
            parts=_parts(terms, sums, detector),
            extension=None,
            terms=terms,
            sums=sums,
        )

    @classmethod
    def as_trained(cls, model: Model) -> RateLikelihood:
        """Returns a model's likelihood on its own detector."""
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
        return replace(self, terms=terms, sums=sums, parts=_parts(terms, sums, self.detector))

    def density(self, states: np.ndarray, sensor: np.ndarray, time: np.ndarray) -> np.ndarray:
        """p_s(t) per ns, for each state (n, state_size) and its sensor and time (n,)."""
        row = Row.of(list(self.sensors.rows[sensor].T))._replace(datum=time)
        return np.exp(self.terms.log_density(np, numpy_net, list(states.T), row))

    def draw_hits(
        self, states: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Photons and noise from the rates: each state's number of hits; their sensors and
        times.

        Where times are learned given the charge, a sensor's photons all come with its first.
        """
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
                photons = np.asarray(rng.poisson(light.charge))
                lit = np.repeat(np.arange(len(on)), photons)
                given = row._replace(
                    more=[*row.more[:LATER], (photons - 1).clip(0), *row.more[LATER + 1 :]]
                )
                inputs = self.terms.hit_inputs(np, light, given) + self.terms.nuisances(row)
                inputs = [np.broadcast_to(values, len(on))[lit] for values in inputs]
                shape = numpy_net(self.terms.nets["hit", light.emitter], inputs)
                if self.rates.given_charge:
                    shape = shape[:-1]
                delay = self.features.time_scale * np.sinh(mixture_draw(shape, rng))
                if self.rates.given_charge:
                    delay = delay[np.searchsorted(lit, lit)]
                sensors.append(on[lit])
                times.append(light.emission.arrival[lit] + delay)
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
        return self.rates.counted(events)

    def timed(self, events: Events) -> tuple[Events, np.ndarray]:
        photons = self.rates.photons(events)
        if not self.rates.given_charge:
            # The first of several photons has another density.
            hits = photons.keep_hits(photons.charge < 1.5) if self.rates.first_hits else photons
            return hits, self.sensors.rows[hits.sensor]
        lit = photons.by_sensor()[0]
        rows = self.sensors.rows[lit.sensor]
        rows[:, FIELDS + LATER] = (lit.charge - 1).clip(0)
        if self.rates.bursts:
            rows[:, -CONTEXT_SIZE:] = context_of(
                self.rates.bursts, self.features.time_scale, self.detector.position, photons
            )
        return replace(lit, charge=np.ones_like(lit.charge)), rows

    def expected_hits(
        self, sensor: np.ndarray, expected: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, weights = super().expected_hits(sensor, expected)
        if not self.rates.given_charge:
            return rows, weights
        is_lit = -np.expm1(-self.dispersion * np.log1p(expected / self.dispersion))
        photons = expected / (is_lit + 1e-30)
        if self.rates.bursts:
            photons = self.rates.bursts.expanded(photons)
        rows[:, FIELDS + LATER] = (photons - 1).clip(0)
        return rows, is_lit

    def bind(self, events: Events, with_charge: bool = True) -> LearnedBatch:
        charge = self._charge_sums(events) if with_charge else []
        hit = self._first_times(events) if self.rates.given_charge else self._photon_times(events)
        return LearnedBatch(hit, charge, anchor=Anchor.of(self.hypothesis) if with_charge else None)

    def _charge_sums(self, events: Events) -> list[tuple[Backend, Blocks]]:
        plain, blocks = self._charge_term(events)
        if not (self.placement.saturation or events.has_gaps):
            return [(self.sums.charge, blocks)]
        rows = plain.rows.copy()
        rows[:, WEIGHT] *= self.rates.power(events.n_hits).repeat(plain.counts)
        is_full = is_saturated(self, rows[:, DATUM])
        return charge_sums(self, events, plain._replace(rows=rows), is_full)

    def _first_times(self, events: Events) -> list[tuple[Backend, Blocks]]:
        lit, rows = self.timed(events)
        rows[:, DATUM] = lit.time
        rows[:, WEIGHT] = rows[:, INFORMATION_WEIGHT] = self.rates.power(events.n_hits)[lit.owner]
        sums = [(self.sums.hit, Blocks.of(rows, lit.n_hits))]
        if self.rates.bursts:
            has_later = rows[:, HAS_LATER - CONTEXT_SIZE] > 0
            sums.append(
                (self.sums.spread, Blocks.of(rows[has_later], lit.keep_hits(has_later).n_hits))
            )
        return sums

    def _photon_times(self, events: Events) -> list[tuple[Backend, Blocks]]:
        events = self.rates.photons(events)
        lit, place = events.by_sensor()
        power = self.rates.power(events.n_hits)
        sensor_weight = power[lit.owner] / (1 + lit.charge / self.dispersion)
        if self.rates.first_hits:
            return [(self.sums.hit, self._hit_rows(lit, sensor_weight))]
        hit_weight = sensor_weight[place]
        bunched = _worth_bunching(events, lit, place)
        single = self._hit_rows(events.keep_hits(~bunched), (events.charge * hit_weight)[~bunched])
        hit = [(self.sums.hit, single)]
        if bunched.any():
            bunches = self._bunch_rows(events.keep_hits(bunched), hit_weight[bunched])
            hit.append((self.sums.bunch, bunches))
        return hit + live_density_sums(self, replace(lit, charge=lit.charge * sensor_weight))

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
    """Returns the charge term's rows, and the same in blocks with the likelihood's power.

    These are the same for every class.
    """
    rates = model.metadata.rates
    assert rates
    lit = rates.counted(events).by_sensor()[0]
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
    no_context = np.zeros((len(detector), CONTEXT_SIZE * bool(rates.bursts)), np.float32)
    nuisances = scaled_values(rates.nuisances, detector.nuisances, len(detector))
    unset = np.zeros((len(detector), NOISE), np.float32)
    rows = np.column_stack([plain, unset, traits, nuisances, no_context])
    if rates.nuisances:
        log_noise, log_gain = model.weights["by_nuisance"] @ nuisances[0]
        rows[:, FIELDS + NOISE] *= np.exp(log_noise)
        rows[:, FIELDS + LOG_GAIN] += log_gain
    given_noise = detector.each(detector.noise_rate) * 1e-9 * rates.window
    noise = np.where(np.isnan(given_noise), rows[:, FIELDS + NOISE], given_noise)
    noise = noise * detector.nuisances.get(OVERALL_NOISE, 1.0)
    rows[:, FIELDS + NOISE] = noise
    rows[:, FIELDS + LOG_GAIN] += np.log(detector.light_factor)
    return Sensors(detector, rows, Tree.of(detector) if placement.dark_groups else None, noise)


def _parts(terms: RateTerms, sums: Sums, detector: Detector) -> dict[str, list[Part]]:
    everywhere = np.ones(len(detector), bool)
    # A gap does not thin out hits that each stand for all of a sensor's photons. And the net that
    # leads from the light to the particle knows only whole events.
    rates = terms.rates
    is_whole = rates.first_hits or rates.given_charge or terms.model.metadata.hidden
    charge = Part(everywhere, sums.charge, None if is_whole else terms.live_share)
    return {"hit": [Part(everywhere, sums.hit)], "charge": [charge]}
