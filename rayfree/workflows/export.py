"""`export`: results as CSV, HDF5, Parquet, or a table in a GraphNeT SQLite file; or a model."""

from __future__ import annotations

import json
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from upath import UPath

from rayfree.errors import InputError
from rayfree.io.outputs import kind_of
from rayfree.io.result_files import PROVENANCE
from rayfree.io.spreadsheets import csv_of
from rayfree.io.storage import (
    PathLike,
    is_local,
    locate,
    make_folder,
    output_file,
    plain_path,
    refuse_to_replace,
    remove,
    write_whole,
)
from rayfree.readers.frames import is_in_memory
from rayfree.workflows.any_results import AnyResults, provenances_of, tables_of
from rayfree.workflows.export_sqlite import write_sqlite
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
        return plain_path(library)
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
        write_sqlite(tables, path, table, overwrite, provenance)
        return plain_path(path)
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
    return plain_path(path)


def _is_of_model(given: AnyResults, out: PathLike) -> bool:
    """A run's folder holds both results and a model, and then the suffix decides."""
    is_model = not is_in_memory(given) and kind_of(locate(given)) == "model"
    return is_model or locate(out).suffix.lower() == ".so"


def _alike(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """Yields the tables with the first one's columns, since a folder that two releases wrote may
    have more in its later files."""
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
