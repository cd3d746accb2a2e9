"""The order of hits by event, sensor and time. Sorting by counts is several times as fast as
numpy's sort."""

from __future__ import annotations

import numpy as np

from rayfree.compiled import jit


@jit
def by_sensor_and_time(owner: np.ndarray, sensor: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Returns the rows of the hits in that order. Equal hits stay in the order that they have."""
    order = _sorted_by(owner, _sorted_by(sensor, np.arange(len(sensor))))
    start = 0
    for stop in range(1, len(order) + 1):
        first = order[start]
        if stop < len(order):
            hit = order[stop]
            if sensor[hit] == sensor[first] and owner[hit] == owner[first]:
                continue
        if stop > start + 1:
            _sort_by_time(order, start, stop, time)
        start = stop
    return order


@jit
def _sorted_by(key: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Returns a counting sort of `rows`, whose keys are small and not negative."""
    highest = 0
    for value in key:
        highest = max(highest, value)
    place = np.zeros(highest + 2, np.int64)
    for value in key:
        place[value + 1] += 1
    for value in range(highest):
        place[value + 1] += place[value]
    order = np.empty(len(rows), np.int64)
    for row in rows:
        order[place[key[row]]] = row
        place[key[row]] += 1
    return order


@jit
def _sort_by_time(order: np.ndarray, start: int, stop: int, time: np.ndarray) -> None:
    """Shell's sort, in place, which is quick for the few hits that most sensors have."""
    gap = 1
    while 9 * gap < stop - start:
        gap = 3 * gap + 1
    while gap:
        for end in range(start + gap, stop):
            hit = order[end]
            place = end
            while place - gap >= start:
                other = order[place - gap]
                if not (time[hit] < time[other] or (time[hit] == time[other] and hit < other)):
                    break
                order[place] = other
                place -= gap
            order[place] = hit
        gap //= 3
