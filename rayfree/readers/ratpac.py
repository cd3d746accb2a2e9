"""RAT-PAC's ntuples."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, ClassVar, Literal

import numpy as np
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import Events, offsets_of, owners
from rayfree.errors import InputError
from rayfree.readers.nested import EVENTS_PER_BATCH
from rayfree.readers.ratpac_hits import Electronics, electronics_of
from rayfree.readers.reader import Reader
from rayfree.readers.reading import Hits, Reading
from rayfree.readers.root import counts, flat, is_root, opened
from rayfree.readers.settings import ImportSettings
from rayfree.readers.truth import STANDARD, from_going_to, from_travel, only

NO_PRIMARY = -9999
_FACTORS = {"x": 1e-3, "y": 1e-3, "z": 1e-3, "energy": 1e-3}
_BRANCHES = {
    "x": "mcx",
    "y": "mcy",
    "z": "mcz",
    "t": "mct",
    "dir_x": "mcu",
    "dir_y": "mcv",
    "dir_z": "mcw",
    "energy": "mcke",
}
_OTHER_TREES = {
    "T": "It is full RAT output; write an ntuple with `outntuple`.",
    "KM3NET_EVENT": (
        "It is a KM3NeT online file; convert it to the offline format with Jpp's JConvertEvt."
    ),
}
_ANY_OTHER = "It is no RAT-PAC ntuple; write its trees as plain tables, with uproot for instance."


class RatPac(Reader):
    """It takes any ROOT file that no other reader knows, so as to say what that is."""

    cable_offsets: Literal["auto", "subtract", "keep"] = "auto"
    """Whether digitised times still hold `pmtCableOffset`. `auto` compares them with the triggered
    hits, or else looks in the file's macro."""
    flagged_hits: Literal["drop", "keep"] = "drop"
    """What becomes of digitised hits that RAT-PAC's hit cleaning has flagged."""

    maps_hits: ClassVar[bool] = False

    def recognises(self, path: UPath) -> bool:
        return is_root(path)

    def detector(self, path: UPath, settings: ImportSettings) -> Detector:
        return _detector_of(path)

    def read(self, reading: Reading) -> Iterator[Events]:
        return _read(reading, self)


@contextmanager
def _opened(path: UPath) -> Iterator[Any]:
    with opened(path) as file:
        if "output" not in file:
            what = next(
                (advice for tree, advice in _OTHER_TREES.items() if tree in file), _ANY_OTHER
            )
            raise InputError(f"{path} has no tree `output`. {what}")
        if "meta" not in file:
            raise InputError(
                f"{path} has no tree `meta`, which lists the PMTs. RAT-PAC writes it last: was it "
                f"killed?"
            )
        yield file


def _detector_of(path: UPath) -> Detector:
    with _opened(path) as file:
        meta = file["meta"]
        entries = []
        for entry in range(meta.num_entries):  # `hadd` leaves one for each file
            names = [name for name in meta.keys() if name.startswith("pmt")]  # noqa: SIM118
            pmt = {
                name[3:]: meta[name].array(entry_start=entry, entry_stop=entry + 1, library="np")[0]
                for name in names
            }
            position, facing = (
                np.column_stack([pmt[axis] for axis in axes]) for axes in ("XYZ", "UVW")
            )
            ids = np.asarray(pmt["Id"], np.int64)
            entries.append(
                Detector.of(position * 1e-3, ids, facing, pmt.get("Type"), pmt.get("IsOnline"))
            )
    if not entries:
        raise InputError(f"{path}: its tree `meta`, which lists the PMTs, is empty.")
    for other in entries[1:]:
        if difference := entries[0].difference(other):
            raise InputError(f"{path} joins runs from two detectors: {difference}.")
    return entries[0]


