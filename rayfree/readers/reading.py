"""What all readers share: joining hits to events and sensors, checking them, and keeping notes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import Events, offsets_of
from rayfree.errors import InputError
from rayfree.readers.settings import ImportSettings
from rayfree.readers.table import check_clock
from rayfree.readers.truth import Columns, without_placeholders

ESTIMATE_LIGHT_SPEED = 0.2308  # m/ns


class Hits(NamedTuple):
    """A reader's hits, (hits,) each: times in ns, and charges in photo-electrons."""

    owner: np.ndarray  # row of the event
    sensor_id: np.ndarray
    time: np.ndarray
    charge: np.ndarray | None = None
    place: Callable[[Any], str] | None = None  # where a hit stands in its file, if it has a row of its own


@dataclass
class Reading:
    """One file on its way in."""

    path: UPath
    settings: ImportSettings
    detector: Detector
    strict: bool = True  # a bad charge is refused; otherwise its event is kept, to get a status
    truth_file: UPath | None = None  # of plain tables
    shares_truth: bool = False  # with other files
    selected: np.ndarray | None = None  # the source's ids of the events to keep
    notes: Counter[str] = field(default_factory=Counter)  # a sentence, and the count that stands for {} in it

    def note(self, sentence: str, count: Any = None) -> None:
        if count is None or count:
            self.notes[sentence] += int(count or 0)

    def checked(self, hits: Hits, place: Callable[[Any], str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each hit's row of the detector, time and charge."""
        check_clock(np.asarray(hits.time) * 1.0, f"{self.path}: the time of its hits")
        sensor, time = self.detector.rows_of(hits.sensor_id), np.asarray(hits.time, float)
        charge = np.ones(len(time), np.float32) if hits.charge is None else np.asarray(hits.charge, np.float32)
        if (sensor < 0).any():
            hit, ids = sensor.argmin(), np.sort(self.detector.ids)
            raise InputError(
                f"{place(hit)}: sensor {hits.sensor_id[hit]} is not in {self.settings.geometry or 'the detector'}, "
                f"which has ids {ids[0]} to {ids[-1]}."
            )
        bad = ~(np.isfinite(charge) & (charge >= 0))
        if bad.any() and self.strict:
            raise InputError(f"{place(bad.argmax())}: the charge is {charge[bad.argmax()]:g}, and should be 0 or more.")
        return sensor, time, charge

    def known(self, truth: Columns) -> Columns:
        """Without placeholders. Call it before converting units, which would hide them."""
        truth, count = without_placeholders({name: np.asarray(values, float) for name, values in truth.items()})
        self.note("{} events have placeholders such as −9999 or −1 in their truth, which are read as missing.", count)
        return truth

    def events(self, source_id: np.ndarray, hits: Hits, truth: Columns, columns: Columns) -> Events:
        """Truth is in m, ns, GeV and came-from radians."""
        sensor, time, charge = self.checked(
            hits, hits.place or (lambda hit: f"{self.path}, event {source_id[hits.owner[hit]]}")
        )
        bad = ~(np.isfinite(charge) & (charge >= 0))
        self.note(
            "{} hits have a time or charge that is NaN; their events will be bad_input.",
            (bad | ~np.isfinite(time)).sum(),
        )
        self.note("{} hits are on sensors that are off, and will not be fitted.", (~self.detector.on[sensor]).sum())
        truth = self.known(truth)
        if truth:
            self.note("{} events lack all or part of their truth.", np.isnan(list(truth.values())).any(axis=0).sum())
        order = np.argsort(hits.owner, kind="stable")
        events = Events(
            source_id.astype(np.int64) if source_id.dtype.kind in "iu" else np.zeros(len(source_id), np.int64),
            offsets_of(np.bincount(hits.owner, minlength=len(source_id))),
            sensor[order].astype(np.int32),
            time[order],
            charge[order],
            truth,
            {"source_file": np.full(len(source_id), str(self.path)), "source_event_id": source_id, **columns},
        )
        if self.selected is not None:
            events = events.take(np.isin(source_id, self.selected))
            truth = events.truth
        if self.settings.first_hits:
            firsts = events.sorted().by_sensor()[0]
            self.note("{} later hits were added to the first on their sensor.", len(events.time) - len(firsts.time))
            events = firsts
        if self.settings.estimate_time and "t" not in truth and {"x", "y", "z"} <= set(truth):
            truth["t"] = estimated_vertex_time(events, self.detector)
            self.note("The true vertex time is estimated from the hits.")
        return events

    def sensor_ids_at(self, position: np.ndarray, place: Callable[[Any], str]) -> np.ndarray:
        from scipy.spatial import KDTree

        distance, row = KDTree(self.detector.position).query(np.nan_to_num(position, nan=1e12))
        if len(row) and distance.max() > 0.02:
            hit = distance.argmax()
            raise InputError(f"{place(hit)}: the geometry has no sensor at {position[hit].round(2).tolist()}.")
        return self.detector.ids[row]

    def check_positions(self, sensor_id: np.ndarray, position: np.ndarray) -> None:
        """Where hits say where they are, they show a geometry of another detector."""
        rows = self.detector.rows_of(sensor_id)
        astray = (np.linalg.norm(self.detector.position[rows] - position, axis=1) > 0.05) & (rows >= 0)
        if astray.any():
            hit = astray.argmax()
            raise InputError(
                f"{self.path} is from another detector: it has sensor {sensor_id[hit]} at "
                f"{position[hit].round(2).tolist()}, and the geometry has it at "
                f"{self.detector.position[rows[hit]].round(2).tolist()}."
            )


def estimated_vertex_time(events: Events, detector: Detector) -> np.ndarray:
    """The median over hits of t_hit − distance / v; 0 for an event with no hits."""
    vertex = np.column_stack([events.truth[axis] for axis in "xyz"])[events.owner]
    emitted = events.time - np.linalg.norm(detector.position[events.sensor] - vertex, axis=1) / ESTIMATE_LIGHT_SPEED
    return pd.Series(emitted).groupby(events.owner).median().reindex(range(len(events)), fill_value=0.0).to_numpy()


@contextmanager
def damage_reported(path: UPath) -> Iterator[None]:
    """Every library has its own errors for a file that is cut off or not what it seems."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else " ".join(str(error).split())[:200]
        raise InputError(f"{path} cannot be read; it may be cut off or damaged: {cause}") from None
