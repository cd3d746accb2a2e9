"""Layouts as numbers that an optimiser can move, and the constraints on them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from rayfree.data.detector import Detector
from rayfree.errors import InputError
from rayfree.layouts.settings import DesignSettings

MOST_SENSORS = 20_000
NUDGES = 400
TRIES = 5
SLACK = 1e-3


@dataclass(frozen=True, eq=False)
class Layouts:
    """A *unit* is a string, or else a module.

    Its numbers are its middle in m, and ln of its stretch along z.
    """

    settings: DesignSettings
    detector: Detector  # the start, before any constraint
    unit: np.ndarray  # (sensors,)
    first: np.ndarray  # (units, 4) the start's numbers
    height: np.ndarray  # (sensors,) of each one's module above its unit's middle, m
    fixed: np.ndarray  # (units,) bool
    least_stretch: np.ndarray  # (units,)

    @classmethod
    def of(cls, settings: DesignSettings, detector: Detector) -> Layouts:
        if len(detector) > MOST_SENSORS:
            raise InputError(
                f"design: the layout has {len(detector):,} sensors, and the limit is "
                f"{MOST_SENSORS:,}."
            )
        position = detector.position
        near = min(detector.pitch, settings.least_distance) / 3
        module = _clusters(position, near)
        unit = _clusters(position[:, :2], near) if settings.move == "strings" else module
        level = _means(position, module)[module, 2]
        count = unit.max() + 1
        first = np.column_stack([_means(position, unit), np.zeros(count)])
        gaps = np.full(count, np.inf)
        for number in range(count if settings.move == "strings" else 0):
            levels = np.unique(level[unit == number])
            first[number, 2] = (levels[0] + levels[-1]) / 2
            gaps[number] = np.diff(levels).min(initial=np.inf)
        rows = detector.rows_of(np.array(settings.fixed)) if settings.fixed else np.zeros(0, int)
        if (rows < 0).any():
            raise InputError(
                f"design.fixed: the start has no sensor {settings.fixed[int(rows.argmin())]}."
            )
        fixed = np.isin(np.arange(count), unit[rows])
        if fixed.all():
            raise InputError("design.fixed leaves nothing to move.")
        least = np.log(settings.least_distance / gaps + 1e-9)
        return cls(settings, detector, unit, first, level - first[unit, 2], fixed, least)

    def positions(self, xp: Any, numbers: Any) -> Any:
        """Returns (sensors, 3)."""
        own = self.detector.position - self.first[self.unit, :3] - self.height[:, None] * [0, 0, 1]
        ours = numbers[self.unit]
        upward = xp.asarray(self.height[:, None] * [0, 0, 1.0])
        return ours[:, :3] + xp.asarray(own) + upward * xp.exp(ours[:, 3:])

    def built(self, numbers: np.ndarray) -> Detector:
        return replace(self.detector, position=self.positions(np, numbers))

    @property
    def scale(self) -> np.ndarray:
        """Returns the size of a large change in each number."""
        return np.array([*self.settings.bounds.size, 1.0]) * ~self.fixed[:, None]

    def _extent(self) -> np.ndarray:
        extent = np.zeros(len(self.first))
        np.maximum.at(extent, self.unit, abs(self.height))
        return extent

    def within(self, numbers: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
        """Returns the nearest numbers that meet the constraints, or None if nudging finds none."""
        bounds = self.settings.bounds
        least = self.settings.least_distance
        free = ~self.fixed
        extent = self._extent()
        numbers = numbers.copy()
        size = np.array(bounds.size)
        axes = 2 if self.settings.move == "strings" else 3
        most = np.log(size[2] / extent.clip(1e-9))
        numbers[free, 3] = np.minimum(np.maximum(numbers[:, 3], self.least_stretch), most)[free] * (
            extent[free] > 0
        )
        room = np.tile(size, (len(numbers), 1)) - np.outer(
            extent * np.exp(numbers[:, 3]), [0, 0, 1]
        )
        for _ in range(NUDGES):
            offset = (numbers[:, :3] - bounds.centre).clip(-room, room)
            if bounds.shape == "cylinder":
                offset[:, :2] /= np.linalg.norm(
                    offset[:, :2] / size[:2], axis=1, keepdims=True
                ).clip(1)
            numbers[free, :3] = (offset + bounds.centre)[free]
            pairs = KDTree(numbers[:, :axes]).query_pairs(least, output_type="ndarray")
            pairs = pairs[free[pairs].any(axis=1)]
            if not len(pairs):
                return numbers
            apart = np.subtract(*numbers[pairs.T, :axes]) + 1e-3 * least * rng.normal(
                size=(len(pairs), axes)
            )
            distance = np.linalg.norm(apart, axis=1, keepdims=True)
            push = apart / distance * (least * (1 + 10 * SLACK) - distance) * 0.6
            for side, sign in zip(pairs.T, (1, -1), strict=True):
                np.add.at(numbers[:, :axes], side, sign * push * free[side, None])
        return None

    def random(self, rng: np.random.Generator) -> np.ndarray:
        """Refuses constraints that it cannot meet."""
        settings = self.settings
        bounds = self.settings.bounds
        free = ~self.fixed
        if (self._extent() * np.exp(self.least_stretch) > bounds.size[2] * (1 + 1e-9))[free].any():
            raise InputError(
                f"design: no layout meets the constraints. With sensors "
                f"{settings.least_distance:g} m apart, a string is longer than the bounds' height "
                f"of {2 * bounds.size[2]:g} m."
            )
        axes = 2 if settings.move == "strings" else 3
        # No packing is denser than one unit in 0.866 d², or in 0.707 d³.
        space = np.prod(2 * np.array(bounds.size[:axes]) / settings.least_distance + 1) / (
            0.866 if axes == 2 else 0.707
        )
        for _ in range(TRIES if free.sum() <= space else 0):
            unit = rng.uniform(-1, 1, (4 * len(free) + 40, 3))
            unit = unit[(np.hypot(*unit.T[:2]) <= 1) | (bounds.shape == "box")][: len(free)]
            drawn = np.column_stack(
                [bounds.centre + unit * bounds.size, rng.uniform(-0.7, 0.3, len(free))]
            )
            if (
                allowed := self.within(np.where(free[:, None], drawn, self.first), rng)
            ) is not None:
                return allowed
        raise InputError(
            f"design: no layout meets the constraints. {len(free)} {settings.move} do not fit "
            f"within the bounds at a distance of {settings.least_distance:g} m."
        )

    def start(self, restart: int, seed: int) -> np.ndarray:
        """Returns the numbers that a restart begins with."""
        rng = np.random.default_rng([seed, 3, restart])
        drawn = self.random(rng)
        given = self.within(self.first, rng) if self.settings.start and not restart else None
        return drawn if given is None else given


def plain_strings(settings: DesignSettings, like: Detector) -> Detector:
    """Returns the strings of a random start, in a row, with sensors of the kinds and facings of
    `like` in turn.
    """
    if settings.strings * settings.count > MOST_SENSORS:
        raise InputError(
            f"design: that makes {settings.strings * settings.count:,} sensors; the limit is "
            f"{MOST_SENSORS:,}."
        )
    spacing = max(2 * settings.bounds.size[2] / settings.count, settings.least_distance)
    string, level = np.divmod(np.arange(settings.strings * settings.count), settings.count)
    rows = np.flatnonzero(like.on)[np.arange(len(string)) % like.on.sum()]
    return Detector.of(
        np.column_stack([string, 0 * string, level]) * spacing,
        None,
        like.direction[rows],
        like.kind[rows],
    )


def _clusters(points: np.ndarray, near: float) -> np.ndarray:
    tree = KDTree(points)
    graph = tree.sparse_distance_matrix(tree, near, output_type="coo_matrix")
    graph.data[:] = 1
    return connected_components(graph)[1]


def _means(points: np.ndarray, group: np.ndarray) -> np.ndarray:
    return (
        np.column_stack([np.bincount(group, axis) for axis in points.T])
        / np.bincount(group)[:, None]
    )
