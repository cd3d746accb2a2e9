"""Joining a stream of hits, in any order, to the truth.

Only one chunk of hits is in memory; the rest waits on disk.
"""

from __future__ import annotations

import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.data.events import Events, check_event_size, runs
from rayfree.errors import InputError
from rayfree.readers.containers import CHUNK_ROWS
from rayfree.readers.reading import Hits, Reading
from rayfree.readers.table import Table, joined_ids
from rayfree.readers.truth import Columns

RUN_COLUMNS = (
    "run",
    "run_id",
    "run_no",
    "run_number",
    "subrun",
    "subrun_id",
    "file_id",
    "batch_id",
)
_APART = "\x1f"
_DIGITS = 20
_HIT = np.dtype([("event", "i8"), ("sensor", "i4"), ("time", "f8"), ("charge", "f4")])


class Truth(NamedTuple):
    """A whole truth table, with a row for each key."""

    keys: np.ndarray  # from `event_keys`
    values: Columns
    columns: Columns
    name: str

    @classmethod
    def of(cls, pieces: Iterable[tuple[Table, np.ndarray, Columns, Columns]]) -> Truth:
        """Joins the truth from each chunk's table, keys, truth and carried columns."""
        kept = [((table.name, table.unit, table.frame.index), *rest) for table, *rest in pieces]
        places, keys, values, columns = zip(*kept, strict=True)
        all_keys = np.concatenate(_alike(keys))
        if (repeated := pd.Index(all_keys).duplicated()).any():
            row = first = int(repeated.argmax())
            for source, unit, index in places:
                if row < len(index):
                    event = source_ids(all_keys[first : first + 1], 0, True)[0]
                    raise InputError(
                        f"{source}, {unit} {index[row]}: event {event} is there a second time. If "
                        f"ids start again with each run, name an event by several columns: --map "
                        f"event_id=RUN,EVENT."
                    )
                row -= len(index)
        joined = (
            {n: np.concatenate(_alike([part[n] for part in parts])) for n in parts[0]}
            for parts in (values, columns)
        )
        return cls(all_keys, next(joined), next(joined), places[0][0])


