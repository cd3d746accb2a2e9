"""True and shuffled pairs, drawn afresh from a few parts of the store at a time."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rayfree.backends.interface import Row
from rayfree.compiled import jit
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.methods.interface import Picked, RowMaker, split
from rayfree.methods.ratios.delays import StandInDelays
from rayfree.methods.ratios.inputs import (
    INPUTS,
    MARGINAL_INPUTS,
    charge_inputs,
    has_offset,
    hit_inputs,
    marginal_charge_inputs,
    marginal_hit_inputs,
)
from rayfree.methods.ratios.nearness import Nearness
from rayfree.model.features import Features
from rayfree.model.metadata import Shuffle
from rayfree.parameters.state import State
from rayfree.resampling import stratified
from rayfree.sources.vectors import Vector

SHIFT_IN_TIME_SCALES = 2.5


class Layout(NamedTuple):
    """A row is: features of the true pair, of the shuffled pair, and of x alone; its weight; its
    sensor's kind.

    For the Poisson loss it is: features; the charge seen; weight; kind.
    Against stand-in delays, the two pairs' −ln q take the place of x's features.
    """

    relative: int
    marginal: int  # 0 for the Poisson loss
    offset: bool = False
    stand_ins: bool = False

    def split(self, rows: Any) -> tuple[Any, Any, Any]:
        """Features (rows, 1 or 2, relative); x's features, or the charge; and the weight."""
        end = self.relative * (2 if self.marginal else 1)
        return (
            rows[:, :end].reshape(len(rows), end // self.relative, self.relative),
            rows[:, end:-2],
            rows[:, -2],
        )


class PairMaker(RowMaker):
    """Training rows for the classifiers of likelihood ratios."""

    def __init__(
        self, features: Features, detector: Detector, shuffle: Shuffle = "hypotheses"
    ) -> None:
        self.features = features
        self.detector = detector
        self.shuffle = shuffle
        self.sensors = np.hstack([detector.position, detector.direction]).T.astype(np.float32)
        self.kind = np.searchsorted(detector.kinds, detector.kind)
        self.state_size = features.hypothesis.state_size + 2 * features.all_sensor
        self.floats_per_row = sum(
            2 * layout.relative + layout.marginal + 2 for layout in self.layouts.values()
        )

    @cached_property
    def layouts(self) -> dict[str, Layout]:
        features = self.features
        one = np.ones(1)
        state = [one] * self.state_size
        row = Row.of([one] * 7)
        alone = len(marginal_charge_inputs(features, np, row)) if features.charge_is_input else 0
        hit = Layout(
            len(hit_inputs(features, np, state, row)),
            len(marginal_hit_inputs(features, np, row)),
            has_offset(features, "hit"),
        )
        return {
            "hit": hit._replace(marginal=2, stand_ins=True) if self.shuffle == "delays" else hit,
            "charge": Layout(len(charge_inputs(features, np, state, row)), alone),
        }

    @cached_property
    def _nearness(self) -> Nearness:
        return Nearness(self.features, self.detector)

    def pick(
        self, events: Events, use: np.ndarray, count: int, rng: np.random.Generator
    ) -> dict[str, Picked]:
        """A row is the sensor, the true state, a datum, the weight and the kind; and then the
        shuffled state, or the stand-in's time and both −ln q."""
        states = self.features.hypothesis.states(events.truth)
        vertex_time = State(states).time.copy()
        if self.features.all_sensor:
            states = self._nearness.extend(states)
        states = np.ascontiguousarray(states.T, np.float32)
        charge = events.charge * np.repeat(use, events.n_hits)
        if not self.detector.on.all():
            charge = charge * self.detector.on[events.sensor]
        hit_rows = self._delay_rows if self.shuffle == "delays" else self._hit_rows
        return {
            "hit": hit_rows(events, charge, states, vertex_time, count, rng),
            "charge": self._charge_rows(events, charge, states, np.flatnonzero(use), count, rng),
        }

    def completed(self, xp: Any, net: str, picked: Vector) -> Vector:
        features = self.features
        place, state, own, other = split(picked, len(self.sensors), self.state_size, 3)
        datum, weight, kind = own
        row = Row(*place)._replace(datum=datum)
        true = INPUTS[net](features, xp, state, row)
        if self.layouts[net].stand_ins:
            stand_in, *known = other
            false = hit_inputs(features, xp, state, row._replace(datum=stand_in))
            return [*true, *false, *known, weight, kind]
        if not self.layouts[net].marginal:
            return [*true, datum, weight, kind]
        shuffled = INPUTS[net](features, xp, other, row)
        return [*true, *shuffled, *MARGINAL_INPUTS[net](features, xp, row), weight, kind]

    def _hit_rows(
        self,
        events: Events,
        charge: np.ndarray,
        states: np.ndarray,
        vertex_time: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> Picked:
        features = self.features
        owner, sensor, time = _draw_hits(events, charge, count, rng)
        state = states.take(owner, axis=1)
        if "t" in features.hypothesis.parameters:  # the simulation's clock must teach nothing
            State(state, by_entry=True).time = rng.standard_normal(count, np.float32) * (
                SHIFT_IN_TIME_SCALES * features.time_scale
            )
            time = time - vertex_time[owner] + State(state, by_entry=True).time
        # Per-sensor nets swap hypotheses only among hits on one sensor: else they learn its charge
        # a second time.
        partner = _next_in_group(
            np.zeros_like(sensor) if features.all_sensor else sensor, len(self.detector)
        )
        weight = (owner[partner] != owner) & charge.any()

        def columns(some: slice) -> list[np.ndarray]:
            return [
                *self.sensors.take(sensor[some], axis=1),
                *state[:, some],
                time[some].astype(np.float32),
                weight[some],
                self.kind[sensor[some]],
                *state.take(partner[some], axis=1),
            ]

        return Picked(count, columns)

    def _delay_rows(
        self,
        events: Events,
        charge: np.ndarray,
        states: np.ndarray,
        vertex_time: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> Picked:
        features = self.features
        owner, sensor, time = _draw_hits(events, charge, count, rng)
        state = states.take(owner, axis=1)
        places = self.sensors.take(sensor, axis=1)
        State(state, by_entry=True).time = 0
        arrival = (
            np.linalg.norm(places[:3] - State(state, by_entry=True).vertex, axis=0)
            / features.light_speed
        )
        true = time - vertex_time[owner] - arrival
        stand_ins = StandInDelays(features, true)
        delays = np.stack([true, stand_ins.draw(count, rng)])
        weight = (true == true.clip(*features.delay_range)) & charge.any()
        times = (arrival + delays).astype(np.float32)
        known = -stand_ins.log_density(delays)

        def columns(some: slice) -> list[np.ndarray]:
            real, stand_in = times[:, some]
            own = [real, weight[some], self.kind[sensor[some]]]
            return [*places[:, some], *state[:, some], *own, stand_in, *known[:, some]]

        return Picked(count, columns)

    def _charge_rows(
        self,
        events: Events,
        charge: np.ndarray,
        states: np.ndarray,
        usable: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> Picked:
        features = self.features
        on = np.flatnonzero(self.detector.on)
        owner = rng.choice(usable, count)
        sensor = rng.choice(on, count)
        if features.all_sensor:
            seen = np.bincount(events.owner, charge, len(events))[owner]
            weight = np.ones(count)
            places = np.zeros_like(self.sensors)
            kind = np.zeros(count)
        else:
            # Most sensors are dark, and say little. Every other row is drawn by charge, and weights
            # undo that.
            mean = charge.sum(dtype=float) / (len(usable) * len(on))
            if mean > 0:
                owner[::2], sensor[::2], _ = _draw_hits(events, charge, len(owner[::2]), rng)
            seen = _charge_at(
                events.offsets, events.sensor, charge, owner, sensor, len(self.detector)
            )
            weight = 2 / (1 + seen / mean) if mean > 0 else np.ones(count)
            places = self.sensors
            kind = self.kind[sensor]
        other = rng.choice(usable, count)

        def columns(some: slice) -> list[np.ndarray]:
            return [
                *places.take(sensor[some], axis=1),
                *states.take(owner[some], axis=1),
                seen[some].astype(np.float32),
                weight[some],
                kind[some],
                *(states.take(other[some], axis=1) if features.charge_is_input else ()),
            ]

        return Picked(count, columns)


def _draw_hits(
    events: Events, charge: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns event row, sensor and time of hits drawn in proportion to their charge, in random
    order.
    """
    if not len(charge):
        return np.zeros(count, int), np.zeros(count, np.int32), np.zeros(count)
    hit = stratified(charge, count, rng)
    return events.owner[hit], events.sensor[hit], events.time[hit]


@jit
def _next_in_group(group: np.ndarray, groups: int) -> np.ndarray:
    """Returns a permutation that moves each row to another of its group, in one cycle."""
    partner = np.arange(len(group))
    first = np.full(groups, -1)
    last = np.full(groups, -1)
    for row, member in enumerate(group):
        if first[member] < 0:
            first[member] = row
        else:
            partner[last[member]] = row
            partner[row] = first[member]
        last[member] = row
    return partner


@jit
def _charge_at(
    offsets: np.ndarray,
    hit_sensor: np.ndarray,
    charge: np.ndarray,
    owner: np.ndarray,
    sensor: np.ndarray,
    sensors: int,
) -> np.ndarray:
    """Returns the summed charge of each (event, sensor) that is asked for."""
    first = np.full(len(offsets) - 1, -1)
    following = np.empty(len(owner), np.int64)
    for row, event in enumerate(owner):
        following[row] = first[event]
        first[event] = row
    seen = np.empty(len(owner), np.float32)
    by_sensor = np.zeros(sensors, np.float32)
    for event, row in enumerate(first):
        for hit in range(offsets[event], offsets[event + 1]):
            by_sensor[hit_sensor[hit]] += charge[hit]
        while row >= 0:
            seen[row] = by_sensor[sensor[row]]
            row = following[row]
        for hit in range(offsets[event], offsets[event + 1]):
            by_sensor[hit_sensor[hit]] = 0
    return seen
