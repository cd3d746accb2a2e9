"""Files that list events: a bare list of ids, or a table with a column of them."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from rayfree.errors import InputError
from rayfree.io.storage import PathLike, require
from rayfree.io.text import first_bytes, read_text
from rayfree.readers.containers import binary_frames
from rayfree.readers.reading import damage_reported
from rayfree.readers.table import Table

_COLUMNS = ("event_id", "event_no", "source_event_id", "event", "id")
_HEADER = re.compile(r"(?im)(^|[,;\t|])\W*((source[ _-]?)?event[ _-]?(id|no)?|id)\W*($|[,;\t|])")


class Selection(NamedTuple):
    """Ids of events."""

    ids: np.ndarray
    of_source: bool = (
        False  # they are the ids of the imported files, which a store may have replaced
    )


def read_selection(file: PathLike) -> Selection:
    """Reads the ids from text, a NumPy array, or a table in any container."""
    path = require(file)
    with damage_reported(path):
        if first_bytes(path).startswith(b"\x93NUMPY"):
            with path.open("rb") as handle:
                ids = np.load(handle, allow_pickle=False)
            if ids.dtype.kind in "iu":
                return Selection(ids.astype(np.int64).ravel())
        if binary_frames(path, bool) is None and not _HEADER.search(
            (text := read_text(path, 1 << 30))[:100_000]
        ):
            return Selection(_listed(text, str(path)))
        table = Table.read(path, "event_id", None, "", aliases=_COLUMNS)
        named = [column for column in table.frame.columns if not str(column).startswith("__index")]
        column = table.first_of(*_COLUMNS) or (named[0] if len(named) == 1 else "event_id")
        ids = table.ids(column)
    if ids.dtype.kind == "U":
        raise InputError(f"{path}: an event_id is a whole number.")
    return Selection(ids, column in ("event_no", "source_event_id"))


def _listed(text: str, where: str) -> np.ndarray:
    listed_ids: list[int] = []
    # pandas writes its index first, with no name.
    indexed = bool(re.match(r"\s*?[,;\t][^,;\t\n]+\n0[,;\t]", text))
    title = ""
    for number, line in enumerate(text.split("\n")[indexed:], 1 + indexed):
        words = re.findall(r"[^\s,;\"\x1a\[\]]+", line.split("#")[0])[indexed:]
        if all(
            re.fullmatch(r"-?\d{1,19}(\.0+)?", word) and abs(int(word.split(".")[0])) < 2**63
            for word in words
        ):
            if len(words) > 1 and len(words) == len(re.split(r"[,;\t]", title)):
                raise InputError(
                    f"{where} has several columns, and none is called event_id or event_no."
                )
            listed_ids += [int(word.split(".")[0]) for word in words]
        elif listed_ids:
            raise InputError(f'{where}, line {number}: "{line.strip()[:40]}" is not an event id.')
        else:
            title = line
    return np.array(listed_ids, np.int64)
