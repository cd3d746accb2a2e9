"""WatChMaL's HDF5 files, converted from WCSim."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar, Literal

import numpy as np
from upath import UPath

from rayfree.data.events import Events, check_event_size, owners, runs
from rayfree.errors import InputError
from rayfree.readers.containers import CHUNK_ROWS, hdf5_names, opened_hdf5
from rayfree.readers.nested import EVENTS_PER_BATCH
from rayfree.readers.reader import Reader
from rayfree.readers.reading import Hits, Reading
from rayfree.readers.truth import STANDARD, Columns, from_travel

# MeV
_ELECTRON = 0.511
_MUON = 105.658
_NEUTRAL_PION = 134.977
_MASSES = {
    0: 0.0,
    1: _ELECTRON,
    2: _MUON,
    3: _NEUTRAL_PION,
    111: _NEUTRAL_PION,
    22: 0.0,
    11: _ELECTRON,
    -11: _ELECTRON,
    13: _MUON,
    -13: _MUON,
}
_INDEX = "event_hits_index"
_TYPE = "hit_pmt_type"
_FACTORS = {"x": 1e-2, "y": 1e-2, "z": 1e-2, "energy": 1e-3}


class WatChMaL(Reader):
    """It needs the `.npz` of its tubes as the geometry."""

    first_pmt: Literal[0, 1] | None = None
    """The `hit_pmt` of tube number 1. It is 0, unless the file has no 0 and does have the last
    tube's number."""

    maps_hits: ClassVar[bool] = False

    def recognises(self, path: UPath) -> bool:
        return path.is_file() and any(name.startswith(_INDEX) for name in hdf5_names(path))

    def read(self, reading: Reading) -> Iterator[Events]:
        reading.note(
            "WatChMaL: cm became m; energy is kinetic, in GeV; going-to angles about y became "
            "came-from about z."
        )
        reading.note("WatChMaL has no vertex time: use --estimate-time to train.")
        with opened_hdf5(reading.path) as file:
            suffix, pmt_type = _chosen_pmts(reading, file)
            pmts = file[f"hit_pmt{suffix}"]
            edges = np.append(file[_INDEX + suffix][:], len(pmts)).astype(np.int64)
            if (np.diff(edges) < 0).any():
                raise InputError(f"{reading.path}: {_INDEX} runs backwards, or past the last hit.")
            check_event_size(np.diff(edges), reading.path)
            first = self._first_pmt(reading, pmts)
            for rows in runs(np.diff(edges), CHUNK_ROWS, EVENTS_PER_BATCH):
                events = slice(rows[0], rows[-1] + 1)
                some = slice(edges[rows[0]], edges[rows[-1] + 1])
                kept = slice(None) if pmt_type is None else file[_TYPE][some] == pmt_type
                owner = owners(edges[rows + 1] - edges[rows])[kept]
                tubes = pmts[some][kept].astype(np.int64) + 1 - first
                charge = None
                if f"hit_charge{suffix}" in file:
                    charge = reading.photo_electrons(file[f"hit_charge{suffix}"][some][kept])
                hits = Hits(owner, tubes, file[f"hit_time{suffix}"][some][kept], charge)
                ids = file["event_ids"][events].astype(np.int64) if "event_ids" in file else rows
                yield reading.events(ids, hits, *_truth(reading, file, events))

    def _first_pmt(self, reading: Reading, pmts: Any) -> int:
        first = self.first_pmt
        if first is None:
            ends = [
                (part.min(), part.max())
                for part in (pmts[n : n + CHUNK_ROWS] for n in range(0, len(pmts), CHUNK_ROWS))
            ]
            if ends and np.min(ends) > 0 and np.max(ends) == reading.detector.ids.max():
                first = 1
            else:
                first = 0
        reading.note(
            f"WatChMaL: hit_pmt counts from {first}. If not, use --option first_pmt={1 - first}."
        )
        return first


def _chosen_pmts(reading: Reading, file: Any) -> tuple[str, int | None]:
    """Returns the suffix of the hits' datasets, and the `hit_pmt_type` to keep.

    Each type of PMT counts its tubes anew, and a geometry holds one type.
    """
    suffixes = [name.removeprefix(_INDEX) for name in file if name.startswith(_INDEX)]
    choices: dict[str, tuple[str, int | None]] = {
        suffix.lstrip("_"): (suffix, None) for suffix in suffixes
    }
    if _TYPE in file:
        starts = range(0, len(file[_TYPE]), CHUNK_ROWS)
        types = {int(one) for n in starts for one in np.unique(file[_TYPE][n : n + CHUNK_ROWS])}
        choices = {str(one): ("", one) for one in sorted(types)} or choices
    asked = reading.settings.hits
    if asked is None and len(choices) == 1:
        return next(iter(choices.values()))
    if asked in choices:
        return choices[asked]
    if list(choices) == [""]:
        raise InputError(f"--hits means nothing here: {reading.path} has one type of PMT.")
    raise InputError(
        f"{reading.path} is a WatChMaL file with the types of PMT {' and '.join(choices)}, each of "
        "which counts its own hit_pmt. Name the type that the geometry holds with --hits."
    )


def _truth(reading: Reading, file: Any, events: slice) -> tuple[Columns, Columns]:
    def first(name: str) -> np.ndarray:
        values = file[name][events]
        values = values.reshape(len(values), -1)[:, 0]
        if values.dtype.kind in "SO":
            return np.char.decode(values.astype("S"), errors="replace")
        return values * 1

    columns = {
        name: first(name)
        for name in ("labels", "veto", "root_files", *reading.settings.carry)
        if name in file
    }
    truth: Columns = {}
    if "positions" in file:
        position = file["positions"][events]
        if position.ndim == 3 and position.shape[1] > 1:
            reading.note_primaries(len(position), "that of the first")
        truth |= dict(zip("xyz", position.reshape(len(position), -1)[:, :3].T, strict=True))
    if "angles" in file:
        theta, phi = file["angles"][events].astype(float).T
        truth |= from_travel(
            np.column_stack(
                [np.sin(theta) * np.cos(phi), np.cos(theta), np.sin(theta) * np.sin(phi)]
            )
        )
    if "energies" in file and "labels" in file:
        mass = np.array([_MASSES.get(int(label), np.nan) for label in first("labels")])
        reading.note(
            "WatChMaL: {} events lack a kinetic energy, since their label is no known particle.",
            np.isnan(mass).sum(),
        )
        truth["energy"] = first("energies") - mass
        columns["total_energy"] = first("energies") * 1e-3
    for name, dataset in reading.settings.map_of_truth.items():
        (truth if name in STANDARD else columns)[name] = first(dataset)
    return {name: values * _FACTORS.get(name, 1) for name, values in truth.items()}, columns
