"""i3cols folders: a folder or .npz of NumPy arrays for each frame key, lined up by row."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from upath import UPath

from rayfree.data.events import Events, offsets_of, owners
from rayfree.errors import InputError, suggestion
from rayfree.io.storage import is_local
from rayfree.readers.nested import EVENTS_PER_BATCH
from rayfree.readers.reader import Reader
from rayfree.readers.reading import Hits, Reading
from rayfree.readers.table import compound_ids
from rayfree.readers.truth import MUON, NEUTRINOS, Columns, at_interaction, deposited, own_family

Arrays = dict[str, np.ndarray]
DEFAULT_PULSES = "SRTTWOfflinePulsesDC"


class I3cols(Reader):
    """A folder of frame keys."""

    unused: ClassVar[tuple[str, ...]] = ("map",)

    def recognises(self, path: UPath) -> bool:
        return path.is_dir() and bool(keys_of(path))

    def read(self, reading: Reading) -> Iterator[Events]:
        return _read(reading)


def keys_of(path: UPath) -> list[str]:
    """Returns the frame keys in a folder."""
    packed = [file.stem for file in path.glob("*.npz")]
    return sorted({*packed, *(file.parent.name for file in path.glob("*/data.npy"))})


def _load(path: UPath, key: str) -> Arrays:
    def load(file: UPath) -> Any:
        if is_local(file):
            return np.load(str(file), "r", allow_pickle=False)
        return np.load(file.open("rb"), allow_pickle=False)

    if (path / key / "data.npy").exists():
        return {file.stem: load(file) for file in (path / key).glob("*.npy")}
    return dict(load(path / f"{key}.npz"))


def _read(reading: Reading) -> Iterator[Events]:
    path = reading.path
    wanted = reading.settings.hits
    keys = {key: _load(path, key) for key in keys_of(path) if not key.endswith("__categ_index")}
    series = [
        key
        for key, arrays in keys.items()
        if "pulse" in (arrays.get("data", np.zeros(0)).dtype.names or ())
    ]
    if not series:
        raise InputError(f"{path} has no hits: none of its keys holds pulses.")
    if wanted:
        chosen = wanted.split(",")
    elif len(series) == 1:
        chosen = series
    else:
        chosen = [DEFAULT_PULSES]
    for key in chosen:
        if key not in series:
            raise InputError(f"{path}: name the pulses with --hits. {suggestion(key, series)}")
    count = len(keys[chosen[0]]["index"])
    for key in {*chosen, "MCInIcePrimary", "I3MCTree", "I3EventHeader"} & set(keys):
        length = len(keys[key].get("index", keys[key]["data"]))
        if length != count:
            raise InputError(f"{path}: {key} has {length} events, and {chosen[0]} has {count}.")
    reading.note(
        f"i3cols: pulses of {', '.join(chosen)}; a module is one sensor, whatever its number of "
        f"PMTs."
    )
    for start in range(0, count, EVENTS_PER_BATCH):
        rows = np.arange(start, min(start + EVENTS_PER_BATCH, count))
        owner, pulses = map(
            np.concatenate, zip(*(_lists(keys[key], rows) for key in chosen), strict=True)
        )
        parts = [pulses["key"]["string"], pulses["key"]["om"], pulses["key"]["pmt"]]
        by_pmt = reading.detector.ids.dtype.kind == "i" and (reading.detector.ids % 1000).any()
        sensor_id = compound_ids(parts if by_pmt else parts[:2], str(path))
        hits = Hits(
            owner,
            sensor_id,
            pulses["pulse"]["time"],
            reading.photo_electrons(pulses["pulse"]["charge"]),
        )
        truth, columns = _truth(reading, keys, rows)
        if "I3EventHeader" in keys:
            header = keys["I3EventHeader"]["data"][rows]
            columns |= {
                f"i3_{name}": header[name].astype(np.int64)
                for name in ("run_id", "sub_run_id", "event_id")
            }
        yield reading.events(rows, hits, truth, columns)


def _lists(arrays: Arrays, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each item's place among `rows`, and the items, for a key with a list per event."""
    start, stop = (arrays["index"][rows][end].astype(np.int64) for end in ("start", "stop"))
    counts = (stop - start) * (arrays["valid"][rows] if "valid" in arrays else 1)
    owner = owners(counts)
    return owner, arrays["data"][(start - offsets_of(counts)[:-1])[owner] + np.arange(len(owner))]


def _truth(reading: Reading, keys: dict[str, Arrays], rows: np.ndarray) -> tuple[Columns, Columns]:
    owner, tree = _lists(keys["I3MCTree"], rows) if "I3MCTree" in keys else (None, None)
    if owner is not None and tree is not None:
        is_own, several = own_family(owner, tree["level"], tree["particle"]["pdg_encoding"])
        reading.note_primaries(several, "that of the first neutrino, or else of the first")
    if "MCInIcePrimary" in keys:
        primary = keys["MCInIcePrimary"]["data"][rows]
        if "valid" in keys["MCInIcePrimary"]:
            known = keys["MCInIcePrimary"]["valid"][rows]
        else:
            known = np.ones(len(rows), bool)
    elif owner is not None and tree is not None and len(tree):
        primary = tree["particle"][is_own][
            np.searchsorted(owner[is_own], np.arange(len(rows))).clip(max=is_own.sum() - 1)
        ]
        known = np.isin(np.arange(len(rows)), owner)
    else:
        return {}, {}
    truth = {axis: primary["pos"][axis] for axis in "xyz"} | {"t": primary["time"]}
    truth |= {angle: primary["dir"][angle] for angle in ("azimuth", "zenith")}
    if "length" in primary.dtype.names:
        truth = at_interaction(truth, primary["pdg_encoding"], primary["length"])
    if owner is not None and tree is not None:
        reading.note(
            "i3cols: the track is the most energetic muon; the cascade is the rest, less outgoing "
            "neutrinos."
        )
        kind = abs(tree["particle"]["pdg_encoding"])
        energy = tree["particle"]["energy"] * is_own
        parent_kind = kind[np.searchsorted(owner, owner) + tree["parent_idx"].clip(0)]
        leaves = np.isin(kind, NEUTRINOS) & (tree["level"] > 0) & (parent_kind != MUON)
        # Not the neutrino on its way to the interaction.
        leaves &= energy < primary["energy"][owner]
        track = np.zeros(len(rows))
        np.maximum.at(track, owner, energy * (kind == MUON))
        truth |= deposited(
            track,
            (primary["energy"] - track - np.bincount(owner, energy * leaves, len(rows))).clip(0),
        )
    truth = reading.without_cosmic_vertices(truth, primary["pdg_encoding"] * known)
    columns = {
        "primary_energy": np.array(primary["energy"]),
        "pdg": primary["pdg_encoding"].astype(np.int64),
    }
    return {name: np.where(known, values, np.nan) for name, values in truth.items()}, columns
