"""Parquet with a row for each event and a struct for each table."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from upath import UPath

from rayfree.errors import InputError
from rayfree.formats.reading import EVENTS_PER_BATCH, owners


def schema_of(path: UPath) -> pa.Schema:
    with path.open("rb") as file:
        return pq.read_schema(file)


def fields_of(schema: pa.Schema) -> dict[str, list[str]]:
    return {field.name: [inner.name for inner in field.type] for field in schema if pa.types.is_struct(field.type)}


def batches(path: UPath) -> Iterator[tuple[int, pa.RecordBatch]]:
    """With the number of the first row of each."""
    with path.open("rb") as file:
        first = 0
        for batch in pq.ParquetFile(file).iter_batches(EVENTS_PER_BATCH):
            yield first, batch
            first += len(batch)


def scalars(struct: pa.StructArray) -> pa.Table:
    pairs = zip(struct.type, struct.flatten(), strict=True)
    return pa.table({field.name: values for field, values in pairs if not pa.types.is_nested(field.type)})


def exploded(struct: pa.StructArray, path: UPath, first: int, prefix: str = "") -> tuple[np.ndarray, pa.Table]:
    """The lists whose names begin with `prefix`, as a flat table, and the event's row for each of its rows."""
    pairs = zip(struct.type, struct.flatten(), strict=True)
    lists = {f.name: values for f, values in pairs if pa.types.is_nested(f.type) and f.name.startswith(prefix)}
    counts = np.array([pc.list_value_length(values).fill_null(0).to_numpy() for values in lists.values()])
    uneven = np.ptp(counts, axis=0) > 0
    if uneven.any():
        raise InputError(f"{path}, row {first + uneven.argmax() + 1}: its lists differ in length.")
    return owners(counts[0]), pa.table({name: values.flatten() for name, values in lists.items()})
