"""GraphNeT's SQLite, LMDB and Parquet forms, from IceCube, Prometheus, NuBench or KM3NeT."""

from __future__ import annotations

import re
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
from rayfree.readers import graphnet_lmdb, nested
from rayfree.readers.containers import CHUNK_ROWS
from rayfree.readers.detx import photons_of
from rayfree.readers.geometry import (
    FACINGS,
    ICECUBE_KEYS,
    graphnet_position,
    graphnet_sensors,
    icecube_ids,
    unused_efficiencies,
)
from rayfree.readers.graphnet_truth import Elasticity, elasticity_of, is_nubench, is_truth, truth_of
from rayfree.readers.joining import Truth, joined
from rayfree.readers.reader import Reader
from rayfree.readers.reading import Hits, Reading, damage_reported
from rayfree.readers.settings import ImportSettings
from rayfree.readers.table import Table, check_mapping
from rayfree.readers.truth import TrueParticle

Role = Literal["hits", "truth"]
_SQLITE = b"SQLite format 3"
_STANDARD_TRUTH = ("truth", "mc_truth")
_FLAGS = ("is_bad_dom", "is_errata_dom", "is_saturated_dom", "is_bright_dom")


class GraphNet(Reader):
    """A table of pulses, and one of truth, keyed by `event_no`."""

    turn_azimuth: bool = False
    """Turn the true azimuth by π. Some NuBench files may need it; the check of the truth against
    the light tells."""

    truth: str | None = None
    """The table that holds the truth, or `none`. By default it is known by its name or columns."""
    elasticity: Elasticity = "auto"
    """What IceCube's column of that name holds. `auto` goes by `is_starting`, and else by the
    charged-current events."""
    particle: TrueParticle = "primary"
    """Whose truth to take: that of the interaction, or of the most energetic `muon`, for a line."""

    def recognises(self, path: UPath) -> bool:
        if path.is_dir():
            return graphnet_lmdb.is_lmdb(path) or bool(_table_files(path))
        return first_bytes(path).startswith(_SQLITE) or bool(nested.structs_of(path))

    def sensors(
        self, paths: Sequence[UPath], settings: ImportSettings, given: Detector | None
    ) -> Detector:
        """Returns the detector. Without a geometry table, it has the sensors that were hit."""
        if given:
            return given
        seen = pd.DataFrame()
        keys = list(ICECUBE_KEYS)
        for path in paths:
            with damage_reported(path):
                for pulses in _tables(path, settings, "hits"):
                    keys = list(
                        ICECUBE_KEYS
                        if pulses.has(*ICECUBE_KEYS)
                        else graphnet_position(pulses) or ()
                    )
                    wanted = {
                        *keys,
                        *(graphnet_position(pulses) or ()),
                        *chain(*FACINGS),
                        "dom_type",
                        "rde",
                    }
                    seen = pd.concat([seen, pulses.frame.filter(wanted)]).drop_duplicates(keys)
        if not len(seen):
            raise InputError(f"{paths[0]} has no hits.")
        return graphnet_sensors(Table(seen.sort_values(keys), str(paths[0])))

    def read(self, reading: Reading) -> Iterator[Events]:
        path = reading.path
        settings = reading.settings
        if not settings.geometry:
            reading.note(
                "No --geometry was given: the detector holds only the sensors that were hit."
            )
        first = next(_tables(path, settings, "truth"), None)
        check_mapping(
            settings.map,
            [next(_tables(path, settings, "hits")), *([first] if first is not None else [])],
        )
        truth = None
        self._note_truth_table(reading)
        if first is not None:
            elasticity = self.elasticity
            if elasticity == "auto":
                elasticity = elasticity_of(_tables(path, settings, "truth"))
            truth = Truth.of(
                (table, table.ids("event_no"), *truth_of(reading, table, elasticity, self.particle))
                for table in _tables(path, settings, "truth")
            )
            if self.turn_azimuth and "azimuth" in truth.values:
                truth.values["azimuth"] = (truth.values["azimuth"] + np.pi) % (2 * np.pi)
        with_dark = first is None or not is_nubench(first)  # its truth covers two pulse tables
        chunks = (_hits(reading, pulses) for pulses in _tables(path, settings, "hits"))
        return joined(reading, chunks, truth, with_dark, distinct="," in (settings.hits or ""))

    def _note_truth_table(self, reading: Reading) -> None:
        tables = _columns_of(reading.path)
        chosen = _truth_table(reading.path, tables, self.truth)
        others = [name for name in tables if name not in _pulse_tables(tables)]
        if chosen and chosen[0] not in _STANDARD_TRUTH:
            reading.note(f"GraphNeT: the truth is the table {chosen[0]}.")
        elif not chosen and others and self.truth is None:
            reading.note(
                f"GraphNeT: no truth is read. If one of the tables {', '.join(others)} holds it, "
                "name that with --option truth=TABLE."
            )


