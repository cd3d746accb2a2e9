"""The event store: a Zarr v3 group per part, so that no two writers share a shard, and a manifest
written last."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import zarr
from upath import UPath
from zarr.codecs import BloscCodec

from rayfree.data.detector import Detector
from rayfree.data.events import Events, draw_order
from rayfree.errors import InputError, spelling_in
from rayfree.io.outputs import FORMAT_VERSIONS, read_label
from rayfree.io.storage import (
    PathLike,
    digest,
    files_under,
    in_threads,
    locate,
    names_in,
    read_json,
    remove,
)
from rayfree.parameters.hypothesis import Hypothesis

CHUNK_ROWS = 1 << 18
FEW_EVENTS = 400  # a sample has at least so many, however bright they are
SAMPLED_PARTS = 64
GOLDEN_RATIO = (1 + 5**0.5) / 2
_COMPRESSOR = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")
_BASIC = ("event_id", "offsets", "sensor", "time", "charge")

Receipt = dict[str, Any]
Selection = Callable[[np.ndarray], np.ndarray]  # from event ids to a mask


def write_part(root: UPath, name: str, events: Events, **notes: Any) -> Receipt:
    """Write one part. Its receipt of counts and checksums goes last, and marks it as whole."""
    remove(root / "parts" / name)  # Zarr's own overwriting would take a bucket's path for a pattern
    group = zarr.open_group(str(root / "parts" / name), mode="a")
    arrays = {key: getattr(events, key) for key in _BASIC}
    if events.truth:
        arrays["truth"] = np.column_stack(list(events.truth.values()))
    arrays |= {f"column_{index}": values for index, values in enumerate(events.columns.values())}
    for key, values in arrays.items():
        _write_array(group, key, values)
    broken = {
        "time": ~np.isfinite(events.time),
        "charge": ~(np.isfinite(events.charge) & (events.charge >= 0)),
    }
    broken_ids = {
        f"hit {key}": events.event_id[events.owner[mask]]
        for key, mask in broken.items()
        if mask.any()
    }
    broken_ids |= {
        f"true {key}": events.event_id[~np.isfinite(values)] for key, values in events.truth.items()
    }
    receipt = {
        "name": name,
        "events": len(events),
        "hits": len(events.time),
        "charge": float(events.charge.sum(dtype=float, where=~broken["charge"])),
        "truth": list(events.truth),
        "columns": list(events.columns),
        "first_broken_event": {key: int(ids[0]) for key, ids in broken_ids.items() if len(ids)},
        "checksums": {key: _checksum(values) for key, values in arrays.items()},
        **notes,
    }
    group.attrs.put(receipt)
    return receipt


def replace_array(root: UPath, receipt: Receipt, key: str, values: np.ndarray) -> Receipt:
    """Returns the part's new receipt."""
    group = zarr.open_group(str(root / "parts" / receipt["name"]), mode="r+")
    remove(root / "parts" / receipt["name"] / key)
    _write_array(group, key, values)
    receipt = {**receipt, "checksums": {**receipt["checksums"], key: _checksum(values)}}
    group.attrs.put(receipt)
    return receipt


def finished_part(root: UPath, name: str) -> Receipt | None:
    """Returns a part's receipt, if the part is whole."""
    path = root / "parts" / name / "zarr.json"
    return (read_json(path).get("attributes") or None) if path.exists() else None


def finished_parts(root: UPath, names: Sequence[str]) -> list[Receipt | None]:
    """Acts as `finished_part`, with one listing to spare the parts that were never begun."""
    begun = set(names_in(root / "parts"))
    return in_threads(lambda name: finished_part(root, name) if name in begun else None, names)


def write_manifest(
    root: UPath, detector: Detector, receipts: Sequence[Receipt], notes: Sequence[str] = ()
) -> None:
    """Makes a store of finished parts."""
    zarr.open_group(str(root / "parts"), mode="a")
    manifest: dict[str, Any] = {
        "detector": detector.to_json(),
        "parts": list(receipts),
        "notes": list(notes),
    }
    zarr.open_group(str(root), mode="a").attrs.put(
        {"format_version": FORMAT_VERSIONS["event store"], **manifest}
    )


