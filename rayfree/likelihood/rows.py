"""The rows that a learned likelihood sums over."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rayfree.backends.interface import DATUM, FIELDS
from rayfree.data.detector import Detector
from rayfree.data.events import Events


class ChargeRows(NamedTuple):
    """Each lit sensor with its charge, and each group of dark ones with their number as weight."""

    rows: np.ndarray  # (n, fields)
    sensor: np.ndarray  # (n,) for a group, one of its sensors
    counts: np.ndarray  # (events,)


def sensor_rows(detector: Detector, sensor: np.ndarray, datum: Any, weight: Any) -> np.ndarray:
    """Returns rows (n, fields of Row) of these sensors."""
    rows = np.empty((len(sensor), FIELDS), np.float32)
    rows[:, :3] = detector.position[sensor]
    rows[:, 3:6] = detector.direction[sensor]
    rows[:, 6] = datum
    rows[:, 7] = weight
    rows[:, 8] = weight
    return rows


def ungrouped_rows(detector: Detector, sensors: np.ndarray, lit: Events) -> ChargeRows:
    """Returns a row for every sensor that is on. `sensors` has each one's row."""
    on = detector.order[detector.on[detector.order]]
    charge = np.zeros((len(lit), len(detector)))
    charge[lit.owner, lit.sensor] = lit.charge
    owner = np.arange(len(lit)).repeat(len(on))
    sensor = np.tile(on, len(lit))
    rows = sensors[sensor]
    rows[:, DATUM] = charge[:, on].ravel()
    is_live = lit.is_live(owner, sensor)
    if is_live.all():
        return ChargeRows(rows, sensor, np.full(len(lit), len(on)))
    counts = np.bincount(owner[is_live], minlength=len(lit))
    return ChargeRows(rows[is_live], sensor[is_live], counts)