def _read(reading: Reading, options: RatPac) -> Iterator[Events]:
    reading.note(
        "RAT-PAC: mm became m, MeV became GeV, and the direction of travel became came-from angles."
    )
    if reading.settings.geometry:
        own = _detector_of(reading.path)
        reading.check_positions(own.ids, own.position)
    with _opened(reading.path) as file:
        tree = file["output"]
        electronics = electronics_of(
            reading, file, _detector_of(reading.path), options.cable_offsets, options.flagged_hits
        )
        # Each trigger of an event has a row, which repeats the whole truth.
        later = np.zeros(tree.num_entries, bool)
        if "subev" in tree:
            later = tree["subev"].array(library="np") > 0
        starts = np.flatnonzero(~later)
        fate = "they repeat it, and were skipped"
        if electronics:
            fate = "their hits joined it"
        if reading.settings.first_hits:
            fate = "their light is left out, so that it adds no charge to the prompt hits"
        reading.note("RAT-PAC: {} rows are later triggers of an event; " + fate + ".", later.sum())
        if "dsentries" in file["meta"]:
            missing = max(file["meta"]["dsentries"].array(library="np").sum() - len(starts), 0)
            reading.note(
                "RAT-PAC: {} simulated events are not in the file. If untriggered, that is a cut.",
                missing,
            )
        edges = [*starts[::EVENTS_PER_BATCH], tree.num_entries]
        for start, stop in pairwise(edges):
            rows = _Rows(reading, tree, start, stop, ~later[start:stop])
            yield rows.events(np.searchsorted(starts, start), electronics)


