"""Results as a further table in a GraphNeT SQLite file."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import pandas as pd
import pyarrow as pa
from upath import UPath

from rayfree.errors import InputError
from rayfree.io.result_files import PROVENANCE
from rayfree.io.storage import is_local
from rayfree.readers.graphnet import quoted


def write_sqlite(
    tables: Iterator[pa.Table], path: UPath, name: str, overwrite: bool, provenance: str
) -> None:
    """Writes the table in one transaction, so the user's file gains the whole table or stays as
    it was."""
    if not is_local(path):
        raise InputError(f"{path}: SQLite cannot write to a bucket.")
    existed = path.exists()
    done = False
    try:
        with closing(sqlite3.connect(str(path), isolation_level=None)) as database:
            database.execute("BEGIN IMMEDIATE")
            columns = {
                column
                for (column,) in database.execute("SELECT name FROM pragma_table_info(?)", [name])
            }
            if columns and not (overwrite and {"nll", "status"} <= columns):
                raise InputError(
                    f'{path} has a table "{name}" already. Choose another --table'
                    + (
                        ", or pass --overwrite."
                        if {"nll", "status"} <= columns
                        else ": that one holds no results."
                    )
                )
            database.execute(f"DROP TABLE IF EXISTS {quoted(name)}")
            _insert(database, (_keyed(table.to_pandas()) for table in tables), name, path)
            _record(database, name, provenance)
            database.execute("COMMIT")
        done = True
    except sqlite3.IntegrityError:
        raise InputError(
            f"event_no is not unique in the results. Export into each file that they came from, "
            f"not {path}."
        ) from None
    except sqlite3.DatabaseError as error:
        raise InputError(f"{path} cannot be written as SQLite: {error}.") from None
    finally:
        if not (done or existed):
            path.unlink(missing_ok=True)


def _record(database: sqlite3.Connection, name: str, provenance: str) -> None:
    """One table holds the provenance of all that were exported into this file."""
    database.execute(
        f"CREATE TABLE IF NOT EXISTS {PROVENANCE} (results TEXT PRIMARY KEY, provenance TEXT)"
    )
    database.execute(f"REPLACE INTO {PROVENANCE} VALUES (?, ?)", [name, provenance or "[]"])


def _keyed(frame: pd.DataFrame) -> pd.DataFrame:
    key = frame["source_event_id" if "source_event_id" in frame else "event_id"]
    if key.dtype.kind not in "iu":
        raise InputError(
            "the events' ids are text, and GraphNeT's event_no is a whole number. Export as CSV or "
            "HDF5."
        )
    frame = pd.concat(
        [key.rename("event_no"), frame.drop(columns="event_no", errors="ignore")], axis=1
    )
    twins = frame.columns.str.lower().duplicated()  # SQL ignores letter case
    return frame.set_axis(
        [f"{name}_{n}" if twins[n] else name for n, name in enumerate(frame.columns)], axis=1
    )


def _insert(database: Any, frames: Iterator[pd.DataFrame], name: str, path: UPath) -> None:
    """Once events from this very file appear, those of other files are left out."""
    own_only = False
    for number, frame in enumerate(frames):
        if not number:
            kinds = {"f": "FLOAT", "i": "INTEGER", "u": "INTEGER"}
            columns = [
                f"{quoted(column)} {kinds.get(frame[column].dtype.kind, 'TEXT')}"
                for column in frame.columns[1:]
            ]
            database.execute(
                f"CREATE TABLE {quoted(name)} (event_no INTEGER NOT NULL, {', '.join(columns)})"
            )
        own = frame.get("source_file", pd.Series("", frame.index)) == str(path)
        if own.any() and not own_only:
            own_only = True
            database.execute(f"DELETE FROM {quoted(name)}")
        rows = (frame[own] if own_only else frame).astype(object).itertuples(index=False)
        database.executemany(
            f"INSERT INTO {quoted(name)} VALUES ({', '.join('?' * frame.shape[1])})", rows
        )
    database.execute(
        f"CREATE UNIQUE INDEX {quoted(f'event_no_{name}')} ON {quoted(name)} (event_no)"
    )
