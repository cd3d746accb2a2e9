"""Training rows for the proposal net: an event's tokens, with its truth."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.likelihood.placement import timing_of
from rayfree.likelihood.prepared import prepared_for
from rayfree.methods.interface import Picked, RowMaker
from rayfree.methods.proposal.tokens import EVENT_SIZE, TOKEN_SIZE, TURNING, tokens_of
from rayfree.model.encoding import Encoding
from rayfree.model.metadata import Metadata
from rayfree.parameters.angles import ANGLES
from rayfree.parameters.state import State

LEAST_TOKENS = 16
MOST_TOKENS = 48
STEP = 0.3  # of `length`: the unit of the vertex
UNTURNED = 0.25  # of the training events stay as they are


def encoding_of(metadata: Metadata, detector: Detector, events: Events) -> Encoding | None:
    """Measures the encoding from events with their truth.

    None for a hypothesis that the net's head cannot describe.
    """
    hypothesis = metadata.hypothesis
    region = metadata.region
    features = metadata.features
    free = [name for name in hypothesis.parameters if name not in region.constants]
    slots = sorted(hypothesis.slot(n) for n in free if n not in ANGLES)
    turns = sum(n in free for n in ANGLES)
    events = events.keep_hits(detector.on[events.sensor] & (events.charge > 0)).sorted()
    states = hypothesis.states(events.truth)
    lit = events.by_sensor()[0]
    if turns == 1 or not slots or np.median(lit.n_hits) < 4:
        return None
    distance = np.linalg.norm(
        detector.position[lit.sensor] - State(states).vertex[lit.owner], axis=1
    )
    length = float(np.quantile(distance, 0.35)) + 1e-3
    unit = states.std(axis=0) / 2 + 1e-9
    State(unit).vertex = STEP * length
    State(unit).time = STEP * length / features.light_speed
    return Encoding(
        tokens=int(np.clip(np.quantile(lit.n_hits, 0.6) // 8 * 8, LEAST_TOKENS, MOST_TOKENS)),
        length=length,
        pitch=max(detector.pitch, length / 5),
        light_speed=features.light_speed,
        time_scale=features.time_scale,
        centre=region.vertex.centre,
        size=max(*region.vertex.half, length),
        slots=tuple(slots),
        turns=bool(turns),
        middle=tuple(metadata.hypothesis.endless(states).mean(axis=0)),
        unit=tuple(unit),
        classes=max(len(metadata.classes), 1),
    )


class Examples(NamedTuple):
    """These are the parts of some events' rows, before those are turned."""

    tokens: np.ndarray  # (events, tokens, TOKEN_SIZE)
    event: np.ndarray  # (events, 1, EVENT_SIZE)
    truth: np.ndarray  # (events, state_size)
    number: np.ndarray  # (events,) of the class


class ProposalRows(RowMaker):
    """A row holds the tokens, the event's own numbers, the true state in the encoding's units, and
    the class."""

    def __init__(self, metadata: Metadata, detector: Detector) -> None:
        assert metadata.proposal
        self.metadata = metadata
        self.encoding = metadata.proposal
        self.detector = detector
        self.sizes = [
            self.encoding.tokens * TOKEN_SIZE,
            EVENT_SIZE,
            metadata.hypothesis.state_size,
            1,
        ]
        self.floats_per_row = sum(self.sizes)
        self.turns = self.encoding.turns and set(metadata.hypothesis.slots("xy")) <= set(
            self.encoding.slots
        )
        self._last: tuple[Events, np.ndarray, Examples] | None = None

    def pick(
        self, events: Events, use: np.ndarray, count: int, rng: np.random.Generator
    ) -> dict[str, Picked]:
        live_charge = events.charge * self.detector.on[events.sensor]
        is_lit = np.bincount(events.owner, live_charge, len(events)) > 0
        usable = np.flatnonzero(use & is_lit if (use & is_lit).any() else is_lit)
        chosen = np.sort(rng.permutation(usable)[:count])
        # A small store gives the same events to every block, and tokens cost half a step.
        if not (self._last and self._last[0] is events and np.array_equal(self._last[1], chosen)):
            self._last = events, chosen, self._examples(events.take(chosen))
        rows = rng.permutation(len(chosen))[rng.permutation(count) % len(chosen)]
        tokens, event, truth, number = (part[rows] for part in self._last[2])
        if self.turns:
            # What holds for any azimuth is thus learned from few events. The net is told the angle,
            # for the rest.
            turn = np.exp(2j * np.pi * rng.random(count) * (rng.random(count) > UNTURNED))
            vectors = [tokens[..., part] for part in TURNING["token"]] + [
                event[..., part] for part in TURNING["event"]
            ]
            for vector in (*vectors, State(truth).vertex[:, None], State(truth).direction[:, None]):
                turned = (vector[..., 0] + 1j * vector[..., 1]) * turn[:, None].astype(np.complex64)
                vector[..., 0] = turned.real
                vector[..., 1] = turned.imag
        parts = (tokens.reshape(count, -1), event[:, 0], truth, number[:, None])
        return {"proposal": Picked(count, lambda some: [c for part in parts for c in part[some].T])}

    def _examples(self, events: Events) -> Examples:
        encoding = self.encoding
        hypothesis = self.metadata.hypothesis
        prepared = prepared_for(events, self.detector, hypothesis, timing_of(self.metadata))
        tokens, event, origin = tokens_of(encoding, self.detector, prepared.events)
        states = hypothesis.later(hypothesis.states(events.truth), -prepared.time_zero)
        middle = np.tile(encoding.middle, (len(states), 1))
        State(middle).vertex = origin[:, :3]
        State(middle).time = origin[:, 3]
        truth = (states - middle) / encoding.unit
        State(truth).direction = State(states).direction
        return Examples(tokens, event, truth, hypothesis.class_of(states))
