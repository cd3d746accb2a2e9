"""The Parquet files of the method's authors (freeDOM)."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.errors import InputError
from rayfree.readers import nested
from rayfree.readers.reader import Reader
from rayfree.readers.reading import Hits, Reading
from rayfree.readers.settings import ImportSettings
from rayfree.readers.table import Table, check_mapping
from rayfree.readers.truth import STANDARD

_THEIR_NAMES = {"azimuth": "az", "zenith": "zen", "inelasticity": "inelast"}


class FreeDom(Reader):
    """It holds its sensors in its metadata."""

    unused: ClassVar[tuple[str, ...]] = ("hits",)

    def recognises(self, path: UPath) -> bool:
        return "q" in nested.structs_of(path).get("photons", ())

    def detector(self, path: UPath, settings: ImportSettings) -> Detector:
        return _detector_of(path)

    def read(self, reading: Reading) -> Iterator[Events]:
        return _read(reading)


def _detector_of(path: UPath) -> Detector:
    metadata = nested.schema_of(path).metadata or {}
    if b"detector" not in metadata:
        raise InputError(
            f"{path} has no detector in its metadata. Give its sensors with --geometry."
        )
    return Detector.of(json.loads(metadata[b"detector"]))


def _read(reading: Reading) -> Iterator[Events]:
    path = reading.path
    mapping = reading.settings.map
    if reading.settings.geometry and b"detector" in (nested.schema_of(path).metadata or {}):
        own = _detector_of(path)
        reading.check_positions(own.ids, own.position)
    for first, batch in nested.batches(path):
        owner, photons = nested.exploded(batch["photons"], path, first)
        hits = Table.of_arrow(photons, str(path), {"time": "t", "charge": "q", **mapping}, "hits")
        rows = Table.of_arrow(batch, str(path), mapping, "truth", first)
        truth = {}
        tables = [hits, rows]
        if "mc_truth" in batch.schema.names:
            tables.append(
                Table.of_arrow(
                    nested.scalars(batch["mc_truth"]), str(path), _THEIR_NAMES | mapping, "truth"
                )
            )
            truth = {name: tables[-1].numbers(name) for name in STANDARD if tables[-1].has(name)}
        check_mapping(mapping, tables)
        sensor = hits.numbers("sensor_id")
        time = hits.times("time")
        lost = ~np.isfinite(sensor)  # such a hit spoils its event, not the file
        sensor_id = np.where(lost, reading.detector.ids[0], sensor).astype(np.int64)
        read_hits = Hits(
            owner,
            sensor_id,
            np.where(lost, np.nan, time),
            reading.photo_electrons(hits.numbers("charge")),
        )
        carried = {
            name: (rows if rows.has(name) else tables[-1]).labels(name)
            for name in reading.settings.carry
        }
        ids = rows.ids("event_id") if rows.has("event_id") else first + np.arange(len(batch))
        yield reading.events(ids, read_hits, truth, carried)
