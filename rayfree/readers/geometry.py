"""Geometry files: plain tables, GraphNeT's tables, Prometheus's .geo, KM3NeT's .detx and .datx,
and NumPy arrays."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.data.detector import MAX_SENSORS, PLAIN_KIND, VARIANT, Detector
from rayfree.errors import InputError
from rayfree.io.storage import PathLike, require
from rayfree.io.text import first_bytes, read_text
from rayfree.readers.containers import arrays_in, binary_frames
from rayfree.readers.datx import is_datx, read_datx
from rayfree.readers.detx import is_detx, read_detx
from rayfree.readers.reading import damage_reported
from rayfree.readers.table import Table, check_mapping, compound_ids

ICECUBE_KEYS = ("string", "dom_number", "pmt_number")
ICECUBE_POSITION = ("dom_x", "dom_y", "dom_z")
PROMETHEUS_POSITION = ("sensor_pos_x", "sensor_pos_y", "sensor_pos_z")
KM3NET_POSITION = ("pos_x", "pos_y", "pos_z")
FACINGS = (("pmt_dir_x", "pmt_dir_y", "pmt_dir_z"), ("dir_x", "dir_y", "dir_z"))
FIRST_UPGRADE_STRING = 87
RDE_STEP = 0.15  # in ln rde; IceCube's two efficiencies, 1 and 1.35, are two steps apart
_MODULES = re.compile(r"(?im)^\W*#+\s*modules\s*#+.*$")


def read_geometry(
    file: PathLike,
    mapping: Mapping[str, str] | None = None,
    length_unit: float = 1.0,
    note: Callable[[str], None] = lambda sentence: None,
) -> Detector:
    """The format is known by the content. `length_unit`, in m, is that of a plain table."""
    path = require(file)
    with damage_reported(path):
        head = first_bytes(path)
        if head.startswith(b"\x93NUMPY") and (array := _loaded(path)).dtype.names is None:
            return _from_array(path, array)
        if is_datx(head):
            return read_datx(path).detector
        if "tube_no" in arrays_in(path):
            tubes = _loaded(path)  # WatChMaL's, in cm
            return Detector.of(
                tubes["position"] * 1e-2,
                tubes["tube_no"].astype(np.int64),
                tubes.get("orientation"),
            )
        text = read_text(path, 1 << 29) if binary_frames(path, bool) is None else ""
        if _MODULES.search(text):
            return _from_geo(path, text)
        if is_detx(text):
            return read_detx(path, text).detector
        table = Table.read(
            path, "sensor_id", mapping, "geometry", aliases=("dom_x", "sensor_pos_x")
        )
        own_mapping = {
            name.removeprefix("geometry."): column
            for name, column in (mapping or {}).items()
            if name.startswith("geometry.")
        }
        check_mapping(own_mapping, [table])
        if table.has(*ICECUBE_POSITION) or table.has(*PROMETHEUS_POSITION):
            for sentence in unused_efficiencies(table):
                note(sentence)
            return graphnet_sensors(table)
        facing = ("dir_x", "dir_y", "dir_z")
        detector = _checked(
            table,
            table.vectors("x", "y", "z") * length_unit,
            table.ids("sensor_id"),
            np.nan_to_num(table.vectors(*facing)) if any(map(table.has, facing)) else None,
            _one_spelling(table.ids("kind").astype(str)) if table.has("kind") else None,
            switches(table) if table.has("on") else None,
        )
    if unread := table.unread():
        note(
            f"Columns of the geometry that were not read: {', '.join(unread)}. A sensor's "
            "efficiency, time offset and noise rate go in a table of conditions."
        )
    return detector


def _one_spelling(kinds: np.ndarray) -> np.ndarray:
    """Names that differ in letter case alone are one kind, which is spelt as it first is."""
    _, first, inverse = np.unique(np.char.lower(kinds), return_index=True, return_inverse=True)
    return kinds[first][inverse]


def unused_efficiencies(table: Table) -> Iterator[str]:
    """Yields a sentence if GraphNeT's `pmt_area` tells sensors of one kind apart."""
    kind = table.labels("dom_type") if table.has("dom_type") else np.zeros(len(table))
    for name in filter(table.has, ["pmt_area"]):
        values = pd.Series(table.numbers(name))
        if values.where(values > 0).groupby(kind).nunique().max() > 1:
            yield (
                f"GraphNeT: sensors of one dom_type differ in {name}, which is not used. Rates "
                "with `train.features.absolute` learn each sensor's own efficiency."
            )


def geometry_table(detector: Detector) -> pd.DataFrame:
    """Returns the detector as `read_geometry` reads it back."""
    columns = {
        "sensor_id": detector.ids,
        **dict(zip("xyz", detector.position.T.round(4), strict=True)),
    }
    if detector.direction.any():
        columns |= dict(zip(FACINGS[1], detector.direction.T, strict=True))
    return pd.DataFrame(columns | {"kind": detector.kind, "on": detector.on.astype(int)})


