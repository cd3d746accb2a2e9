"""Events from a table of hits that is already in memory."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from typing_extensions import TypeIs
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.errors import InputError
from rayfree.readers.containers import frame_of
from rayfree.readers.joining import (
    distinct_rows,
    event_keys,
    key_parts,
    per_event,
    run_columns_of,
    source_ids,
)
from rayfree.readers.reading import Hits, Reading
from rayfree.readers.settings import ImportSettings
from rayfree.readers.table import Table

NAME = "the frame of hits"

InMemory: TypeAlias = pd.DataFrame | pa.Table | np.ndarray | Mapping[str, Any]


def is_in_memory(table: Any) -> TypeIs[InMemory]:
    """Says whether this is a table, and not the path of one."""
    return isinstance(table, pd.DataFrame | pa.Table | np.ndarray | Mapping)


def as_frame(table: InMemory, name: str) -> pd.DataFrame:
    """Makes a frame from a frame, an Arrow table, a record array or a dict of arrays.

    A named index is a column.
    """
    if isinstance(table, pa.Table):
        table = table.to_pandas()
    if isinstance(table, np.ndarray):
        if not table.dtype.names:
            raise InputError(f"{name} is an array with no names of columns. Give a dict of arrays.")
        return frame_of(table.ravel())
    if isinstance(table, Mapping):
        try:
            return pd.DataFrame({key: _plain(values) for key, values in table.items()})
        except ValueError:
            raise InputError(f"{name} should have flat columns that are equally long.") from None
    levels = [level for level in table.index.names if level and level not in table]
    return (table.reset_index(levels) if levels else table).reset_index(drop=True)


def _plain(values: Any) -> Any:
    """A series is taken by its order, whatever its index."""
    return values.to_numpy() if isinstance(values, pd.Series) else values


def events_in(
    hits: InMemory, detector: Detector, carry: Iterable[str] = ()
) -> tuple[Events, list[str]]:
    """Returns the events, and the notes on their reading.

    They are in the order of their runs and ids, with those columns of `carry` that the table has.

    Ids that are text are counted from 0, and carried as `source_event_id`.
    """
    frame = as_frame(hits, NAME)
    if not len(frame):
        nothing = np.zeros(0, np.int32)
        offsets = np.zeros(1, np.int64)
        return Events(offsets[:0], offsets, nothing, np.zeros(0), np.zeros(0, np.float32)), []
    table = Table(frame, NAME)
    run_columns = run_columns_of(table)
    hit_keys = event_keys(table, "event_id", run_columns)
    keys, owner = np.unique(hit_keys, return_inverse=True)
    ids = source_ids(keys, len(run_columns))
    columns = dict(zip(run_columns, key_parts(keys), strict=False))
    carried = {name: table.labels(name) for name in carry if table.has(name)}
    if carried:
        columns |= per_event([distinct_rows(carried, hit_keys)], keys, NAME)

    charge = table.numbers("charge") if table.has("charge") else None
    read_hits = Hits(owner, table.ids("sensor_id"), table.times("time"), charge, table.place)
    reading = Reading(UPath(NAME), ImportSettings(files=(NAME,)), detector, strict=False)
    events = reading.events(ids, read_hits, {}, {})
    reading.note_unread(table)
    if ids.dtype.kind == "U":
        events = replace(events, event_id=np.arange(len(ids)))
        columns = {"source_event_id": ids, **columns}
    return replace(events, columns=columns), list(reading.notes)
