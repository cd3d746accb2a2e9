"""`export`: results as CSV, HDF5, Parquet, or a table in a GraphNeT SQLite file; or a model."""

from __future__ import annotations

import json
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from upath import UPath

from rayfree.errors import InputError
from rayfree.io.outputs import kind_of
from rayfree.io.result_files import PROVENANCE
from rayfree.io.spreadsheets import csv_of
from rayfree.io.storage import (
    PathLike,
    handed_back,
    is_local,
    locate,
    make_folder,
    output_file,
    refuse_to_replace,
    remove,
    write_whole,
)
from rayfree.readers.frames import is_in_memory
from rayfree.readers.graphnet import quoted
from rayfree.workflows.any_results import AnyResults, provenances_of, tables_of
from rayfree.workflows.inputs import AnyModel, LoadedModel, model_at

_SQLITE = (".db", ".sqlite", ".sqlite3")


def export(
    results: AnyResults | AnyModel,
    out: PathLike,
    *,
    table: str = "rayfree",
    native: bool = False,
    overwrite: bool = False,
) -> Path | UPath:
    """Write a result folder, or a frame of results, as one file, in the format that the suffix of
    `out` names. Returns its path.

    HDF5 and SQLite get a table called `table`. SQLite's is keyed by `event_no`, the events' ids in
    the imported file, and is added to a file that exists. Anything that would be replaced needs
    `overwrite`. The file says what made the results; a CSV file gets that in a second file.

    Given a model and the suffix `.so`, it writes the likelihood as a shared library, with a C
    header beside it. With `native`, the library is faster, and runs only on CPUs like this one.
    """
    if isinstance(results, LoadedModel) or _is_of_model(results, out):
        from rayfree.workflows.export_model import export_model

        library = output_file(out, (".so",), "librayfree.so")
        if is_in_memory(results) or table != "rayfree":
            raise InputError("a library is made of a model, and has no table.")
        export_model(model_at(results), library, native, overwrite)
        return handed_back(library)
    if native:
        raise InputError("--native is for a model's library, whose --out ends in .so.")
    writers = {".csv": _csv, ".parquet": _parquet, ".h5": _hdf5, ".hdf5": _hdf5}
    path = output_file(out, (*writers, *_SQLITE), "results.csv")
    if table != "rayfree" and path.suffix.lower() in (".csv", ".parquet"):
        raise InputError(f"--table names a table in HDF5 or SQLite, and {path.name} has just one.")
    tables = _alike(tables_of(results))
    provenances = provenances_of(results)
    provenance = json.dumps(provenances, indent=1) if provenances else ""
    make_folder(path.parent)
    if path.suffix.lower() in _SQLITE:
        _sqlite(tables, path, table, overwrite, provenance)
        return handed_back(path)
    refuse_to_replace(path, overwrite)
    with tempfile.TemporaryDirectory(
        dir=str(path.parent) if is_local(path) else None, prefix="."
    ) as scratch:
        draft = Path(scratch, "draft")
        writers[path.suffix.lower()](tables, draft, table, provenance)
        shutil.move(draft, str(path)) if is_local(path) else path.fs.put_file(str(draft), path.path)
    if path.suffix.lower() == ".csv":  # whose readers would trip over a comment
        sidecar = path.parent / f"{path.name}.provenance.json"
        write_whole(sidecar, provenance.encode()) if provenance else remove(sidecar)
    return handed_back(path)


def _is_of_model(given: AnyResults, out: PathLike) -> bool:
    """A run's folder holds both results and a model, and then the suffix decides."""
    is_model = not is_in_memory(given) and kind_of(locate(given)) == "model"
    return is_model or locate(out).suffix.lower() == ".so"


def _alike(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """With the first one's columns: a folder that two releases wrote may have more in its later
    files."""
    first = next(tables).replace_schema_metadata()
    yield first
    yield from (table.select(first.column_names).cast(first.schema) for table in tables)


def _csv(tables: Iterator[pa.Table], path: Path, _name: str, _provenance: str) -> None:
    with path.open("wb") as file:
        for number, table in enumerate(tables):
            file.write(csv_of(table.to_pandas(), header=not number))


def _parquet(tables: Iterator[pa.Table], path: Path, _name: str, provenance: str) -> None:
    first = next(tables)
    schema = first.schema.with_metadata({PROVENANCE: provenance} if provenance else {})
    with pq.ParquetWriter(path, schema, compression="zstd") as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _hdf5(tables: Iterator[pa.Table], path: Path, name: str, provenance: str) -> None:
    import h5py

    with h5py.File(path, "w", locking=False) as file:
        for table in tables:
            columns = {key: table[key].to_numpy() for key in table.column_names}
            kinds = [
                (key, h5py.string_dtype() if v.dtype.kind == "O" else v.dtype)
                for key, v in columns.items()
            ]
            rows = np.empty(len(table), kinds)
            for key, values in columns.items():
                rows[key] = values
            if name in file:
                dataset = file[name]
            else:
                dataset = file.create_dataset(name, (0,), rows.dtype, maxshape=(None,))
            dataset.resize(len(dataset) + len(rows), axis=0)
            dataset[-len(rows) :] = rows
        if provenance:
            file[name].attrs[PROVENANCE] = provenance


def _sqlite(
    tables: Iterator[pa.Table], path: UPath, name: str, overwrite: bool, provenance: str
) -> None:
    """In one transaction, so the user's file gains the whole table or stays as it was."""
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
