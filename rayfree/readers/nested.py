"""Parquet with a row for each event and a struct for each table."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from upath import UPath

from rayfree.data.events import MOST_HITS, check_event_size, owners
from rayfree.errors import InputError
from rayfree.io.text import first_bytes

EVENTS_PER_BATCH = 2048


def _plain(kind: pa.DataType) -> pa.DataType:
    """Awkward Array wraps the types of the files that it wrote, but only in a process that
    has imported it.
    """
    if isinstance(kind, pa.BaseExtensionType):
        return _plain(kind.storage_type)
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, _plain(field.type)) for field in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return (pa.list_ if pa.types.is_list(kind) else pa.large_list)(_plain(kind.value_type))
    return kind


def unwrapped(column: pa.Array) -> pa.Array:
    """Returns the column without Awkward Array's types."""
    return column if column.type == _plain(column.type) else column.view(_plain(column.type))


def schema_of(path: UPath) -> pa.Schema:
    """Returns a file's schema without Awkward Array's types."""
    with path.open("rb") as file:
        return pa.schema(_plain(pa.struct(pq.read_schema(file))), pq.read_schema(file).metadata)


def fields_of(schema: pa.Schema) -> dict[str, list[str]]:
    """Returns the names within each struct column."""
    return {
        field.name: [inner.name for inner in field.type]
        for field in schema
        if pa.types.is_struct(field.type)
    }


def structs_of(path: UPath) -> dict[str, list[str]]:
    """Returns the fields of each struct column; none for a file that is no Parquet."""
    if path.is_file() and first_bytes(path).startswith(b"PAR1"):
        return fields_of(schema_of(path))
    return {}


def rows_per_batch(file: pq.ParquetFile, path: UPath, most: int) -> int:
    """Returns how many rows can be read at once, and refuses a row whose lists are too long."""
    for number in range(file.num_row_groups):
        group = file.metadata.row_group(number)
        longest = max(map(group.column, range(group.num_columns)), key=lambda one: one.num_values)
        if longest.num_values <= max(MOST_HITS, group.num_rows):
            continue
        check_event_size(np.array(longest.num_values / group.num_rows), path)
        most = min(most, max(MOST_HITS * group.num_rows // longest.num_values, 1))
        # One column shows the lengths, at a fraction of the memory that all would take.
        for batch in file.iter_batches(most, [number], [longest.path_in_schema]):
            values = unwrapped(batch.column(0))
            while pa.types.is_struct(values.type):
                values = values.field(0)
            check_event_size(pc.list_value_length(values).fill_null(0).to_numpy(), path)
    return most


def batches(path: UPath) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Yields the batches, with the number of the first row of each."""
    with path.open("rb") as handle:
        file = pq.ParquetFile(handle, buffer_size=1 << 20, pre_buffer=False)
        first = 0
        for batch in file.iter_batches(rows_per_batch(file, path, EVENTS_PER_BATCH)):
            yield (
                first,
                pa.record_batch(
                    [unwrapped(column) for column in batch.columns], batch.schema.names
                ),
            )
            first += len(batch)


def scalars(struct: pa.StructArray) -> pa.Table:
    """Returns a struct's fields that are no lists."""
    pairs = zip(struct.type, struct.flatten(), strict=True)
    return pa.table(
        {field.name: values for field, values in pairs if not pa.types.is_nested(field.type)}
    )


def exploded(
    struct: pa.StructArray, path: UPath, first: int, prefix: str = ""
) -> tuple[np.ndarray, pa.Table]:
    """Returns the lists whose names begin with `prefix`, as a flat table, and the event's row for
    each of its rows.
    """
    pairs = zip(struct.type, struct.flatten(), strict=True)
    lists = {
        f.name: values
        for f, values in pairs
        if pa.types.is_nested(f.type) and f.name.startswith(prefix)
    }
    counts = np.array(
        [pc.list_value_length(values).fill_null(0).to_numpy() for values in lists.values()]
    )
    uneven = np.ptp(counts, axis=0) > 0
    if uneven.any():
        raise InputError(f"{path}, row {first + uneven.argmax() + 1}: its lists differ in length.")
    return owners(counts[0]), pa.table({name: values.flatten() for name, values in lists.items()})
