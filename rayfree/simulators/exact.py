"""The reference model's own likelihood, with its gradient."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from rayfree.backends.interface import Derivatives
from rayfree.compiled import vectorised_jit
from rayfree.data.detector import Detector
from rayfree.data.events import Events, gaps_of_each, offsets_of
from rayfree.likelihood.interface import Domain, Timing
from rayfree.likelihood.live_time import NEVER, gap_fields
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.state import direction_of, log_energy_of, on_track, time_of, vertex_of
from rayfree.simulators.pandel import PandelTable, pandel, pandel_table, survival_table
from rayfree.simulators.reference import (
    STANDARD_SIZE,
    Optics,
    add_light,
    attenuation,
    emitters,
    inelasticity_of,
)
from rayfree.simulators.settings import SimulateSettings
from rayfree.simulators.source import domain_of

MOST_TRACK_ENERGY = 1e6  # GeV; each metre of a track is an emitter


class _Noise(NamedTuple):
    rate: np.ndarray  # of each sensor, per ns
    charge: np.ndarray  # expected at each sensor


class _GapEnds(NamedTuple):
    """Each end of each sensor's gaps, for all events."""

    offsets: np.ndarray  # (events + 1,)
    sensor: np.ndarray
    time: np.ndarray  # ns; a start and its end follow each other

    @classmethod
    def of(cls, events: Events, detector: Detector) -> _GapEnds:
        on = np.flatnonzero(detector.on).astype(np.int32)
        if not events.has_gaps:
            return cls(np.zeros(len(events) + 1, np.int64), on[:0], np.zeros(0))
        sensor = np.tile(on, len(events))
        ends = gap_fields(events, detector, sensor, np.full(len(events), len(on)), np.inf)[:, 1:]
        is_used = (ends[:, ::2] < ends[:, 1::2]).repeat(2, axis=1)
        offsets = offsets_of(is_used.reshape(len(events), -1).sum(axis=1))
        return cls(offsets, sensor[np.nonzero(is_used)[0]], ends[is_used].astype(float))


def _with_finite_gaps(events: Events) -> Events:
    """Returns the events with each dead sensor as a very long gap."""
    if events.gaps is None:
        return events
    finite = [gaps.copy() for gaps in events.gaps]
    for gaps in finite:
        gaps["start"] = gaps["start"].clip(-NEVER)
    return replace(events, gaps=gaps_of_each(finite))


class ExactLikelihood:
    """−log L = Σ_s (Λ_s − N_s ln Λ_s) − Σ_hits ln p_s(t) = (Λ − N ln Λ) − Σ_hits ln(Λ_s p_s(t) /
    Λ)."""

    proposal = None

    def __init__(
        self,
        settings: SimulateSettings,
        detector: Detector,
        hypothesis: Hypothesis,
        all_sensor: bool = False,
        first_hits: bool = False,
        domain: Domain | None = None,
    ) -> None:
        """By default, `domain` is that of the simulation's own source."""
        self.settings = settings
        self.detector = detector
        self.hypothesis = hypothesis
        self.all_sensor = all_sensor
        self.first_hits = first_hits or settings.readout.first_hits
        self.domain = domain or domain_of(settings.source.about(detector), hypothesis)
        self.rows_per_event = len(detector)

        light = settings.made_simulator()
        self.timing = Timing(light.photon_speed, 1.25 * light.jitter, grain=2.0**-10, span=np.inf)
        self.optics = Optics.of(light, detector, hypothesis)
        self.table = pandel_table(light.pandel_rate, light.jitter)
        self.follows_gaps = not self.first_hits
        readout = settings.readout
        rate = np.nan_to_num(detector.each(detector.noise_rate), nan=readout.noise_rate) * 1e-9
        self.noise = _Noise(rate, rate * readout.window * detector.on + 1e-300)

    def on(self, detector: Detector) -> ExactLikelihood:
        return self._changed(detector, self.domain)

    def within(self, domain: Domain) -> Self:
        return self._changed(self.detector, domain)

    def _changed(self, detector: Detector, domain: Domain) -> Self:
        return type(self)(
            self.settings, detector, self.hypothesis, self.all_sensor, self.first_hits, domain
        )

    def together(self, count: int) -> ExactLikelihood:
        return self  # it takes any number of states laid end to end

    def bind(self, events: Events) -> ExactBatch:
        return ExactBatch(self, events)

    def of_class(self, number: int) -> ExactLikelihood:
        return self


