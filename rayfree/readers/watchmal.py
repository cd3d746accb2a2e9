"""WatChMaL's HDF5 files, converted from WCSim."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar, Literal

import numpy as np
from upath import UPath

from rayfree.data.events import Events, owners, runs
from rayfree.errors import InputError
from rayfree.readers.containers import CHUNK_ROWS, hdf5_names, opened_hdf5
from rayfree.readers.nested import EVENTS_PER_BATCH
from rayfree.readers.reader import Reader
from rayfree.readers.reading import Hits, Reading
from rayfree.readers.truth import STANDARD, Columns, from_travel

# MeV
_ELECTRON = 0.511
_MUON = 105.658
_MASSES = {
    0: 0.0,
    1: _ELECTRON,
    2: _MUON,
    22: 0.0,
    11: _ELECTRON,
    -11: _ELECTRON,
    13: _MUON,
    -13: _MUON,
}
_FACTORS = {"x": 1e-2, "y": 1e-2, "z": 1e-2, "energy": 1e-3}


class WatChMaL(Reader):
    """It needs the `.npz` of its tubes as the geometry."""

    first_pmt: Literal[0, 1] | None = None
    """The `hit_pmt` of tube number 1. It is 0, unless the file has no 0 and does have the last
    tube's number."""

    unused: ClassVar[tuple[str, ...]] = ("hits",)

    def recognises(self, path: UPath) -> bool:
        return path.is_file() and "event_hits_index" in hdf5_names(path)

    def read(self, reading: Reading) -> Iterator[Events]:
        reading.note(
            "WatChMaL: cm became m; energy is kinetic, in GeV; going-to angles about y became "
            "came-from about z."
        )
        reading.note("WatChMaL has no vertex time: use --estimate-time to train.")
        with opened_hdf5(reading.path) as file:
            edges = np.append(file["event_hits_index"][:], len(file["hit_pmt"])).astype(np.int64)
            if (np.diff(edges) < 0).any():
                raise InputError(
                    f"{reading.path}: event_hits_index runs backwards, or past the last hit."
                )
            first = self._first_pmt(reading, file["hit_pmt"])
            for rows in runs(np.diff(edges), CHUNK_ROWS, EVENTS_PER_BATCH):
                events = slice(rows[0], rows[-1] + 1)
                some = slice(edges[rows[0]], edges[rows[-1] + 1])
                tubes = file["hit_pmt"][some].astype(np.int64) + 1 - first
                if "hit_charge" in file:
                    charge = reading.photo_electrons(file["hit_charge"][some])
                else:
                    charge = None
                hits = Hits(
                    owners(edges[rows + 1] - edges[rows]), tubes, file["hit_time"][some], charge
                )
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
        truth["energy"] = first("energies") - np.array(
            [_MASSES.get(int(label), np.nan) for label in first("labels")]
        )
        columns["total_energy"] = first("energies") * 1e-3
    for name, dataset in reading.settings.map.items():
        (truth if name in STANDARD else columns)[name] = first(dataset)
    return {name: values * _FACTORS.get(name, 1) for name, values in truth.items()}, columns
