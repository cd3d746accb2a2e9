"""Flat tables in any container, a chunk of rows at a time.

The container is known by its first bytes.
"""

from __future__ import annotations

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from upath import UPath

from rayfree.errors import InputError
from rayfree.io.text import first_bytes
from rayfree.readers.nested import rows_per_batch, unwrapped

CHUNK_ROWS = 1 << 19
HDF5 = b"\x89HDF\r\n\x1a\n"
_FILTERS = {
    305: "LZO",
    307: "bzip2",
    32001: "Blosc",
    32004: "LZ4",
    32015: "Zstandard",
    32026: "Blosc2",
}

Suits = Callable[[list[str]], bool]  # whether a table of these columns is the one that is wanted
Frames = Iterator[pd.DataFrame]  # each indexed by row, from 1


def binary_frames(
    path: UPath, suits: Suits, name: str | None = None, **parquet_options: Any
) -> Frames | None:
    """Returns a binary file's frames, or None for text. `name` picks a table where a file has
    several that suit.
    """
    head = first_bytes(path)
    if head.startswith(b"PAR1"):
        return _numbered(_parquet(path, **parquet_options))
    if head.startswith((b"ARROW1", b"FEA1", b"\xff\xff\xff\xff")):
        return _numbered(_feather(path, head))
    if head.startswith(HDF5):
        return _numbered(_hdf5(path, suits, name))
    if head.startswith(b"\x93NUMPY") or arrays_in(path):
        return _numbered(_numpy(path))
    return None


def arrays_in(path: UPath) -> list[str]:
    """Returns the names in an .npz file; none for any other file."""
    if not first_bytes(path).startswith(b"PK"):
        return []
    with path.open("rb") as file, zipfile.ZipFile(file) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]


@contextmanager
def opened_hdf5(path: UPath) -> Iterator[Any]:
    """Opens an HDF5 file for reading."""
    import h5py

    with suppress(ImportError):
        import_module("hdf5plugin")  # adds Blosc, Zstandard and other filters to h5py
    # Through a handle, HDF5 takes no lock.
    with path.open("rb") as handle, h5py.File(handle, "r") as file:
        try:
            yield file
        except OSError:
            if lacking := file.visititems(_lacking_filter):
                raise InputError(
                    f"{path} is compressed with {lacking}, which h5py cannot read by itself. "
                    "Run `pip install hdf5plugin`, or save the file with gzip compression."
                ) from None
            raise


def _lacking_filter(_: str, node: Any) -> str | None:
    import h5py

    if not isinstance(node, h5py.Dataset):
        return None
    creation = node.id.get_create_plist()
    for index in range(creation.get_nfilters()):
        code = creation.get_filter(index)[0]
        if not h5py.h5z.filter_avail(code):
            return _FILTERS.get(code, f"the HDF5 filter {code}")
    return None


def hdf5_names(path: UPath) -> list[str]:
    """Returns what stands at the top of an HDF5 file; nothing for any other file."""
    if not first_bytes(path).startswith(HDF5):
        return []
    with opened_hdf5(path) as file:
        return list(file)


def frame_of(columns: Any) -> pd.DataFrame:
    """Makes a frame from a structured array, or arrays by name.

    Only columns of one value a row are kept.
    """
    names = columns.dtype.names if isinstance(columns, np.ndarray) else list(columns)
    arrays = {name: np.asarray(columns[name]) for name in names}
    arrays = {name: v[:, 0] if v.ndim == 2 and v.shape[1] == 1 else v for name, v in arrays.items()}
    arrays = {
        name: v.astype(v.dtype.newbyteorder("="))
        for name, v in arrays.items()
        if v.ndim == 1 and not v.dtype.names
    }
    return pd.DataFrame(
        {
            name: np.char.decode(v.astype("S"), errors="replace") if v.dtype.kind in "SO" else v
            for name, v in arrays.items()
        }
    )


