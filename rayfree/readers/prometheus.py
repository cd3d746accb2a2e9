"""Prometheus's Parquet files."""

from __future__ import annotations

import json
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.errors import InputError
from rayfree.readers import nested
from rayfree.readers.geometry import PROMETHEUS_POSITION, read_geometry
from rayfree.readers.reading import Columns, Hits, Reading, deposited, from_going_to
from rayfree.readers.table import Table, check_mapping

NEUTRINOS, MUON = (12, 14, 16), 13


def detector_of(path: UPath) -> Detector:
    """From the .geo that the file's settings name, if that lies beside it."""
    config = json.loads((nested.schema_of(path).metadata or {}).get(b"config_prometheus", "{}"))
    name = str(config.get("detector", {}).get("geo file", "")).rsplit("/", 1)[-1]
    if not name or not (path.parent / name).is_file():
        raise InputError(f"{path} does not list the sensors that were dark. Give {name or 'its .geo'} with --geometry.")
    return read_geometry(path.parent / name)


def read(reading: Reading) -> Iterator[Events]:
    path, settings = reading.path, reading.settings
    lists = [name for name, inner in nested.fields_of(nested.schema_of(path)).items() if "sensor_pos_x" in inner]
    if not lists:
        raise InputError(f"{path} has no hits: none of its events has a photon.")
    reading.note("Prometheus: going-to angles became came-from; each photon has charge 1; the vertex time is 0.")
    reading.note("Prometheus: energy is that of the interaction's products less neutrinos; muons are the track.")
    turned = None
    for first, batch in nested.batches(path):
        owner, photons = nested.exploded(batch[settings.hits or lists[0]], path, first)
        hits = Table.of_arrow(photons, str(path), {"sensor": "string_id,sensor_id"}, "hits")
        sensor_id = hits.ids("sensor")
        reading.check_positions(sensor_id, hits.vectors(*PROMETHEUS_POSITION))
        table = Table.of_arrow(nested.scalars(batch["mc_truth"]), str(path), settings.map, "truth", first)
        check_mapping(settings.map, [table])
        parent, products = nested.exploded(batch["mc_truth"], path, first, "final_state_")
        azimuth = table.numbers("initial_state_azimuth")
        if turned is None:  # before April 2023, Prometheus wrote the neutrino's azimuth turned by π
            leading = products["final_state_azimuth"].to_numpy()[np.unique(parent, return_index=True)[1]]
            turned = len(leading) > 0 and np.cos(azimuth[np.unique(parent)] - leading).mean() < -0.3
        reading.note("Prometheus's azimuth fault: it was turned by π in {} events, and is mended.", turned * len(table))
        truth = {axis: table.numbers(f"initial_state_{axis}") for axis in "xyz"} | {"t": np.zeros(len(table))}
        truth |= from_going_to(azimuth + np.pi * turned, table.numbers("initial_state_zenith"))
        truth |= _energies(parent, products, len(table))
        truth |= {name: table.numbers(name) for name in truth if name in settings.map}
        columns = {"primary_energy": table.numbers("initial_state_energy"), "pdg": table.ids("initial_state_type")}
        columns |= {name: table.labels(name) for name in settings.carry}
        yield reading.events(first + np.arange(len(table)), Hits(owner, sensor_id, hits.numbers("t")), truth, columns)


def _energies(event: np.ndarray, products: pa.Table, count: int) -> Columns:
    kind, energy, parent = (products[f"final_state_{name}"].to_numpy() for name in ("type", "energy", "parent"))
    seen = energy * ((parent == 0) & ~np.isin(abs(kind), NEUTRINOS))
    return deposited(*(np.bincount(event, seen * share, count) for share in (abs(kind) == MUON, abs(kind) != MUON)))
