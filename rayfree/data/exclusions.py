"""Sensors and time windows that are left out of single events."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rayfree.data.events import Events

EVERY_SENSOR = -1


@dataclass(frozen=True, eq=False)
class Exclusions:
    """Each (rows,), sorted by event. A row with neither end leaves its sensor out whole."""

    event_id: np.ndarray  # as the event's own file has it
    sensor: np.ndarray  # a row of the detector, or EVERY_SENSOR
    start: np.ndarray  # ns, or −∞
    end: np.ndarray  # ns, or ∞

    def rows_of(self, events: Events) -> list[slice]:
        """For each event."""
        ids = events.columns.get("source_event_id", events.event_id)
        known = self.event_id
        if (ids.dtype.kind == "U") != (known.dtype.kind == "U"):
            ids = ids.astype(known.dtype.kind) if known.dtype.kind == "U" else events.event_id
        starts, stops = (np.searchsorted(known, ids, side).tolist() for side in ("left", "right"))
        return list(map(slice, starts, stops))

    def without_windows(self, events: Events) -> Events:
        """With the hits in their windows dropped."""
        is_kept = np.ones(len(events.time), bool)
        for event, rows in enumerate(self.rows_of(events)):
            hits = slice(*events.offsets[event : event + 2])
            for sensor, start, end in zip(
                self.sensor[rows], self.start[rows], self.end[rows], strict=True
            ):
                if np.isinf(start) and np.isinf(end):
                    continue  # the fit leaves that sensor out
                is_inside = (start <= events.time[hits]) & (events.time[hits] <= end)
                is_kept[hits] &= ~(
                    is_inside & ((events.sensor[hits] == sensor) | (sensor == EVERY_SENSOR))
                )
        return events.keep_hits(is_kept)

    def sensors_off(self, events: Events) -> list[tuple[int, ...]]:
        """For each event, the detector's rows that are left out whole."""
        is_whole = np.isinf(self.start) & np.isinf(self.end)
        return [
            tuple(np.unique(self.sensor[rows][is_whole[rows]]).tolist())
            for rows in self.rows_of(events)
        ]
