"""A batch of events: flat hit columns, and offsets that say which hits are whose."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rayfree.errors import InputError
from rayfree.parameters.hypothesis import Hypothesis

MOST_HITS = 20_000_000  # of one event
EVERY_SENSOR = -1
RIVAL = "rival_"  # begins the name of a carried column that holds another fit's parameter
SENSOR_CELLS = 1 << 31  # more than any detector has rows
GAP = np.dtype([("sensor", "i4"), ("start", "f8"), ("end", "f8")])  # a row of the detector; ns


@dataclass(frozen=True, eq=False)
class Events:
    """A batch of events, with their hits laid end to end."""

    event_id: np.ndarray  # (events,) int64
    offsets: np.ndarray  # (events + 1,) int64; event i has the hits offsets[i]:offsets[i + 1]
    sensor: np.ndarray  # (hits,) int32 rows of the detector
    time: np.ndarray  # (hits,) float64, ns
    charge: np.ndarray  # (hits,) float32, photo-electrons
    truth: dict[str, np.ndarray] = field(default_factory=dict)  # (events,) float64 each
    # (events,) each, carried through to results.
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    # (events,) arrays of `GAP`: the times in which no hit could be recorded. They are not stored.
    # A gap with neither end makes its sensor *dead* in that event.
    gaps: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.event_id)

    @cached_property
    def n_hits(self) -> np.ndarray:
        return np.diff(self.offsets)

    @cached_property
    def owner(self) -> np.ndarray:
        """Returns the event's row, for each hit."""
        return np.repeat(np.arange(len(self)), self.n_hits)

    @cached_property
    def total_charge(self) -> np.ndarray:
        return np.bincount(self.owner, self.charge, len(self)).astype(float)

    @cached_property
    def has_gaps(self) -> bool:
        """Says whether any sensor is live for only a part of an event."""
        return self.gaps is not None and not is_whole(self._every_gap).all()

    @property
    def has_own_gaps(self) -> np.ndarray:
        """Says of each event whether it `has_gaps`."""
        if not self.has_gaps or self.gaps is None:
            return np.zeros(len(self), bool)
        return np.array([not is_whole(gaps).all() for gaps in self.gaps])

    @cached_property
    def dead(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the event's row and the sensor, of each sensor that is dead in an event."""
        if self.gaps is None:
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        owner = owners(np.fromiter(map(len, self.gaps), np.int64))
        is_dead = is_whole(self._every_gap)
        cells = np.unique(_cells(owner[is_dead], self._every_gap["sensor"][is_dead]))
        return np.divmod(cells, SENSOR_CELLS)

    @cached_property
    def _every_gap(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, GAP), *(() if self.gaps is None else self.gaps)])

    def is_live(self, owner: np.ndarray, sensor: np.ndarray) -> np.ndarray:
        """Says of each pair of an event's row and a sensor whether that sensor is not dead."""
        if not len(self.dead[0]):
            return np.ones(len(owner), bool)
        return ~np.isin(_cells(owner, sensor), _cells(*self.dead))

    def with_dead(self, sensors: Sequence[Sequence[int]]) -> Events:
        """Returns the events, each with these rows of the detector dead too."""
        return self.with_gaps(
            [np.array([(row, -np.inf, np.inf) for row in own], GAP) for own in sensors]
        )

    def with_gaps(self, gaps: Sequence[np.ndarray]) -> Events:
        """Returns the events, each with these gaps too."""
        if self.gaps is not None:
            gaps = [np.append(*pair) for pair in zip(self.gaps, gaps, strict=True)]
        return replace(self, gaps=gaps_of_each(gaps))

    def first_and_last(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the times of each event's earliest and latest hit; 0 for one that has none."""
        first, last = np.zeros((2, len(self)))
        is_lit = self.n_hits > 0
        starts = self.offsets[:-1][is_lit]
        first[is_lit] = np.minimum.reduceat(self.time, starts)
        last[is_lit] = np.maximum.reduceat(self.time, starts)
        return first, last

    def take(self, rows: np.ndarray) -> Events:
        """Returns the events at these rows, or under this mask."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        counts = self.n_hits[rows]
        offsets = offsets_of(counts)
        hits = np.repeat(self.offsets[rows] - offsets[:-1], counts) + np.arange(offsets[-1])
        return Events(
            self.event_id[rows],
            offsets,
            self.sensor[hits],
            self.time[hits],
            self.charge[hits],
            {name: values[rows] for name, values in self.truth.items()},
            {name: values[rows] for name, values in self.columns.items()},
            None if self.gaps is None else self.gaps[rows],
        )

    def keep_hits(self, mask: np.ndarray) -> Events:
        if mask.all():
            return self
        offsets = offsets_of(mask)[self.offsets]
        return replace(
            self,
            offsets=offsets,
            sensor=self.sensor[mask],
            time=self.time[mask],
            charge=self.charge[mask],
        )

    def by_sensor(self) -> tuple[Events, np.ndarray]:
        """Returns one hit for each lit sensor, with its first time and summed charge; and each
        hit's place among those.

        An event's hits must be sorted by sensor and then time.
        """
        first = np.ones(len(self.time), bool)
        first[1:] = (np.diff(self.owner) != 0) | (np.diff(self.sensor) != 0)
        place = np.cumsum(first) - 1
        return replace(
            self.keep_hits(first), charge=np.bincount(place, self.charge).astype(np.float32)
        ), place

    def sorted(self) -> Events:
        """Returns these events with each event's hits sorted by sensor and then time."""
        cell = self.owner * (int(self.sensor.max(initial=0)) + 1) + self.sensor
        step = np.diff(cell)
        if ((step > 0) | ((step == 0) & (np.diff(self.time) >= 0))).all():
            return self
        from rayfree.data.order import by_sensor_and_time  # numba is slow to import

        broken_last = np.where(np.isnan(self.time), np.inf, self.time)
        order = by_sensor_and_time(self.owner, self.sensor, broken_last)
        return replace(
            self, sensor=self.sensor[order], time=self.time[order], charge=self.charge[order]
        )

    def with_truth(self, hypothesis: Hypothesis) -> Events:
        """Treat as truth the carried columns that the hypothesis reads: a store does not know what
        a job will fit."""
        truth = hypothesis.truth_of(self.truth, self.columns)
        names = hypothesis.truth_columns_among(self.columns)
        columns = {n: v for n, v in self.columns.items() if names.get(n) not in truth}
        return replace(self, truth=truth, columns=columns)

    @staticmethod
    def overlaid(batches: Sequence[Events]) -> Events:
        """Returns the first batch's events, each with the hits of those in its row of the others
        too.
        """
        order = np.argsort(np.concatenate([batch.owner for batch in batches]), kind="stable")
        hits: dict[str, Any] = {
            n: np.concatenate([getattr(b, n) for b in batches])[order]
            for n in ("sensor", "time", "charge")
        }
        return replace(
            batches[0], offsets=np.sum([batch.offsets for batch in batches], axis=0), **hits
        )

    @staticmethod
    def join(batches: Sequence[Events]) -> Events:
        if len(batches) == 1:
            return batches[0]
        return Events(
            np.concatenate([batch.event_id for batch in batches]),
            offsets_of(np.concatenate([batch.n_hits for batch in batches])),
            np.concatenate([batch.sensor for batch in batches]),
            np.concatenate([batch.time for batch in batches]),
            np.concatenate([batch.charge for batch in batches]),
            {
                name: np.concatenate([batch.truth[name] for batch in batches])
                for name in batches[0].truth
            },
            {
                name: np.concatenate([batch.columns[name] for batch in batches])
                for name in batches[0].columns
            },
        )


def is_whole(gaps: np.ndarray) -> np.ndarray:
    """Says which gaps have neither a start nor an end."""
    return np.isinf(gaps["start"]) & np.isinf(gaps["end"])


def _cells(owner: np.ndarray, sensor: np.ndarray) -> np.ndarray:
    return owner.astype(np.int64) * SENSOR_CELLS + sensor


def gaps_of_each(gaps: Sequence[np.ndarray]) -> np.ndarray:
    """Returns the field `Events.gaps`, from each event's own."""
    return np.fromiter(gaps, object, len(gaps))


def offsets_of(counts: np.ndarray) -> np.ndarray:
    """Says where each of n runs starts, and the last one ends. Shape: (n + 1,)."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, dtype=np.int64, out=offsets[1:])
    return offsets


def runs(sizes: np.ndarray, budget: int, most: int) -> list[np.ndarray]:
    """Split rows 0…n into runs of at most `most` rows whose sizes add up to about `budget` or
    less."""
    ends = offsets_of(sizes)
    slices = []
    start = 0
    while start < len(sizes):
        stop = int(
            np.clip(
                np.searchsorted(ends, ends[start] + budget, "right") - 1, start + 1, start + most
            )
        )
        slices.append(np.arange(start, stop))
        start = stop
    return slices


def held_out(event_id: np.ndarray, share: float) -> np.ndarray:
    """Says which events are for validation.

    It depends on the id alone, through a hash, so no part or order matters.
    """
    mixed = (event_id.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed >> np.uint64(40)) < share * 2**24


def draw_order(event_id: np.ndarray) -> np.ndarray:
    """Returns rows in an order that is as good as random, and independent of `held_out`."""
    return np.argsort(scrambled(event_id.astype(np.uint64)), kind="stable")


def scrambled(words: np.ndarray) -> np.ndarray:
    """Returns a hash of each uint64, in which every bit depends on all of its bits (SplitMix64)."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))


def owners(counts: np.ndarray) -> np.ndarray:
    """Returns the run that each item is in. Shape: (Σ counts,)."""
    return np.repeat(np.arange(len(counts)), counts)


def check_event_size(n_hits: np.ndarray, file: object) -> None:
    """Refuses a file with an event that is too large to hold in memory."""
    if np.max(n_hits, initial=0) > MOST_HITS:
        raise InputError(
            f"{file} has an event of over {MOST_HITS:,} hits, which is the limit. Does the column "
            "of event ids tell its events apart?"
        )
