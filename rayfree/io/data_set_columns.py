"""Keeping each column of a data set of one type, so that its files open as one table."""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.parquet as pq
from upath import UPath

from rayfree.io.data_set import outputs_in
from rayfree.io.locks import locked
from rayfree.io.result_files import schema_of, write_table
from rayfree.io.storage import in_threads, read_json, write_json

RECORD = "_column_types.json"


def unify_columns(folder: UPath, outputs: Sequence[UPath]) -> None:
    """Gives each column of these outputs the widest type that it has in the data set.

    Where they widen a column, the data set's other files follow.
    """
    schemas = in_threads(schema_of, outputs)
    with locked(folder, wait=True):
        known = read_json(folder / RECORD) if (folder / RECORD).exists() else {}
        types = dict(known)
        for field in {field for schema in schemas for field in schema}:
            types[field.name] = _widest(types.get(field.name, str(field.type)), str(field.type))
        if any(types[name] != known[name] for name in known):
            outputs = outputs_in(folder)
            schemas = in_threads(schema_of, outputs)
        for path, schema in zip(outputs, schemas, strict=True):
            _cast(path, schema, types)
        if types != known:
            write_json(folder / RECORD, types)


def _widest(one: str, other: str) -> str:
    if one == other:
        return one
    types = [pa.type_for_alias(name) for name in (one, other)]
    if any(pa.types.is_string(kind) or pa.types.is_large_string(kind) for kind in types):
        return "string"
    return "double" if any(map(pa.types.is_floating, types)) else "int64"


def _cast(path: UPath, schema: pa.Schema, types: dict[str, str]) -> None:
    wanted = schema
    for place, field in enumerate(schema):
        if types.get(field.name, str(field.type)) != str(field.type):
            wanted = wanted.set(place, field.with_type(pa.type_for_alias(types[field.name])))
    if wanted != schema:
        with path.open("rb") as file:
            table = pq.read_table(file)
        write_table(path, table.cast(wanted, safe=False))
