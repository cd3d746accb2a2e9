"""RAT-PAC's ntuples."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import Events, offsets_of, owners
from rayfree.errors import InputError
from rayfree.readers.nested import EVENTS_PER_BATCH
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
# The PMT, time and charge of each kind of electronic hit, in the names of each era.
_ELECTRONIC = {
    "triggered": [("hitPMTID", "hitPMTTime", "hitPMTCharge")],
    "digitised": [
        ("digitPMTID", "digitTime", "digitCharge"),
        ("hitPMTID", "hitPMTDigitizedTime", "hitPMTDigitizedCharge"),
    ],
}
_OTHER_TREES = {
    "T": "It is full RAT output; write an ntuple with `outntuple`.",
    "wcsimT": "It is WCSim's own output; convert it to HDF5 with WatChMaL's DataTools.",
    "KM3NET_EVENT": "It is a KM3NeT online file; convert it to the offline format with Jpp's JConvertEvt.",
}
_ANY_OTHER = "It is no RAT-PAC ntuple; write its trees as plain tables, with uproot for instance."


class RatPac(Reader):
    """It takes any ROOT file that no other reader knows, so as to say what that is."""

    def recognises(self, path: UPath) -> bool:
        return is_root(path)

    def detector(self, path: UPath, settings: ImportSettings) -> Detector:
        return _detector_of(path)

    def read(self, reading: Reading) -> Iterator[Events]:
        return _read(reading)


@contextmanager
def _opened(path: UPath) -> Iterator[Any]:
    with opened(path) as file:
        if "output" not in file:
            what = next((advice for tree, advice in _OTHER_TREES.items() if tree in file), _ANY_OTHER)
            raise InputError(f"{path} has no tree `output`. {what}")
        if "meta" not in file:
            raise InputError(f"{path} has no tree `meta`, which lists the PMTs. RAT-PAC writes it last: was it killed?")
        yield file


def _detector_of(path: UPath) -> Detector:
    with _opened(path) as file:
        meta, entries = file["meta"], []
        for entry in range(meta.num_entries):  # `hadd` leaves one for each file
            names = [name for name in meta.keys() if name.startswith("pmt")]  # noqa: SIM118
            pmt = {
                name[3:]: meta[name].array(entry_start=entry, entry_stop=entry + 1, library="np")[0] for name in names
            }
            position, facing = (np.column_stack([pmt[axis] for axis in axes]) for axes in ("XYZ", "UVW"))
            ids = np.asarray(pmt["Id"], np.int64)
            entries.append(Detector.of(position * 1e-3, ids, facing, pmt.get("Type"), pmt.get("IsOnline")))
    if not entries:
        raise InputError(f"{path}: its tree `meta`, which lists the PMTs, is empty.")
    for other in entries[1:]:
        if difference := entries[0].difference(other):
            raise InputError(f"{path} joins runs from two detectors: {difference}.")
    return entries[0]


def _read(reading: Reading) -> Iterator[Events]:
    reading.note("RAT-PAC: mm became m, MeV became GeV, and the direction of travel became came-from angles.")
    with _opened(reading.path) as file:
        tree = file["output"]
        kind, branches = _chosen_hits(reading, tree)
        later = tree["subev"].array(library="np") > 0 if "subev" in tree else np.zeros(tree.num_entries, bool)
        starts = np.flatnonzero(~later)  # each trigger of an event has a row, which repeats the whole truth
        what = "their hits joined it" if branches else "they repeat it, and were skipped"
        reading.note("RAT-PAC: {} rows are later triggers of an event; " + what + ".", later.sum())
        if "dsentries" in file["meta"]:
            missing = max(file["meta"]["dsentries"].array(library="np").sum() - len(starts), 0)
            reading.note("RAT-PAC: {} simulated events are not in the file. If untriggered, that is a cut.", missing)
        edges = [*starts[::EVENTS_PER_BATCH], tree.num_entries]
        unit = _charge_unit(reading, tree, kind) if branches else None
        for start, stop in zip(edges, edges[1:], strict=False):  # noqa: RUF007
            yield _Rows(reading, tree, start, stop, ~later[start:stop]).events(
                np.searchsorted(starts, start), branches, unit
            )


def _chosen_hits(reading: Reading, tree: Any) -> tuple[str, tuple[str, ...]]:
    """Their kind, and the branches of electronic ones. A branch may exist and be empty in every row."""

    def filled(*names: str) -> bool:
        chunks = tree[names[1]].iterate(step_size=20_000) if all(name in tree for name in names) else ()
        return any(len(flat(chunk[names[1]])) for chunk in chunks)

    found = {kind: next((names for names in eras if filled(*names)), ()) for kind, eras in _ELECTRONIC.items()}
    has_true = any(filled(name, name) for name in ("mcPEFrontEndTime", "mcPETime"))
    kind = re.sub(r"^digit(i[sz]ed)?$", "digitised", (reading.settings.hits or "").lower())
    kind = kind or ("true" if has_true else next((kind for kind, names in found.items() if names), "true"))
    if kind not in ("true", *found):
        raise InputError(
            f'--hits is "{reading.settings.hits}"; a RAT-PAC file has "true", "triggered" and "digitised".'
        )
    if kind != "true" and not found[kind]:
        others = ["true"] * has_true + [name for name in found if found[name]]
        raise InputError(f"{reading.path} has no {kind} hits." + (f" Use --hits {others[0]}." if others else ""))
    return kind, found.get(kind, ())


def _charge_unit(reading: Reading, tree: Any, kind: str) -> float:
    unit = reading.settings.units.charge
    if unit is None:
        singles = flat(tree["mcPECharge"].array(entry_stop=10_000)) if "mcPECharge" in tree else np.zeros(0)
        if not len(singles):
            raise InputError(f"{reading.path} does not say what charge a photo-electron has. Use --unit charge=VALUE.")
        unit = float(np.mean(singles))
    if not reading.settings.first_hits:
        reading.note("RAT-PAC: such a hit is a PMT's first time with its whole charge. To fit it so, use --first-hits.")
    reading.note(f"RAT-PAC: {kind} hits, on the event's clock; a photo-electron has the charge {unit:.4g}.")
    return unit


class _Rows:
    def __init__(self, reading: Reading, tree: Any, start: int, stop: int, first: np.ndarray) -> None:
        self.reading, self.tree, self.start, self.stop, self.first = reading, tree, start, stop, first

    def branch(self, *names: str) -> Any:
        """The first of these that the file has: names have changed between versions."""
        name = next((name for name in names if name in self.tree), None)
        if name is None:
            raise InputError(f"{self.reading.path} has no branch {' or '.join(names)}.")
        return self.tree[name].array(entry_start=self.start, entry_stop=self.stop)

    def _first_of(self, values: Any) -> np.ndarray:
        """Of a list for each row, such as that of the primaries."""
        return (
            flat(values)
            if values.ndim == 1
            else np.append(flat(values), np.nan)[np.where(counts(values), offsets_of(counts(values))[:-1], -1)]
        )

    def scalar(self, name: str) -> np.ndarray:
        return self._first_of(self.branch(name))[self.first]

    def events(self, first_id: Any, electronic: tuple[str, ...], charge_unit: float | None) -> Events:
        """A mapped branch has RAT-PAC's units, like the one that it stands in for."""
        settings, count = self.reading.settings, int(self.first.sum())
        names = _BRANCHES | {name: branch for name, branch in settings.map.items() if name in (*STANDARD, *_BRANCHES)}
        truth = {n: self.scalar(b) if b in self.tree or b != "mct" else np.zeros(count) for n, b in names.items()}
        truth = self.reading.known(only(truth, self.scalar("mcx") != NO_PRIMARY))
        angles = from_travel(np.column_stack([truth.pop(f"dir_{axis}") for axis in "xyz"]))
        if set(angles) & set(truth):
            turned = from_going_to(truth.get("azimuth", 0.0), truth.get("zenith", np.pi / 2))
            angles |= {name: turned[name] for name in angles if name in truth}
        truth = {name: (truth | angles)[name] * _FACTORS.get(name, 1) for name in STANDARD if name in truth | angles}
        columns = {name: self.scalar(name) for name in ("mcpdg", "evid") if name in self.tree}
        columns |= {name: self.scalar(name) for name in settings.carry}
        columns |= {name: self.scalar(branch) for name, branch in settings.map.items() if name not in names}
        ids = self.scalar("mcid").astype(np.int64) if "mcid" in self.tree else first_id + np.arange(count)
        hits = self._electronic(electronic, charge_unit) if charge_unit else self._photo_electrons()
        return self.reading.events(ids, hits, truth, columns)

    def _photo_electrons(self) -> Hits:
        self.reading.note("RAT-PAC: true photo-electrons at their front-end times, noise too, each with charge 1.")
        time = self.branch("mcPEFrontEndTime", "mcPETime")[self.first]
        sensor = flat(self.branch("mcPEPMTID", "mcPMTID")[self.first])
        if "mcPEPMTID" not in self.tree and "mcPMTNPE" in self.tree:
            sensor = np.repeat(sensor, flat(self.branch("mcPMTNPE")[self.first]))
        return Hits(owners(counts(time)), sensor, flat(time))

    def _electronic(self, branches: tuple[str, ...], charge_unit: float) -> Hits:
        sensor, time, charge = map(self.branch, branches)
        row = owners(counts(time))
        time = flat(time) + flat(self.branch("triggerTime"))[row]
        good = (abs(flat(self.branch(branches[1]))) < -NO_PRIMARY) & (flat(charge) > 0)
        self.reading.note("RAT-PAC: {} hits have no valid time or no positive charge, and are left out.", (~good).sum())
        return Hits(
            (np.cumsum(self.first) - 1)[row][good], flat(sensor)[good], time[good], flat(charge)[good] / charge_unit
        )
