"""From files to a store: recognises each file, reads it into parts, and makes the ids unique."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import Events, offsets_of, runs
from rayfree.data.store import (
    Receipt,
    read_array,
    read_part,
    replace_array,
    write_manifest,
    write_part,
)
from rayfree.errors import InputError, suggestion, warn_once
from rayfree.io.contents import content_digest
from rayfree.io.outputs import kind_of
from rayfree.io.storage import (
    digest,
    in_threads,
    locate,
    names_in,
    read_json,
    remove,
    write_json,
)
from rayfree.plugins import READERS
from rayfree.readers import plain
from rayfree.readers.delimited import plain_name
from rayfree.readers.file_lists import expand, has_pattern
from rayfree.readers.geometry import read_geometry
from rayfree.readers.nested import EVENTS_PER_BATCH
from rayfree.readers.pairing import truths_for
from rayfree.readers.plugin_reading import PluginReading
from rayfree.readers.reading import Reading, damage_reported
from rayfree.readers.selection import read_selection
from rayfree.readers.settings import ImportSettings, Units, flag_of

HITS_PER_PART = 2_000_000


def recognise(path: UPath) -> str:
    """Strangers' readers are asked first, since ours end in one that takes any file for a table."""
    if kind := kind_of(path):
        raise InputError(f"{path} holds a rayfree {kind}, not a file to import.")
    for name in sorted(
        READERS.targets, key=lambda name: (True, "") if name in READERS.ours else (False, name)
    ):
        # A broken plugin must not stop the files that it has nothing to do with.
        try:
            if READERS.load(name).model_construct().recognises(path):  # type: ignore[attr-defined]
                return name
        except Exception as error:
            if name in READERS.ours:
                raise
            warn_once(f'the reader "{name}" is left out: {error}')
    raise InputError(f"{path} is a folder, but neither an event store, nor GraphNeT's, nor i3cols.")


