"""Muons and showers in open water or ice, as a telescope records them."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import ClassVar

import numpy as np

from rayfree.data.detector import Detector
from rayfree.data.events import Events, runs
from rayfree.parameters.state import State
from rayfree.simulators.interface import Hits, Request
from rayfree.simulators.physical.light import Optics, pulses_of
from rayfree.simulators.physical.media import MEDIA
from rayfree.simulators.physical.modules import Modules
from rayfree.simulators.physical.noise import noise_of
from rayfree.simulators.physical.particles import Track, track_of
from rayfree.simulators.physical.pmts import PMTS, Pmt
from rayfree.simulators.physical.tables import BLUE, REACH, tracked_tables
from rayfree.simulators.settings import TelescopeSettings
from rayfree.sources.line import MUON_SPEED

RATIO_STEP = 1.15  # between the tables' ratios of scattering to absorption, where those vary
NEAR = 100.0  # m beyond the last module; a muon that stops further on has no end in its truth
PAIRS_AT_ONCE = 1 << 22  # of an event and a sensor
MOST_INELASTICITY = 0.9
CROSSINGS = 3  # of the detector by light, that the readout lasts by default
OPENS = (0.3, 0.45)  # so much of the window lies before the time of the vertex


class TelescopeSimulator(TelescopeSettings):
    """It draws each event's light from tables of tracked photons."""

    nuisances: ClassVar[tuple[str, ...]] = ("absorption", "scattering")
    follows_conditions: ClassVar[bool] = True

    @property
    def pmt(self) -> Pmt:
        return PMTS[self.sensor]

    def hits(self, request: Request) -> Hits:
        """Returns the pulses of the particles' light, with no noise."""
        rng = request.rng
        modules = _modules(request.detector, self.sensor)
        absorption, scattering = self._optical_factors(request)
        pulses = [np.zeros((0, 3))]
        ends = np.empty((len(request.states), 2))
        for event, state in enumerate(request.states):
            track, ends[event] = self._track(request, state, modules)
            optics = self._optics(absorption[event], scattering[event])
            line = tuple(State(state).vertex), tuple(State(state).direction)
            pulses.append(pulses_of(optics, modules, self.pmt, track, *line, rng).copy())

        counts = np.array([len(own) for own in pulses[1:]], np.int64)
        sensor, time, charge = np.concatenate(pulses).T
        time = time + State(request.states).time.repeat(counts)
        end_times = State(request.states).time + ends.T / MUON_SPEED
        truth = dict(zip(request.hypothesis.searched, end_times, strict=False))
        factors = dict(zip(self.nuisances, (absorption, scattering), strict=True))
        columns = {name: factors[name] for name in request.hypothesis.nuisances}
        return Hits(counts, sensor, time, charge, truth, columns)

    def read_out(
        self, events: Events, vertex_time: np.ndarray, detector: Detector, rng: np.random.Generator
    ) -> Events:
        """Adds the noise, and leaves what the working sensors record within the window."""
        batches = runs(np.full(len(events), len(detector)), PAIRS_AT_ONCE, len(events))
        return Events.join(
            [
                self._recorded(events.take(rows), vertex_time[rows], detector, rng)
                for rows in batches
            ]
        )

    def _recorded(
        self, events: Events, vertex_time: np.ndarray, detector: Detector, rng: np.random.Generator
    ) -> Events:
        size = np.ptp(detector.position, axis=0).max()
        window = self.window or CROSSINGS * size / MEDIA[self.medium].optics.speed[BLUE] + 500
        opens = vertex_time - window * rng.uniform(*OPENS, len(events))
        rate = self.pmt.noise_rate if self.noise_rate is None else self.noise_rate
        rates = np.nan_to_num(detector.each(detector.noise_rate), nan=rate)
        factor = rate / self.pmt.noise_rate
        pmt = self.pmt._replace(coincidence_rates=self.pmt.coincidence_rates * factor)
        noise = noise_of(_modules(detector, self.sensor), pmt, rates, window, len(events), rng)
        events = Events.overlaid([events, replace(noise, time=noise.time + opens[noise.owner])])

        since = events.time - opens[events.owner]
        events = events.keep_hits((since >= 0) & (since <= window))
        # Each event has its own faults, so the nets learn to expect some.
        module = events.owner, detector.module[events.sensor]
        shape = len(events), detector.module.max() + 1
        late = self.clock_error * rng.standard_normal(shape, np.float32)[module]
        works = rng.random(shape, np.float32)[module] >= self.dead_modules
        if self.dead_pmts:
            chances = rng.random((len(events), len(detector)), np.float32)
            works &= chances[events.owner, events.sensor] >= self.dead_pmts
        return replace(events, time=events.time + late).keep_hits(works).sorted()

    def _optical_factors(self, request: Request) -> tuple[np.ndarray, np.ndarray]:
        """Returns each event's factors on absorption and on scattering."""
        count = len(request.states)
        varied = request.hypothesis.nuisances
        absorption = scattering = np.ones(count)
        if "absorption" in varied:
            absorption = self.spread ** request.rng.uniform(-1, 1, count)
        if "scattering" in varied:
            scattering = self.spread ** request.rng.uniform(-1, 1, count)
        # Tables are tracked for a few ratios of the two, so one of them moves to the nearest.
        ratio = RATIO_STEP ** np.round(np.log(scattering / absorption) / np.log(RATIO_STEP))
        if "scattering" in varied:
            return absorption, absorption * ratio
        return 1 / ratio, np.ones(count)

    def _optics(self, absorption: float, scattering: float) -> Optics:
        ratio = self.scattering * scattering / (self.absorption * absorption)
        optics = _tracked(self.medium, self.sensor, round(ratio, 6))
        return optics._replace(shrinking=self.absorption * absorption)

    def _track(
        self, request: Request, state: np.ndarray, modules: Modules
    ) -> tuple[Track, tuple[float, float]]:
        """Returns what shines of one event; and where its muon starts and stops, or NaN."""
        rng = request.rng
        own = request.hypothesis.particle_at(state).own
        energy = float(np.exp(State(state).log_energy))
        share = float(own.get("inelasticity", 0.0))
        along = (modules.centre - State(state).vertex) @ State(state).direction
        sight = REACH / self.absorption
        first = min(along.min() - sight, 0.0)
        last = max(along.max() + sight, 0.0)

        start = first if own.get("enters", 0.0) > 0.5 else 0.0
        muon = energy * (1 - share)
        if request.hypothesis.searched and rng.random() < self.starting:
            start = rng.uniform(along.min(), along.max())
            share = MOST_INELASTICITY * min(rng.random(), 2 * rng.random())
        hadrons = share / (1 - share) if muon else energy
        limit = max(min(last, float(own.get("length", last))), start)
        track = track_of(muon, hadrons, (start, limit), MEDIA[self.medium].density, rng)
        stops = track.stop < min(limit - 1e-3, along.max() + NEAR)
        return track, (start if start > first else np.nan, track.stop if stops else np.nan)


@lru_cache(maxsize=2)
def _modules(detector: Detector, sensor: str) -> Modules:
    return Modules.of(detector, PMTS[sensor])


@lru_cache(maxsize=12)
def _tracked(medium: str, sensor: str, more_scattering: float) -> Optics:
    optics = MEDIA[medium].optics
    optics = optics._replace(scattering=optics.scattering * more_scattering)
    tables = tracked_tables(optics, PMTS[sensor].area)
    at_best_angle = tables.shower.log_light.max(axis=1)
    or_further = np.maximum.accumulate(at_best_angle[::-1])[::-1]
    return Optics(tables, or_further[:, None].copy(), 1.0, float(optics.speed[BLUE]))
