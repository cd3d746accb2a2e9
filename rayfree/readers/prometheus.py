"""Prometheus's Parquet files."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import pyarrow as pa
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.errors import InputError, suggestion
from rayfree.parameters.angles import ANGLES
from rayfree.readers import nested
from rayfree.readers.geometry import PROMETHEUS_POSITION, read_geometry
from rayfree.readers.reader import Reader
from rayfree.readers.reading import Hits, Reading
from rayfree.readers.settings import ImportSettings
from rayfree.readers.table import Table, check_mapping
from rayfree.readers.truth import (
    MUON,
    NEUTRINOS,
    Columns,
    TrueParticle,
    deposited,
    from_going_to,
    leading_muons,
)


class Prometheus(Reader):
    """A row for each event, with lists of photons."""

    particle: TrueParticle = "primary"
    """Whose truth to take: that of the interaction, or of the most energetic `muon`, for a line."""

    unused: ClassVar[tuple[str, ...]] = ("units.charge",)
    maps_hits: ClassVar[bool] = False

    def recognises(self, path: UPath) -> bool:
        return "initial_state_energy" in nested.structs_of(path).get("mc_truth", ())

    def detector(self, path: UPath, settings: ImportSettings) -> Detector:
        return _detector_of(path)

    def read(self, reading: Reading) -> Iterator[Events]:
        return _read(reading, self.particle)


def _detector_of(path: UPath) -> Detector:
    """Reads the detector from the .geo that the file's settings name, if that lies beside it."""
    config = json.loads((nested.schema_of(path).metadata or {}).get(b"config_prometheus", "{}"))
    name = str(config.get("detector", {}).get("geo file", "")).rsplit("/", 1)[-1]
    if not name or not (path.parent / name).is_file():
        raise InputError(
            f"{path} does not list the sensors that were dark. Give {name or 'its .geo'} with "
            f"--geometry."
        )
    return read_geometry(path.parent / name)


def _read(reading: Reading, particle: TrueParticle) -> Iterator[Events]:
    path = reading.path
    settings = reading.settings
    lists = [
        name
        for name, inner in nested.fields_of(nested.schema_of(path)).items()
        if "sensor_pos_x" in inner
    ]
    if not lists:
        raise InputError(f"{path} has no hits: none of its events has a photon.")
    reading.note(
        "Prometheus: going-to angles became came-from; each photon has charge 1; the vertex time "
        "is 0."
    )
    if particle == "muon":
        reading.note("Prometheus: the truth is that of the most energetic muon, where it was made.")
    else:
        reading.note(
            "Prometheus: energy is that of the interaction's products less neutrinos; muons are "
            "the track."
        )
    turned = None
    chosen = [name.strip() for name in (settings.hits or lists[0]).split(",")]
    for name in set(chosen) - set(lists):
        raise InputError(f'{path} has no photons "{name}". {suggestion(name, lists)}')
    for first, batch in nested.batches(path):
        per_field = [nested.exploded(batch[name], path, first) for name in chosen]
        owner = np.concatenate([pair[0] for pair in per_field])
        photons = pa.concat_tables(pair[1] for pair in per_field)
        hits = Table.of_arrow(photons, str(path), {"sensor": "string_id,sensor_id"}, "hits")
        sensor_id = hits.ids("sensor")
        reading.check_positions(sensor_id, hits.vectors(*PROMETHEUS_POSITION))
        table = Table.of_arrow(
            nested.scalars(batch["mc_truth"]), str(path), settings.map_of_truth, "truth", first
        )
        check_mapping(settings.map_of_truth, [table])
        parent, products = nested.exploded(batch["mc_truth"], path, first, "final_state_")
        names = {
            name: name if table.is_mapped(name) else f"initial_state_{name}"
            for name in (*"xyz", *ANGLES)
        }
        truth = {name: table.numbers(column) for name, column in names.items()}
        azimuth = table.numbers("initial_state_azimuth")
        if turned is None:  # before April 2023, Prometheus wrote the neutrino's azimuth turned by π
            leading = products["final_state_azimuth"].to_numpy()[
                np.unique(parent, return_index=True)[1]
            ]
            turned = len(leading) > 0 and np.cos(azimuth[np.unique(parent)] - leading).mean() < -0.3
        reading.note(
            "Prometheus's azimuth fault: it was turned by π in {} events, and is mended.",
            turned * len(table),
        )
        mended = truth.pop("azimuth") + np.pi * (turned and names["azimuth"] != "azimuth")
        truth |= {"t": np.zeros(len(table))} | from_going_to(mended, truth.pop("zenith"))
        if particle == "muon":
            truth = _muons(parent, products, len(table))
        else:
            truth |= _energies(parent, products, len(table))
        truth |= {
            name: table.numbers(name)
            for name in truth
            if name in settings.map_of_truth and name not in names
        }
        columns = {
            "primary_energy": table.numbers("initial_state_energy"),
            "pdg": table.ids("initial_state_type"),
        }
        columns |= {
            name: table.labels(name)
            for name in (*settings.carry, *settings.map_of_truth)
            if name not in truth
        }
        yield reading.events(
            first + np.arange(len(table)), Hits(owner, sensor_id, hits.times("t")), truth, columns
        )


def _muons(event: np.ndarray, products: pa.Table, count: int) -> Columns:
    """Returns the muons that come from the interaction itself, and so start at time 0."""
    own = {name: products[f"final_state_{name}"].to_numpy() for name in (*"xyz", *ANGLES, "energy")}
    own |= from_going_to(own["azimuth"], own["zenith"]) | {"t": np.zeros(len(event))}
    is_first = products["final_state_parent"].to_numpy() == 0
    return leading_muons(event, products["final_state_type"].to_numpy() * is_first, own, count)


def _energies(event: np.ndarray, products: pa.Table, count: int) -> Columns:
    kind, energy, parent = (
        products[f"final_state_{name}"].to_numpy() for name in ("type", "energy", "parent")
    )
    seen = energy * ((parent == 0) & ~np.isin(abs(kind), NEUTRINOS))
    return deposited(
        *(
            np.bincount(event, seen * share, count)
            for share in (abs(kind) == MUON, abs(kind) != MUON)
        )
    )
