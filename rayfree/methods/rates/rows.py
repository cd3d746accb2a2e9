"""Training rows for rates: hits for the density in time, and (event, sensor) pairs for the
charge."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rayfree.backends.interface import Row
from rayfree.compiled import vectorised_jit
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.likelihood.flashes import without_later_flashes
from rayfree.likelihood.readout import HitRows
from rayfree.methods.interface import Picked, RowMaker, split
from rayfree.methods.rates.light import emission
from rayfree.methods.rates.readouts import readout_of
from rayfree.model.features import Features
from rayfree.model.nuisances import scaled_values
from rayfree.model.rates import Rates
from rayfree.parameters.state import State
from rayfree.resampling import at_even_steps, stratified
from rayfree.sources.vectors import Vector

BRIGHT = 20.0  # photons; a sensor with more is drawn no more often
# So many sensors at least are drawn by nearness: an event's distances cost more than its rows.
DRAWS_PER_EVENT = 12
# the last columns of a row
SENSOR = -3
DATUM = -2
WEIGHT = -1


WITHOUT_CONTEXT = 0.03  # of the hits, so that HitNet can also answer where there is no event


class Ready(NamedTuple):
    """Events as rows are drawn from them. Times count from each event's true one."""

    states: np.ndarray  # (events, state_size + nuisances), which the nets' inputs of those follow
    timed: HitRows  # whose times HitNet learns
    chance: np.ndarray  # (hits,) with which each is drawn
    triggered: np.ndarray  # (events,) bool: those whose charges ChargeNet learns
    lit: Events  # with each sensor's charge as ChargeNet expects it


