"""Statistics: a few numbers for each fitted event, which move if the detector is not as simulated.

Each is a sum over the event's hits or sensors, at its maximum. No statistic needs to average zero,
since each is only compared with its value on simulated events.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rayfree.backends.interface import DATUM, WEIGHT
from rayfree.data.events import Events, owners, runs
from rayfree.inference.checks import rows_by_class
from rayfree.inference.fitter import Fitter
from rayfree.inference.goodness import log_expected
from rayfree.likelihood.arrivals import first_light
from rayfree.likelihood.interface import nll_of
from rayfree.likelihood.prepared import Prepared, prepare
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.methods.sample import origin_of_light
from rayfree.model.reference import Bins
from rayfree.parameters.state import State

BINS = 4
EVENTS_AT_ONCE = 1000
HITS_AT_ONCE = 500_000
LATE = 5  # widths of the prompt peak, after a sensor's first hit
NUISANCE_STEP = 0.3  # in the nets' input
SUMS = ("noise hits", "late hits", "hits", "span", "light")  # the columns that are no scores


class Maxima(NamedTuple):
    """Events, and their fitted states on their own clocks."""

    events: Events
    states: np.ndarray

    def take(self, rows: np.ndarray) -> Maxima:
        return Maxima(self.events.take(rows), self.states[rows])

    def batches(
        self, fitter: Fitter
    ) -> Iterator[tuple[TrainedLikelihood, np.ndarray, Prepared, np.ndarray]]:
        """Yields some rows of one class at a time, with its likelihood and with states on its
        clock.
        """
        for search, of_class in rows_by_class(fitter.searches, self.states):
            assert isinstance(search.likelihood, TrainedLikelihood)
            for some in runs(self.events.n_hits[of_class], HITS_AT_ONCE, EVENTS_AT_ONCE):
                rows = of_class[some]
                prepared = prepare(self.events.take(rows), search.likelihood)
                states = fitter.hypothesis.later(self.states[rows], -prepared.time_zero)
                yield search.likelihood, rows, prepared, states


def bins_of(fitter: Fitter, maxima: Maxima) -> Bins:
    """Returns bins with equal shares of the hits that are no noise."""
    likelihood, _, prepared, states = next(maxima.batches(fitter))
    hits, _, _, is_light = _time_scores(likelihood, prepared.events, states)
    position = likelihood.detector.position[hits.sensor]
    distance = origin_of_light(fitter.hypothesis, states[hits.owner], position)[0]
    levels = np.arange(1, BINS) / BINS
    distances, depths = (
        np.quantile(values, levels, weights=is_light + 1e-9, method="inverted_cdf")
        for values in (distance, position[:, 2])
    )
    return Bins(distance=tuple(distances), depth=tuple(depths))


def statistics_of(fitter: Fitter, maxima: Maxima, bins: Bins) -> pd.DataFrame:
    """Returns a row for each event."""
    frames = []
    for likelihood, rows, prepared, states in maxima.batches(fitter):
        events = prepared.events
        scores = _of_times(likelihood, events, states, bins)
        if likelihood.knows_charges:
            scores |= _of_charges(likelihood, events, states, bins)
        scores |= _of_nuisances(likelihood, events, states)
        # Bright events would otherwise decide everything.
        weight = 1 / np.sqrt(events.n_hits + 20)
        columns = {
            name: values * (1 if name in SUMS else weight) for name, values in scores.items()
        }
        frames.append(pd.DataFrame(columns | _of_readout(likelihood, events), index=rows))
    return pd.concat(frames).sort_index()


def stray_hits(likelihood: TrainedLikelihood, events: Events, states: np.ndarray) -> np.ndarray:
    """Returns each sensor's number of hits that come when no light of these fits would."""
    hits, _, _, is_light = _time_scores(likelihood, events, states)
    return np.bincount(hits.sensor, 1 - is_light, len(likelihood.detector))


def _by_bin(
    name: str,
    edges: Sequence[float],
    at: np.ndarray,
    owner: np.ndarray,
    values: np.ndarray,
    count: int,
) -> dict[str, np.ndarray]:
    cells = owner * BINS + np.digitize(at, edges)
    sums = np.bincount(cells, values, count * BINS).reshape(count, BINS)
    return {f"{name} {number}": sums[:, number] for number in range(BINS)}


