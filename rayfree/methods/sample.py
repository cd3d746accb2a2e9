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

SAMPLED_EVENTS = 50_000
SAMPLED_HITS = 1_500_000
SAMPLED_PARTS = 64


@dataclass(frozen=True, eq=False)
class Sample:
    """Training events from all over the store, with each hit's way from the true vertex."""

    events: Events
    states: np.ndarray
    distance: np.ndarray  # (hits,) m
    flight: np.ndarray  # (hits,) ns since the vertex time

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
        distance = np.linalg.norm(
            store.detector.position[events.sensor] - State(states).vertex[events.owner], axis=1
        )
        return cls(events, states, distance, events.time - State(states).time[events.owner])

    def delays(self, light_speed: float) -> np.ndarray:
        """Behind direct light from the vertex, in ns."""
        return self.flight - self.distance / light_speed


def peak_width(delays: np.ndarray) -> float:
    """Eight times the shortest span that holds a sixteenth of the hits: 1.25 σ of a Gaussian, and
    deaf to noise."""
    span = max(len(delays) // 16, 1)
    return float(max(8 * (delays[span:] - delays[:-span]).min(initial=1e3), 0.05))