def _hits(reading: Reading, pulses: Table) -> Hits:
    position = pulses.vectors(*graphnet_position(pulses) or ())
    if pulses.has(*ICECUBE_KEYS):
        sensor_id = icecube_ids(pulses)
        reading.check_positions(sensor_id, position)
    else:
        sensor_id = reading.sensor_ids_at(position, pulses.place)
    time = pulses.times(
        "time" if pulses.is_mapped("time") else pulses.first_of("dom_time", "t") or "time"
    )
    charge = None
    if pulses.has("charge"):
        charge = reading.photo_electrons(pulses.numbers("charge"))
    elif reading.settings.units.charge:
        raise InputError(f"{pulses.name} has no charges for --unit charge to apply to.")
    for sentence in unused_efficiencies(pulses):
        reading.note(sentence)
    for flag in filter(pulses.has, _FLAGS):
        reading.note(
            f"GraphNeT: {{}} pulses are flagged as {flag}, and are kept. Leave their sensors out "
            "with reconstruct.sensors_off or a table of conditions.",
            (pulses.numbers(flag) == 1).sum(),
        )
    if charge is None and pulses.has("tot"):
        charge = photons_of(pulses.numbers("tot"))
    event_no = pulses.ids("event_no")
    if charge is None:
        reading.note_unread(pulses)
    return Hits(event_no, sensor_id, time, charge, pulses.place)


def _table_files(path: UPath) -> dict[str, dict[str, UPath]]:
    """Returns each table's Parquet files, by the name of their chunk.

    Merged files are called TABLE_NUMBER, and those that are not yet merged SOURCE_TABLE.
    """
    for folder in (path / "merged", path):
        tables: dict[str, dict[str, UPath]] = {}
        for file in sorted(
            folder.glob("*/*.parquet"), key=lambda file: (len(file.stem), file.stem)
        ):
            table = re.escape(file.parent.name)
            if match := re.fullmatch(rf"{table}_(\d+)|(.+)_{table}", file.stem):
                tables.setdefault(file.parent.name, {})[match[1] or f"of {match[2]}"] = file
        if tables:
            return tables
    return {}


def _columns_of(path: UPath) -> Mapping[str, Sequence[str]]:
    """Returns the names of each table's columns."""
    if graphnet_lmdb.is_lmdb(path):
        return graphnet_lmdb.columns_in(path)
    if path.is_dir():
        firsts = {name: next(iter(files.values())) for name, files in _table_files(path).items()}
        return {name: nested.schema_of(file).names for name, file in firsts.items()}
    if not first_bytes(path).startswith(_SQLITE):
        return nested.structs_of(path)
    with closing(_connected(path)) as database:
        names = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        query = "SELECT name FROM pragma_table_info(?)"
        return {name: [row[0] for row in database.execute(query, [name])] for (name,) in names}


def _pulse_tables(tables: Mapping[str, Sequence[str]]) -> list[str]:
    placed = [name for name in tables if {"dom_time", "sensor_pos_x", "pos_x"} & set(tables[name])]
    return [name for name in placed if {"dom_time", "t", "time"} & set(tables[name])] or placed


def _truth_table(path: UPath, tables: Mapping[str, Sequence[str]], wanted: str | None) -> list[str]:
    """Returns one name, or none."""
    spelt = {name.lower(): name for name in tables}
    if wanted is None:
        standard = [spelt[name] for name in _STANDARD_TRUTH if name in spelt]
        alike = [name for name in tables if is_truth(tables[name])]
        return standard[:1] or (alike if len(alike) == 1 else [])
    if wanted.lower() == "none":
        return []
    if wanted.lower() not in spelt:
        raise InputError(f'{path} has no table "{wanted}". {suggestion(wanted, tables)}')
    return [spelt[wanted.lower()]]