def has_all_arrays(root: UPath) -> bool:
    """Says whether a finished store still has its manifest and each part's arrays. It reads no
    hits.
    """
    if not (root / "zarr.json").exists():
        return False
    present = set(files_under(root / "parts"))
    parts = read_json(root / "zarr.json")["attributes"]["parts"]
    arrays = (root / "parts" / part["name"] / key for part in parts for key in part["checksums"])
    return all((array / "zarr.json").path in present for array in arrays)


def read_array(root: UPath, receipt: Receipt, key: str) -> np.ndarray:
    """Returns one array of a part, checked against its receipt."""
    path = root / "parts" / receipt["name"] / key
    try:
        values = np.asarray(zarr.open_array(str(path), mode="r", zarr_format=3)[...])
    except Exception as error:  # each codec has an error of its own
        raise InputError(
            f"{path} is missing or damaged ({error}). Restore it, or make the store again."
        ) from None
    values = np.array(values.tolist(), dtype=str) if values.dtype.kind in "TO" else values
    # Zarr reads a missing shard as zeros, without a word.
    if _checksum(values) != receipt["checksums"][key]:
        raise InputError(
            f"{path} is missing or damaged: its checksum is wrong. Restore it, or make the store "
            f"again."
        )
    return values


def read_part(root: UPath, receipt: Receipt) -> Events:
    """Returns all of a part's events."""
    event_id, offsets, sensor, time, charge = (read_array(root, receipt, key) for key in _BASIC)
    columns = {
        name: read_array(root, receipt, f"column_{index}")
        for index, name in enumerate(receipt["columns"])
    }
    return Events(event_id, offsets, sensor, time, charge, _stored_truth(root, receipt), columns)


def _stored_truth(root: UPath, receipt: Receipt) -> dict[str, np.ndarray]:
    if receipt["truth"]:
        return dict(zip(receipt["truth"], read_array(root, receipt, "truth").T, strict=True))
    return {}


def read_truth(root: UPath, receipt: Receipt, hypothesis: Hypothesis) -> dict[str, np.ndarray]:
    """Returns a part's truth, without reading its hits."""
    wanted = hypothesis.truth_columns_among(receipt["columns"])
    places = {name: index for index, name in enumerate(receipt["columns"]) if name in wanted}
    columns = {name: read_array(root, receipt, f"column_{index}") for name, index in places.items()}
    return hypothesis.truth_of(_stored_truth(root, receipt), columns)


