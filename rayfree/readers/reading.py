"""What all readers share: joining hits to events and sensors, checking them, and keeping notes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import Events, check_event_size, offsets_of
from rayfree.errors import InputError
from rayfree.parameters.angles import ANGLES, travel_direction
from rayfree.readers.settings import ImportSettings
from rayfree.readers.table import Table, check_clock
from rayfree.readers.truth import (
    CHARGED_CURRENT,
    LEAST_NUCLEUS,
    MUON,
    NEUTRAL_CURRENT,
    NUCLEONS,
    TAU_NEUTRINO,
    Columns,
    impossible,
    of_neutrino,
    only,
    placeholders,
)
from rayfree.sources.line import MUON_SPEED

ESTIMATE_LIGHT_SPEED = 0.2308  # m/ns
UNREAD_COLUMNS = "Columns of the hits that were not read:"
SAME_PLACE = 0.05  # m; between a sensor's places in a file and in the geometry
_LIKE_A_DIRECTION = re.compile(
    r"(?i).*(theta|phi|zen|azi|dir|elev|polar|momentum).*|(.*_)?([pud][xyz]|[pu]_[xyz]|[uvw]|ra|dec)"
)


class Hits(NamedTuple):
    """A reader's hits, (hits,) each: times in ns, and charges in photo-electrons."""

    owner: np.ndarray  # row of the event
    sensor_id: np.ndarray
    time: np.ndarray
    charge: np.ndarray | None = None
    place: Callable[[Any], str] | None = (
        None  # where a hit stands in its file, if it has a row of its own
    )
    columns: Columns | None = None  # to be carried; an event's hits all have the same value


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
    # A sentence, and the count that stands for {} in it.
    notes: Counter[str] = field(default_factory=Counter)

    def note(self, sentence: str, count: Any = None) -> None:
        if count is None or count:
            self.notes[sentence] += int(count or 0)

    def note_unread(self, hits: Table) -> None:
        if unread := hits.unread():
            self.note(f"{UNREAD_COLUMNS} {', '.join(unread)}.".replace("{}", "()"))

    def checked(
        self, hits: Hits, place: Callable[[Any], str]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns each hit's row of the detector, time and charge."""
        check_clock(np.asarray(hits.time) * 1.0, f"{self.path}: the time of its hits")
        sensor = self.detector.rows_of(hits.sensor_id)
        time = np.asarray(hits.time, float)
        if hits.charge is None:
            charge = np.ones(len(time), np.float32)
        else:
            charge = np.asarray(hits.charge, np.float32)
        if (sensor < 0).any():
            hit = sensor.argmin()
            ids = np.sort(self.detector.ids)
            raise InputError(
                f"{place(hit)}: sensor {hits.sensor_id[hit]} is not in "
                f"{self.settings.geometry or 'the detector'}, which has ids {ids[0]} to {ids[-1]}."
            )
        bad = ~(np.isfinite(charge) & (charge >= 0))
        if bad.any() and self.strict:
            raise InputError(
                f"{place(bad.argmax())}: the charge is {charge[bad.argmax()]:g}, and should be 0 "
                f"or more."
            )
        return sensor, time, charge

    def known(self, truth: Columns) -> Columns:
        """Returns a plain table's truth, without placeholders. Converting its units would hide
        them.
        """
        truth = {name: np.asarray(values, float) for name, values in truth.items()}
        far = 10 * (abs(self.detector.position).max() + 1) / self.settings.units.factor("length")
        return self._without(truth, placeholders(truth, far))

    def _without(self, truth: Columns, missing: Columns) -> Columns:
        self.note(
            "{} events have placeholders such as −9999 or −1 in their truth, which are read as "
            "missing.",
            np.any(list(missing.values()), axis=0).sum(),
        )
        return {name: np.where(missing[name], np.nan, values) for name, values in truth.items()}

    def photo_electrons(self, charge: np.ndarray) -> np.ndarray:
        """Returns photo-electrons from a file's charges."""
        return charge / (self.settings.units.charge or 1)

    def of_neutrino(
        self, pdg: np.ndarray, current: np.ndarray, energy: np.ndarray, bjorken_y: np.ndarray
    ) -> Columns:
        """Acts as `truth.of_neutrino`, with a note on what it cannot know."""
        is_charged = current == CHARGED_CURRENT
        needs_y = (current == NEUTRAL_CURRENT) | (is_charged & (abs(pdg) == 14))
        self.note(
            "{} events have no Bjorken y, so they lack the inelasticity, and in a neutral current "
            "the deposited energy. Name a column with --map bjorken_y=COLUMN, or leave "
            "inelasticity out of hypothesis.parameters.",
            (needs_y & np.isnan(bjorken_y)).sum(),
        )
        self.note_taus(pdg, current)
        return of_neutrino(pdg, current, energy, bjorken_y)

    def note_taus(self, pdg: np.ndarray, current: np.ndarray) -> None:
        self.note(
            "{} events make a tau. Their energy includes what the neutrinos of its decay take "
            "away.",
            ((abs(pdg) == TAU_NEUTRINO) & (current == CHARGED_CURRENT)).sum(),
        )

    def without_cosmic_vertices(self, truth: Columns, pdg: np.ndarray) -> Columns:
        """Returns the truth, with only the direction of a cosmic ray or its muon, since the rest
        is not the light's."""
        is_cosmic = np.isin(abs(pdg), (MUON, *NUCLEONS)) | (abs(pdg) >= LEAST_NUCLEUS)
        self.note(
            "{} events are atmospheric muons or cosmic rays, whose position is no vertex, so they "
            "lack one. To fit muons as lines, use --option particle=muon.",
            is_cosmic.sum(),
        )
        of_vertex = {name: values for name, values in truth.items() if name not in ANGLES}
        return truth | only(of_vertex, ~is_cosmic)

    def note_primaries(self, count: Any, taken: str) -> None:
        """`taken` says what the truth of an event with several primaries is."""
        self.note("{} events have several primaries. Their truth is " + taken + ".", count)

    def _note_lacking_direction(self, columns: Columns) -> None:
        note = "The truth has no direction as azimuth and zenith, or as dir_x, dir_y and dir_z."
        if likely := [name for name in columns if _LIKE_A_DIRECTION.fullmatch(name)]:
            note += f" These columns are not read as one: {', '.join(likely).replace('{}', '()')}."
        self.note(f"{note} If it is in another form, name its columns with --map.")

    def events(self, source_id: np.ndarray, hits: Hits, truth: Columns, columns: Columns) -> Events:
        """Truth is in m, ns, GeV and came-from radians."""
        check_event_size(np.bincount(hits.owner), self.path)
        sensor, time, charge = self.checked(
            hits, hits.place or (lambda hit: f"{self.path}, event {source_id[hits.owner[hit]]}")
        )
        bad = ~(np.isfinite(charge) & (charge >= 0))
        self.note(
            "{} hits have a time or charge that is NaN; their events will be bad_input.",
            (bad | ~np.isfinite(time)).sum(),
        )
        self.note(
            "{} hits are on sensors that are off, and will not be fitted.",
            (~self.detector.on[sensor]).sum(),
        )
        truth = {name: np.asarray(values, float) for name, values in truth.items()}
        truth = self._without(truth, impossible(truth))
        if truth and not set(ANGLES) & set(truth):
            self._note_lacking_direction(columns)
        if truth:
            self.note(
                "{} events lack all or part of their truth.",
                np.isnan(list(truth.values())).any(axis=0).sum(),
            )
        order = np.argsort(hits.owner, kind="stable")
        events = Events(
            source_id.astype(np.int64)
            if source_id.dtype.kind in "iu"
            else np.zeros(len(source_id), np.int64),
            offsets_of(np.bincount(hits.owner, minlength=len(source_id))),
            sensor[order].astype(np.int32),
            time[order],
            charge[order],
            truth,
            {
                "source_file": np.full(len(source_id), str(self.path)),
                "source_event_id": source_id,
                **columns,
            },
        )
        if self.selected is not None:
            events = events.take(np.isin(source_id, self.selected))
            truth = events.truth
        if self.settings.first_hits:
            firsts = events.sorted().by_sensor()[0]
            self.note(
                "{} later hits were added to the first on their sensor.",
                len(events.time) - len(firsts.time),
            )
            events = firsts
        has_time = "t" in truth and not np.isnan(truth["t"]).all()
        if self.settings.estimate_time and not has_time and {"x", "y", "z"} <= set(truth):
            is_line = str(self.settings.options.get("particle")).strip().lower() == "muon"
            estimate = estimated_passing_time if is_line else estimated_vertex_time
            truth["t"] = estimate(events, self.detector)
            self.note("The true vertex time is estimated from the hits.")
        elif self.settings.estimate_time:
            why = "has a vertex time" if has_time else "has no vertex"
            self.note(f"--estimate-time is not used, since the truth {why}.")
        return events

    def sensor_ids_at(self, position: np.ndarray, place: Callable[[Any], str]) -> np.ndarray:
        from scipy.spatial import KDTree

        distance, row = KDTree(self.detector.position).query(np.nan_to_num(position, nan=1e12))
        if len(row) and distance.max() > 0.02:
            hit = distance.argmax()
            raise InputError(
                f"{place(hit)}: the geometry has no sensor at {position[hit].round(2).tolist()}. "
                f"The nearest is {distance[hit]:.3g} m away."
            )
        return self.detector.ids[row]

    def check_positions(
        self, sensor_id: np.ndarray, position: np.ndarray, tolerance: float = SAME_PLACE
    ) -> None:
        """Where a file says where its sensors are, that shows a geometry of another detector."""
        check_positions(self.path, self.detector, sensor_id, position, tolerance)


def check_positions(
    path: UPath,
    detector: Detector,
    sensor_id: np.ndarray,
    position: np.ndarray,
    tolerance: float,
    advice: str = "",
) -> None:
    """Refuses a detector whose sensors are over `tolerance`, in m, from where the file has them."""
    rows = detector.rows_of(sensor_id)
    distance = np.linalg.norm(detector.position[rows] - position, axis=1)
    distance = np.where(rows >= 0, np.nan_to_num(distance), 0.0)
    if distance.max(initial=0.0) > tolerance:
        hit = distance.argmax()
        raise InputError(
            f"{path} is from another detector than the geometry: it has sensor {sensor_id[hit]} "
            f"at {position[hit].round(2).tolist()}, and the geometry has it at "
            f"{detector.position[rows[hit]].round(2).tolist()}, {distance[hit]:.3g} m away.{advice}"
        )


def estimated_vertex_time(events: Events, detector: Detector) -> np.ndarray:
    """Returns the median over hits of t_hit − distance / v; 0 for an event with no hits."""
    vertex = np.column_stack([events.truth[axis] for axis in "xyz"])[events.owner]
    emitted = (
        events.time
        - np.linalg.norm(detector.position[events.sensor] - vertex, axis=1) / ESTIMATE_LIGHT_SPEED
    )
    return (
        pd.Series(emitted)
        .groupby(events.owner)
        .median()
        .reindex(range(len(events)), fill_value=0.0)
        .to_numpy()
    )


def estimated_passing_time(events: Events, detector: Detector) -> np.ndarray:
    """Says when each muon is at its true point, by the Cherenkov light of its ten nearest hits."""
    vertex = np.column_stack([events.truth[axis] for axis in "xyz"])[events.owner]
    travel = travel_direction(events.truth["azimuth"], events.truth["zenith"])[events.owner]
    offset = detector.position[events.sensor] - vertex
    along = (offset * travel).sum(axis=1)
    across = np.linalg.norm(offset - along[:, None] * travel, axis=1)
    slowness = np.sqrt(ESTIMATE_LIGHT_SPEED**-2 - MUON_SPEED**-2)
    hits = pd.DataFrame({"event": events.owner, "across": across})
    hits["fired"] = events.time - along / MUON_SPEED - across * slowness
    nearest = hits.sort_values("across", kind="stable").groupby("event").head(10)
    fired = nearest.groupby("event")["fired"].quantile(0.15)
    return fired.reindex(range(len(events)), fill_value=0.0).to_numpy()


@contextmanager
def damage_reported(path: UPath) -> Iterator[None]:
    """Every library has its own errors for a file that is cut off or not what it seems."""
    try:
        yield
    except (InputError, MemoryError, ModuleNotFoundError):
        raise
    except KeyError as error:
        lacking = " ".join(str(error).split()).removeprefix("not found: ")[:80]
        raise InputError(f"{path} has no {lacking}, which its format needs.") from None
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        if "allow_pickle" in cause:
            raise InputError(
                f"{path} holds pickled Python objects, which could run code and are never opened. "
                "Save flat arrays of numbers or text, with a row for each hit."
            ) from None
        raise InputError(f"{path} cannot be read; it may be cut off or damaged: {cause}") from None
