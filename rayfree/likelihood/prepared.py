"""Events in the one form that a likelihood takes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from rayfree.data.detector import Detector
from rayfree.data.events import Events, gaps_of_each, offsets_of
from rayfree.data.order import by_sensor_and_time
from rayfree.likelihood.flashes import without_later_flashes
from rayfree.likelihood.interface import BatchLikelihood, Likelihood, Timing
from rayfree.parameters.hypothesis import Hypothesis

# It is not quite a half, since a digitiser's times may lie exactly halfway between two grains.
ROUNDING_OFFSET = 0.5001357


@dataclass(frozen=True)
class Prepared:
    """Events as a likelihood takes them."""

    events: Events
    time_zero: np.ndarray  # (events,) ns, subtracted from every time of the event
    left_out: dict[str, np.ndarray]  # (events,) numbers of hits, by the names of `left_out_names`
    _batches: dict[Likelihood, BatchLikelihood] = field(
        default_factory=dict, init=False, compare=False
    )

    def batch_of(self, likelihood: Likelihood) -> BatchLikelihood:
        """Binds the likelihood and keeps it, since the search and the results both need it."""
        if likelihood not in self._batches:
            self._batches[likelihood] = likelihood.bind(self.events)
        return self._batches[likelihood]

    def take(self, rows: np.ndarray) -> Prepared:
        left_out = {name: counts[rows] for name, counts in self.left_out.items()}
        return Prepared(self.events.take(rows), self.time_zero[rows], left_out)


def left_out_names(timing: Timing) -> list[str]:
    """Returns the columns of the hits that are far in time, and of those of later flashes."""
    return ["far_hits", "later_hits"] if timing.flashes else ["far_hits"]


def prepare(events: Events, likelihood: Likelihood, of_one_source: bool = True) -> Prepared:
    """Returns the one form that a set of hits has, whatever its order, ids, clock or split into
    pulses. Truth is left behind.

    Hits are sorted by sensor and time, equal ones are merged, and times count from the event's
    median hit. Hits more than `timing.span` from that one are left out: their charge would be taken
    for the event's light. So are the hits of later flashes, for a fit `of_one_source`.
    """
    timing = likelihood.timing if of_one_source else replace(likelihood.timing, flashes=None)
    return prepared_for(events, likelihood.detector, likelihood.hypothesis, timing)


def prepared_for(
    events: Events, detector: Detector, hypothesis: Hypothesis, timing: Timing
) -> Prepared:
    """Acts as `prepare`, where there is no likelihood yet."""
    grain = timing.grain
    columns = events.with_truth(hypothesis).columns
    is_live = detector.on[events.sensor] & events.is_live(events.owner, events.sensor)
    events = events.keep_hits(is_live & (events.charge > 0))
    if np.any(detector.time_offset):
        events = replace(
            events, time=events.time - detector.each(detector.time_offset)[events.sensor]
        )
    median = _median_times(events)
    near = abs(events.time - median[events.owner]) <= timing.span
    far_hits = np.bincount(events.owner[~near], minlength=len(events))
    if not near.all():
        events = events.keep_hits(near)
        median = _median_times(events)
    owner = events.owner
    time_zero = median * ("t" in hypothesis.parameters)
    time = np.floor((events.time - time_zero[owner]) / grain + ROUNDING_OFFSET) * grain
    order = by_sensor_and_time(owner, detector.rank[events.sensor], time)
    sensor = events.sensor[order]
    time = time[order]
    first = np.ones(len(order), bool)
    first[1:] = (np.diff(owner) != 0) | (np.diff(sensor) != 0) | (np.diff(time) != 0)
    charge = np.bincount(np.cumsum(first) - 1, events.charge[order]).astype(np.float32)
    merged = Events(
        events.event_id,
        offsets_of(first)[events.offsets],
        sensor[first],
        time[first],
        charge,
        {},
        columns,
        _gaps_since(events, time_zero),
    )
    first_flash = without_later_flashes(merged, detector.position, timing.flashes)
    counts = far_hits, merged.n_hits - first_flash.n_hits
    return Prepared(first_flash, time_zero, dict(zip(left_out_names(timing), counts, strict=False)))


def _gaps_since(events: Events, time_zero: np.ndarray) -> np.ndarray | None:
    if events.gaps is None:
        return None
    shifted = [gaps.copy() for gaps in events.gaps]
    for gaps, zero in zip(shifted, time_zero, strict=True):
        gaps["start"] -= zero
        gaps["end"] -= zero
    return gaps_of_each(shifted)


def _median_times(events: Events) -> np.ndarray:
    """Returns each event's median time by charge, which is summed in integers so that the order
    of the hits cannot matter."""
    by_time = _in_order(events.offsets, events.time)
    lit = events.n_hits > 0
    running = offsets_of(np.ceil(events.charge[by_time].clip(max=1e6) * 1024.0).astype(np.int64))
    middle = (running[events.offsets[:-1]] + running[events.offsets[1:]] + 1) // 2
    median = np.zeros(len(events))
    median[lit] = events.time[by_time[np.searchsorted(running, middle[lit]) - 1]]
    return median


def _in_order(offsets: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Sorts each event's hits alone, which is several times faster than one sort by event and
    key."""
    parts = [start + key[start:stop].argsort() for start, stop in pairwise(offsets.tolist())]
    return np.concatenate(parts) if parts else np.zeros(0, int)
