"""Sensors and whole strings that have no hit in a sample, though those about them have many."""

from __future__ import annotations

import numpy as np

from rayfree.data.detector import Detector
from rayfree.data.events import Events, scrambled

NEIGHBOURS = 8
SHAPE = 20.0  # of a negative binomial: how often a sensor is lit differs from its neighbours'
FALSE_SHARE = 0.003  # of those that are found may be silent by chance


def silent_groups(events: Events, detector: Detector) -> list[tuple[np.ndarray, float]]:
    """Returns the rows of each such string or sensor, and how many events should have lit it."""
    events = _distinct(events.keep_hits(detector.on[events.sensor]))
    if np.isin(np.flatnonzero(detector.on), events.sensor).all():
        return []
    groups = []
    is_open = detector.on.copy()
    for group in (detector.string, detector.module, np.arange(len(detector))):
        for number, expected in _silent(events, detector, group, is_open):
            groups.append((np.flatnonzero(is_open & (group == number)), expected))
            is_open[groups[-1][0]] = False
    return groups


def _silent(
    events: Events, detector: Detector, group: np.ndarray, is_open: np.ndarray
) -> list[tuple[int, float]]:
    """Tests the groups that have open sensors, by Benjamini and Hochberg's rule."""
    from scipy.spatial import KDTree

    count = group.max() + 1
    sizes = np.bincount(group, is_open, count)
    lit_in = np.bincount(
        np.unique(events.owner * count + group[events.sensor]) % count, None, count
    )
    lit = np.flatnonzero(lit_in)
    silent = np.flatnonzero((sizes > 0) & (lit_in == 0))
    if not (len(lit) and len(silent)):
        return []
    sums = np.column_stack([np.bincount(group, axis) for axis in detector.position.T])
    centre = sums / np.bincount(group)[:, None]
    ranks = list(range(1, min(NEIGHBOURS, len(lit)) + 1))
    nearest = lit[KDTree(centre[lit]).query(centre[silent], ranks)[1]]
    # In a small sample, even a group that was lit once was lucky.
    hits_each = -np.log1p(-(lit_in[nearest] - 1) / len(events)) / sizes[nearest]
    expected = len(events) * np.median(hits_each, axis=1) * sizes[silent]

    chance = (1 + expected / SHAPE) ** -SHAPE
    order = np.argsort(chance)
    tests = np.count_nonzero(sizes)
    passes = np.flatnonzero(chance[order] < FALSE_SHARE * np.arange(1, len(order) + 1) / tests)
    found = order[: passes.max(initial=-1) + 1]
    return list(zip(silent[found].tolist(), expected[found].tolist(), strict=True))


def _distinct(events: Events) -> Events:
    """Keeps one of the events that light the same sensors, since copies say nothing new."""
    lit = events.sorted().by_sensor()[0]
    running = np.append(np.uint64(0), np.cumsum(scrambled(lit.sensor.astype(np.uint64))))
    return lit.take(np.sort(np.unique(np.diff(running[lit.offsets]), return_index=True)[1]))
