"""A data set: a folder with one file of results for each input file, which many jobs may share.

No job owns it. Each result appears whole or not at all, and says itself what made it.
"""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from upath import UPath

from rayfree.errors import InputError
from rayfree.io.locks import locked
from rayfree.io.outputs import FORMAT_VERSIONS, LABEL, is_trace, kind_of, read_label
from rayfree.io.result_files import Provenance, provenance_of
from rayfree.io.storage import files_under, in_threads, read_json, write_json
from rayfree.version import __version__

KIND = "data set"
FAILED = "_failed"  # pandas passes over what starts with _ or a dot
ELSEWHERE = "elsewhere"  # mirrors, by their whole paths, the inputs that lie outside the root


def opened_for_writing(folder: UPath, root: str) -> str:
    """Makes the folder, if no other job has. Returns the root of the inputs that it mirrors."""
    with locked(folder, wait=True):
        if kind_of(folder) != KIND:
            if folder.exists() and not (folder.is_dir() and all(map(is_trace, folder.iterdir()))):
                raise InputError(
                    f"{folder} exists and is not a rayfree {KIND}, so it is left alone. Choose "
                    "another --out."
                )
            versions = {"format_version": FORMAT_VERSIONS[KIND], "rayfree_version": __version__}
            write_json(folder / LABEL, {"kind": KIND, **versions, "root": root})
    return read_label(folder, KIND)["root"]


def output_name(file: str, root: str) -> str:
    """Returns a name below the data set's folder. pandas would skip a name like `_a`, and take
    `a=1` for a column.
    """
    prefix = root.rstrip("/") + "/"
    name = file.removeprefix(prefix)
    if not file.startswith(prefix):
        name = f"{ELSEWHERE}/{file.replace('://', '/').lstrip('/')}"
    name = re.sub(r"[%=]|(?<![^/])[_.]", lambda sign: f"%{ord(sign[0]):02X}", name)
    return name if name.endswith(".parquet") else f"{name}.parquet"


def failure_record(folder: UPath, name: str) -> UPath:
    """Says where the cause is kept if the output `name` cannot be made."""
    return folder / FAILED / f"{name}.json"


def names_under(folder: UPath) -> list[str]:
    """Lists the names of all files in a folder, at any depth."""
    return sorted(os.path.relpath(file, folder.path) for file in files_under(folder))


def outputs_in(folder: UPath) -> list[UPath]:
    """Lists a data set's files of results."""
    names = (name for name in names_under(folder) if not re.search(r"(^|/)[_.]", name))
    return [folder / name for name in names if name.endswith(".parquet")]


def failures_in(folder: UPath) -> dict[str, str]:
    """Returns the cause for each input that has no output."""
    names = [name for name in names_under(folder / FAILED) if name.endswith(".json")]
    records = in_threads(lambda name: read_json(folder / FAILED / name), names)
    return {record["input"]: record["cause"] for record in records}


def summary_of(done: Sequence[Provenance], failed: Mapping[str, str]) -> dict[str, Any]:
    """Returns the summary of some of a data set's files."""
    statuses: Counter[str] = Counter()
    for provenance in done:
        statuses.update(provenance.get("statuses", {}))
    return {
        "files_done": len(done),
        "files_failed": len(failed),
        "events": statuses.total(),
        "statuses": dict(statuses.most_common()),
        "core_hours": sum(provenance.get("seconds", 0) for provenance in done) / 3600,
        "models": _distinct(provenance.get("model") for provenance in done),
        "failed": dict(failed),
    }


def whole_summary(folder: UPath) -> dict[str, Any]:
    """Returns the summary of all that any job has put there."""
    return summary_of(in_threads(provenance_of, outputs_in(folder)), failures_in(folder))


def _distinct(values: Iterable[str | None]) -> list[str]:
    return sorted({value for value in values if value})
