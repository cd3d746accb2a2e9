"""Learning latent parameters: which ones a simulation needs, and each event's values of them.

Nets that are trained at the truth see the light blurred by its shifts. Fits with them find those
shifts roughly, nets that are trained there are sharper, and so on (stochastic
expectation–maximisation).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rayfree.calibration.shifts import Gaussians, Peaks, Shifter
from rayfree.data.events import Events, runs
from rayfree.model.folder import Model
from rayfree.model.latent import LatentKind
from rayfree.model.metadata import Metadata
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.shifts import PARAMETERS
from rayfree.pieces import Map, one_by_one
from rayfree.training.pilot import Pilot

ROUNDS = 4
DRAWS = 4  # of each event's light, on which the net of q is trained
TESTED_EVENTS = 800  # an excess is then known to about 4%
PILOT_EVENTS = 16_000
PILOT_HITS = 3_000_000
LEAST_EXCESS = 1.8  # of shifts over their errors; smaller ones are left to wider intervals
FURTHER_EXCESS = 1.25  # once one kind is latent, another costs little


class Light(NamedTuple):
    """It holds the light's own parameters of the training events."""

    kinds: tuple[LatentKind, ...]
    draws: np.ndarray  # (events, DRAWS, state_size)


class LightFinder(NamedTuple):
    """It draws the light of further events, once the pilot has learned it from some."""

    shifter: Shifter
    spreads: dict[float, Gaussians]

    def draw(self, events: Events, rng: np.random.Generator) -> np.ndarray:
        """Returns a state (events, state_size) of each one's light."""
        peaks = self.shifter.peaks(events, one_by_one)
        return self.shifter.draws(events, peaks, self.spreads, 1, rng, one_by_one)[:, 0]


def possible_kinds(metadata: Metadata) -> tuple[LatentKind, ...]:
    """Returns the kinds of latent parameter whose entries all vary.

    A line is where its light is.
    """
    hypothesis = metadata.hypothesis
    free = set(hypothesis.parameters) - set(metadata.region.constants)
    kinds: tuple[LatentKind, ...] = ("vertex", "direction", "energy")
    if hypothesis.light_source.crossing():
        kinds = ("energy",)
    return tuple(kind for kind in kinds if free >= set(PARAMETERS[kind]))


def needed_kinds(excesses: dict[LatentKind, float]) -> tuple[LatentKind, ...]:
    """Returns None, unless some kind's shifts are clearly larger than their errors."""
    if max(excesses.values()) < LEAST_EXCESS:
        return ()
    return tuple(kind for kind, excess in excesses.items() if excess > FURTHER_EXCESS)


def excesses(model: Model, events: Events, map_: Map) -> dict[LatentKind, float]:
    """Returns each possible kind's shifts over their errors, in the class that has the largest."""
    kinds = possible_kinds(model.metadata)
    events = events.take(np.arange(min(len(events), TESTED_EVENTS)))
    shifter = Shifter(model, kinds)
    peaks = shifter.peaks(events, map_)
    hypothesis = model.metadata.hypothesis
    number = hypothesis.class_of(hypothesis.states(events.truth))
    of_classes = [peaks.take(number == one) for one in np.unique(number)]
    return {kind: max(shifter.excess(own, kind) for own in of_classes) for kind in kinds}


def light_of(
    pilot: Pilot, model: Model, events: Events, kinds: tuple[LatentKind, ...], seed: int, map_: Map
) -> tuple[Light, LightFinder]:
    """Returns these events' light, and the means to find that of others.

    `model` is the pilot's, as trained at the truth.
    """
    rng = np.random.default_rng(seed)
    hypothesis = model.metadata.hypothesis
    some = events.take(runs(events.n_hits, PILOT_HITS, PILOT_EVENTS)[0])
    peaks: Peaks | None = None
    for _ in range(ROUNDS - 1):
        shifter = Shifter(model, kinds)
        peaks = shifter.peaks(some, map_, peaks.shift if peaks else None)
        spreads = shifter.spreads(some, peaks, rng, map_)
        light = shifter.draws(some, peaks, spreads, 1, rng, map_)[:, 0]
        model = pilot.trained_on(at_light(some, hypothesis, light))
    shifter = Shifter(model, kinds)
    start = np.zeros((len(events), len(shifter.entries)))
    start[: len(some)] = peaks.shift if peaks else 0
    peaks = shifter.peaks(events, map_, start)
    spreads = shifter.spreads(events, peaks, rng, map_)
    draws = shifter.draws(events, peaks, spreads, DRAWS, rng, map_)
    return Light(kinds, draws), LightFinder(shifter, spreads)


def at_light(events: Events, hypothesis: Hypothesis, light: np.ndarray) -> Events:
    """Returns the events with these states of the light in place of their truth."""
    return replace(events, truth=events.truth | hypothesis.values(light))
