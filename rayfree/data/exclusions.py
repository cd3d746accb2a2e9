"""Sensors and times that are left out of single events."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from rayfree.data.events import EVERY_SENSOR, GAP, Events, is_whole
from rayfree.errors import InputError, spelling_in

Columns = Mapping[str, np.ndarray]
# The columns of a table that say which event a row is for. It has one of the first two.
KEYS = ("event_id", "source_event_id", "source_file", "run")


@dataclass(frozen=True, eq=False)
class Exclusions:
    """A table of gaps in the record of single events, and the gaps that all events have.

    A gap with neither end leaves its sensor out whole.
    """

    name: str = ""  # of the table, for errors
    keys: Mapping[str, np.ndarray] = field(default_factory=dict)  # (rows,) text, for some of KEYS
    gaps: np.ndarray = field(default_factory=lambda: np.zeros(0, GAP))  # (rows,)
    window: tuple[float, float] | None = None  # ns; no event has a record outside it
    has_own_windows: bool = False  # whether each has none before its first hit or after its last

    @property
    def has_times(self) -> bool:
        """Says whether any gap is shorter than the event."""
        return self.has_shared_times or not is_whole(self.gaps).all()

    @property
    def has_shared_times(self) -> bool:
        """Says whether any gap is one of all sensors at once."""
        has_window = bool(self.window) or self.has_own_windows
        return has_window or bool((self.gaps["sensor"] == EVERY_SENSOR).any())

    @property
    def dead_sensors(self) -> np.ndarray:
        """Returns the detector's rows that some event leaves out whole."""
        return np.unique(self.gaps["sensor"][is_whole(self.gaps)])

    def of_whole_sensors(self) -> Exclusions:
        """Returns the same table, with each sensor that it names left out for all of its event."""
        gaps = self.gaps.copy()
        gaps["start"] = -np.inf
        gaps["end"] = np.inf
        return replace(self, gaps=gaps)

    def applied_to(self, events: Events) -> Events:
        """Returns the events with their gaps, and without the hits in the excluded times."""
        windows: Iterable = [self.window] * len(events)
        if self.has_own_windows:
            windows = zip(*events.first_and_last(), strict=True)
        pairs = zip(windows, self._gaps_of(events), strict=True)
        own = [np.append(_outside(window), gaps) for window, gaps in pairs]
        is_kept = np.ones(len(events.time), bool)
        for event, gaps in enumerate(own):
            hits = slice(*events.offsets[event : event + 2])
            for sensor, start, end in gaps[~is_whole(gaps)].tolist():
                is_inside = (start <= events.time[hits]) & (events.time[hits] <= end)
                is_its = (events.sensor[hits] == sensor) | (sensor == EVERY_SENSOR)
                is_kept[hits] &= ~(is_inside & is_its)
        return events.keep_hits(is_kept).with_gaps(own)

    def may_be_for(self, file: str) -> bool:
        """Says whether a row could be for an event of this file."""
        names = np.unique(self.keys.get("source_file", [file]))
        return any(file == name or file.endswith(f"/{name}") for name in names)

    def check(self, batches: Iterable[Columns], where: str) -> None:
        """Refuses a table that is for none of these events, or that has a row for several.

        Each batch has the `event_id` and the carried columns of some of them.
        """
        if not len(self.gaps):
            return
        events_of_row = np.zeros(len(self.gaps), int)
        for columns in batches:
            events_of_row += np.bincount(self._matches(columns)["row"], minlength=len(self.gaps))
        ids = self.keys.get("source_event_id", self.keys.get("event_id", np.zeros(0)))
        if not events_of_row.any():
            raise InputError(
                f"{self.name} has exclusions for none of the events of {where}. Its first is for "
                f"the event {ids[0]}."
            )
        if (is_ambiguous := events_of_row > 1).any():
            raise InputError(
                f"the event {ids[is_ambiguous.argmax()]} in {self.name} is ambiguous: several "
                f"events of {where} have that id. Name each by its source_event_id, with its "
                "source_file or its run."
            )

    def _gaps_of(self, events: Events) -> list[np.ndarray]:
        own = [self.gaps[:0]] * len(events)
        if len(self.gaps):
            matches = self._matches({**events.columns, "event_id": events.event_id})
            for event, rows in matches.groupby("event")["row"]:
                own[event] = self.gaps[rows.to_numpy()]
        return own

    def _matches(self, columns: Columns) -> pd.DataFrame:
        """Returns each pair of a `row` of the table and an `event` that it names.

        An `event_id` may be the one of the results, or that of the event's own file.
        """
        of_source = columns.get("source_event_id", columns["event_id"])
        spellings = [of_source]
        ids = self.keys.get("source_event_id")
        if ids is None:
            ids = self.keys["event_id"]
            spellings.append(columns["event_id"])
        rows = pd.DataFrame({"id": ids}).reset_index(names="row")
        events = pd.concat(pd.DataFrame({"id": one.astype(str)}) for one in spellings)
        pairs = rows.merge(events.reset_index(names="event"))[["row", "event"]].drop_duplicates()
        for key in {"source_file", "run"} & set(self.keys):
            column = spelling_in(columns, key)
            if column not in columns:
                raise InputError(f"{self.name} names events by {key}, which they do not carry.")
            theirs = columns[column][pairs["event"]].astype(str)
            ours = self.keys[key][pairs["row"]]
            is_same = theirs == ours
            if key == "source_file":  # which may be named without its folders
                is_same |= np.char.endswith(theirs, np.char.add("/", ours))
            pairs = pairs[is_same]
        return pairs


def _outside(window: tuple[float, float] | None) -> np.ndarray:
    if not window:
        return np.zeros(0, GAP)
    first, last = np.nextafter(window, [-np.inf, np.inf])
    return np.array([(EVERY_SENSOR, -np.inf, first), (EVERY_SENSOR, last, np.inf)], GAP)
