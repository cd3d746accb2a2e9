"""The HDF5 tables of IceCube's hdfwriter."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.data.events import Events, offsets_of, owners, runs
from rayfree.errors import InputError, suggestion
from rayfree.io.text import first_bytes
from rayfree.parameters.angles import ANGLES
from rayfree.readers.containers import CHUNK_ROWS, HDF5, opened_hdf5
from rayfree.readers.nested import EVENTS_PER_BATCH
from rayfree.readers.reader import Reader
from rayfree.readers.reading import Hits, Reading
from rayfree.readers.table import compound_ids
from rayfree.readers.truth import (
    MUON,
    NEUTRINOS,
    STANDARD,
    Columns,
    at_interaction,
    deposited,
    own_family,
)

_KEY = ["Run", "Event", "SubEvent", "SubEventStream"]
_PARTICLE = {
    "x": "x",
    "y": "y",
    "z": "z",
    "t": "time",
    "azimuth": "azimuth",
    "zenith": "zenith",
    "energy": "energy",
}
# A fit is a particle too, so only a name can tell. These are the simulation's own.
_TRUE_NAME = re.compile(
    r"(I3)?MC(Tree|InIcePrimary|Primary|Neutrino|Cascade|Truth)\d*|(Polyplopia|NuG|True)Primary"
)


class HdfWriter(Reader):
    """A table for each frame key."""

    truth: str | None = None
    """The table that holds the truth, or `none`. By default the one with `cascade_*` labels or a
    simulation's name."""

    maps_hits: ClassVar[bool] = False

    def recognises(self, path: UPath) -> bool:
        if not path.is_file() or not first_bytes(path).startswith(HDF5):
            return False
        with opened_hdf5(path) as file:
            return bool(_tables(file))

    def read(self, reading: Reading) -> Iterator[Events]:
        with opened_hdf5(reading.path) as file:
            tables = _tables(file)
            pulses = _pulse_tables(reading, tables)
            truth = self._truth_table(reading, tables)
            if reading.settings.map_of_truth and not truth:
                raise InputError(
                    f"--map names columns of the truth, and none of {reading.path} is read."
                )
            keys, *spans = _spans(file, pulses[0])
            within = {
                name: _aligned(reading, file, name, keys)
                for name in (*pulses[1:], *filter(None, [truth]))
            }
            within[pulses[0]] = tuple(spans)
            for rows in runs(spans[1] - spans[0], CHUNK_ROWS, EVENTS_PER_BATCH):
                lists = [
                    _listed(file[name], *(ends[rows] for ends in within[name])) for name in pulses
                ]
                owner, ids, time, charge = map(
                    np.concatenate, zip(*(_hits(reading, *p) for p in lists), strict=True)
                )
                hits = Hits(owner, ids, time, charge)
                columns = {
                    name.lower(): keys[name].to_numpy(np.int64)[rows]
                    for name in ("Run", "SubEvent")
                }
                values: Columns = {}
                if truth:
                    values, more = _truth(
                        reading, len(rows), *_listed(file[truth], *(e[rows] for e in within[truth]))
                    )
                    columns |= more
                yield reading.events(keys["Event"].to_numpy(np.int64)[rows], hits, values, columns)

    def _truth_table(self, reading: Reading, tables: dict[str, set[str]]) -> str | None:
        particles = [
            name
            for name, columns in tables.items()
            if {"x", "zenith"} <= columns or "cascade_x" in columns
        ]
        if self.truth is not None:
            if self.truth.lower() != "none" and self.truth not in tables:
                raise InputError(
                    f'{reading.path} has no table "{self.truth}". '
                    f"{suggestion(self.truth, particles)}"
                )
            candidates = [self.truth] if self.truth in tables else []
        else:
            candidates = [
                name
                for name in particles
                if "cascade_x" in tables[name] or _TRUE_NAME.fullmatch(name)
            ]
        if len(candidates) > 1:
            raise InputError(
                f"{reading.path}: name the truth with --option truth=TABLE. Choose from: "
                f"{', '.join(candidates)}."
            )
        if candidates:
            reading.note(f"hdfwriter: the truth is {candidates[0]}.")
        elif particles and self.truth is None:
            reading.note(
                f"hdfwriter: {', '.join(particles)} may be fits, so no truth is read. See --option "
                f"truth=TABLE."
            )
        return candidates[0] if candidates else None


def _tables(file: Any) -> dict[str, set[str]]:
    import h5py

    columns = {
        name: set(node.dtype.names or ())
        for name, node in file.items()
        if isinstance(node, h5py.Dataset)
    }
    return {
        name: column_names
        for name, column_names in columns.items()
        if {*_KEY, "exists"} <= column_names
    }