@dataclass(frozen=True, eq=False)
class Importer:
    """Piece n is file n.

    With one truth table for several files, a last piece holds its events that have no hits.
    """

    settings: ImportSettings
    paths: list[UPath]
    truths: list[UPath]
    format: str
    detector: Detector
    strict: bool
    selected: np.ndarray | None
    geometry_notes: tuple[str, ...] = ()

    @classmethod
    def plan(
        cls, settings: ImportSettings, strict: bool = True, given: Detector | None = None
    ) -> Importer:
        """`given` is the detector of `settings.geometry`, if that is read already or not named."""
        paths = expand(settings.files)
        truths = expand(settings.truth)
        formats = []
        for path in paths:
            with damage_reported(path):
                formats.append(settings.format or recognise(path))
            if formats[-1] != formats[0]:
                raise InputError(
                    f"{path} is in the format {formats[-1]}, and {paths[0]} in {formats[0]}."
                )
        are_listed = not has_pattern([*settings.files, *settings.truth])
        paired = truths_for(list(map(str, paths)), list(map(str, truths)), are_listed)
        truths = list(map(locate, paired))
        reader = READERS.make(formats[0], settings.options)
        if not reader.takes_units and (
            truths
            or settings.units.model_dump() != Units(charge=settings.units.charge).model_dump()
        ):
            raise InputError(
                f"--truth and --unit are for plain tables; the format {formats[0]} has its own."
            )
        for key in filter(settings.gives, reader.unused):
            raise InputError(f"{flag_of(key)} means nothing in the format {formats[0]}.")
        for name in settings.map_of_hits if not reader.maps_hits else ():
            raise InputError(
                f"--map {name} cannot act: in the format {formats[0]}, the hits and the events' "
                "ids have fixed names. Only the truth, and geometry.NAME, can be mapped."
            )
        notes: list[str] = []
        if settings.geometry and given is None:
            length = settings.units.factor("length")
            given = read_geometry(settings.geometry, settings.map, length, notes.append)
        with damage_reported(paths[0]):
            detector = reader.sensors(paths, settings, given)
        selected = read_selection(settings.select).ids if settings.select else None
        return cls(settings, paths, truths, formats[0], detector, strict, selected, tuple(notes))

    @property
    def recipe(self) -> dict[str, Any]:
        """Inputs are known by their content. Their names count too, since events carry them."""
        geometry = [locate(file) for file in (self.settings.geometry, self.settings.select) if file]
        paths = [*self.paths, *self.truths, *geometry]
        contents = in_threads(content_digest, paths)
        return {
            "import": self.settings.model_dump(mode="json", exclude={"files", "truth", "geometry"}),
            "files": dict(zip(map(str, paths), contents, strict=True)),
            "inputs": digest([len(self.paths), len(self.truths), contents]),
        }

    @property
    def is_in_memory(self) -> bool:
        """Says whether only this process can read some of the files."""
        files = (*self.settings.files, *self.settings.truth, self.settings.geometry or "")
        return any(file.startswith("memory://") for file in files)

    @property
    def _shares_truth(self) -> bool:
        return len(self.truths) == 1 < len(self.paths)

    @property
    def pieces(self) -> int:
        return len(self.paths) + (self._shares_truth and not plain.is_kaggle_index(self.truths[0]))

    def unwritten(self, root: UPath) -> list[int]:
        written = set(names_in(root / "_pieces"))
        return [piece for piece in range(self.pieces) if f"{piece}.json" not in written]

    def write(self, root: UPath, piece: int) -> int:
        """Returns the number of events."""
        path = self.paths[piece] if piece < len(self.paths) else self.truths[0]
        if piece == len(self.paths):
            truth = path
        elif self.truths:
            truth = self.truths[piece % len(self.truths)]
        else:
            truth = None
        reading = PluginReading(
            path,
            self.settings,
            self.detector,
            self.strict,
            truth,
            self._shares_truth,
            self.selected,
        )
        receipts: list[Receipt] = []
        first_hits = self.settings.first_hits
        for events in _regrouped(self._read(reading, piece), path):
            self._check_carried(events, path)
            id_type = events.columns["source_event_id"].dtype.kind
            types = [values.dtype.kind == "U" for values in events.columns.values()]
            name = f"{piece:05d}-{len(receipts):05d}"
            about = {"source": str(path), "text": types, "whole_ids": id_type in "iu"}
            receipts.append(
                write_part(
                    root, name, events, **about | ({"first_hits": True} if first_hits else {})
                )
            )
        dark = not sum(receipt["hits"] for receipt in receipts)
        if (
            dark
            and piece < len(self.paths)
            and (self.strict or not receipts)
            and self.selected is None
        ):
            raise InputError(f"{path} has no hits.")
        write_json(root / "_pieces" / f"{piece}.json", {"parts": receipts, "notes": reading.notes})
        return sum(receipt["events"] for receipt in receipts)

    def streamed(self, shares_truth: bool, notes: Counter[str]) -> Iterator[Events]:
        """Yields the events of its one file, a batch at a time, and adds to the `notes`."""
        (path,) = self.paths
        truth = self.truths[0] if self.truths else None
        reading = PluginReading(
            path,
            self.settings,
            self.detector,
            self.strict,
            truth,
            shares_truth,
            self.selected,
            notes,
        )
        for events in _regrouped(self._read(reading, 0), path):
            self._check_carried(events, path)
            yield events

    def _check_carried(self, events: Events, path: UPath) -> None:
        known = {plain_name(name) for name in (*events.columns, *events.truth)}
        for name in self.settings.carry:
            if plain_name(name) not in known:
                raise InputError(
                    f'{path} has no per-event column "{name}" for --carry. '
                    f"{suggestion(name, events.columns)}"
                )

    def _read(self, reading: Reading, piece: int) -> Iterator[Events]:
        if piece == len(self.paths):
            yield from plain.read_dark(reading, self.paths)
            return
        reader = READERS.make(self.format, self.settings.options)
        if (
            piece
            and not self.settings.geometry
            and (own := reader.detector(reading.path, self.settings))
        ):
            difference = self.detector.difference(own)
            if difference or not np.array_equal(own.position, self.detector.position):
                raise InputError(
                    f"{reading.path} is from another detector than {self.paths[0]}: "
                    f"{difference or 'other ids'}."
                )
            if (own.on != self.detector.on).any():
                raise InputError(
                    f"{reading.path} has other sensors off than {self.paths[0]}. Import each run "
                    f"alone."
                )
        yield from reader.read(reading)

    def finish(self, root: UPath) -> None:
        pieces = in_threads(
            read_json, (root / "_pieces" / f"{piece}.json" for piece in range(self.pieces))
        )
        receipts: list[Receipt] = [receipt for piece in pieces for receipt in piece["parts"]]
        if not receipts:
            raise InputError(f"{self.settings.select} selects no event of {self.paths[0]}.")
        if not all(receipt["whole_ids"] for receipt in receipts):  # then all are text
            receipts = [_with_text_ids(root, receipt) for receipt in receipts]
        receipts, lacking = _with_all_numeric_columns(root, receipts)
        for receipt in receipts:
            for key in ("truth", "columns", "text"):
                if receipt[key] != receipts[0][key]:
                    raise InputError(
                        f"{receipt['source']} has other per-event columns than "
                        f"{receipts[0]['source']}, or text in place of numbers: "
                        f"{receipt['truth'] + receipt['columns']}."
                    )
        counts: Counter[str] = Counter()
        for piece in pieces:
            counts.update(piece["notes"])
        notes = [
            f"Format: {self.format}.",
            *(note.replace("{}", f"{count:,}") for note, count in counts.items()),
        ]
        notes += self.geometry_notes
        if lacking:
            notes.append(f"Some files lack {', '.join(lacking)}, which is NaN for their events.")
        if not _ids_are_unique(root, receipts):
            firsts = offsets_of(np.array([receipt["events"] for receipt in receipts]))
            receipts = [
                replace_array(root, r, "event_id", first + np.arange(r["events"]))
                for r, first in zip(receipts, firsts, strict=False)
            ]
            notes.append(
                "The source's ids are not unique whole numbers: events are renumbered. See "
                "source_event_id."
            )
        write_manifest(root, self.detector, receipts, notes)
        remove(root / "_pieces")


