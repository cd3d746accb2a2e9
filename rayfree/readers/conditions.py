"""The table of conditions: a row for each sensor that differs in a run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.data.conditions import POSITION, QUANTITIES, Conditions
from rayfree.data.detector import Detector
from rayfree.data.events import offsets_of
from rayfree.errors import InputError, suggestion
from rayfree.io.storage import PathLike, digest, require
from rayfree.parameters.hypothesis import MOST_EFFICIENCY, OVERALL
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
_PASSED_OVER = ("hits", "kind", "time_offset_err", "efficiency_err")

Given = PathLike | dict[str, list[Any]]  # a file, or a list for each column


def fingerprint_of(given: Given) -> str:
    """Returns a fingerprint of a table's content."""
    return digest(given if isinstance(given, dict) else require(given).read_bytes())


def table_of(given: Given, key: str, what: str, aliases: Sequence[str] = ()) -> Table:
    """A file's header is the line that has the column `key`, or one of its `aliases`."""
    if isinstance(given, dict):
        frame = pd.DataFrame(given)
        return Table(frame.set_axis(frame.index + 1), f"the table of {what}")
    with damage_reported(require(given)):
        return Table.read(require(given), key, None, what, aliases=aliases)


def read_conditions(
    given: Given, detector: Detector, column: str | None = None, nuisances: Sequence[str] = ()
) -> Conditions:
    """`column` is the events' own that holds the run or the time; by default `run`, or
    `event_time`. `nuisances` are the model's own, which the table may give for each run."""
    nuisances = (*OVERALL, *nuisances)
    table = table_of(given, "sensor_id", "conditions", nuisances)
    with damage_reported(UPath(table.name)):
        _check_columns(table, nuisances)
        key = table.first_of("run", "start")
        if key is None:
            keys = np.zeros(len(table), int)
        elif key == "run":
            keys = table.ids(key)
        else:
            keys = _starts(table)
        keys, run = np.unique(keys, return_inverse=True)
        by_run = {name: _of_each_run(table, name, run) for name in nuisances if table.has(name)}
        if by_run:  # a row may then be for its run alone
            is_of_sensor = table.is_filled("sensor_id")
            for name in QUANTITIES:
                is_of_sensor = is_of_sensor | table.is_filled(name)
            table = table.where(is_of_sensor)
            run = run[is_of_sensor]
        ids = table.ids("sensor_id") if len(table) else detector.ids[:0]
        values = {n: _values(table, n) for n in QUANTITIES if table.has(n)}
    sensor = detector.rows_of(ids)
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
    if "efficiency" in values:
        fault = (
            f"has an efficiency over {MOST_EFFICIENCY:g}. That is a factor on the simulated one, "
            "and 1 for 100%"
        )
        faults[fault] = values["efficiency"] > MOST_EFFICIENCY
    size = max(np.ptp(detector.position, axis=0).max(), 1.0)
    for name, nominal in zip(POSITION, detector.position[sensor].T, strict=True):
        far = abs(values.get(name, nominal) - nominal) > FURTHEST * size
        faults[f"is far from its nominal {name}, which is a position in m and not a shift"] = far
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
        offsets_of(np.bincount(run, minlength=len(keys))),
        sensor[order],
        values,
        by_run,
    )


def _of_each_run(table: Table, name: str, run: np.ndarray) -> np.ndarray:
    """A nuisance is the same for all sensors. NaN where a run does not give it."""
    values = table.numbers(name)
    is_given = ~np.isnan(values)
    by_run = np.full(run.max() + 1, np.nan)
    by_run[run[is_given][::-1]] = values[is_given][::-1]
    differs = is_given & (values != by_run[run])
    if differs.any():
        raise InputError(
            f"{table.place(differs.argmax())}: {name} differs from earlier in its run."
        )
    return by_run


def refuse_unknown_columns(
    table: Table, known: tuple[str, ...], what: str, passed_over: tuple[str, ...] = ()
) -> None:
    """A mistyped column must not pass for one that was left out."""
    for column in table.frame.columns:
        unnamed = str(column).startswith(("Unnamed", "__index")) or not plain_name(column)
        if (
            plain_name(column) not in map(plain_name, known + _REMARKS + passed_over)
            and not unnamed
        ):
            raise InputError(
                f'{table.name}: "{column}" is no {what}. {suggestion(str(column), known)}'
            )


def _check_columns(table: Table, nuisances: Sequence[str]) -> None:
    known = ("run", "start", "sensor_id", *QUANTITIES, *nuisances)
    errors = tuple(f"{name}_err" for name in nuisances)
    refuse_unknown_columns(table, known, "condition of a sensor", _PASSED_OVER + errors)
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