def flat_frame(table: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    """Makes a frame in which whole numbers stay whole beside empty cells, since a float would
    round the large ones."""
    columns = {name: column for name, column in zip(table.schema.names, table.columns, strict=True)}  # noqa: C416
    columns = {
        name: unwrapped(c.combine_chunks() if isinstance(c, pa.ChunkedArray) else c)
        for name, c in columns.items()
    }
    columns = {
        n: c.dictionary_decode() if pa.types.is_dictionary(c.type) else c
        for n, c in columns.items()
    }
    return pa.table({n: c for n, c in columns.items() if not pa.types.is_nested(c.type)}).to_pandas(
        integer_object_nulls=True
    )


def _numbered(frames: Frames) -> Frames:
    first = 1
    for frame in frames:
        yield frame.set_axis(pd.RangeIndex(first, first + len(frame)))
        first += len(frame)


def _with_ranges(batches: Iterator[Any], schema: pa.Schema) -> Frames:
    """pandas keeps an index that counts up evenly in the metadata, and not in a column."""
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    ranges = [index for index in indexes if isinstance(index, dict) and index.get("name")]
    first = 0
    for batch in batches:
        rows = first + np.arange(len(batch))
        frame = flat_frame(batch)
        yield frame.assign(
            **{r["name"]: r["start"] + r["step"] * rows for r in ranges if r["name"] not in frame}
        )
        first += len(batch)
    if not first:
        yield flat_frame(schema.empty_table())


def _parquet(path: UPath, **options: Any) -> Frames:
    with path.open("rb") as handle:
        file = pq.ParquetFile(handle, buffer_size=1 << 20, pre_buffer=False)
        if options:
            batches = iter([pq.read_table(handle, **options)])
        else:
            batches = file.iter_batches(rows_per_batch(file, path, CHUNK_ROWS))
        yield from _with_ranges(batches, file.schema_arrow)


def _feather(path: UPath, head: bytes) -> Frames:
    from pyarrow import feather

    with path.open("rb") as handle:
        if head.startswith(b"FEA1"):
            yield flat_frame(feather.read_table(handle))
        elif head.startswith(b"ARROW1"):
            file = pa.ipc.open_file(handle)
            yield from _with_ranges(
                map(file.get_batch, range(file.num_record_batches)), file.schema
            )
        else:
            stream = pa.ipc.open_stream(handle)
            yield from _with_ranges(iter(stream), stream.schema)


def _numpy(path: UPath) -> Frames:
    with path.open("rb") as handle:
        loaded = np.load(handle, allow_pickle=False)
        arrays = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    first = next(iter(arrays.values()))
    if len(arrays) == 1 and not first.dtype.names:
        raise InputError(
            f"{path} holds one array with no names of columns. Save an array for each column, with "
            f"savez."
        )
    if len(lengths := {len(v) for v in arrays.values() if v.ndim}) > 1:
        raise InputError(
            f"{path} holds arrays of {min(lengths)} and of {max(lengths)} rows. Save one table a "
            f"file."
        )
    yield frame_of(first if len(arrays) == 1 else arrays)


def _hdf5(path: UPath, suits: Suits, wanted: str | None) -> Frames:
    """A table is a compound dataset, a group of equally long datasets, or a frame in pandas's fixed
    format."""
    import h5py

    with opened_hdf5(path) as file:
        nodes = {"/": file}
        file.visititems(lambda name, node: nodes.update({name: node}))
        tables: dict[str, tuple[int, Any]] = {}
        for name, node in nodes.items():
            if isinstance(node, h5py.Dataset):
                if node.dtype.names and node.ndim:
                    tables |= {name: (len(node), lambda rows, node=node: node[rows])}
            elif "block0_items" in node:
                tables[name] = (
                    len(node["block0_values"]),
                    lambda rows, node=node: _pandas_columns(node, rows),
                )
            else:
                flat = {
                    k: v
                    for k, v in node.items()
                    if isinstance(v, h5py.Dataset) and v.ndim and not v.dtype.names
                }
                if len(lengths := {len(v) for v in flat.values()}) == 1:
                    tables[name] = (
                        lengths.pop(),
                        lambda rows, flat=flat: {k: v[rows] for k, v in flat.items()},
                    )
        names = {name: list(frame_of(read(slice(1))).columns) for name, (_, read) in tables.items()}
        if wanted:
            fitting = [name for name in names if name.strip("/") == wanted.strip("/")]
        else:
            fitting = [n for n in names if suits(names[n])]
        if (
            len(fitting := fitting or [name for name in names if len(names) == 1 and not wanted])
            != 1
        ):
            listed = "; ".join(
                f"{name} ({', '.join(columns[:8])})" for name, columns in list(names.items())[:12]
            )
            raise InputError(
                f"{path} has {'several tables that suit' if fitting else 'no table that suits'}: "
                f"{listed or 'none'}. Name the hits' with --hits, and columns with --map. From "
                f"pandas, save with format='fixed'."
            )
        length, read = tables[fitting[0]]
        yield from (
            frame_of(read(slice(start, start + CHUNK_ROWS)))
            for start in range(0, max(length, 1), CHUNK_ROWS)
        )


def _pandas_columns(group: Any, rows: slice) -> dict[str, np.ndarray]:
    """Returns a frame's numbers alone, since pandas pickles text."""
    columns: dict[str, np.ndarray] = {}
    for block in (key.removesuffix("_items") for key in group if key.endswith("_items")):
        if group[f"{block}_values"].dtype.kind in "iufb":
            columns |= zip(
                np.char.decode(group[f"{block}_items"][:]),
                group[f"{block}_values"][rows].T,
                strict=True,
            )
    index = group["axis1"].attrs.get("name", b"N.") if "axis1" in group else b"N."
    index = index.decode(errors="replace") if isinstance(index, bytes) else str(index)
    return {str(name): v for name, v in columns.items()} | (
        {index: group["axis1"][rows]} if index.isidentifier() else {}
    )