def _choose(path: UPath, settings: ImportSettings) -> dict[str, list[str]]:
    """Returns the names of the tables of each role."""
    tables = _columns_of(path)
    pulses = _pulse_tables(tables)
    if not pulses:
        raise InputError(
            f"{path} has no hits: none of its tables ({', '.join(tables)}) holds pulses."
        )
    spelt = {name.lower(): name for name in pulses}
    chosen = pulses if len(pulses) == 1 else [""]
    if settings.hits:
        chosen = [name.strip() for name in settings.hits.split(",")]
    for name in chosen:
        if name.lower() not in spelt:
            raise InputError(
                f"{path}: name a pulse table with --hits, or several as A,B. "
                f"{suggestion(name, pulses)}"
            )
    hits = list(dict.fromkeys(spelt[name.lower()] for name in chosen))
    return {"hits": hits, "truth": _truth_table(path, tables, settings.options.get("truth"))}


def _tables(path: UPath, settings: ImportSettings, role: Role) -> Iterator[Table]:
    if graphnet_lmdb.is_lmdb(path):
        return _records(path, settings, role)
    if path.is_dir():
        return _chunks(path, settings, role)
    if first_bytes(path).startswith(_SQLITE):
        return _database(path, settings, role)
    return _rows(path, settings, role)


def _records(path: UPath, settings: ImportSettings, role: Role) -> Iterator[Table]:
    for table in _choose(path, settings)[role]:
        for frame in graphnet_lmdb.frames_of(path, table):
            yield Table(frame, f"{path}, table {table}", settings.map, role)


def _chunks(path: UPath, settings: ImportSettings, role: Role) -> Iterator[Table]:
    files = _table_files(path)
    chosen = _choose(path, settings)
    # NuBench's truth covers two pulse tables, so its chunks do not pair up.
    columns = _columns_of(path)
    paired = not any("initial_state_energy" in columns[name] for name in chosen["truth"])
    partners = [*chosen["hits"], *chosen["truth"]] if paired else []
    numbers = {chunk for name in partners for chunk in files[name] if chunk.isdigit()}
    for table in chosen[role]:
        for number in sorted(numbers - set(files[table])):
            missing = next(iter(files[table].values())).with_name(f"{table}_{number}.parquet")
            raise InputError(f"{missing} is missing, though its chunk of the other table is there.")
        for file in files[table].values():
            with damage_reported(file):
                yield from Table.chunks(file, "event_no", settings.map, role)


def _rows(path: UPath, settings: ImportSettings, role: Role) -> Iterator[Table]:
    chosen = _choose(path, settings)
    for first, batch in nested.batches(path):
        scalars = nested.scalars(batch[[*chosen["truth"], *chosen["hits"]][0]])
        rows = Table.of_arrow(scalars, str(path), settings.map, "truth", first)
        if role == "truth":
            yield rows
        for name in chosen["hits"] if role == "hits" else ():
            owner, flat = nested.exploded(batch[name], path, first)
            hits = Table.of_arrow(flat, f"{path}, {name}", settings.map, "hits")
            yield Table(
                hits.frame.assign(event_no=rows.ids("event_no")[owner]),
                hits.name,
                settings.map,
                "hits",
            )


def _connected(path: UPath) -> sqlite3.Connection:
    if not is_local(path):
        raise InputError(
            f"{path}: SQLite cannot read from a bucket. Copy the file to a disk that all nodes see."
        )
    # An immutable file needs no lock, but SQLite then passes over rows that are still in its log.
    has_log = Path(f"{path}-wal").is_file() and Path(f"{path}-wal").stat().st_size > 0
    mode = "mode=ro" if has_log else "mode=ro&immutable=1"
    return sqlite3.connect(f"{Path(str(path)).as_uri()}?{mode}", uri=True)


def _database(path: UPath, settings: ImportSettings, role: Role) -> Iterator[Table]:
    with closing(_connected(path)) as database:
        for table in _choose(path, settings)[role]:
            query = f"SELECT rowid AS _row, * FROM {quoted(table)}"
            for frame in pd.read_sql(query, database, "_row", chunksize=CHUNK_ROWS // 8):
                yield Table(frame, f"{path}, table {table}", settings.map, role)


def quoted(name: str) -> str:
    """Quotes the text as a name in SQL."""
    return '"' + name.replace('"', '""') + '"'