class ExactBatch:
    """The exact likelihood with its events."""

    def __init__(self, likelihood: ExactLikelihood, events: Events) -> None:
        events = _with_finite_gaps(events)
        survival = likelihood.table  # a stand-in, where none is read
        if likelihood.first_hits or events.has_gaps:
            light = likelihood.settings.made_simulator()
            survival = survival_table(light.pandel_rate, light.jitter)
        self.model = (
            likelihood.optics,
            likelihood.table,
            survival,
            likelihood.noise,
            likelihood.all_sensor,
            likelihood.first_hits,
            _GapEnds.of(events, likelihood.detector),
        )
        self.hits = events.offsets, events.sensor, events.time, events.charge

    def terms(self, event: np.ndarray, states: np.ndarray) -> dict[str, np.ndarray]:
        hit, charge = self._evaluate(event, states, Derivatives.zeros(0, STANDARD_SIZE))
        return {"hit": hit, "charge": charge}

    def derivatives(self, event: np.ndarray, states: np.ndarray) -> Derivatives:
        total = Derivatives.zeros(*states.shape)
        total.nll[:] = self._evaluate(event, states, total).sum(axis=0)
        return total

    def _evaluate(self, event: np.ndarray, states: np.ndarray, total: Derivatives) -> np.ndarray:
        event = np.ascontiguousarray(event, np.int64)
        states = np.ascontiguousarray(states, float)
        return _evaluate(*self.model, *self.hits, event, states, total.gradient, total.information)


@vectorised_jit
def _evaluate(
    optics: Optics,
    table: PandelTable,
    survival: PandelTable,
    noise: _Noise,
    all_sensor: bool,
    first_hits: bool,
    gaps: _GapEnds,
    offsets: np.ndarray,
    sensor: np.ndarray,
    time: np.ndarray,
    charge: np.ndarray,
    event: np.ndarray,
    states: np.ndarray,
    gradient: np.ndarray,
    information: np.ndarray,
) -> np.ndarray:
    """Returns hit and charge terms (2, k). Fills the derivatives if they have rows."""
    wanted = len(gradient) > 0
    terms = np.zeros((2, len(event)))
    for k, state in enumerate(states):
        particles = state.copy().reshape(-1, STANDARD_SIZE)
        track_energy = np.exp(log_energy_of(particles.T)) * (1 - inelasticity_of(particles.T))
        if not (np.isfinite(state).all() and track_energy.max() < MOST_TRACK_ENERGY):
            terms[:, k] = np.nan
            continue
        hits = slice(offsets[event[k]], offsets[event[k] + 1])
        at = sensor[hits]
        weight = charge[hits]
        expected = noise.charge.copy()
        slopes = np.zeros((len(state), len(noise.charge) if wanted else 0))
        for n, particle in enumerate(particles):
            sources = emitters(optics, particle)
            for emitter in range(len(sources)):
                add_light(optics, particle, sources[emitter, 0], sources[emitter, 1], expected)
            if wanted:
                _add_slopes(
                    optics, particle, sources, slopes[n * STANDARD_SIZE : (n + 1) * STANDARD_SIZE]
                )
        rate, rate_slopes = _rates(optics, table, particles, at, time[hits], wanted)
        floored = rate + noise.rate[at] + optics.density_floor * expected[at]  # Λ_s · p_s(t)
        ends = slice(gaps.offsets[event[k]], gaps.offsets[event[k] + 1])
        live = expected
        live_slopes = slopes
        if ends.stop > ends.start:
            live, live_slopes = _outside_gaps(
                optics, survival, particles, gaps.sensor[ends], gaps.time[ends], expected, slopes
            )
        total = live.sum()
        later = (weight - 1) * first_hits
        # Behind a first hit, each later photon has the chance of coming after it, in place of a
        # density.
        left = floored
        left_slopes = rate_slopes
        if first_hits:
            left, left_slopes = _rates(optics, survival, particles, at, time[hits], wanted)
            left += 0.5 * noise.charge[at] + 1e-6 * expected[at]
        terms[1, k] = total
        for h in range(len(at)):
            normaliser = total if all_sensor else live[at[h]]
            terms[0, k] -= weight[h] * np.log(floored[h] / normaliser)
            terms[0, k] -= later[h] * np.log(left[h] / floored[h]) if first_hits else 0.0
            terms[1, k] -= weight[h] * np.log(normaliser)
        if not wanted:
            continue
        relative = live_slopes / live
        for i in range(len(state)):
            gradient[k, i] = live_slopes[i].sum()
            for h in range(len(at)):
                score = (rate_slopes[i, h] + optics.density_floor * slopes[i, at[h]]) / floored[h]
                if first_hits:  # the mean score of the hit's photons
                    score += (
                        later[h]
                        / weight[h]
                        * ((left_slopes[i, h] + 1e-6 * slopes[i, at[h]]) / left[h] - score)
                    )
                gradient[k, i] -= weight[h] * score
                rate_slopes[i, h] = score - relative[i, at[h]]
            for j in range(i + 1):
                product = 0.0
                for s in range(len(expected)):
                    product += live_slopes[i, s] * relative[j, s]
                for h in range(len(at)):
                    product += (
                        weight[h]
                        * (weight[h] if first_hits else 1.0)
                        * rate_slopes[i, h]
                        * rate_slopes[j, h]
                    )
                information[k, i, j] = information[k, j, i] = product
    return terms