def _alike(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    text = any(array.dtype.kind == "U" for array in arrays)
    return [array.astype(str) if text else array for array in arrays]


def run_columns_of(*tables: Table) -> list[str]:
    """Returns the columns of runs that all the tables have, since ids may start again in each
    run."""
    taken = {column for table in tables for column in table.parts_of("event_id")}

    def is_whole(table: Table, name: str) -> bool:
        is_there = table.has(name) and table.column_of(name) not in taken
        return is_there and bool(table.raw(name).notna().all())

    return [name for name in RUN_COLUMNS if all(is_whole(table, name) for table in tables)]


def event_keys(table: Table, key: str, run_columns: Sequence[str] = ()) -> np.ndarray:
    """Returns what tells each row's event from all others: its id, or text that sorts as its
    several columns do.
    """
    columns = [*(table.column_of(name) or name for name in run_columns), *table.parts_of(key)]
    parts = [
        table.column_ids(column, key if column == columns[-1] else column) for column in columns
    ]
    if len(parts) == 1:
        return parts[0]
    codes, distinct = pd.MultiIndex.from_arrays(parts).factorize()
    keys = [
        _APART.join(v if isinstance(v, str) else f"{v:0{_DIGITS}d}" for v in values)
        for values in distinct
    ]
    return np.array(keys, str)[codes]


def key_parts(keys: np.ndarray) -> list[np.ndarray]:
    """Returns the columns that `event_keys` joined."""
    if keys.dtype.kind != "U" or not len(keys) or _APART not in keys[0]:
        return [keys]
    parts = np.array([key.split(_APART) for key in keys.tolist()]).T
    return [
        p.astype(np.int64) if pd.Series(p).str.fullmatch(rf"[-0]\d{{{_DIGITS - 1}}}").all() else p
        for p in parts
    ]


def source_ids(keys: np.ndarray, run_columns: int, as_text: bool = False) -> np.ndarray:
    """Returns the events' own ids, without the first `run_columns` parts of their keys."""
    parts = key_parts(keys)[run_columns:]
    return parts[0] if len(parts) == 1 else joined_ids(parts, as_text)


def joined(
    reading: Reading,
    chunks: Iterable[Hits],
    truth: Truth | None,
    with_dark: bool = True,
    run_columns: Sequence[str] = (),
    distinct: bool = False,
) -> Iterator[Events]:
    """Yields events in the order of their keys, from hits whose `owner` is their event's key.

    `with_dark` keeps the truth's events that have no hit, and `distinct` drops a hit that is there
    twice.
    """
    with tempfile.TemporaryDirectory(prefix="rayfree-import-") as folder:
        files, keys, carried = _spilled(reading, chunks, Path(folder))
        if not files:
            raise InputError(f"{reading.path} has no hits.")
        keys, true_keys = _alike([keys, keys[:0] if truth is None else truth.keys])
        matched = np.isin(keys, true_keys).any()
        if truth is not None and not matched and (with_dark or len(keys) > 100):
            first = source_ids(keys[:1], 0, True)[0]
            raise InputError(
                f"{truth.name} has none of the events of {reading.path}, such as {first}."
            )
        keys = np.union1d(keys, true_keys) if with_dark else np.sort(keys)
        rows = pd.Index(true_keys).get_indexer(keys)
        ids = source_ids(keys, len(run_columns))
        of_hits = dict(zip(run_columns, key_parts(keys), strict=False))
        of_hits |= per_event(carried, keys, str(reading.path))
        for events, hits in _merged(files, keys, reading.path):
            if distinct:
                count = len(hits)
                hits = hits[np.sort(np.unique(hits, return_index=True)[1])]
                reading.note(
                    "{} pulses stand in more than one of the tables, and are read once.",
                    count - len(hits),
                )
            values, columns = (
                {name: aligned(column, rows[events]) for name, column in part.items()}
                for part in ((truth.values, truth.columns) if truth else ({}, {}))
            )
            joined_hits = Hits(
                hits["event"] - events[0],
                reading.detector.ids[hits["sensor"]],
                hits["time"],
                hits["charge"],
            )
            yield reading.events(
                ids[events],
                joined_hits,
                values,
                {n: v[events] for n, v in of_hits.items()} | columns,
            )


def aligned(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Returns the values at `rows`; where that is −1, what stands for an unknown one."""
    unknown: Any = {"f": np.nan, "U": ""}.get(values.dtype.kind, -1)
    if len(values):
        return np.where(rows >= 0, values[rows], unknown)
    return np.full(len(rows), unknown)


def per_event(pieces: Sequence[pd.DataFrame], keys: np.ndarray, where: str) -> Columns:
    """Returns each column's value for these events, from frames of hits that are indexed by their
    keys.
    """
    columns = {}
    for name in pieces[0] if pieces else ():
        owners = np.concatenate(_alike([np.array(piece.index.tolist()) for piece in pieces]))
        values = np.concatenate(_alike([np.array(piece[name].tolist()) for piece in pieces]))
        owners, wanted = _alike([owners, keys])
        pairs = pd.DataFrame({"owner": owners, "value": values}).drop_duplicates()
        if pairs["owner"].duplicated().any():
            raise InputError(
                f"{where}: {name} differs among one event's hits, so it is no per-event column."
            )
        rows = pd.Index(pairs["owner"]).get_indexer(wanted)
        columns[name] = aligned(values[pairs.index], rows)
    return columns


def distinct_rows(columns: Columns, keys: np.ndarray) -> pd.DataFrame:
    """Returns the distinct rows of the hits' columns, as `per_event` takes them."""
    frame = pd.DataFrame(columns, index=keys)
    return frame[
        ~frame.set_axis(range(frame.shape[1]), axis=1).reset_index().duplicated().to_numpy()
    ]


def _spilled(
    reading: Reading, chunks: Iterable[Hits], folder: Path
) -> tuple[list[Path], np.ndarray, list[pd.DataFrame]]:
    """Returns a file for each chunk, every key, and the columns that the hits carry."""
    files: list[Path] = []
    carried = []
    seen = []
    count = 0
    hits_of_large: Counter[Any] = Counter()
    for hits in chunks:
        if not len(hits.owner):
            continue
        place: Callable[[Any], str] = hits.place or (lambda _: str(reading.path))
        rows = np.empty(len(hits.owner), _HIT)
        rows["sensor"], rows["time"], rows["charge"] = reading.checked(hits, place)
        keys, rows["event"] = np.unique(hits.owner, return_inverse=True)
        sizes = np.bincount(rows["event"])
        is_large = sizes > len(rows) / 100  # only such an event can outgrow the limit soon
        hits_of_large.update(dict(zip(keys[is_large].tolist(), sizes[is_large], strict=True)))
        check_event_size(np.array([hits_of_large[key] for key in keys[is_large]]), reading.path)
        files.append(folder / str(len(files)))
        rows.tofile(files[-1])
        np.save(files[-1].with_suffix(".npy"), keys)
        seen.append(keys)
        if hits.columns:
            carried.append(distinct_rows(hits.columns, hits.owner))
        # Shuffled rows name each event in every chunk.
        if sum(map(len, seen)) > 2 * count + CHUNK_ROWS:
            seen = [np.unique(np.concatenate(_alike(seen)))]
            count = len(seen[0])
    all_keys = np.unique(np.concatenate(_alike(seen))) if seen else np.zeros(0, np.int64)
    return files, all_keys, carried


def _merged(
    files: Sequence[Path], keys: np.ndarray, source: UPath
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields runs of events, as places among `keys`, each with its hits in the order that they were
    read.
    """
    counts = np.zeros(len(keys), np.int64)
    for file in files:
        rows = np.fromfile(file, _HIT)
        own = np.load(file.with_suffix(".npy"))
        places = np.searchsorted(keys, own.astype(str) if keys.dtype.kind == "U" else own)
        counts[places] += np.bincount(rows["event"])
        rows["event"] = places[rows["event"]]
        rows[np.argsort(rows["event"], kind="stable")].tofile(file)
    check_event_size(counts, source)
    batches = runs(counts, CHUNK_ROWS, CHUNK_ROWS // 8)
    edges = [*(batch[0] for batch in batches), len(keys)]
    cuts = np.array([np.searchsorted(np.fromfile(file, _HIT)["event"], edges) for file in files])
    for n, batch in enumerate(batches):
        sizes = cuts[:, n + 1] - cuts[:, n]
        pieces = [
            np.fromfile(files[f], _HIT, sizes[f], offset=cuts[f, n] * _HIT.itemsize)
            for f in np.flatnonzero(sizes).tolist()
        ]
        yield batch, np.concatenate([np.zeros(0, _HIT), *pieces])