class RateRows(RowMaker):
    """A row holds each emitter's inputs, given inputs, rough ln Λ and delay; then the nuisances,
    the sensor, a datum and a weight.

    The datum is the sensor's photons, or for a hit, the photons behind a first hit.
    """

    hits_per_row = 5.0

    def __init__(self, features: Features, rates: Rates, detector: Detector) -> None:
        self.features = features
        self.rates = rates
        self.readout = readout_of(features, rates)
        self.detector = detector
        self.sensors = np.hstack([detector.position, detector.direction]).T.astype(np.float32)
        self.on = np.flatnonzero(detector.on)
        one = np.ones(1)
        state = [one] * features.hypothesis.state_size
        row = Row.of([one] * 7)
        self.inputs = {}
        for name in features.hypothesis.light_source.emitters():
            light = emission(name, features, rates, np, state, row)
            self.inputs[name] = len(light.inputs)
        context = [one] * self.readout.context_size
        self.given = len(self.readout.given_inputs(np, light, one, context))
        self.floats_per_row = 2 * (
            sum(n + self.given + 2 for n in self.inputs.values()) + len(rates.nuisances) + 3
        )
        self._last: tuple[Events, np.ndarray, Ready] | None = None

    def pick(
        self, events: Events, use: np.ndarray, count: int, rng: np.random.Generator
    ) -> dict[str, Picked]:
        """`count` rows for each net. Their weighted mean loss estimates −log L per hit."""
        # A small store gives the same events to every block.
        if not (self._last and self._last[0] is events and np.array_equal(self._last[1], use)):
            self._last = events, use, self._ready(events.take(use))
        ready = self._last[2]
        return {
            "hit": self._hit_rows(ready, count, rng),
            "charge": self._charge_rows(ready, count, rng),
        }

    def _ready(self, events: Events) -> Ready:
        rates = self.rates
        events = events.keep_hits(self.detector.on[events.sensor] & (events.charge > 0)).sorted()
        events = without_later_flashes(events, self.detector.position, rates.flashes)
        events = self.readout.photons(events)
        states = self.features.hypothesis.states(events.truth)
        events = replace(events, time=events.time - State(states).time[events.owner])
        states = self.features.hypothesis.later(states, -State(states).time)
        nuisances = self.features.hypothesis.nuisances_of(events.columns, len(events))
        states = np.hstack([states, scaled_values(rates.nuisances, nuisances, len(events))])

        timed = self.readout.hit_rows(events, BRIGHT, self.detector)

        triggered, counted = untriggered(events, rates)
        if not triggered.any():
            triggered = ~triggered
            counted = events
        lit = self.readout.counted(counted).by_sensor()[0]
        return Ready(states, timed, timed.hits.charge * timed.damping, triggered, lit)

    def _hit_rows(self, ready: Ready, count: int, rng: np.random.Generator) -> Picked:
        if not len(ready.chance):
            return self._picked(ready.states, None, *np.zeros((5, count), int))
        hits, _, later, context = ready.timed
        drawn = stratified(ready.chance, count, rng)
        context = context[drawn]
        if context.size:
            context = context * (rng.random((count, 1)) > WITHOUT_CONTEXT)
        of_hits = (hits.owner[drawn], hits.sensor[drawn], hits.time[drawn], later[drawn])
        return self._picked(ready.states, context, *of_hits, np.ones(count))

    def _charge_rows(self, ready: Ready, count: int, rng: np.random.Generator) -> Picked:
        kept = ready.triggered.copy()
        too_many = rng.permutation(kept.sum())[max(count // DRAWS_PER_EVENT, 1) :]
        kept[np.flatnonzero(kept)[too_many]] = False
        states = ready.states[kept]
        owner, sensor, seen, draws = self._pairs(ready.lit.take(kept), states, count, rng)
        hits_per_event = max(ready.chance.sum(dtype=float), 1) / len(kept)
        weight = count / (draws * hits_per_event * kept.sum())
        return self._picked(states, None, owner, sensor, np.zeros(count), seen, weight)

    def _pairs(
        self, lit: Events, states: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, ...]:
        """Returns event, sensor, its photons, and how often that pair is drawn on average: by its
        light, or by nearness.
        """
        chance = lit.charge / (1 + lit.charge / BRIGHT)
        by_light = count // 3 if chance.any() else 0
        drawn = stratified(chance, by_light, rng) if by_light else np.zeros(0, int)
        near_owner = np.arange(count - by_light) * len(lit) // (count - by_light)
        owner = np.concatenate([lit.owner[drawn], near_owner])
        place = np.concatenate(
            [np.searchsorted(self.on, lit.sensor[drawn]), np.full(len(near_owner), -1)]
        )
        order = np.argsort(owner, kind="stable")
        owner = owner[order]
        place = place[order]
        start, end = self.features.hypothesis.lit_ends(states)
        position = np.ascontiguousarray(self.sensors[:3, self.on])
        share = _by_nearness(
            position,
            start,
            end,
            self.detector.pitch,
            owner,
            place,
            rng.random(len(lit)),
        )
        sensor = self.on[place]
        cells = lit.owner * len(self.detector) + lit.sensor
        wanted = owner * len(self.detector) + sensor
        cell_index = np.searchsorted(cells, wanted)
        seen = np.append(lit.charge, 0)[cell_index] * (np.append(cells, -1)[cell_index] == wanted)
        draws = share * np.bincount(near_owner, minlength=len(lit))[owner]
        draws += seen / (1 + seen / BRIGHT) * by_light / max(chance.sum(dtype=float), 1e-30)
        mixed = rng.permutation(count)
        return owner[mixed], sensor[mixed], seen[mixed], draws[mixed]

    def _picked(self, states: np.ndarray, context: np.ndarray | None, *rows: np.ndarray) -> Picked:
        owner, sensor, time, datum, weight = rows
        states = np.ascontiguousarray(states.T, np.float32)

        def columns(some: slice) -> list[np.ndarray]:
            return [
                *states.take(owner[some], axis=1),
                *self.sensors.take(sensor[some], axis=1),
                time[some],
                sensor[some],
                datum[some],
                weight[some],
                *(context[some].T if context is not None else ()),
            ]

        return Picked(len(owner), columns)

    def completed(self, xp: Any, net: str, picked: Vector) -> Vector:
        sizes = (self.features.hypothesis.state_size, len(self.rates.nuisances), len(self.sensors))
        state, nuisances, place, rest = split(picked, *sizes)
        time, sensor, datum, weight, *context = rest
        row = Row(*place)
        context = context or [0 * row.x] * self.readout.context_size
        columns = []
        for name in self.inputs:
            light = emission(name, self.features, self.rates, xp, state, row)
            given = self.readout.given_inputs(xp, light, datum, context)
            columns += [*light.inputs, *given, light.log_rough, time - light.arrival]
        return [*columns, *nuisances, sensor, datum, weight]


def core_pulses(events: Events, core: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Says which hits are on the core's sensors, and how many of those each event has."""
    inside = np.isin(events.sensor, core) if core else np.ones(len(events.time), bool)
    return inside, np.bincount(events.owner[inside], minlength=len(events))


def untriggered(events: Events, rates: Rates) -> tuple[np.ndarray, Events]:
    """Says which events to keep, and their photons, such that mean charges are those before the
    trigger.

    For a Poisson process cut at N ≥ k, E[N_s · (N > k) | N ≥ k] = Λ_s (Mecke's formula): a photon
    counts only if the event would have passed without it. That holds for any k at which the real
    trigger is sure.
    """
    inside, count = core_pulses(events, rates.core)
    needed = inside & (count == rates.threshold)[events.owner] & (events.charge < 1.5)
    return count >= rates.threshold, replace(events, charge=events.charge * ~needed)


@vectorised_jit
def _by_nearness(
    position: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    pitch: float,
    owner: np.ndarray,
    place: np.ndarray,
    uniform: np.ndarray,
) -> np.ndarray:
    """Fills each `place` that is −1 with a sensor drawn as distance⁻³ from the source.

    Returns each row's chance.
    """
    share = np.empty(len(owner))
    chance = np.empty(position.shape[1], np.float32)
    row = 0
    for event in range(len(start)):
        x, y, z = start[event].astype(np.float32)
        u, v, w = (end[event] - start[event]).astype(np.float32)
        inverse = np.float32(1 / (u * u + v * v + w * w + 1e-9))
        soft = np.float32(4 * pitch * pitch)
        total = np.float32(0)
        for s in range(len(chance)):
            dx = position[0, s] - x
            dy = position[1, s] - y
            dz = position[2, s] - z
            along = min(max((dx * u + dy * v + dz * w) * inverse, np.float32(0)), np.float32(1))
            squared = (dx - along * u) ** 2 + (dy - along * v) ** 2 + (dz - along * w) ** 2 + soft
            chance[s] = soft / (squared * np.sqrt(squared))
            total += chance[s]
        stop = int(np.searchsorted(owner, event + 1))
        drawn = at_even_steps(chance, (place[row:stop] < 0).sum(), uniform[event])
        done = 0
        for n in range(row, stop):
            if place[n] < 0:
                place[n] = drawn[done]
                done += 1
            share[n] = chance[place[n]] / total
        row = stop
    return share
