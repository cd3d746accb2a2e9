"""GraphNeT's SQLite files and both of its Parquet layouts, from IceCube, Prometheus, NuBench or KM3NeT."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.errors import InputError, suggestion
from rayfree.io.storage import is_local
from rayfree.io.text import first_bytes
from rayfree.readers import nested
from rayfree.readers.containers import CHUNK_ROWS
from rayfree.readers.detx import photons_of
from rayfree.readers.geometry import FACINGS, ICECUBE_KEYS, graphnet_position, graphnet_sensors, icecube_ids
from rayfree.readers.graphnet_truth import is_nubench, truth_of
from rayfree.readers.joining import Truth, joined
from rayfree.readers.reader import Reader
from rayfree.readers.reading import Hits, Reading, damage_reported
from rayfree.readers.settings import ImportSettings
from rayfree.readers.table import Table, check_mapping

Role = Literal["hits", "truth"]
_SQLITE = b"SQLite format 3"


class GraphNet(Reader):
    """A table of pulses, and one of truth, keyed by `event_no`."""

    turn_azimuth: bool = False
    """Turn the true azimuth by π. Some NuBench files may need it; the check of the truth against the light tells."""

    def recognises(self, path: UPath) -> bool:
        if path.is_dir():
            return _merged_folder(path) is not None
        return first_bytes(path).startswith(_SQLITE) or bool(nested.structs_of(path))

    def sensors(self, paths: Sequence[UPath], settings: ImportSettings, given: Detector | None) -> Detector:
        """Without a geometry table, those that were hit."""
        if given:
            return given
        seen, keys = pd.DataFrame(), list(ICECUBE_KEYS)
        for path in paths:
            with damage_reported(path):
                for pulses in _tables(path, settings, "hits"):
                    keys = list(ICECUBE_KEYS if pulses.has(*ICECUBE_KEYS) else graphnet_position(pulses) or ())
                    wanted = {*keys, *(graphnet_position(pulses) or ()), *chain(*FACINGS), "dom_type"}
                    seen = pd.concat([seen, pulses.frame.filter(wanted)]).drop_duplicates(keys)
        if not len(seen):
            raise InputError(f"{paths[0]} has no hits.")
        return graphnet_sensors(Table(seen.sort_values(keys), str(paths[0])))

    def read(self, reading: Reading) -> Iterator[Events]:
        path, settings = reading.path, reading.settings
        if not settings.geometry:
            reading.note("No --geometry was given: the detector holds only the sensors that were hit.")
        first = next(_tables(path, settings, "truth"), None)
        check_mapping(settings.map, [next(_tables(path, settings, "hits")), *([first] if first is not None else [])])
        truth = None
        if first is not None:
            truth = Truth.of((t, t.ids("event_no"), *truth_of(reading, t)) for t in _tables(path, settings, "truth"))
            if self.turn_azimuth and "azimuth" in truth.values:
                truth.values["azimuth"] = (truth.values["azimuth"] + np.pi) % (2 * np.pi)
        with_dark = first is None or not is_nubench(first)  # its truth covers two pulse tables
        chunks = (_hits(reading, pulses) for pulses in _tables(path, settings, "hits"))
        return joined(reading, chunks, truth, with_dark, distinct="," in (settings.hits or ""))


def _hits(reading: Reading, pulses: Table) -> Hits:
    position = pulses.vectors(*graphnet_position(pulses) or ())
    if pulses.has(*ICECUBE_KEYS):
        sensor_id = icecube_ids(pulses)
        reading.check_positions(sensor_id, position)
    else:
        sensor_id = reading.sensor_ids_at(position, pulses.place)
    time = pulses.times("time" if pulses.is_mapped("time") else pulses.first_of("dom_time", "t") or "time")
    charge = pulses.numbers("charge") if pulses.has("charge") else None
    if charge is None and pulses.has("tot"):
        charge = photons_of(pulses.numbers("tot"))
    return Hits(pulses.ids("event_no"), sensor_id, time, charge, pulses.place)


def _merged_folder(path: UPath) -> UPath | None:
    """The folder that holds a folder of chunks for each table."""
    return next((f for f in (path / "merged", path) if f.is_dir() and any(f.glob("*/*_[0-9]*.parquet"))), None)


def _choose(path: UPath, tables: Mapping[str, Sequence[str]], wanted: str | None) -> dict[str, list[str]]:
    """The names of the tables of each role."""
    pulses = [name for name, columns in tables.items() if {"dom_time", "sensor_pos_x", "pos_x"} & set(columns)]
    pulses = [name for name in pulses if {"dom_time", "t", "time"} & set(tables[name])] or pulses
    if not pulses:
        raise InputError(f"{path} has no hits: none of its tables ({', '.join(tables)}) holds pulses.")
    spelt = {name.lower(): name for name in pulses}
    chosen = [name.strip() for name in wanted.split(",")] if wanted else pulses if len(pulses) == 1 else [""]
    for name in chosen:
        if name.lower() not in spelt:
            raise InputError(f"{path}: name a pulse table with --hits, or several as A,B. {suggestion(name, pulses)}")
    truth = [name for name in ("truth", "mc_truth") if name in tables][:1]
    return {"hits": list(dict.fromkeys(spelt[name.lower()] for name in chosen)), "truth": truth}


def _tables(path: UPath, settings: ImportSettings, role: Role) -> Iterator[Table]:
    read = _chunks if path.is_dir() else _database if first_bytes(path).startswith(_SQLITE) else _rows
    return read(path, settings, role)


def _chunks(path: UPath, settings: ImportSettings, role: Role) -> Iterator[Table]:
    folder = _merged_folder(path) or path
    files = {table.name: sorted(table.glob("*_[0-9]*.parquet")) for table in folder.iterdir() if table.is_dir()}
    columns = {name: nested.schema_of(found[0]).names for name, found in files.items() if found}
    chosen = _choose(path, columns, settings.hits)
    # NuBench's truth covers two pulse tables, so its chunks do not pair up.
    paired = not any("initial_state_energy" in columns[name] for name in chosen["truth"])
    for table in chosen[role]:
        names = [*chosen["hits"], *chosen["truth"]] if paired else [table]
        for number in sorted({int(file.stem.rsplit("_", 1)[1]) for name in names for file in files[name]}):
            file = folder / table / f"{table}_{number}.parquet"
            if not file.exists():
                raise InputError(f"{file} is missing, though its chunk of the other table is there.")
            with damage_reported(file):
                yield from Table.chunks(file, "event_no", settings.map, role)


def _rows(path: UPath, settings: ImportSettings, role: Role) -> Iterator[Table]:
    chosen = _choose(path, nested.structs_of(path), settings.hits)
    for first, batch in nested.batches(path):
        scalars = nested.scalars(batch[[*chosen["truth"], *chosen["hits"]][0]])
        rows = Table.of_arrow(scalars, str(path), settings.map, "truth", first)
        if role == "truth":
            yield rows
        for name in chosen["hits"] if role == "hits" else ():
            owner, flat = nested.exploded(batch[name], path, first)
            hits = Table.of_arrow(flat, f"{path}, {name}", settings.map, "hits")
            yield Table(hits.frame.assign(event_no=rows.ids("event_no")[owner]), hits.name, settings.map, "hits")


def _database(path: UPath, settings: ImportSettings, role: Role) -> Iterator[Table]:
    if not is_local(path):
        raise InputError(f"{path}: SQLite cannot read from a bucket. Copy the file to a disk that all nodes see.")
    with closing(sqlite3.connect(Path(str(path)).as_uri() + "?mode=ro&immutable=1", uri=True)) as database:
        names = [name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        columns = {n: [c for (c,) in database.execute("SELECT name FROM pragma_table_info(?)", [n])] for n in names}
        for table in _choose(path, columns, settings.hits)[role]:
            query = f"SELECT rowid AS _row, * FROM {quoted(table)}"
            for frame in pd.read_sql(query, database, "_row", chunksize=CHUNK_ROWS // 8):
                yield Table(frame, f"{path}, table {table}", settings.map, role)


def quoted(name: str) -> str:
    """As a name in SQL."""
    return '"' + name.replace('"', '""') + '"'
