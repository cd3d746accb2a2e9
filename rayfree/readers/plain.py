"""Plain tables of hits and truth, in any container. The Kaggle IceCube layout is one of them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.data.events import Events
from rayfree.errors import InputError
from rayfree.io.storage import require
from rayfree.io.text import encoding_of, first_bytes
from rayfree.parameters.angles import ANGLES
from rayfree.readers import nested
from rayfree.readers.containers import HDF5, binary_frames
from rayfree.readers.delimited import plain_name
from rayfree.readers.geometry import switches
from rayfree.readers.joining import (
    Truth,
    aligned,
    event_keys,
    joined,
    key_parts,
    run_columns_of,
    source_ids,
)
from rayfree.readers.reader import Reader
from rayfree.readers.reading import Hits, Reading, damage_reported
from rayfree.readers.table import Table, check_mapping
from rayfree.readers.truth import STANDARD, Columns, from_going_to, from_travel

_QUANTITY = {"x": "length", "y": "length", "z": "length", "t": "time", "energy": "energy"}
_TRAVEL = ("dir_x", "dir_y", "dir_z")
_POSITION_PREFIXES = ("", "sensor_", "sensor_pos_", "pos_", "dom_", "pmt_", "hit_")
ROWS_FOR_POSITIONS = 20_000
ROUNDED_PLACE = 0.1  # m; a table may round its positions
_COSINES = ("cos_zenith", "cos_zen")
# A shared table is read once, not once for each file.
_last_truth: dict[Any, tuple[Truth, Any]] = {}


class PlainTables(Reader):
    """It takes any file that no other reader knows."""

    takes_units: ClassVar[bool] = True

    def recognises(self, path: UPath) -> bool:
        if path.is_file() and binary_frames(path, bool) is None:
            encoding_of(path)  # names the converter for a format that we know and cannot read
        return path.is_file()

    def read(self, reading: Reading) -> Iterator[Events]:
        settings = reading.settings
        truth = reading.truth_file
        for file in [require(name) for name in (truth, settings.geometry) if name]:
            if (
                file.is_file()
                and binary_frames(file, bool) is None
                and encoding_of(file) == "cp1252"
            ):
                reading.note(
                    f"{file.name} is not UTF-8, and was read as Windows-1252. If its text looks "
                    f"wrong, save it anew."
                )
        if truth is None:
            return events_of(reading, _hit_tables(reading, reading.path), None)
        options = {}
        if is_kaggle_index(truth):  # it lists the events of all batches, over a hundred million
            ids = np.concatenate(
                [np.unique(table.ids("event_id")) for table in _hit_tables(reading, reading.path)]
            )
            options = {"filters": [("event_id", ">=", ids.min()), ("event_id", "<=", ids.max())]}
            reading = replace(reading, shares_truth=True, truth_file=None)
            reading.note("Of Kaggle's index, only the events of the imported batches were read.")
        return events_of(
            reading, _hit_tables(reading, reading.path), _truth_tables(reading, truth, **options)
        )


def _hit_tables(reading: Reading, path: UPath) -> Iterator[Table]:
    wanted = reading.settings.hits
    names = list(dict.fromkeys(name.strip() for name in wanted.split(","))) if wanted else []
    tables = partial(Table.chunks, path, "event_id", reading.settings.map, "hits")
    if not names:
        return tables()
    if first_bytes(path).startswith(HDF5):
        return chain.from_iterable(map(tables, names))
    return (_flagged(reading, table, names) for table in tables())


def _flagged(reading: Reading, table: Table, flags: Sequence[str]) -> Table:
    """In a file of one table, `hits` names columns: a hit is kept if one of them says yes."""
    if not table.has(*flags):
        raise InputError(
            f"{table.name} has no column {' and '.join(flags)} by which --hits could pick hits."
        )
    is_kept = np.any([switches(table, name=flag) for flag in flags], axis=0)
    reading.note("--hits leaves out {} hits.", (~is_kept).sum())
    table.frame = table.frame[is_kept]
    return table


def _truth_tables(reading: Reading, path: UPath, **options: Any) -> Iterator[Table]:
    with damage_reported(path):
        yield from Table.chunks(path, "event_id", reading.settings.map, "truth", **options)


def events_of(
    reading: Reading, hits: Iterable[Table], truth: Iterable[Table] | None
) -> Iterator[Events]:
    """A shared truth table also serves other files, so it adds no event that has no hit in
    this one.
    """
    mapping = reading.settings.map
    units = reading.settings.units
    first, hits = _peeked(hits)
    if changed := ", ".join(
        f"{name} {unit}" for name, unit in units.model_dump(exclude_defaults=True).items()
    ):
        reading.note(f"Converted from: {changed}.")
    if truth is None:
        ours = (*STANDARD, *_TRAVEL, *_COSINES, "kind", "on")
        check_mapping(
            {name: column for name, column in mapping.items() if name not in ours}, [first]
        )
        run_columns = run_columns_of(first)
        known = None
    else:
        run_columns, known = _known(reading, first, truth)
    carried = _carried_by_hits(reading, first, known, run_columns)
    chunks = (_hits(reading, table, run_columns, carried) for table in hits)
    return joined(reading, chunks, known, not reading.shares_truth, run_columns)


def _carried_by_hits(
    reading: Reading, hits: Table, truth: Truth | None, run_columns: Sequence[str]
) -> list[str]:
    """Returns the columns to carry that only the hits have."""
    known = {plain_name(name) for name in (*run_columns, *(truth.columns if truth else ()))}
    wanted = (name for name in reading.settings.carry if plain_name(name) not in known)
    return [name for name in wanted if hits.has(name)]


def _peeked(tables: Iterable[Table]) -> tuple[Table, Iterator[Table]]:
    rest = iter(tables)
    first = next(rest)
    return first, chain([first], rest)


def _known(reading: Reading, hits: Table, tables: Iterable[Table]) -> tuple[list[str], Truth]:
    mapping = reading.settings.map
    file = reading.truth_file if reading.shares_truth else None
    key = file and (
        str(file),
        file.stat().st_mtime,
        reading.settings.model_dump_json(),
        tuple(hits.frame.columns),
    )
    if key not in _last_truth:
        first, tables = _peeked(tables)
        check_mapping(
            mapping,
            [hits, first],
            [mapping[n] for n in ("x", "y", "z", *_TRAVEL, "kind", "on") if n in mapping],
        )
        runs = run_columns_of(hits, first)
        known = Truth.of(
            (table, event_keys(table, "event_id", runs), *_truth(reading, table))
            for table in tables
        )
        if key is None:
            return runs, known
        _last_truth.clear()
        _last_truth[key] = (
            known,
            (runs, dict.fromkeys((note for note in reading.notes if "{}" not in note), 0)),
        )
    known, (runs, notes) = _last_truth[key]
    reading.notes.update(notes)
    return runs, known


def _hits(
    reading: Reading, table: Table, run_columns: Sequence[str], carried: Sequence[str]
) -> Hits:
    charge = reading.photo_electrons(table.numbers("charge")) if table.has("charge") else None
    time = table.times("time", reading.settings.units.factor("time"))
    keys = event_keys(table, "event_id", run_columns)
    sensor_id = table.ids("sensor_id", reading.detector.ids.dtype.kind == "U")
    columns = {name: table.labels(name) for name in carried}
    _check_own_positions(reading, table, keys, sensor_id)
    for name in set(run_columns_of(table)) - set(run_columns):
        if len(table) and table.raw(name).groupby(keys).nunique().max() > 1:
            raise InputError(
                f"{table.name}: an event_id stands in several values of {name}, which the truth "
                f"lacks. Add {name} to the truth, or import each run with its own."
            )
    reading.note_unread(table)
    if charge is None:
        reading.note("The hits have no charge column, so each has charge 1.")
    return Hits(keys, sensor_id, time, charge, table.place, columns)


def _check_own_positions(
    reading: Reading, table: Table, keys: np.ndarray, sensor_id: np.ndarray
) -> None:
    """A hit's x, y and z may be its sensor's place, its photon's, or its event's vertex."""
    plain = Table(table.frame.head(ROWS_FOR_POSITIONS), table.name, mark=table.mark)
    for prefix in _POSITION_PREFIXES:
        names = [prefix + axis for axis in "xyz"]
        if not plain.has(*names) or any(plain.labels(name).dtype.kind == "U" for name in names):
            continue
        position = pd.DataFrame(plain.vectors(*names) * reading.settings.units.factor("length"))
        sensors = sensor_id[: len(position)]
        follows_sensor = position.groupby(sensors).nunique().max(axis=None) == 1
        follows_event = position.groupby(keys[: len(position)]).nunique().max(axis=None) == 1
        has_repeats = len(np.unique(sensors)) < len(sensors)
        if follows_sensor and has_repeats and not follows_event:
            reading.check_positions(sensors, position.to_numpy(), ROUNDED_PLACE)


def read_dark(reading: Reading, hit_files: Sequence[UPath]) -> Iterator[Events]:
    """Yields the events of a shared truth table that have no hit in any file."""
    runs, truth = _known(
        reading, next(_hit_tables(reading, hit_files[0])), _truth_tables(reading, reading.path)
    )
    seen = []
    source = []
    for number, path in enumerate(hit_files):
        with damage_reported(path):
            keys = [
                np.unique(event_keys(table, "event_id", runs)).astype(str)
                for table in _hit_tables(reading, path)
            ]
        seen.append(np.unique(np.concatenate(keys)))
        source.append(np.full(len(seen[-1]), number))
    order = np.argsort(np.concatenate(seen), kind="stable")
    lit = np.concatenate(seen)[order]
    files = np.concatenate(source)[order]
    if len(twice := np.flatnonzero(lit[1:] == lit[:-1])):
        raise InputError(
            f"{hit_files[files[twice[0]]]} and {hit_files[files[twice[0] + 1]]} both have an event "
            f"{source_ids(lit[twice[:1]], 0, True)[0]}, so whose truth {reading.path} holds is "
            f"ambiguous. Give a truth table for each file, or a column `run` in all tables."
        )
    dark = ~np.isin(truth.keys.astype(str), lit)
    if dark.all():
        raise InputError(
            f"{reading.path} has none of the events of {hit_files[0]} and the other files."
        )
    values, columns = (
        {name: v[dark] for name, v in part.items()} for part in (truth.values, truth.columns)
    )
    no_hits = Hits(np.zeros(0, int), reading.detector.ids[:0], np.zeros(0))
    of_runs = {name: part[dark] for name, part in zip(runs, key_parts(truth.keys), strict=False)}
    hits = next(_hit_tables(reading, hit_files[0]))
    for name in _carried_by_hits(reading, hits, truth, runs):
        columns[name] = aligned(hits.labels(name), np.full(dark.sum(), -1))
    yield reading.events(
        source_ids(truth.keys, len(runs))[dark], no_hits, values, of_runs | columns
    )


def is_kaggle_index(path: UPath) -> bool:
    """Says whether this truth table lists the events of all of Kaggle's batches."""
    with damage_reported(path):
        return (
            first_bytes(path).startswith(b"PAR1")
            and "first_pulse_index" in nested.schema_of(path).names
        )


