"""GraphNeT's SQLite files and both of its Parquet layouts, holding IceCube's or Prometheus's columns."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.errors import InputError, suggestion
from rayfree.io.storage import is_local
from rayfree.parameters.hypothesis import STANDARD
from rayfree.readers import nested
from rayfree.readers.geometry import ICECUBE_KEYS, PROMETHEUS_POSITION, graphnet_sensors, icecube_ids
from rayfree.readers.plain import join
from rayfree.readers.prometheus import MUON, NEUTRINOS
from rayfree.readers.reading import EVENTS_PER_BATCH, Columns, Hits, Reading, damage_reported, deposited, from_going_to
from rayfree.readers.settings import ImportSettings
from rayfree.readers.table import Table, check_mapping, first_bytes

Pair = tuple[Table, Table | None]  # pulses and truth
_HEADER = ("RunID", "SubrunID", "EventID", "SubEventID", "pid", "interaction_type")


def merged_folder(path: UPath) -> UPath | None:
    """The folder that holds a folder of chunks for each table."""
    return next((f for f in (path / "merged", path) if f.is_dir() and any(f.glob("*/*_[0-9]*.parquet"))), None)


def sensors_hit(paths: Sequence[UPath], settings: ImportSettings) -> Detector:
    """The best that can be had without a geometry table."""
    seen, keys = pd.DataFrame(), ICECUBE_KEYS
    for path in paths:
        with damage_reported(path):
            for pulses, _ in _tables(path, settings):
                keys = PROMETHEUS_POSITION if pulses.has(*PROMETHEUS_POSITION) else ICECUBE_KEYS
                seen = pd.concat([seen, pulses.frame]).drop_duplicates(list(keys))
    if not len(seen):
        raise InputError(f"{paths[0]} has no hits.")
    return graphnet_sensors(Table(seen.sort_values(list(keys)), str(paths[0])))


def read(reading: Reading) -> Iterator[Events]:
    settings = reading.settings
    if not settings.geometry:
        reading.note("No --geometry was given: the detector holds only the sensors that were hit.")
    for pulses, truth in _tables(reading.path, settings):
        check_mapping(settings.map, [pulses, *([truth] if truth is not None else [])])
        if pulses.has(*PROMETHEUS_POSITION):
            sensor_id = reading.sensor_ids_at(pulses.vectors(*PROMETHEUS_POSITION), pulses.place)
            time = pulses.numbers("time" if "time" in settings.map else "t")
        else:
            sensor_id, time = icecube_ids(pulses), pulses.numbers("time" if "time" in settings.map else "dom_time")
            reading.check_positions(sensor_id, pulses.vectors("dom_x", "dom_y", "dom_z"))
        charge = pulses.numbers("charge") if pulses.has("charge") else None
        values: Columns = {}
        columns: Columns = {}
        if truth is not None:
            values, columns = (_prometheus if truth.has("injection_energy") else _icecube)(reading, truth)
            values |= {name: truth.numbers(name) for name in STANDARD if name in settings.map}
            columns |= {name: truth.labels(name) for name in settings.carry}
        hits = Hits(pulses.ids("event_no"), sensor_id, time, charge, pulses.place)
        yield from join(reading, hits, truth, "event_no", values, columns)


def _icecube(reading: Reading, table: Table) -> tuple[Columns, Columns]:
    reading.note("GraphNeT, IceCube: −1 is read as missing; energy is energy_track plus energy_cascade.")

    def known(name: str) -> np.ndarray:
        values = table.numbers(name)
        return np.where(values == -1, np.nan, values)

    theirs = {"x": "position_x", "y": "position_y", "z": "position_z", "azimuth": "azimuth", "zenith": "zenith"}
    truth = {ours: known(name) for ours, name in theirs.items() if table.has(name)}
    if table.has("energy_track", "energy_cascade"):
        truth |= deposited(known("energy_track"), known("energy_cascade"))
    columns = {"primary_energy": known("energy")} if table.has("energy") else {}
    return truth, columns | {name: table.numbers(name) for name in _HEADER if table.has(name)}


def _prometheus(reading: Reading, table: Table) -> tuple[Columns, Columns]:
    reading.note("GraphNeT, Prometheus: going-to angles became came-from; sensors are matched by position.")
    truth = {axis: table.numbers(f"injection_position_{axis}") for axis in "xyz"} | {"t": np.zeros(len(table))}
    truth |= from_going_to(table.numbers("injection_azimuth"), table.numbers("injection_zenith"))
    kind, lepton = abs(table.numbers("primary_lepton_1_type")), table.numbers("primary_lepton_1_energy")
    shower = lepton * ~np.isin(kind, (MUON, *NEUTRINOS)) + table.numbers("primary_hadron_1_energy")
    columns = {"primary_energy": table.numbers("injection_energy"), "pid": table.numbers("injection_type")}
    return truth | deposited(lepton * (kind == MUON), shower), columns


def _choose(path: UPath, tables: Mapping[str, Sequence[str]], wanted: str | None) -> tuple[str, str | None]:
    """The names of the pulse table and the truth table."""
    pulses = [name for name, columns in tables.items() if "dom_time" in columns or "sensor_pos_x" in columns]
    if not pulses:
        raise InputError(f"{path} has no hits: none of its tables ({', '.join(tables)}) holds pulses.")
    if wanted not in pulses and (wanted or len(pulses) > 1):
        raise InputError(f"{path}: name one pulse table with --hits. {suggestion(wanted or '', pulses)}")
    return wanted or pulses[0], next((name for name in ("truth", "mc_truth") if name in tables), None)


def _tables(path: UPath, settings: ImportSettings) -> Iterator[Pair]:
    if path.is_dir():
        return _chunks(path, settings)
    return _rows(path, settings) if first_bytes(path).startswith(b"PAR1") else _database(path, settings)


def _chunks(path: UPath, settings: ImportSettings) -> Iterator[Pair]:
    folder = merged_folder(path) or path
    files = {table.name: sorted(table.glob("*_[0-9]*.parquet")) for table in folder.iterdir() if table.is_dir()}
    pulses, truth = _choose(path, {name: nested.schema_of(f[0]).names for name, f in files.items() if f}, settings.hits)
    numbers = {int(file.stem.rsplit("_", 1)[1]) for name in (pulses, truth) if name for file in files[name]}

    def chunk(table: str, number: int, role: str) -> Table:
        file = folder / table / f"{table}_{number}.parquet"
        if not file.exists():
            raise InputError(f"{file} is missing, though its chunk of the other table is there.")
        with damage_reported(file):
            return Table.read(file, "event_no", settings.map, role)

    for number in sorted(numbers):
        yield chunk(pulses, number, "hits"), chunk(truth, number, "truth") if truth else None


def _rows(path: UPath, settings: ImportSettings) -> Iterator[Pair]:
    pulses, truth = _choose(path, nested.fields_of(nested.schema_of(path)), settings.hits)
    for first, batch in nested.batches(path):
        owner, flat = nested.exploded(batch[pulses], path, first)
        hits = Table.of_arrow(flat, f"{path}, {pulses}", settings.map, "hits")
        rows = Table.of_arrow(nested.scalars(batch[truth or pulses]), str(path), settings.map, "truth", first)
        yield Table(hits.frame.assign(event_no=rows.ids("event_no")[owner]), hits.name, settings.map, "hits"), rows


def _database(path: UPath, settings: ImportSettings) -> Iterator[Pair]:
    if not is_local(path):
        raise InputError(f"{path}: SQLite cannot read from a bucket. Copy the file to a disk that all nodes see.")

    def quoted(name: str) -> str:
        return '"' + name.replace('"', '""') + '"'

    with closing(sqlite3.connect(Path(str(path)).as_uri() + "?mode=ro&immutable=1", uri=True)) as database:
        names = [name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        columns = "SELECT name FROM pragma_table_info(?)"
        pulses, truth = _choose(path, {n: [c for (c,) in database.execute(columns, [n])] for n in names}, settings.hits)
        every_id = " UNION ".join(f"SELECT event_no FROM {quoted(name)}" for name in (pulses, truth or pulses))
        ids = [event for (event,) in database.execute(f"{every_id} ORDER BY 1")]
        if None in ids:
            raise InputError(f"{path}: some rows have no event_no.")

        def rows(table: str, role: str, span: list[float]) -> Table:
            query = f"SELECT rowid AS _row, * FROM {quoted(table)} WHERE event_no BETWEEN ? AND ?"
            frame = pd.read_sql(query, database, "_row", params=(span[0], span[-1]))
            return Table(frame, f"{path}, table {table}", settings.map, role)

        for start in range(0, len(ids), EVENTS_PER_BATCH):
            span = ids[start : start + EVENTS_PER_BATCH]
            yield rows(pulses, "hits", span), rows(truth, "truth", span) if truth else None