@vectorised_jit
def _outside_gaps(
    optics: Optics,
    survival: PandelTable,
    particles: np.ndarray,
    sensor: np.ndarray,
    time: np.ndarray,
    expected: np.ndarray,
    slopes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each sensor's Λ and its slopes, less the light between the starts and ends of its
    gaps.
    """
    wanted = slopes.shape[1] > 0
    later, later_slopes = _rates(optics, survival, particles, sensor, time, wanted)
    live = expected.copy()
    live_slopes = slopes.copy()
    for end, row in enumerate(sensor):
        sign = 1.0 if end % 2 else -1.0
        live[row] += sign * later[end]
        for i in range(len(slopes) if wanted else 0):
            live_slopes[i, row] += sign * later_slopes[i, end]
    return np.maximum(live, 1e-6 * expected), live_slopes


@vectorised_jit
def _response(
    optics: Optics, dx: float, dy: float, dz: float, fx: float, fy: float, fz: float
) -> tuple[float, ...]:
    """Returns |r|, the response a, and ∇a = radial r + turning f, at the offset r from a sensor
    of unit area that faces f."""
    d = np.sqrt(dx * dx + dy * dy + dz * dz + 1e-18)
    inverse = 1 / d
    softened = 1 / (d + optics.sensor_radius)
    plain = attenuation(d / optics.absorption_length) * softened * softened
    cosine = (dx * fx + dy * fy + dz * fz) * inverse
    radial = (
        -plain
        * inverse
        * ((1 + cosine) * (1 / optics.absorption_length + 2 * softened) + cosine * inverse)
    )
    return d, plain * (1 + cosine), radial, plain * inverse


@vectorised_jit
def _chain(
    optics: Optics,
    state: np.ndarray,
    sources: np.ndarray,
    emitter: int,
    local: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add one emitter to derivatives by the state, from `local` (5, n): a photon's yield, and its ∂
    by x, y, z, t."""
    place = sources[emitter, 0]
    photons = sources[emitter, 1]
    moves = sources[emitter, 2]
    brightens = sources[emitter, 3]
    energy = np.exp(log_energy_of(state))
    share = inelasticity_of(state)
    cascade = optics.cascade_photons * energy * (emitter == 0)
    full_length = optics.track_length * energy
    ux, uy, uz = direction_of(state)
    slowness = 1 / optics.track_speed
    by_vertex = vertex_of(out)
    by_direction = direction_of(out)
    by_time = time_of(out)
    for axis in range(3):
        shifted = by_vertex[axis]
        turned = by_direction[axis]
        for n in range(local.shape[1]):
            shifted[n] += photons * local[1 + axis, n]
            turned[n] += photons * place * local[1 + axis, n]
    for n in range(local.shape[1]):
        by_time[n] += photons * local[4, n]
    if emitter == 0 or moves:
        by_energy = log_energy_of(out)
        by_share = inelasticity_of(out)
        for n in range(local.shape[1]):
            along = ux * local[1, n] + uy * local[2, n] + uz * local[3, n] + slowness * local[4, n]
            by_length = brightens * local[0, n] + moves * photons * along
            by_energy[n] += cascade * share * local[0, n] + by_length * full_length * (1 - share)
            by_share[n] += cascade * local[0, n] - by_length * full_length


@vectorised_jit
def _add_slopes(optics: Optics, state: np.ndarray, sources: np.ndarray, slopes: np.ndarray) -> None:
    """Adds ∂Λ_s by the state, (state_size, sensors)."""
    s = optics.sensors
    local = np.zeros((5, slopes.shape[1]))
    for emitter in range(len(sources)):
        place = sources[emitter, 0]
        x, y, z = on_track(state, place)
        for i in range(s.shape[1]):
            dx = x - s[0, i]
            dy = y - s[1, i]
            dz = z - s[2, i]
            _, a, radial, turning = _response(optics, dx, dy, dz, s[3, i], s[4, i], s[5, i])
            local[0, i] = s[6, i] * a
            local[1, i] = s[6, i] * (radial * dx + turning * s[3, i])
            local[2, i] = s[6, i] * (radial * dy + turning * s[4, i])
            local[3, i] = s[6, i] * (radial * dz + turning * s[5, i])
        _chain(optics, state, sources, emitter, local, slopes)


@vectorised_jit
def _rates(
    optics: Optics,
    table: PandelTable,
    particles: np.ndarray,
    sensor: np.ndarray,
    time: np.ndarray,
    wanted: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the rate of light at each hit's sensor and time, per ns, and its derivatives by the
    states.
    """
    rate = np.zeros(len(time))
    slopes = np.zeros((particles.size, len(time)))
    for n, state in enumerate(particles):
        _add_rates(
            optics,
            table,
            state,
            sensor,
            time,
            wanted,
            rate,
            slopes[n * STANDARD_SIZE : (n + 1) * STANDARD_SIZE],
        )
    return rate, slopes


@vectorised_jit
def _add_rates(
    optics: Optics,
    table: PandelTable,
    state: np.ndarray,
    sensor: np.ndarray,
    time: np.ndarray,
    wanted: bool,
    rate: np.ndarray,
    slopes: np.ndarray,
) -> None:
    s = optics.sensors
    density = table.density
    sources = emitters(optics, state)
    local = np.empty((5, len(time)))
    per_shape = 1 / optics.scattering_length
    slowness = 1 / optics.photon_speed
    dx = dy = dz = d = a = radial = turning = 0.0
    for emitter in range(len(sources)):
        place = sources[emitter, 0]
        x, y, z = on_track(state, place)
        fired = time_of(state) + place / optics.track_speed
        for h, i in enumerate(sensor):
            if h == 0 or i != sensor[h - 1]:
                dx = x - s[0, i]
                dy = y - s[1, i]
                dz = z - s[2, i]
                d, a, radial, turning = _response(optics, dx, dy, dz, s[3, i], s[4, i], s[5, i])
                a = s[6, i] * a
                radial = s[6, i] * radial
                turning = s[6, i] * turning
            p, by_shape, by_delay = pandel(
                density, table.delay_scale, d * per_shape, time[h] - fired - d * slowness
            )
            rate[h] += sources[emitter, 1] * a * p
            if wanted:
                outward = radial * p + a * (by_shape * per_shape - by_delay * slowness) / d
                local[0, h] = a * p
                local[4, h] = -a * by_delay
                local[1, h] = outward * dx + turning * p * s[3, i]
                local[2, h] = outward * dy + turning * p * s[4, i]
                local[3, h] = outward * dz + turning * p * s[5, i]
        if wanted:
            _chain(optics, state, sources, emitter, local, slopes)
