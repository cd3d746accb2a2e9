"""One event from plain arrays, with none of the cost of a table."""

from __future__ import annotations

from collections.abc import Set
from typing import Any

import numpy as np

from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.errors import InputError


def sensor_ids(given: Any, name: str) -> np.ndarray:
    """Returns the ids as whole numbers or as text. `name` is that of the argument."""
    ids = np.ravel(list(given) if isinstance(given, Set) else given)
    if ids.dtype.kind == "O":
        ids = np.array(ids.tolist())
    if ids.dtype.kind in "US":
        return ids.astype(str)
    if ids.dtype.kind not in "iuf" or not (np.isfinite(ids) & (ids == ids.round())).all():
        raise InputError(f"{name} should hold the ids of sensors: whole numbers, or text.")
    return ids.astype(np.int64)


def one_event(detector: Detector, sensor_id: Any, time: Any, charge: Any) -> Events:
    """Times are in ns. With no charges, each hit is one photo-electron."""
    ids = sensor_ids(sensor_id, "sensor_id")
    times = _numbers(time, "time", len(ids))
    charges = np.ones(len(ids)) if charge is None else _numbers(charge, "charge", len(ids))
    sensor = detector.rows_of(ids)
    if (sensor < 0).any():
        raise InputError(f"the model's detector has no sensor with the id {ids[sensor.argmin()]}.")
    event_id = np.zeros(1, np.int64)
    offsets = np.array([0, len(ids)])
    return Events(event_id, offsets, sensor.astype(np.int32), times, charges.astype(np.float32))


def _numbers(given: Any, name: str, count: int) -> np.ndarray:
    values = np.asarray(given)
    if values.shape != (count,) or values.dtype.kind not in "iuf":
        raise InputError(f"{name} should hold one number for each of the {count} hits.")
    return values.astype(float)
