"""A sample of the training events, on which a method measures what it needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rayfree.data.events import Events, held_out
from rayfree.data.store import EventStore
from rayfree.data.truth import labelled
from rayfree.errors import InputError
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.state import State
from rayfree.sources.view import Scales, View

SAMPLED_EVENTS = 50_000
SAMPLED_HITS = 1_500_000
SAMPLED_PARTS = 64
WATER_LIGHT_SPEED = 0.2308  # m/ns
SENSOR_RADIUS = 0.1  # m


@dataclass(frozen=True, eq=False)
class Sample:
    """Training events from all over the store, with each hit's way from its true origin."""

    hypothesis: Hypothesis
    events: Events
    states: np.ndarray
    distance: np.ndarray  # (hits,) m
    flight: np.ndarray  # (hits,) ns since the light left there
    nuisances: dict[str, np.ndarray]  # the values that each has anywhere in the store

    @classmethod
    def of(cls, store: EventStore, hypothesis: Hypothesis, validation_share: float) -> Sample:
        parts = np.unique(np.linspace(0, len(store.parts) - 1, SAMPLED_PARTS).round().astype(int))
        share = (
            min(SAMPLED_EVENTS / len(store), SAMPLED_HITS / store.total("hits"))
            * len(store.parts)
            / len(parts)
        )
        rng = np.random.default_rng(0)
        batches = []
        for part in parts:
            events = labelled(store.part(part), hypothesis)
            batches.append(
                events.take(
                    ~held_out(events.event_id, validation_share) & (rng.random(len(events)) < share)
                )
            )
        events = Events.join(batches)
        events = events.keep_hits(store.detector.on[events.sensor] & (events.charge > 0))
        if not len(events.time):
            raise InputError(
                f"{store.path} cannot be trained on: none of its training events has a hit."
            )
        states = hypothesis.states(events.truth)
        position = store.detector.position[events.sensor]
        distance, fired = origin_of_light(hypothesis, states[events.owner], position)
        return cls(
            hypothesis,
            events,
            states,
            distance,
            events.time - fired,
            nuisance_values(store, hypothesis),
        )

    @property
    def is_first(self) -> np.ndarray:
        """Says which hits are the first on their sensor."""
        events = self.events
        by_time = np.argsort(events.time, kind="stable")
        cells = events.owner * (int(events.sensor.max()) + 1) + events.sensor
        is_first = np.zeros(len(cells), bool)
        is_first[by_time[np.unique(cells[by_time], return_index=True)[1]]] = True
        return is_first

    def delays(self, light_speed: float) -> np.ndarray:
        """Returns the hits' delays behind direct light, in ns."""
        return self.flight - self.distance / light_speed


def origin_of_light(
    hypothesis: Hypothesis, states: np.ndarray, position: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Says how far from each position (…, 3) its light sets out, and when.

    That is at the vertex; or for a line, where the Cherenkov cone has its tip.
    """
    source = hypothesis.light_source
    if not source.crossing():
        return np.linalg.norm(position - State(states).vertex, axis=-1), State(states).time
    scales = Scales(WATER_LIGHT_SPEED, SENSOR_RADIUS)
    view = View(np, hypothesis.particle_at(states), list(np.moveaxis(position, -1, 0)), scales)
    lights = (source.light(emitter, view) for emitter in source.emitters())
    light = next(light for light in lights if not light.knows_vertex)
    return light.distance, light.fired


def peak_width(delays: np.ndarray) -> float:
    """Returns eight times the shortest span that holds a sixteenth of the hits: 1.25 σ of a
    Gaussian, and deaf to noise.
    """
    span = max(len(delays) // 16, 1)
    return float(max(8 * (delays[span:] - delays[:-span]).min(initial=1e3), 0.05))


def nuisance_values(store: EventStore, hypothesis: Hypothesis) -> dict[str, np.ndarray]:
    """Returns the range of each in every part. A few varied files may hide among many."""
    ends: dict[str, list[float]] = {name: [] for name in hypothesis.nuisances}
    for number, part in enumerate(store.parts if ends else ()):
        columns: dict[str, np.ndarray] = {}
        for name in ends:
            columns |= store.carried(number, name)
        for name, values in hypothesis.nuisances_of(columns, part["events"]).items():
            ends[name] += [values.min(), values.max()] if len(values) else []
    return {name: np.array(values) for name, values in ends.items()}
