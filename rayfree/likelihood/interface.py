"""What every likelihood, exact or learned, offers to a fit."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from rayfree.amortised.proposal import Proposal
from rayfree.backends.interface import Derivatives
from rayfree.data.detector import Detector
from rayfree.data.events import Events, offsets_of
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.prior import ClassPrior, Prior
from rayfree.parameters.region import Region


class BatchLikelihood(Protocol):
    """A likelihood with its events. Row k of `states` is a hypothesis for the event in row `event[k]`."""

    def terms(self, event: np.ndarray, states: np.ndarray) -> dict[str, np.ndarray]:
        """−log L (k,) of each named term, up to a constant of the event. `hit` and `charge` are always among them."""

    def derivatives(self, event: np.ndarray, states: np.ndarray) -> Derivatives: ...


class Likelihood(Protocol):
    """A likelihood on a detector, with the region and prior in which it holds."""

    detector: Detector
    hypothesis: Hypothesis
    region: Region
    prior: Prior
    classes: tuple[ClassPrior, ...]  # empty where the hypothesis has none
    reach: float  # the largest distance from vertex to sensor at which it holds, m
    elusive_below: float  # the charge under which an event's light is a poor guide, so that a search must look further
    rows_per_event: int  # beside its hits, for the size of a batch
    light_speed: float  # m/ns
    time_scale: float  # width of the prompt peak, ns
    time_grain: float  # times are rounded to this, ns, which hides the rounding of a clock that reads seconds
    time_span: float  # no hypothesis explains two hits that are further apart, ns

    proposal: Proposal | None  # an amortised posterior that holds on this detector

    def __hash__(self) -> int:
        """By identity, so that what is compiled for it can be kept."""

    def on(self, detector: Detector) -> Likelihood:
        """The same function, region and prior, for the same sensors under a run's conditions."""

    def together(self, count: int) -> Likelihood:
        """Of several particles whose light adds up. It binds to their states laid end to end."""

    def bind(self, events: Events) -> BatchLikelihood:
        """`events` come from `prepare`."""

    def of_class(self, number: int) -> Likelihood:
        """The same function, with the region and prior of one class."""


def nll_of(bound: BatchLikelihood, event: np.ndarray, states: np.ndarray) -> np.ndarray:
    """−log L (k,): the sum of all named terms."""
    return sum(bound.terms(event, states).values(), np.zeros(len(event)))


@dataclass(frozen=True)
class Prepared:
    """Events as a likelihood takes them."""

    events: Events
    time_zero: np.ndarray  # (events,) ns, subtracted from every time of the event
    far_hits: np.ndarray  # (events,) how many were left out
    _bound: dict[Likelihood, BatchLikelihood] = field(default_factory=dict, init=False, compare=False)

    def bound_to(self, likelihood: Likelihood) -> BatchLikelihood:
        """Kept, since the search and the results both need it."""
        if likelihood not in self._bound:
            self._bound[likelihood] = likelihood.bind(self.events)
        return self._bound[likelihood]

    def take(self, rows: np.ndarray) -> Prepared:
        return Prepared(self.events.take(rows), self.time_zero[rows], self.far_hits[rows])


def prepare(events: Events, likelihood: Likelihood) -> Prepared:
    """The one form that a set of hits has, whatever its order, ids, clock or split into pulses. Truth is left behind.

    Hits are sorted by sensor and time, equal ones are merged, and times count from the event's median hit. Hits more
    than `time_span` from that one are left out: their charge would be taken for the event's light.
    """
    detector, grain = likelihood.detector, likelihood.time_grain
    columns = events.with_truth(likelihood.hypothesis).columns
    events = events.keep_hits(detector.on[events.sensor] & (events.charge > 0))
    if np.any(detector.time_offset):
        events = replace(events, time=events.time - detector.each(detector.time_offset)[events.sensor])
    median = _median_times(events)
    near = abs(events.time - median[events.owner]) <= likelihood.time_span
    far_hits = np.bincount(events.owner[~near], minlength=len(events))
    if not near.all():
        events = events.keep_hits(near)
        median = _median_times(events)
    owner, time_zero = events.owner, median * ("t" in likelihood.hypothesis.parameters)
    time = np.floor((events.time - time_zero[owner]) / grain + 0.5001357) * grain  # no digitiser hits that tie
    order = _by_sensor_and_time(events.offsets, detector.rank[events.sensor], time)
    sensor, time = events.sensor[order], time[order]
    first = np.ones(len(order), bool)
    first[1:] = (np.diff(owner) != 0) | (np.diff(sensor) != 0) | (np.diff(time) != 0)
    charge = np.bincount(np.cumsum(first) - 1, events.charge[order]).astype(np.float32)
    merged = Events(events.event_id, offsets_of(first)[events.offsets], sensor[first], time[first], charge, {}, columns)
    return Prepared(merged, time_zero, far_hits)


def _median_times(events: Events) -> np.ndarray:
    """By charge, which is summed in integers so that the order of the hits cannot matter."""
    by_time, lit = _in_order(events.offsets, events.time), events.n_hits > 0
    running = offsets_of(np.ceil(events.charge[by_time].clip(max=1e6) * 1024.0).astype(np.int64))
    middle = (running[events.offsets[:-1]] + running[events.offsets[1:]] + 1) // 2
    median = np.zeros(len(events))
    median[lit] = events.time[by_time[np.searchsorted(running, middle[lit]) - 1]]
    return median


def _in_order(offsets: np.ndarray, key: np.ndarray, kind: Any = None) -> np.ndarray:
    """Sorts each event's hits alone, which is several times faster than one sort by event and key."""
    parts = [start + key[start:stop].argsort(kind=kind) for start, stop in pairwise(offsets.tolist())]
    return np.concatenate(parts) if parts else np.zeros(0, int)


def _by_sensor_and_time(offsets: np.ndarray, sensor: np.ndarray, time: np.ndarray) -> np.ndarray:
    by_time = _in_order(offsets, time)
    return by_time[_in_order(offsets, sensor[by_time], "stable")]
