"""The table of exclusions: a row for each sensor or time window that an event leaves out."""

from __future__ import annotations

import numpy as np
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import EVERY_SENSOR, GAP
from rayfree.data.exclusions import KEYS, Exclusions
from rayfree.errors import InputError
from rayfree.readers.conditions import Given, refuse_unknown_columns, table_of
from rayfree.readers.reading import damage_reported
from rayfree.readers.table import Table

COLUMNS = (*KEYS, "sensor_id", "start", "end")


def read_exclusions(given: Given, detector: Detector) -> Exclusions:
    """An empty `sensor_id` stands for every sensor, and an empty `start` or `end` for no
    limit.
    """
    table = table_of(given, "event_id", "exclusions", ("source_event_id",))
    with damage_reported(UPath(table.name)):
        refuse_unknown_columns(table, COLUMNS, "column of exclusions")
        named = [key for key in KEYS if table.has(key)]
        if not table.has("source_event_id"):
            named = ["event_id", *named]
        keys = {key: table.ids(key).astype(str) for key in named}
        start = _limit(table, "start", -np.inf)
        end = _limit(table, "end", np.inf)
        sensor = np.full(len(table), EVERY_SENSOR)
        is_named = table.is_filled("sensor_id")
        if is_named.any():
            sensor[is_named] = detector.rows_of(table.where(is_named).ids("sensor_id"))
    faults = {
        "names a sensor that is not in the events' detector": is_named & (sensor < 0),
        "names neither a sensor nor a window": ~is_named & np.isinf(start) & np.isinf(end),
        "ends before it starts": end < start,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(f"{table.place(rows.argmax())} {fault}.")
    gaps = np.fromiter(zip(sensor, start, end, strict=True), GAP, len(table))
    return Exclusions(table.name, keys, gaps)


def _limit(table: Table, name: str, none: float) -> np.ndarray:
    times = table.numbers(name) if table.has(name) else np.full(len(table), np.nan)
    return np.where(np.isnan(times), none, times)
