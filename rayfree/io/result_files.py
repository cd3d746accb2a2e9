"""One Parquet file of results, which says what made it."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from upath import UPath

from rayfree.io.outputs import FORMAT_VERSIONS
from rayfree.io.storage import write_whole
from rayfree.version import __version__

PROVENANCE = "rayfree_provenance"  # its key in a file's metadata
OF_ONE_FILE = ("made", "seconds", "statuses")

Provenance = dict[str, Any]


def write_results(path: UPath, table: pa.Table, origin: Mapping[str, Any], seconds: float) -> None:
    """`origin` has the input, the model and the settings. `seconds` are those of one core."""
    provenance = {
        **origin,
        "release": __version__,
        "made": datetime.now(UTC).isoformat(timespec="seconds"),
        "seconds": seconds,
        "statuses": Counter(table["status"].to_pylist()),
    }
    metadata = {
        "rayfree_format_version": str(FORMAT_VERSIONS["results"]),
        "seconds": str(seconds),
        PROVENANCE: json.dumps(provenance),
    }
    write_table(path, table.replace_schema_metadata(metadata))


def write_table(path: UPath, table: pa.Table) -> None:
    """Writes results with the metadata that they have, whole or not at all."""
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="zstd", use_dictionary=["status", "source_file"])
    write_whole(path, sink.getvalue().to_pybytes())


def schema_of(path: UPath) -> pa.Schema:
    """Returns a file's schema with its metadata. No row is read."""
    with path.open("rb") as file:
        return pq.read_schema(file)


def provenance_in(schema: pa.Schema) -> list[Provenance]:
    """Returns one record for a file of results, and several for an export. Release 0.1.0 wrote
    none.
    """
    recorded = json.loads((schema.metadata or {}).get(PROVENANCE.encode(), "[]"))
    return recorded if isinstance(recorded, list) else [recorded]


def provenance_of(path: UPath) -> Provenance:
    """Returns a file's provenance, which is empty for a file that cannot be read."""
    try:
        return next(iter(provenance_in(schema_of(path))), {})
    except (OSError, ValueError):
        return {}


def merged(provenances: Iterable[Provenance]) -> list[Provenance]:
    """Returns one record for all files of one origin, with the time of the last."""
    by_origin = {}
    for provenance in sorted(filter(None, provenances), key=lambda one: one["made"]):
        origin = {key: value for key, value in provenance.items() if key not in OF_ONE_FILE}
        by_origin[json.dumps(origin)] = origin | {"made": provenance["made"]}
    return [by_origin[origin] for origin in sorted(by_origin)]