def _truth(reading: Reading, table: Table) -> tuple[Columns, Columns]:
    units = reading.settings.units
    names = [name for name in STANDARD if table.has(name)]
    names += _TRAVEL if table.has(*_TRAVEL) and not set(ANGLES) <= set(names) else ()
    if "t" in names:
        table.times("t", units.factor("time"))
    raw = reading.known({name: table.numbers(name) for name in names})
    truth = {
        name: raw[name] * (units.factor(_QUANTITY[name]) if name in _QUANTITY else 1)
        for name in raw
    }
    truth = {
        name: truth[name] for name in STANDARD if name in truth and name not in ANGLES
    } | _angles(reading, table, raw)
    renamed = [
        name
        for name in reading.settings.map
        if "," not in reading.settings.map[name] and table.has(name)
    ]
    columns = {
        n.removeprefix("truth."): table.labels(n)
        for n in renamed
        if table.column_of(n) not in table.used
    }
    for column in [column for column in table.frame.columns if column not in table.used]:
        name = re.sub(r"\s+", "_", str(column).strip())
        # Only their letter case tells them apart.
        twins = len(table.spellings[plain_name(column)]) > 1
        columns[name if twins else name.lower()] = table.column_labels(column)
        if not twins and name.lower() != column:
            sentence = f'The truth\'s column "{column}" is carried as {name.lower()}.'
            reading.note(sentence.replace("{}", "()"))
    return {name: truth[name] for name in STANDARD if name in truth}, columns


