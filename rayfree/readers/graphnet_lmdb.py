"""GraphNeT's LMDB form: a folder whose `data.mdb` holds one record of all tables for each event."""

from __future__ import annotations

import json
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd
from upath import UPath

from rayfree.errors import InputError
from rayfree.io.storage import is_local

EVENTS_PER_FRAME = 1024
EVENTS_TO_LIST = 100  # in which the tables are looked for, since an event may lack one
_METHOD = b"__meta_serialization__"

Record = dict[str, dict[str, Any]]  # each table's columns


def is_lmdb(path: UPath) -> bool:
    """Says whether this is the folder of a database."""
    return path.is_dir() and (path / "data.mdb").is_file()


def columns_in(path: UPath) -> dict[str, list[str]]:
    """Returns the names of each table's columns."""
    records = (record for _, record in islice(_records(path), EVENTS_TO_LIST))
    return {name: list(table) for record in records for name, table in record.items() if table}


def frames_of(path: UPath, table: str) -> Iterator[pd.DataFrame]:
    """Yields one table, some events at a time."""
    records = _records(path)
    first = 1
    while some := list(islice(records, EVENTS_PER_FRAME)):
        parts = [_frame(record[table], number) for number, record in some if record.get(table)]
        if parts:
            frame = pd.concat(parts)
            yield frame.set_axis(pd.RangeIndex(first, first + len(frame)))
            first += len(frame)


def _frame(columns: dict[str, Any], event_no: int) -> pd.DataFrame:
    has_rows = any(isinstance(values, list) for values in columns.values())
    return pd.DataFrame(columns if has_rows else [columns]).assign(event_no=event_no)


def _records(path: UPath) -> Iterator[tuple[int, Record]]:
    import lmdb
    import msgpack

    if not is_local(path):
        raise InputError(f"{path}: LMDB cannot read from a bucket. Copy the folder to a disk.")
    last = b""
    while True:
        # A process may have a database open only once, and its tables are read side by side.
        with lmdb.open(str(path), readonly=True, lock=False) as database, database.begin() as view:
            method = view.get(_METHOD, b"pickle").decode(errors="replace")
            cursor = view.cursor()
            entries = cursor.iternext() if cursor.set_range(last + b"\0") else iter(())
            some = list(islice(entries, EVENTS_PER_FRAME))
        if method not in ("json", "msgpack"):
            raise InputError(
                f"{path} holds its events as {method}, which could run code and is never opened. "
                'Convert them with serialization="msgpack" or "json", or to SQLite.'
            )
        if not some:
            return
        decode = json.loads if method == "json" else msgpack.unpackb
        yield from ((int(key), decode(value)) for key, value in some if key.isdigit())
        last = some[-1][0]