class _Rows:
    def __init__(
        self, reading: Reading, tree: Any, start: int, stop: int, first: np.ndarray
    ) -> None:
        self.reading = reading
        self.tree = tree
        self.start = start
        self.stop = stop
        self.first = first

    def branch(self, *names: str) -> Any:
        """Returns the first of these that the file has: names have changed between versions."""
        name = next((name for name in names if name in self.tree), None)
        if name is None:
            raise InputError(f"{self.reading.path} has no branch {' or '.join(names)}.")
        return self.tree[name].array(entry_start=self.start, entry_stop=self.stop)

    def _first_of(self, values: Any) -> np.ndarray:
        """Returns the first of a list for each row, such as that of the primaries."""
        if values.ndim == 1:
            return flat(values)
        return np.append(flat(values), np.nan)[
            np.where(counts(values), offsets_of(counts(values))[:-1], -1)
        ]

    def scalar(self, name: str) -> np.ndarray:
        """Returns a value for each event, from its own row or from the tree `meta` of its run."""
        meta = self.tree.file.root_directory["meta"]
        if name not in self.tree and name in meta:
            values = np.unique(flat(meta[name].array()))
            if len(values) != 1:
                raise InputError(
                    f"{self.reading.path} has several values of {name} in its tree `meta`, which "
                    "does not say which events have each. Import each run alone."
                )
            return values.repeat(self.first.sum())
        return self._first_of(self.branch(name))[self.first]

    def events(self, first_id: Any, electronics: Electronics | None) -> Events:
        """A mapped branch has RAT-PAC's units, like the one that it stands in for."""
        settings = self.reading.settings
        count = int(self.first.sum())
        names = _BRANCHES | {
            name: branch
            for name, branch in settings.map_of_truth.items()
            if name in (*STANDARD, *_BRANCHES)
        }
        truth = {}
        for n, b in names.items():
            if b in self.tree or b != "mct":
                truth[n] = self.scalar(b)
            else:
                truth[n] = np.zeros(count)
        has_primary = np.any([self.scalar(f"mc{axis}") != NO_PRIMARY for axis in "xyz"], axis=0)
        truth = only(truth, has_primary)
        self._note_unused()
        angles = from_travel(np.column_stack([truth.pop(f"dir_{axis}") for axis in "xyz"]))
        if set(angles) & set(truth):
            turned = from_going_to(truth.get("azimuth", 0.0), truth.get("zenith", np.pi / 2))
            angles |= {name: turned[name] for name in angles if name in truth}
        truth = {
            name: (truth | angles)[name] * _FACTORS.get(name, 1)
            for name in STANDARD
            if name in truth | angles
        }
        columns = {name: self.scalar(name) for name in ("mcpdg", "evid") if name in self.tree}
        columns |= {name: self.scalar(name) for name in settings.carry}
        columns |= {
            name: self.scalar(branch)
            for name, branch in settings.map_of_truth.items()
            if name not in names
        }
        if "mcid" in self.tree:
            ids = self.scalar("mcid").astype(np.int64)
        else:
            ids = first_id + np.arange(count)
        hits = self._electronic(electronics) if electronics else self._photo_electrons()
        return self.reading.events(ids, hits, truth, columns)

    def _photo_electrons(self) -> Hits:
        self.reading.note(
            "RAT-PAC: true photo-electrons at their front-end times, noise too, each with charge 1."
        )
        time = self.branch("mcPEFrontEndTime", "mcPETime")[self.first]
        sensor = flat(self.branch("mcPEPMTID", "mcPMTID")[self.first])
        if "mcPEPMTID" not in self.tree and "mcPMTNPE" in self.tree:
            sensor = np.repeat(sensor, flat(self.branch("mcPMTNPE")[self.first]))
        owner = owners(counts(time))
        time = flat(time)
        is_kept = np.ones(len(time), bool)
        if self.reading.settings.first_hits and not self.first.all():
            is_kept = time < self._prompt_ends()[owner]
        return Hits(owner[is_kept], sensor[is_kept], time[is_kept])

    def _prompt_ends(self) -> np.ndarray:
        """Returns, for each event, the time halfway to its second trigger."""
        trigger = flat(self.branch("triggerTime"))
        halfway = (trigger + np.roll(trigger, -1)) / 2
        triggers_again = np.append(~self.first[1:], False)
        return np.where(triggers_again, halfway, np.inf)[self.first]

    def _note_unused(self) -> None:
        primaries = np.zeros(0)
        if "mcparticlecount" in self.tree:
            primaries = self.scalar("mcparticlecount")
        elif "mckes" in self.tree:
            primaries = counts(self.branch("mckes"))[self.first]
        self.reading.note_primaries(
            (primaries > 1).sum(), "the first one's vertex and direction, and the energy of all"
        )
        if "event_cleaning_word" in self.tree and "subev" in self.tree:
            # The word of an event that did not trigger is whatever stood in memory.
            is_flagged = (self.scalar("event_cleaning_word") != 0) & (self.scalar("subev") >= 0)
            self.reading.note(
                "RAT-PAC: {} events are flagged by event cleaning, and are kept. To cut on that, "
                "use --carry event_cleaning_word.",
                is_flagged.sum(),
            )

    def _electronic(self, electronics: Electronics) -> Hits:
        sensor, time, charge = map(flat, map(self.branch, electronics.branches))
        row = owners(counts(self.branch(electronics.branches[1])))
        is_kept = (abs(time) < -NO_PRIMARY) & (charge > 0)
        self.reading.note(
            "RAT-PAC: {} hits have no valid time or no positive charge, and are left out.",
            (~is_kept).sum(),
        )
        if electronics.cleaning_mask:
            is_flagged = flat(self.branch(electronics.cleaning_mask)) != 0
            fate = "left out. To keep them, use --option flagged_hits=keep"
            if electronics.keeps_flagged:
                fate = "kept"
            else:
                is_kept &= ~is_flagged
            note = f"RAT-PAC: {{}} hits are flagged by hit cleaning, and are {fate}."
            self.reading.note(note, is_flagged.sum())
        if self.reading.settings.first_hits:
            is_kept &= self.first[row]
        pmt = electronics.pmts.rows_of(sensor)
        time = time + flat(self.branch("triggerTime"))[row] - electronics.time_offset[pmt]
        charge = charge / electronics.charge_unit[pmt]
        owner = (np.cumsum(self.first) - 1)[row]
        return Hits(owner[is_kept], sensor[is_kept], time[is_kept], charge[is_kept])
