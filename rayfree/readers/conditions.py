"""The table of conditions: a row for each sensor that differs in a run."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.data.conditions import POSITION, QUANTITIES, Conditions
from rayfree.data.detector import Detector
from rayfree.data.events import offsets_of
from rayfree.errors import InputError, suggestion
from rayfree.io.storage import PathLike, digest, require
from rayfree.readers.delimited import plain_name
from rayfree.readers.geometry import switches
from rayfree.readers.reading import damage_reported
from rayfree.readers.table import Table

FURTHEST = (
    0.25  # of the detector's size; a sensor that moves more is in other units or another frame
)
_REMARKS = tuple(
    word + end for word in ("comment", "note", "remark", "reason") for end in ("", "s")
)
_PASSED_OVER = (*_REMARKS, "hits", "kind", "time_offset_err", "efficiency_err")
NAME_IN_MEMORY = "the table of conditions"

Given = PathLike | dict[str, list[Any]]  # a file, or a list for each column


def fingerprint_of(given: Given) -> str:
    """Of its content."""
    return digest(given if isinstance(given, dict) else require(given).read_bytes())


def _table_of(given: Given) -> Table:
    if isinstance(given, dict):
        frame = pd.DataFrame(given)
        return Table(frame.set_axis(frame.index + 1), NAME_IN_MEMORY)
    with damage_reported(require(given)):
        return Table.read(require(given), "sensor_id", {}, "conditions")


def read_conditions(given: Given, detector: Detector, column: str | None = None) -> Conditions:
    """`column` is the events' own that holds the run or the time; by default `run`, or
    `event_time`."""
    table = _table_of(given)
    with damage_reported(UPath(table.name)):
        _check_columns(table)
        key = table.first_of("run", "start")
        if key is None:
            keys = np.zeros(len(table), int)
        elif key == "run":
            keys = table.ids(key)
        else:
            keys = _starts(table)
        ids = table.ids("sensor_id")
        values = {n: _values(table, n) for n in QUANTITIES if table.has(n)}
    sensor = detector.rows_of(ids)
    keys, run = np.unique(keys, return_inverse=True)
    faults = {
        "is not in the events' detector": sensor < 0,
        "is there a second time in its run": pd.Index(run * len(detector) + sensor).duplicated(),
        **{
            f"has a negative {name}": values[name] < 0
            for name in ("efficiency", "noise_rate")
            if name in values
        },
        **{f"has an infinite {name}": np.isinf(numbers) for name, numbers in values.items()},
    }
    size = max(np.ptp(detector.position, axis=0).max(), 1.0)
    for name, usual in zip(POSITION, detector.position[sensor].T, strict=True):
        far = abs(values.get(name, usual) - usual) > FURTHEST * size
        faults[f"is far from its usual {name}, which is a position in m and not a shift"] = far
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(f"{table.place(rows.argmax())}: sensor {ids[rows.argmax()]} {fault}.")
    order = np.argsort(run, kind="stable")
    column = None if key is None else column or {"run": "run", "start": "event_time"}[key]
    values = {name: numbers[order] for name, numbers in values.items()}
    return Conditions(
        table.name,
        detector,
        column,
        key == "start",
        keys,
        offsets_of(np.bincount(run)),
        sensor[order],
        values,
    )


def _check_columns(table: Table) -> None:
    """A mistyped column must not pass for a quantity that did not change."""
    known = ("run", "start", "sensor_id", *QUANTITIES)
    for column in table.frame.columns:
        unnamed = str(column).startswith(("Unnamed", "__index")) or not plain_name(column)
        if plain_name(column) not in map(plain_name, known + _PASSED_OVER) and not unnamed:
            raise InputError(
                f'{table.name}: "{column}" is no condition of a sensor. '
                f"{suggestion(str(column), known)}"
            )
    if table.has("run", "start"):
        raise InputError(f"{table.name} should be keyed by run or by start, and has both.")
    if not len(table):
        raise InputError(f"{table.name} has no rows.")


def _starts(table: Table) -> np.ndarray:
    starts = table.numbers("start")
    if np.isnan(starts).any():
        raise InputError(f"{table.place(np.isnan(starts).argmax())}: start is empty.")
    return starts if abs(starts).max() < 2**53 else table.ids("start")


def _values(table: Table, name: str) -> np.ndarray:
    return switches(table, empty=True).astype(float) if name == "on" else table.numbers(name)