def _time_scores(
    likelihood: TrainedLikelihood, events: Events, states: np.ndarray
) -> tuple[Events, np.ndarray, np.ndarray, np.ndarray]:
    """Returns the hits; how much each asks for later light, and for longer delays; its chance to be
    light.
    """
    hits, rows = likelihood.timed(events)
    timing = likelihood.timing
    position = likelihood.detector.position[hits.sensor]
    delay = hits.time - first_light(np, likelihood.model.metadata, states[hits.owner], position)
    step = timing.scale / 8
    times = hits.time[:, None] + [-step, step, -3 * timing.span]
    early, late, of_noise = likelihood.outputs(
        "hit", states, hits.owner, hits.sensor, times, rows
    ).T
    is_light = -np.expm1((of_noise - (early + late) / 2).clip(max=0))
    slope = (early - late) / (2 * step)
    return (
        hits,
        (slope * timing.scale).clip(-3, 3),
        (slope * delay - is_light).clip(-4, 4),
        is_light,
    )


def _of_times(
    likelihood: TrainedLikelihood, events: Events, states: np.ndarray, bins: Bins
) -> dict[str, np.ndarray]:
    hits, later, longer, is_light = _time_scores(likelihood, events, states)
    position = likelihood.detector.position[hits.sensor]
    distance = origin_of_light(likelihood.hypothesis, states[hits.owner], position)[0]
    weight = np.minimum(hits.charge, 3)
    count = len(events)
    scores = _by_bin(
        "delay by distance", bins.distance, distance, hits.owner, weight * longer, count
    )
    scores |= _by_bin(
        "delay by depth", bins.depth, position[:, 2], hits.owner, weight * longer, count
    )
    scores |= _by_bin(
        "arrival by distance", bins.distance, distance, hits.owner, weight * later, count
    )
    first = np.searchsorted(hits.by_sensor()[1], np.arange(len(hits.by_sensor()[0].time)))
    return scores | {"noise hits": np.bincount(hits.owner[first], 1 - is_light[first], count)}


def _of_charges(
    likelihood: TrainedLikelihood, events: Events, states: np.ndarray, bins: Bins
) -> dict[str, np.ndarray]:
    rows, sensor, counts = charge_rows = likelihood.charge_rows(events)
    owner = owners(counts)
    mean = np.exp(log_expected(likelihood, charge_rows, states, events).clip(-60, 25))
    light_share = (1 - likelihood.sensors.noise[sensor] / mean).clip(0)
    more = rows[:, WEIGHT] * light_share * ((rows[:, DATUM] - mean) / (1 + mean / 3)).clip(max=5)
    distance = origin_of_light(likelihood.hypothesis, states[owner], rows[:, :3])[0]
    scores = _by_bin("charge by distance", bins.distance, distance, owner, more, len(events))
    scores |= _by_bin("charge by depth", bins.depth, rows[:, 2], owner, more, len(events))
    # The fitted energy, as it would be if its range had no ends.
    seen, expected = (
        np.bincount(owner, rows[:, WEIGHT] * light_share * charge / (1 + mean / 10), len(events))
        for charge in (rows[:, DATUM], mean)
    )
    log_energy = State(states).log_energy - likelihood.model.metadata.region.typical[0]
    return scores | {"light": np.exp(log_energy) * seen / (expected + 1e-9)}


def _of_nuisances(
    likelihood: TrainedLikelihood, events: Events, states: np.ndarray
) -> dict[str, np.ndarray]:
    """Returns ∂ ln L / ∂ nuisance, at nominal."""
    scores = {}
    for one in likelihood.nuisances:
        steps = np.clip([-NUISANCE_STEP, NUISANCE_STEP], one.scaled(one.low), one.scaled(one.high))
        detectors = (
            likelihood.detector.with_nuisances({one.name: one.unscaled(step)}) for step in steps
        )
        below, above = (
            nll_of(likelihood.on(d).bind(events), np.arange(len(events)), states) for d in detectors
        )
        scores[f"score of {one.name}"] = (below - above) / np.ptp(steps)
    return scores


def _of_readout(likelihood: TrainedLikelihood, events: Events) -> dict[str, np.ndarray]:
    lit, place = events.by_sensor()
    is_late = events.time - lit.time[place] > LATE * likelihood.timing.scale
    starts = lit.offsets[:-1]
    return {
        "late hits": np.bincount(events.owner, is_late, len(events)) / np.sqrt(events.n_hits + 20),
        "hits": events.n_hits,
        "span": np.maximum.reduceat(lit.time, starts) - np.minimum.reduceat(lit.time, starts),
    }


def covariates_of(fitter: Fitter, states: np.ndarray) -> np.ndarray:
    """Returns (events, n): what may differ between data and simulation, though the detector does
    not.
    """
    region = fitter.likelihood.domain.region
    place = (State(states).vertex - region.vertex.centre) / max(*region.vertex.half, 1e-9)
    log_energy = State(states).log_energy - region.typical[0]
    upward = State(states).direction[:, 2]
    return np.column_stack(
        [
            log_energy,
            log_energy**2,
            place[:, 2],
            (place**2).sum(axis=1),
            upward,
            State(states).scalars,
        ]
    )