def _write_array(group: zarr.Group, key: str, values: np.ndarray) -> None:
    chunk = int(np.clip(len(values), 1, CHUNK_ROWS))
    shard = max(-(-len(values) // chunk), 1) * chunk
    array = group.create_array(
        key,
        shape=values.shape,
        dtype=str if values.dtype.kind == "U" else values.dtype,
        chunks=(chunk, *values.shape[1:]),
        shards=(shard, *values.shape[1:]),
        compressors=_COMPRESSOR,
    )
    array[...] = values


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(
        "\0".join(values).encode()
        if values.dtype.kind == "U"
        else np.ascontiguousarray(values).data
    )


class EventStore:
    """A finished store. Iterating gives its parts, one batch of events each."""

    def __init__(self, path: PathLike) -> None:
        self.label = read_label(path, "event store")
        self.path = locate(path)
        manifest = read_json(self.path / "zarr.json")["attributes"]
        self.detector = Detector.of(**manifest["detector"])
        self.parts: list[Receipt] = manifest["parts"]
        self.notes: list[str] = manifest["notes"]
        self.truth: list[str] = self.parts[0]["truth"]
        self.columns: list[str] = self.parts[0]["columns"]
        # A hit is a sensor's first, with all its charge.
        self.first_hits: bool = self.parts[0].get("first_hits", False)
        self.hits_asked: str | None = self.label["recipe"].get("import", {}).get("hits")
        self.fingerprint = digest(
            [manifest["detector"], [part["checksums"] for part in self.parts]]
        )

    def __len__(self) -> int:
        return self.total("events")

    def __iter__(self) -> Iterator[Events]:
        return (read_part(self.path, part) for part in self.parts)

    def part(self, number: int) -> Events:
        return read_part(self.path, self.parts[number])

    def carried(self, number: int, name: str | None) -> dict[str, np.ndarray]:
        """Returns one carried column of a part under its name, without reading the hits; or
        nothing, if there is none.
        """
        column = spelling_in(self.columns, name or "")
        if column not in self.columns:
            return {}
        return {
            column: read_array(
                self.path, self.parts[number], f"column_{self.columns.index(column)}"
            )
        }

    def total(self, key: str) -> Any:
        return sum(part[key] for part in self.parts)

    def head(self, count: int) -> Events:
        """Returns the first events. They need not be typical, so measure nothing on them."""
        batches: list[Events] = []
        for batch in self:
            batches.append(batch.take(np.arange(min(len(batch), count))))
            count -= len(batch)
            if count <= 0:
                break
        return Events.join(batches)

    def sample(self, count: int, select: Selection | None = None, hits: float = np.inf) -> Events:
        """Returns up to `count` events from all over the store, among those whose ids `select`
        picks.

        They have about `hits` hits or fewer. Their order is random, so the first are a sample too.
        """
        affordable = hits * len(self) / max(self.total("hits"), 1)
        drawn = self._drawn_rows(int(min(count, max(affordable, FEW_EVENTS))), select)
        events = Events.join([self.part(number).take(rows) for number, rows in drawn.items()])
        return events.take(draw_order(events.event_id))

    def cut_to(self, events: int) -> EventStore:
        """Returns a view of parts from all over the store, with about so many events or fewer."""
        order = self._spread_parts()
        sizes = np.cumsum([self.parts[number]["events"] for number in order])
        view = copy(self)
        view.parts = [self.parts[n] for n in sorted(order[: np.searchsorted(sizes, events) + 1])]
        return view

    def _spread_parts(self) -> list[int]:
        """Returns the parts' numbers, such that any first few are spread evenly over the store."""
        return np.argsort(np.argsort(np.arange(len(self.parts)) * GOLDEN_RATIO % 1)).tolist()

    def sampling(self, count: int, select: Selection | None = None) -> Selection:
        """Returns the selection of those events that `sample` gives."""
        drawn = self._drawn_rows(count, select)
        ids = [self.event_ids(number)[rows] for number, rows in drawn.items()]
        return partial(np.isin, test_elements=np.concatenate(ids))

    def event_ids(self, number: int) -> np.ndarray:
        """Returns the ids in one part."""
        return read_array(self.path, self.parts[number], "event_id")

    def _drawn_rows(self, count: int, select: Selection | None) -> dict[int, np.ndarray]:
        """Returns the rows of a sample, by their part. Of very many parts, only some are opened."""
        candidates = []
        found = 0
        for number in self._spread_parts():
            ids = self.event_ids(number)
            rows = np.flatnonzero(select(ids)) if select else np.arange(len(ids))
            candidates.append((np.full(len(rows), number), rows, ids[rows]))
            found += len(rows)
            if found >= count and len(candidates) >= SAMPLED_PARTS:
                break
        part, row, event_id = map(np.concatenate, zip(*candidates, strict=True))
        drawn = np.sort(draw_order(event_id)[:count])
        numbers = np.unique(part[drawn]).tolist() or [0]
        return {number: row[drawn[part[drawn] == number]] for number in numbers}

    def first_events(self) -> tuple[str, ...]:
        """Returns a fingerprint of the id and truth of each of the first events."""
        events = self.head(20)
        rows = zip(
            events.event_id.tolist(),
            *(events.truth[name].tolist() for name in sorted(events.truth)),
            strict=True,
        )
        return tuple(digest(row)[:10] for row in rows)

    def event(self, event_id: int) -> Events:
        for part in self.parts:
            is_wanted = read_array(self.path, part, "event_id") == event_id
            if is_wanted.any():
                return read_part(self.path, part).take(is_wanted)
        first = read_array(self.path, self.parts[0], "event_id")[:3]
        raise InputError(
            f"there is no event {event_id}. The first ids are {', '.join(map(str, first))}."
        )