def _angles(reading: Reading, table: Table, raw: Columns) -> Columns:
    """Returns came-from radians, from angles, a cosine or a vector."""
    units = reading.settings.units
    if "dir_x" in raw:
        backwards = units.direction == "came_from"
        reading.note(
            f"The truth's dir_x, dir_y, dir_z were read as "
            f"{'came-from' if backwards else 'the direction of travel'}."
        )
        return from_travel(
            np.column_stack([raw[name] for name in _TRAVEL]) * (-1 if backwards else 1)
        )
    angles = {
        name: raw[name] * units.factor(unit)
        for name, unit in (("azimuth", "azimuth"), ("zenith", "angle"))
        if name in raw
    }
    for name in ANGLES:
        if name not in angles and (
            column := table.first_of(f"{name}_deg", f"{name}_degrees", f"{name}_rad")
        ):
            angles[name] = reading.known({name: table.numbers(column)})[name] * (
                1 if "rad" in column else np.pi / 180
            )
    if "zenith" not in angles and (column := table.first_of(*_COSINES)):
        cosine = reading.known({column: table.numbers(column)})[column]
        if (astray := abs(cosine) > 1 + 1e-6).any():
            raise InputError(f"{table.place(astray.argmax())}: {column} is outside −1 to 1.")
        angles["zenith"] = np.arccos(cosine.clip(-1, 1))
        reading.note(f"The zenith is from {column}.")
    if (
        "zenith" in angles
        and (astray := abs(angles["zenith"] - np.pi / 2) > np.pi / 2 + 1e-3).any()
    ):
        cosines = np.nanmax(abs(raw.get("zenith", angles["zenith"]))) <= 1
        if cosines:
            hint = "For its cosine, call the column cos_zenith"
        else:
            hint = "For degrees, use --unit angle=deg"
        raise InputError(f"{table.place(astray.argmax())}: zenith is outside 0 to π. {hint}.")
    if "azimuth" in angles and (astray := abs(angles["azimuth"]) > 2 * np.pi + 1e-3).any():
        raise InputError(
            f"{table.place(astray.argmax())}: azimuth is outside −2π to 2π. For degrees, use "
            f"--unit angle=deg, or --unit azimuth=deg where the zenith is in radians."
        )
    if len(angles) == 1:
        reading.note(f"The truth lacks the {'zenith' if 'azimuth' in angles else 'azimuth'}.")
    if units.direction != "going_to" or not angles:
        return angles
    turned = from_going_to(angles.get("azimuth", 0.0), angles.get("zenith", np.pi / 2))
    return {name: turned[name] for name in angles}