def graphnet_position(table: Table) -> tuple[str, ...] | None:
    """Returns the table's three columns of a sensor's position, if it has them."""
    return next(
        (
            names
            for names in (ICECUBE_POSITION, PROMETHEUS_POSITION, KM3NET_POSITION)
            if table.has(*names)
        ),
        None,
    )


def graphnet_sensors(table: Table) -> Detector:
    """Makes the detector from a table with a row for each sensor.

    GraphNeT's own `sensor_id` is only a row number.
    """
    facing = next((names for names in FACINGS if table.has(*names)), None)
    return _checked(
        table,
        table.vectors(*graphnet_position(table) or ICECUBE_POSITION),
        icecube_ids(table) if table.has(*ICECUBE_KEYS) else np.arange(len(table)),
        table.vectors(*facing) if facing else None,
        _graphnet_kinds(table),
    )


def _graphnet_kinds(table: Table) -> np.ndarray | None:
    """Returns each `dom_type`, with a kind of its own for sensors of another relative efficiency
    `rde`.
    """
    kinds = table.ids("dom_type").astype(str) if table.has("dom_type") else None
    if not table.has("rde"):
        return kinds
    rde = table.numbers("rde")
    steps = np.round(np.log(np.where(rde > 0, rde, 1)) / RDE_STEP)
    variants = [f"{VARIANT}{np.exp(step * RDE_STEP):.2f}" if step else "" for step in steps]
    return np.char.add(PLAIN_KIND if kinds is None else kinds, variants)


def _loaded(path: UPath) -> Any:
    return np.load(io.BytesIO(path.read_bytes()), allow_pickle=False)


def icecube_ids(table: Table) -> np.ndarray:
    """Makes the ids from string, module and PMT."""
    return compound_ids([table.ids(key) for key in ICECUBE_KEYS], table.name)


def switches(table: Table, empty: bool = False, name: str = "on") -> np.ndarray:
    """Returns a column of yes and no, however that is worded. With `empty`, an empty cell is on."""
    words = table.raw(name).astype(object).fillna("").astype(str).str.strip().str.lower()
    on = words.isin(["1", "1.0", "true", "yes", "on", *[""] * empty]).to_numpy()
    unclear = ~on & ~words.isin(["0", "0.0", "false", "no", "off"]).to_numpy()
    if unclear.any():
        raise InputError(
            f'{table.place(unclear.argmax())}: {name} is "{words.iloc[unclear.argmax()]}", not 1 '
            f"or 0."
        )
    return on


def _checked(
    table: Table, position: np.ndarray, ids: np.ndarray, *more: np.ndarray | None
) -> Detector:
    if not 0 < len(ids) <= MAX_SENSORS:
        raise InputError(
            f"{table.name} has {len(ids)} sensors, and should have 1 to {MAX_SENSORS:,}."
        )
    repeated = pd.Index(ids).duplicated()
    nowhere = ~np.isfinite(position).all(axis=1)
    if repeated.any():
        raise InputError(
            f"{table.place(repeated.argmax())}: sensor {ids[repeated.argmax()]} is there a second "
            f"time."
        )
    if nowhere.any():
        raise InputError(
            f"{table.place(nowhere.argmax())}: sensor {ids[nowhere.argmax()]} has no position."
        )
    return Detector.of(position, ids, *more)


def _from_geo(path: UPath, text: str) -> Detector:
    lines = text.split("\n")
    first = next(number for number, line in enumerate(lines, 1) if _MODULES.match(line))
    rows = {
        n: line.split()
        for n, line in enumerate(lines, 1)
        if n > first and line.strip() and line[0] != "#"
    }
    for number, cells in rows.items():
        if len(cells) != 5:
            raise InputError(f"{path}, line {number}: should hold x, y, z, string and sensor.")
    frame = pd.DataFrame(list(rows.values()), list(rows), ["x", "y", "z", "string", "sensor"])
    table = Table(frame, str(path), {"sensor_id": "string,sensor"}, unit="line")
    return _checked(table, table.vectors("x", "y", "z"), table.ids("sensor_id"))


def _from_array(path: UPath, array: np.ndarray) -> Detector:
    """Returns (strings, modules, 3), in which rows of zeros are padding.

    Seven strings are the IceCube Upgrade's.
    """
    if array.ndim != 3 or array.shape[2] != 3:
        raise InputError(f"{path} has the shape {array.shape}, not (strings, modules, 3).")
    string, module = np.nonzero(array.any(axis=2))
    first_string = FIRST_UPGRADE_STRING if array.shape[:2] == (7, 113) else 1
    return Detector.of(
        array[string, module], compound_ids([string + first_string, module + 1], str(path))
    )
