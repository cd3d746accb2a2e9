"""The likelihood of learned rates.

    −log L = −Σ_hits n ln p_s(t) / (1 + N_s / k) − Σ_sensors ln NegativeBinomial(N_s; Λ_s, k)

n is a pulse's photons, and N_s a sensor's. The dispersion k is learned: it caps what one bright
sensor can say. For photons that are independent given the hypothesis it grows without bound, and
this is the extended Poisson likelihood. The whole is multiplied by the measured `Rates.tempering`,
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
from rayfree.data.events import Events, offsets_of, owners
from rayfree.likelihood.anchor import Anchor
from rayfree.likelihood.charge_term import charge_sums, live_density_sums
from rayfree.likelihood.groups import Tree, grouped_rows
from rayfree.likelihood.interface import Proposal
from rayfree.likelihood.placement import Placement, PlacementSettings
from rayfree.likelihood.readout import HitRows
from rayfree.likelihood.rows import ChargeRows, sensor_rows, ungrouped_rows
from rayfree.likelihood.saturation import is_saturated
from rayfree.likelihood.trained import (
    LearnedBatch,
    Losses,
    MakeBackend,
    Part,
    Sensors,
    TrainedLikelihood,
)
from rayfree.methods.rates import losses
from rayfree.methods.rates.context import HAS_LATER
from rayfree.methods.rates.readouts import Photons, readout_of
from rayfree.methods.rates.rows import untriggered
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
        proposal: Proposal | None = None,
    ) -> RateLikelihood:
        metadata = model.metadata
        terms = RateTerms(model, metadata.hypothesis.light_source.emitters())
        sums = terms.compiled(backend)
        return cls(
            model=model,
            placement=placement,
            domain=placement.domain,
            sensors=_placed_sensors(detector, model, placement),
            proposal=proposal,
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
    def readout(self) -> Photons:
        return self.terms.readout

    @property
    def noise_window(self) -> float:
        return self.rates.window

    @property
    def loss_names(self) -> tuple[str, ...]:
        return losses.COLUMNS if self.readout.bursts else ()

    def losses(self, events: Events, states: np.ndarray) -> Losses:
        if not self.readout.bursts:
            return super().losses(events, states)
        profiles = losses.profiles_of(self, events, states)
        return Losses(profiles.columns(self.readout.bursts.typical_loss), profiles.summaries())

    def before_trigger(self, events: Events) -> tuple[np.ndarray, Events]:
        return untriggered(self.readout.photons(events), self.rates)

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

    def with_noise_window(self, length: float) -> RateLikelihood:
        rates = self.rates.model_copy(update={"window": length})
        model = replace(
            self.model, metadata=self.model.metadata.model_copy(update={"rates": rates})
        )
        timing = replace(self.timing, span=max(self.timing.span, 2 * length))
        changed = replace(self, model=model, placement=replace(self.placement, timing=timing))
        return changed._with_terms(replace(self.terms, model=model))

    def _sensors_of(self, detector: Detector) -> Sensors:
        return _placed_sensors(detector, self.model, self.placement)

    def _of_particles(self, count: int) -> RateLikelihood:
        return self._with_terms(replace(self.terms, particles=count))

    def _with_terms(self, terms: RateTerms) -> RateLikelihood:
        sums = terms.compiled(self.make_backend)
        return replace(self, terms=terms, sums=sums, parts=_parts(terms, sums, self.detector))

    def density(self, states: np.ndarray, sensor: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Returns p_s(t) per ns, for each state (n, state_size) and its sensor and time (n,)."""
        row = Row.of(list(self.sensors.rows[sensor].T))._replace(datum=time)
        return np.exp(self.terms.log_density(np, numpy_net, list(states.T), row))

    def total(self, states: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """Returns Σ Λ_s over these sensors, for each state."""
        blocks = Blocks.of(self.sensors.rows[sensors], np.array([len(sensors)]))
        return np.asarray(self.sums.total.sums(blocks, np.zeros(len(states), int), states))

    def timed(self, events: Events) -> tuple[Events, np.ndarray]:
        timed = self.readout.follows_density(self._hit_rows(events))
        return timed.hits, self._fields_of(timed)

    def expected_hits(
        self, sensor: np.ndarray, expected: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = self.sensors.rows[sensor]
        rows[:, FIELDS + LATER], weights = self.readout.expected_rows(expected, self.dispersion)
        return rows, weights

    def bind(self, events: Events, with_charge: bool = True) -> LearnedBatch:
        hit = self._hit_sums(events)
        if not with_charge:
            return LearnedBatch(hit, [])
        return LearnedBatch(hit, self._charge_sums(events), anchor=Anchor.of(self.hypothesis))

    def bind_at(self, events: Events, nuisances: np.ndarray) -> LearnedBatch:
        """Acts as `bind`, where each event has its own scaled nuisances (events, n).

        The detector's own are nominal.
        """
        batch = self.bind(events)
        if not nuisances.size:
            return batch
        log_noise, log_gain = self.model.weights["by_nuisance"] @ nuisances.T

        def at_nuisances(blocks: Blocks) -> Blocks:
            owner = owners(np.diff(blocks.offsets))
            values = blocks.values.copy()
            values[:, FIELDS + NOISE] *= np.exp(log_noise[owner, None])
            values[:, FIELDS + LOG_GAIN] += log_gain[owner, None]
            values[:, self.terms.nuisance_fields] = nuisances[owner, :, None]
            return Blocks(values, blocks.offsets)

        batch.hit = [(backend, at_nuisances(blocks)) for backend, blocks in batch.hit]
        batch.charge = [(backend, at_nuisances(blocks)) for backend, blocks in batch.charge]
        return batch

    def _charge_sums(self, events: Events) -> list[tuple[Backend, Blocks]]:
        plain, blocks = self._charge_term(events)
        if not (self.placement.saturation or events.has_gaps):
            return [(self.sums.charge, blocks)]
        rows = plain.rows.copy()
        rows[:, WEIGHT] *= self.rates.tempering(events.n_hits).repeat(plain.counts)
        is_full = is_saturated(self, rows[:, DATUM])
        return charge_sums(self, events, plain._replace(rows=rows), is_full)

    def _hit_rows(self, events: Events) -> HitRows:
        photons = self.readout.photons(events)
        return self.readout.hit_rows(photons, self.dispersion, self.detector)

    def _fields_of(self, timed: HitRows) -> np.ndarray:
        """Returns the kernel's rows of these hits, but for their times and weights."""
        rows = self.sensors.rows[timed.hits.sensor]
        rows[:, FIELDS + LATER] = timed.later
        rows[:, rows.shape[1] - self.readout.context_size :] = timed.context
        return rows

    def _hit_sums(self, events: Events) -> list[tuple[Backend, Blocks]]:
        timed = self._hit_rows(events)
        hits = timed.hits
        tempered = timed.damping * self.rates.tempering(events.n_hits)[hits.owner]
        timed = timed._replace(damping=tempered)

        is_bunched = _worth_bunching(hits)
        sums = [(self.sums.hit, self._blocks_of(timed.where(~is_bunched)))]
        if is_bunched.any():
            bunches = self._bunch_rows(hits.keep_hits(is_bunched), tempered[is_bunched])
            sums.append((self.sums.bunch, bunches))
        if "spread" in self.parts:
            has_later = timed.context[:, HAS_LATER] > 0
            sums.append((self.sums.spread, self._blocks_of(timed.where(has_later))))
        if events.has_gaps:
            weighted = replace(hits, charge=hits.charge * tempered)
            sums += live_density_sums(self, weighted.by_sensor()[0])
        return sums

    def _blocks_of(self, timed: HitRows) -> Blocks:
        rows = self._fields_of(timed)
        rows[:, DATUM] = timed.hits.time
        rows[:, WEIGHT] = rows[:, INFORMATION_WEIGHT] = timed.hits.charge * timed.damping
        return Blocks.of(rows, timed.hits.n_hits)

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
    readout = readout_of(model.metadata.features, rates)
    lit = readout.counted(readout.photons(events)).by_sensor()[0]
    if sensors.tree:
        scales = np.array([rates.attenuation, pitch, model.metadata.features.light_speed])
        plain = grouped_rows(sensors.tree, sensors.rows, lit, scales, FIELDS + BLUR, FIELDS + NOISE)
    else:
        plain = ungrouped_rows(sensors.detector, sensors.rows, lit)
    rows = plain.rows.copy()
    rows[:, WEIGHT] *= rates.tempering(events.n_hits).repeat(plain.counts)
    return plain, Blocks.of(rows, plain.counts)


def _worth_bunching(events: Events) -> np.ndarray:
    """Picks the hits on sensors that have over two, in events where sharing rows saves enough."""
    lit, place = events.by_sensor()
    is_crowded = np.bincount(place) > 2
    crowded_hits = np.bincount(events.owner, is_crowded[place], len(events))
    saved_rows = crowded_hits - 2 * np.bincount(lit.owner, is_crowded, len(events))
    return is_crowded[place] & (saved_rows >= LEAST_SAVED)[events.owner]


@lru_cache(maxsize=1)
def _placed_sensors(detector: Detector, model: Model, placement: Placement) -> Sensors:
    """Returns the sensors as the nets take them, which are the same for every class."""
    rates = model.metadata.rates
    assert rates
    table_row = placement.kind_number if model.metadata.portable else placement.nearest
    traits = model.weights["sensors"][table_row]  # noise, ln efficiency, and learned ones
    plain = sensor_rows(detector, np.arange(len(detector)), 0, 1)
    context_size = readout_of(model.metadata.features, rates).context_size
    no_context = np.zeros((len(detector), context_size), np.float32)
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
    is_whole = terms.readout.is_first_hit or terms.model.metadata.latent
    charge = Part(everywhere, sums.charge, None if is_whole else terms.live_share)
    parts = {"hit": [Part(everywhere, sums.hit)], "charge": [charge]}
    if "spread" in terms.readout.nets:
        parts["spread"] = [Part(everywhere, sums.spread)]
    return parts
