"""Observed against expected light at the true parameters: where in the detector a model is
wrong."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rayfree.data.events import Events, runs
from rayfree.likelihood.prepared import prepare
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.parameters.state import State

# of (event, sensor), and of hits, that are looked at
PAIRS = 8_000_000
HITS = 200_000
PAIRS_AT_ONCE = 100_000
BINS = 14


@dataclass(frozen=True)
class Profile:
    """A value and its error in each bin of an axis."""

    at: np.ndarray
    value: np.ndarray
    error: np.ndarray


@dataclass(frozen=True)
class LightCheck:
    """Each by `distance` from the vertex, by `depth` and by `sensor`, which is the sensor's row."""

    # Observed ÷ expected; empty if the nets, or events below the trigger, cannot tell.
    charge: dict[str, Profile]
    delay: dict[str, Profile]  # observed − expected, ns


def light_check(likelihood: TrainedLikelihood, events: Events) -> LightCheck:
    """`events` have their whole truth."""
    events = events.take(runs(events.n_hits, HITS, len(events))[0])
    prepared = prepare(events, likelihood)
    states = likelihood.hypothesis.later(
        likelihood.hypothesis.states(events.truth), -prepared.time_zero
    )
    events = prepared.events
    position = likelihood.detector.position

    def axes(owner: np.ndarray, sensor: np.ndarray) -> dict[str, np.ndarray]:
        distance = np.linalg.norm(position[sensor] - State(states).vertex[owner], axis=1)
        return {"distance": distance, "depth": position[sensor, 2], "sensor": sensor}

    of_hits = axes(events.owner, events.sensor)
    edges = {
        name: np.unique(np.quantile(v, np.linspace(0, 1, BINS + 1)[1:-1]))
        for name, v in of_hits.items()
    }
    edges["sensor"] = np.arange(1, len(position))
    delay = _profiles(of_hits, edges, *_time_scores(likelihood, events, states))
    if not likelihood.knows_charges:
        return LightCheck({}, delay)
    owner, sensor, seen, expected = _charges(likelihood, events, states)
    return LightCheck(
        _profiles(axes(owner, sensor), edges, seen, expected) if len(owner) else {}, delay
    )


def _time_scores(
    likelihood: TrainedLikelihood, events: Events, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each hit's ∂ ln L / ∂t and information.

    The ratio of their sums is the shift in time that the hits ask for.
    """
    rows = np.arange(len(events.time))
    alone = Events(rows, np.append(rows, len(rows)), events.sensor, events.time, events.charge)
    _, gradient, information = likelihood.bind(alone, with_charge=False).derivatives(
        rows, states[events.owner]
    )
    return -State(gradient).time, State(State(information).time).time


def _charges(
    likelihood: TrainedLikelihood, events: Events, states: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Returns event, sensor, photons seen and photons expected, of every sensor that is on."""
    on = np.flatnonzero(likelihood.detector.on)
    kept, events = likelihood.before_trigger(events)
    rows = np.flatnonzero(kept)[: PAIRS // len(on) + 1]
    size = len(likelihood.detector)
    events = events.take(rows)
    seen = np.bincount(
        events.owner * size + events.sensor, events.charge, len(rows) * size
    ).reshape(-1, size)
    owner = rows.repeat(len(on))
    sensor = np.tile(on, len(rows))
    pieces = (
        slice(start, start + PAIRS_AT_ONCE) for start in range(0, len(owner) + 1, PAIRS_AT_ONCE)
    )
    expected = np.concatenate(
        [likelihood.expected(states, owner[some], sensor[some]) for some in pieces]
    )
    return owner, sensor, seen[:, on].ravel(), expected


def _profiles(
    axes: dict[str, np.ndarray], edges: dict[str, np.ndarray], above: np.ndarray, below: np.ndarray
) -> dict[str, Profile]:
    """Returns Σ above / Σ below, of error 1 / √Σ below: for Poisson counts, and for scores over
    their information.
    """
    profiles = {}
    for name, values in axes.items():
        index = np.digitize(values, edges[name])
        total = np.bincount(index, below)
        at, ratio = (
            np.bincount(index, weights)[total > 0] / total[total > 0]
            for weights in (values * below, above)
        )
        profiles[name] = Profile(at, ratio, total[total > 0] ** -0.5)
    return profiles