def _with_all_numeric_columns(
    root: UPath, receipts: list[Receipt]
) -> tuple[list[Receipt], list[str]]:
    """Each part gets, as NaN, the columns of numbers that the part with the most columns has.

    Also gives the names of those that some part lacked.
    """
    widest = max(receipts, key=lambda receipt: len(receipt["columns"]))
    is_text = dict(zip(widest["columns"], widest["text"], strict=True))
    lacking: set[str] = set()
    completed = []
    for receipt in receipts:
        missing = set(is_text) - set(receipt["columns"])
        if (
            missing
            and set(receipt["columns"]) <= set(is_text)
            and not any(map(is_text.get, missing))
        ):
            events = read_part(root, receipt)
            columns = {
                name: events.columns.get(name, np.full(len(events), np.nan)) for name in is_text
            }
            about: dict[str, Any] = {
                key: receipt[key] for key in ("source", "whole_ids", "first_hits") if key in receipt
            }
            about["text"] = [values.dtype.kind == "U" for values in columns.values()]
            receipt = write_part(root, receipt["name"], replace(events, columns=columns), **about)
            lacking |= missing
        completed.append(receipt)
    return completed, sorted(lacking)


def _with_text_ids(root: UPath, receipt: Receipt) -> Receipt:
    index = receipt["columns"].index("source_event_id")
    text = [is_text or n == index for n, is_text in enumerate(receipt["text"])]
    key = f"column_{index}"
    receipt = receipt | {"text": text, "whole_ids": False}
    return replace_array(root, receipt, key, read_array(root, receipt, key).astype(str))


def _regrouped(batches: Iterator[Events], path: UPath) -> Iterator[Events]:
    """Parts of an even size, from batches of any."""
    waiting: list[Events] = []
    while True:
        with damage_reported(path):  # around the reading alone: a full disk is no fault of the file
            batch = next(batches, None)
        waiting += [batch] if batch is not None and len(batch) else []
        full = (
            sum(map(len, waiting)) >= EVENTS_PER_BATCH // 2
            or sum(len(b.time) for b in waiting) >= HITS_PER_PART
        )
        if waiting and (full or batch is None):
            joined = Events.join(waiting)
            waiting = []
            yield from (
                joined.take(run) for run in runs(joined.n_hits, HITS_PER_PART, EVENTS_PER_BATCH)
            )
        if batch is None:
            return


def _ids_are_unique(root: UPath, receipts: Sequence[Receipt]) -> bool:
    if not all(receipt["whole_ids"] for receipt in receipts):
        return False
    ids = np.concatenate(
        [read_array(root, r, f"column_{r['columns'].index('source_event_id')}") for r in receipts]
    )
    ids.sort()
    return bool((ids[1:] != ids[:-1]).all())