def _pulse_tables(reading: Reading, tables: dict[str, set[str]]) -> list[str]:
    pulses = [
        name for name, columns in tables.items() if {"string", "om", "time", "charge"} <= columns
    ]
    if not pulses:
        raise InputError(
            f"{reading.path} has no hits: none of its tables ({', '.join(tables)}) holds pulses."
        )
    wanted = reading.settings.hits
    if wanted:
        chosen = [name.strip() for name in wanted.split(",")]
    elif len(pulses) == 1:
        chosen = pulses
    else:
        chosen = [""]
    for name in chosen:
        if name not in pulses:
            raise InputError(
                f"{reading.path}: name a pulse table with --hits. {suggestion(name, pulses)}"
            )
    return list(dict.fromkeys(chosen))


def _spans(file: Any, name: str) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Returns each event's key, and where its rows start and stop.

    Simulated ids may repeat, so the index comes first.
    """
    if f"__I3Index__/{name}" in file:
        index = pd.DataFrame(file["__I3Index__"][name][:])
        return index[_KEY], index["start"].to_numpy(np.int64), index["stop"].to_numpy(np.int64)
    keys = pd.DataFrame(file[name].fields(_KEY)[:])
    start = np.flatnonzero((keys != keys.shift()).any(axis=1))
    return keys.iloc[start].reset_index(drop=True), start, np.append(start[1:], len(keys))


def _aligned(reading: Reading, file: Any, name: str, keys: pd.DataFrame) -> tuple[np.ndarray, ...]:
    own, start, stop = _spans(file, name)
    if own.equals(keys):
        return start, stop
    if own.duplicated().any():
        raise InputError(
            f"{reading.path}: {name} repeats an event's ids, and does not line up with the pulses."
        )
    rows = pd.MultiIndex.from_frame(own).get_indexer(pd.MultiIndex.from_frame(keys))
    return np.append(start, 0)[rows], np.append(stop, 0)[rows]


def _listed(table: Any, start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the rows that are no padding, and the event of each."""
    counts = stop - start
    filled = stop > start
    first = start[filled].min() if filled.any() else 0
    owner = owners(counts)
    rows = table[first : max(stop.max(), first)][
        (start - first - offsets_of(counts)[:-1])[owner] + np.arange(len(owner))
    ]
    return owner[rows["exists"] != 0], rows[rows["exists"] != 0]


def _hits(reading: Reading, owner: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    by_pmt = (
        "pmt" in (rows.dtype.names or ())
        and reading.detector.ids.dtype.kind == "i"
        and (reading.detector.ids % 1000).any()
    )
    parts = [rows[name].astype(np.int64) for name in ("string", "om", "pmt")[: 2 + bool(by_pmt)]]
    sensor_id = compound_ids(parts, str(reading.path))
    if {"x", "y", "z"} <= set(rows.dtype.names or ()):
        reading.check_positions(sensor_id, np.column_stack([rows[axis] for axis in "xyz"]))
    return owner, sensor_id, rows["time"], reading.photo_electrons(rows["charge"])


def _truth(
    reading: Reading, count: int, owner: np.ndarray, rows: np.ndarray
) -> tuple[Columns, Columns]:
    names = rows.dtype.names or ()
    mapping = reading.settings.map_of_truth
    for column in {*mapping.values(), *reading.settings.carry} - set(names):
        raise InputError(
            f'{reading.path}: the truth has no column "{column}". {suggestion(column, names)}'
        )
    if {"depth", "pdg_encoding"} <= set(names):
        is_own, several = own_family(owner, rows["depth"], rows["pdg_encoding"])
        reading.note_primaries(several, "that of the first neutrino, or else of the first")
        owner = owner[is_own]
        rows = rows[is_own]

    def first(column: str, among: Any = slice(None)) -> np.ndarray:
        values = np.full(count, np.nan)
        values[owner[among][::-1]] = rows[column][among][::-1]
        return values

    theirs = {name: f"cascade_{name}" for name in _PARTICLE} if "cascade_x" in names else _PARTICLE
    truth = {name: first(column) for name, column in theirs.items() if column in names}
    columns = {}
    if "pdg_encoding" in names and "cascade_x" not in names:
        kind = abs(rows["pdg_encoding"])
        columns = {"pdg": first("pdg_encoding"), "primary_energy": truth["energy"]}
        if "depth" in names:  # the primary may start far from where it interacts
            seen = ~np.isin(kind, NEUTRINOS) & np.isin(
                columns["pdg"][owner], [*NEUTRINOS, *np.negative(NEUTRINOS)]
            )
            products = seen & (rows["depth"] == first("depth", seen)[owner])
            truth |= {
                name: first(column, products)
                for name, column in theirs.items()
                if name not in ANGLES
            }
            energies = (
                np.bincount(owner, rows["energy"] * (products & part), count)
                for part in (kind == MUON, kind != MUON)
            )
            truth |= deposited(*energies)
        else:
            reading.note(
                "hdfwriter: energy is the particle's own. In a neutral current, less than that is "
                "deposited."
            )
            if "length" in names and set(_PARTICLE) <= set(truth):
                truth = at_interaction(truth, columns["pdg"], first("length"))
        truth = reading.without_cosmic_vertices(truth, columns["pdg"])
    for name, column in (mapping | {name: name for name in reading.settings.carry}).items():
        (truth if name in STANDARD and name in mapping else columns)[name] = first(column)
    return truth, columns
