"""Plain tables of hits and truth, in CSV or Parquet. The Kaggle IceCube layout is one of them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.data.events import Events
from rayfree.errors import InputError
from rayfree.io.storage import require
from rayfree.io.text import encoding_of
from rayfree.parameters.hypothesis import ANGLES, STANDARD
from rayfree.readers import nested
from rayfree.readers.reading import Columns, Hits, Reading, damage_reported, from_going_to, from_travel
from rayfree.readers.table import Table, check_mapping, first_bytes

_QUANTITY = {"x": "length", "y": "length", "z": "length", "t": "time", "energy": "energy"}
_TRAVEL = ("dir_x", "dir_y", "dir_z")


def read(reading: Reading, truth_file: str | None = None, shared: bool = False) -> Iterator[Events]:
    """A `shared` truth table also serves other files, so it adds no event that has no hit in this one."""
    settings, units = reading.settings, reading.settings.units
    table = Table.read(reading.path, "event_id", settings.map, "hits")
    if not len(table):
        raise InputError(f"{reading.path} has no hits.")
    charge = table.numbers("charge") / (units.charge or 1) if table.has("charge") else None
    time = table.numbers("time") * units.factor("time")
    hits = Hits(table.ids("event_id"), table.ids("sensor_id"), time, charge, table.place)
    unread = [str(column) for column in table.frame.columns if column not in table.used]
    if unread:
        reading.note(f"Columns of the hits that were not read: {', '.join(unread)}.".replace("{}", "()"))
    for file in [require(name) for name in (truth_file, settings.geometry) if name]:
        if (
            file.is_file()
            and not first_bytes(file).startswith((b"PAR1", b"\x93NUMPY"))
            and encoding_of(file) == "cp1252"
        ):
            reading.note(
                f"{file.name} is not UTF-8, and was read as Windows-1252. If its text looks wrong, save it anew."
            )
    if charge is None:
        reading.note("The hits have no charge column, so each has charge 1.")
    changed = ", ".join(f"{name} {unit}" for name, unit in units.model_dump(exclude_defaults=True).items())
    if changed:
        reading.note(f"Converted from: {changed}.")
    if truth_file is None:
        check_mapping({n: c for n, c in settings.map.items() if n not in (*STANDARD, *_TRAVEL, "kind", "on")}, [table])
        yield from join(reading, hits, None, "event_id", {}, {})
        return
    path, options = require(truth_file), {}
    if is_kaggle_index(path):  # it lists the events of all batches, over a hundred million
        options, shared = (
            {"filters": [("event_id", ">=", hits.owner.min()), ("event_id", "<=", hits.owner.max())]},
            True,
        )
        reading.note("Of Kaggle's index, only the events of the imported batches were read.")
    with damage_reported(path):
        truth = Table.read(path, "event_id", settings.map, "truth", **options)
    geometry_columns = [settings.map[name] for name in ("x", "y", "z", *_TRAVEL, "kind", "on") if name in settings.map]
    check_mapping(settings.map, [table, truth], geometry_columns)
    yield from join(reading, hits, truth, "event_id", *_truth(reading, truth), with_dark=not shared)


def read_dark(reading: Reading, hit_files: Sequence[UPath]) -> Iterator[Events]:
    """The events of a shared truth table that have no hit in any file."""
    truth = Table.read(reading.path, "event_id", reading.settings.map, "truth")
    ids, dark = pd.Index(truth.ids("event_id").astype(str)), np.ones(len(truth), bool)
    for path in hit_files:
        with damage_reported(path):
            dark &= ~ids.isin(Table.read(path, "event_id", reading.settings.map, "hits").ids("event_id").astype(str))
    values, columns = ({name: v[dark] for name, v in part.items()} for part in _truth(reading, truth))
    no_hits = Hits(np.zeros(0, int), reading.detector.ids[:0], np.zeros(0))
    yield reading.events(truth.ids("event_id")[dark], no_hits, values, columns)


def is_kaggle_index(path: UPath) -> bool:
    with damage_reported(path):
        return first_bytes(path).startswith(b"PAR1") and "first_pulse_index" in nested.schema_of(path).names


def join(
    reading: Reading,
    hits: Hits,
    table: Table | None,
    key: str,
    truth: Columns,
    columns: Columns,
    with_dark: bool = True,
) -> Iterator[Events]:
    """Events in the order of their ids, from hits whose `owner` is still the event's id."""
    hit_ids = hits.owner
    true_ids = hit_ids[:0] if table is None else table.ids(key)
    if hit_ids.dtype.kind != true_ids.dtype.kind:
        hit_ids, true_ids = hit_ids.astype(str), true_ids.astype(str)
    index = pd.Index(true_ids)
    if table is not None and index.has_duplicates:
        row = index.duplicated().argmax()
        raise InputError(f"{table.place(row)}: event {true_ids[row]} is there a second time.")
    ids = np.union1d(hit_ids, true_ids) if with_dark else np.unique(hit_ids)
    rows = index.get_indexer(ids)
    if table is not None and len(hit_ids) and not np.isin(hit_ids, true_ids).any():
        raise InputError(f"{table.name} has none of the events of {reading.path}, such as {hit_ids[0]}.")

    def aligned(values: np.ndarray) -> np.ndarray:
        unknown: Any = {"f": np.nan, "U": ""}.get(values.dtype.kind, -1)
        return np.append(values, unknown)[rows]

    truth, columns = ({name: aligned(values) for name, values in part.items()} for part in (truth, columns))
    yield reading.events(ids, hits._replace(owner=np.searchsorted(ids, hit_ids)), truth, columns)


def _truth(reading: Reading, table: Table) -> tuple[Columns, Columns]:
    units = reading.settings.units
    table.ids("event_id")
    truth = {name: table.numbers(name) for name in STANDARD if table.has(name)}
    for name in truth:
        quantity = "angle" if name in ANGLES else _QUANTITY.get(name)
        truth[name] = truth[name] * (units.factor(quantity) if quantity else 1)
    if "zenith" in truth and (astray := (truth["zenith"] < -1e-3) | (truth["zenith"] > np.pi + 1e-3)).any():
        raise InputError(
            f"{table.place(astray.argmax())}: zenith is outside 0 to π. For degrees, use --unit angle=deg."
        )
    if set(ANGLES) <= set(truth) and units.direction == "going_to":
        truth |= from_going_to(truth["azimuth"], truth["zenith"])
    elif not set(ANGLES) & set(truth) and table.has(*_TRAVEL):
        truth |= from_travel(table.vectors(*_TRAVEL))
        reading.note("The truth's dir_x, dir_y, dir_z were read as the direction of travel.")
    renamed = [name for name in reading.settings.map if table.has(name) and table.column_of(name) not in table.used]
    columns = {name.removeprefix("truth."): table.labels(name) for name in renamed}
    for column in [column for column in table.frame.columns if column not in table.used]:
        columns[re.sub(r"\s+", "_", str(column).strip().lower())] = table.labels(column)
    return truth, columns
