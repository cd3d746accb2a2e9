"""Sensors as data, and the built-in layouts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from pydantic import Field, model_validator

from rayfree.errors import InputError
from rayfree.parameters.hypothesis import OVERALL_EFFICIENCY
from rayfree.settings import Settings

GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
PLAIN_KIND = "sensor"
VARIANT = "@"  # joins a kind to its relative efficiency, as in 20@1.35
MAX_SENSORS = 1_000_000
SAME_PLACE = 1e-3  # m
MODULE_SIZE = 0.6  # m; sensors that cluster within so much share a module
MOST_LEAN = 0.1  # of a string, as a slope; two strings may stand far closer than their modules
SWAY = 0.04  # of its size: a detector whose sensors moved less is still the same one


@dataclass(frozen=True, eq=False)
class Detector:
    """One row per sensor. Hits refer to sensors by row, never by id."""

    ids: np.ndarray  # (sensors,) integers or text
    position: np.ndarray  # (sensors, 3) in m
    direction: np.ndarray  # (sensors, 3) unit vectors; zero for a sensor that sees all ways alike
    kind: np.ndarray  # (sensors,) text
    on: np.ndarray  # (sensors,) bool
    # A run's conditions, each (sensors,) or one number. They are not stored with events or models.
    time_offset: Any = 0.0  # ns by which a sensor's clock is late
    efficiency: Any = 1.0  # a factor on its light
    noise_rate: Any = np.nan  # Hz; NaN where it is as in the simulation
    nuisances: Mapping[str, float] = field(default_factory=dict)  # those that are not nominal

    @classmethod
    def of(
        cls, position: Any, ids: Any = None, direction: Any = None, kind: Any = None, on: Any = None
    ) -> Detector:
        position = np.asarray(position, dtype=float).reshape(-1, 3)
        count = len(position)
        if direction is None:
            direction = np.zeros((count, 3))
        else:
            direction = np.asarray(direction, dtype=float)
        length = np.linalg.norm(direction, axis=1, keepdims=True)
        return cls(
            ids=np.arange(count) if ids is None else np.asarray(ids),
            position=position,
            direction=direction / np.where((length > 0) & (abs(length - 1) > 1e-12), length, 1),
            kind=np.full(count, PLAIN_KIND) if kind is None else np.asarray(kind).astype(str),
            on=np.ones(count, bool) if on is None else np.asarray(on, dtype=bool),
        )

    def __len__(self) -> int:
        return len(self.position)

    @cached_property
    def kinds(self) -> list[str]:
        return np.unique(self.kind[self.on]).tolist()

    def is_of(self, kind: str) -> np.ndarray:
        """Says which sensors are of this kind, whatever its letter case."""
        return self.kind == kind if kind in self.kind else np.char.lower(self.kind) == kind.lower()

    def spelt_as(self, kinds: Sequence[str]) -> Detector:
        """Returns the detector with its kinds in the letter case that a model has them in.

        A model that was trained without a variant of a kind took those sensors for the kind itself.
        """
        spelt = np.where(
            np.isin(self.kind, kinds), self.kind, np.char.partition(self.kind, VARIANT)[:, 0]
        )
        for kind in set(kinds) - set(self.kind):
            spelt = np.where(self.is_of(kind), kind, spelt)
        return self if (spelt == self.kind).all() else replace(self, kind=spelt)

    @cached_property
    def order(self) -> np.ndarray:
        """Returns rows sorted by place.

        Sums taken in this order do not depend on ids or on the order of a file.
        """
        return np.lexsort(np.hstack([self.position, self.direction]).round(3).T)

    @cached_property
    def rank(self) -> np.ndarray:
        """Returns each row's place in `order`."""
        return np.argsort(self.order)

    @cached_property
    def outermost(self) -> np.ndarray:
        """Returns the places (n, 3) of sensors that are on, among which is the furthest from any
        point, or nearly.
        """
        on = self.position[self.on]
        ways = np.random.default_rng(0).normal(size=(200, 3))
        return on if len(on) <= len(ways) else on[np.unique([(on @ way).argmax() for way in ways])]

    @cached_property
    def middle(self) -> np.ndarray:
        """Returns the centre of the box about the sensors, in m."""
        return (self.position.min(axis=0) + self.position.max(axis=0)) / 2

    @cached_property
    def module(self) -> np.ndarray:
        """Returns the number of each sensor's module, from 0. A lone sensor is a module.

        So is each of those that crowd over more than a module's size, as on a tank's wall.
        """
        cluster = _clusters(self.position, MODULE_SIZE)
        _, first = np.unique(cluster, return_index=True)
        apart = np.linalg.norm(self.position - self.position[first[cluster]], axis=1)
        return cluster if cluster.any() and apart.max() < MODULE_SIZE else np.arange(len(self))

    @cached_property
    def module_position(self) -> np.ndarray:
        """Returns the centre (sensors, 3) of each sensor's module, in m."""
        sums = np.column_stack([np.bincount(self.module, axis) for axis in self.position.T])
        return (sums / np.bincount(self.module)[:, None])[self.module]

    @cached_property
    def string(self) -> np.ndarray:
        """Returns the number of each sensor's string: of modules that stand above each other."""
        return _clusters(self.module_position[:, :2], self.pitch * MOST_LEAN)

    @property
    def has_modules(self) -> bool:
        """Says whether some sensors share a module."""
        return bool(self.module.max() < len(self) - 1)

    @cached_property
    def pitch(self) -> float:
        """Returns the typical distance from a sensor to the nearest other module, in m."""
        from scipy.spatial import KDTree

        size = np.ptp(self.position, axis=0).max()
        distances = KDTree(self.position).query(
            self.position[self.order[:: len(self) // 500 + 1]], 48
        )[0]
        of_one_module = max(size / 600, MODULE_SIZE * self.has_modules)
        apart = np.where(distances > of_one_module, distances, np.inf).min(axis=1)
        if np.isfinite(apart).any():
            return float(np.median(apart[np.isfinite(apart)]))
        return max(size / 600, 1.0)

    @cached_property
    def gap(self) -> float:
        """Returns the typical distance from a point among the sensors to the nearest, in m.

        In a cubic grid, half the pitch.
        """
        from scipy.spatial import KDTree

        rng = np.random.default_rng(0)
        corners = self.position[rng.choice(self.order, (500, 3))]
        shares = rng.dirichlet(np.ones(3), 500)
        return float(
            np.median(KDTree(self.position).query(np.einsum("nc,nck->nk", shares, corners))[0])
        )

    def nearest(self, other: Detector) -> np.ndarray:
        """Returns, for each sensor of `other`, the row of ours that is most like it in place and
        facing."""
        from scipy.spatial import KDTree

        ours, theirs = (np.hstack([d.position, d.direction]) for d in (self, other))
        return KDTree(ours).query(theirs)[1]

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        """Returns the row of each id, or -1 where there is no such sensor."""
        known = self.ids
        if (known.dtype.kind == "U") != (ids.dtype.kind == "U"):
            known = known.astype(str)
            ids = ids.astype(str)
        by_id = np.argsort(known)
        rows = by_id[np.searchsorted(known, ids, sorter=by_id).clip(max=len(known) - 1)]
        return np.where(known[rows] == ids, rows, -1)

    def without(self, ids: Sequence[int | str]) -> Detector:
        """Returns the same detector with these sensors switched off."""
        if not ids:
            return self
        rows = self.rows_of(np.asarray(ids))
        if (rows < 0).any():
            raise InputError(
                f"sensor {ids[int(np.argmin(rows))]} cannot be switched off: the detector has no "
                f"such id."
            )
        on = self.on.copy()
        on[rows] = False
        if not on.any():
            raise InputError("every sensor is switched off.")
        return replace(self, on=on)

    def difference(self, other: Detector) -> str | None:
        """Says how the sensors of `other` differ from these, ids and order aside; None if they do
        not.
        """
        if len(self) != len(other):
            return f"{len(other)} sensors against {len(self)}"
        nearest = self.nearest(other)
        apart = np.hstack(
            [self.position[nearest] - other.position, self.direction[nearest] - other.direction]
        )
        distance = np.linalg.norm(apart, axis=1)
        if distance.max() > SAME_PLACE:
            return f"sensor {other.ids[distance.argmax()]} is at another place or faces another way"
        if len(self.kinds) > 1 and (self.kind[nearest] != other.spelt_as(self.kinds).kind).any():
            return "sensors are of other kinds"
        return None

    def each(self, values: Any) -> np.ndarray:
        """Returns one of the conditions, for each sensor."""
        return np.broadcast_to(values, len(self))

    @property
    def light_factor(self) -> Any:
        """Returns the factor on each sensor's light, which is its own efficiency times the
        overall one."""
        return self.efficiency * self.nuisances.get(OVERALL_EFFICIENCY, 1.0)

    def with_nuisances(self, values: Mapping[str, float]) -> Detector:
        return replace(self, nuisances={**self.nuisances, **values}) if values else self

    def is_near(self, other: Detector) -> bool:
        """Says whether `other` is this detector with its sensors moved a little, or with a few left
        out.
        """
        apart = np.linalg.norm(self.position[self.nearest(other)] - other.position, axis=1).max()
        sizes = np.ptp(self.position, axis=0), np.ptp(other.position, axis=0)
        slack = SWAY * sizes[0].max()
        return (
            0.8 <= len(other) / len(self) <= 1
            and apart <= slack
            and abs(np.subtract(*sizes)).max() <= 2 * slack
        )

    def to_json(self) -> dict[str, Any]:
        return {
            name: getattr(self, name).tolist()
            for name in ("ids", "position", "direction", "kind", "on")
        }


def _clusters(points: np.ndarray, gap: float) -> np.ndarray:
    """Numbers the groups of points that are joined by steps shorter than `gap`."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    # Points that nearly coincide count once, so that a few neighbours of each are enough.
    cells, cell = np.unique((points / gap * 8).round(), axis=0, return_inverse=True)
    distance, nearest = KDTree(cells).query(cells, 12)
    is_near = distance < 8
    pairs = np.nonzero(is_near)[0], nearest[is_near]
    links = coo_array((np.ones(is_near.sum()), pairs), shape=(len(cells),) * 2)
    return connected_components(links, directed=False)[1][cell.ravel()].astype(np.int64)


class KindSettings(Settings):
    """A kind of sensor."""

    name: str
    """What this kind of sensor is called."""
    facing: tuple[float, float, float] = (0, 0, 0)
    """The direction it faces; zeros for a sensor that sees all ways alike."""


class DetectorSettings(Settings):
    """The sensors of a simulation."""

    layout: Literal["sphere", "grid", "strings", "line", "cylinder", "file"] = "sphere"
    """`strings` stand in a sunflower pattern; `line` lies along x; `cylinder` lines a tank, facing
    inward."""
    radius: float = Field(default=10.0, gt=0)
    """Of a sphere or cylinder, in m."""
    subdivisions: int = Field(default=4, ge=1, le=100)
    """A sphere has 10 n² + 2 sensors."""
    spacing: float = Field(default=10.0, gt=0)
    """Between neighbours in a grid, on a line, on a string, or in a cylinder's lowest ring, in
    m."""
    count: int = Field(default=5, ge=1, le=10_000)
    """Sensors along a grid's edge, on the line, or on each string; rings of a cylinder."""
    strings: int = Field(default=35, ge=1, le=10_000)
    """Number of strings."""
    string_spacing: float = Field(default=12.0, gt=0)
    """String k stands this times √k from the axis, in m."""
    height: float = Field(default=2.0, gt=0)
    """Of a cylinder, in m."""
    top_coverage: float = Field(default=0.4, gt=0, le=1)
    """Sensors per area at a cylinder's top, as a share of those at its bottom."""
    caps: Literal["sunflower", "rings"] = "sunflower"
    """The pattern on a cylinder's ends. `rings` keep neighbours apart, which tightly packed PMTs
    need."""
    file: str | None = None
    """A geometry file, for the layout `file`."""
    kinds: tuple[KindSettings, ...] = ()
    """Kinds of sensor, given to the sensors in turn."""

    @model_validator(mode="after")
    def _is_complete(self) -> DetectorSettings:
        if (self.layout == "file") != (self.file is not None):
            raise ValueError("`layout: file` and `file` go together")
        sensors = {
            "grid": self.count**3,
            "strings": self.count * self.strings,
            "cylinder": 2
            * np.pi
            * self.radius
            / self.spacing
            * (self.count + self.radius / self.spacing),
        }.get(self.layout, 0)
        if sensors > MAX_SENSORS:
            raise ValueError(f"makes {sensors:,.0f} sensors; the limit is {MAX_SENSORS:,}")
        return self

    def build(self, from_file: Detector | None = None) -> Detector:
        detector = from_file or self._laid_out()
        if not self.kinds:
            return detector
        turn = [self.kinds[row % len(self.kinds)] for row in range(len(detector))]
        return Detector.of(
            detector.position,
            detector.ids,
            [kind.facing for kind in turn],
            [kind.name for kind in turn],
            detector.on,
        )

    def _laid_out(self) -> Detector:
        steps = (np.arange(self.count) - (self.count - 1) / 2) * self.spacing
        if self.layout == "sphere":
            from icosphere import icosphere

            return Detector.of(icosphere(self.subdivisions)[0] * self.radius)
        if self.layout == "grid":
            return Detector.of(np.stack(np.meshgrid(steps, steps, steps, indexing="ij"), axis=-1))
        if self.layout == "line":
            return Detector.of([(x, 0, 0) for x in steps])
        if self.layout == "strings":
            return Detector.of(
                [(x, y, z) for x, y in _sunflower(self.strings, self.string_spacing) for z in steps]
            )
        return self._cylinder()

    def _cylinder(self) -> Detector:
        rows = []
        for ring in range(self.count):
            height = (ring + 0.5) / self.count
            coverage = 1 + (self.top_coverage - 1) * ring / max(self.count - 1, 1)
            around = max(round(2 * np.pi * self.radius / self.spacing * coverage), 1)
            for angle in (np.arange(around) + ring / 2) * 2 * np.pi / around:
                x = np.cos(angle)
                y = np.sin(angle)
                rows.append(
                    (self.radius * x, self.radius * y, (height - 0.5) * self.height, -x, -y, 0)
                )
        reach = max(self.radius - self.spacing / 2, 0)
        for side, coverage in ((-1, 1.0), (1, self.top_coverage)):
            area = self.spacing * self.height / self.count / coverage  # of wall for each sensor
            count = max(round(np.pi * reach**2 / area), 1)
            if self.caps == "rings":
                cap = _rings(reach, np.sqrt(area))
            else:
                cap = _sunflower(count, reach / np.sqrt(count))
            rows += [(x, y, side * self.height / 2, 0, 0, -side) for x, y in cap]
        table = np.array(rows)
        return Detector.of(table[:, :3], direction=table[:, 3:])


def _sunflower(count: int, scale: float) -> np.ndarray:
    k = np.arange(count)
    return (
        scale
        * np.sqrt(k)[:, None]
        * np.column_stack([np.cos(k * GOLDEN_ANGLE), np.sin(k * GOLDEN_ANGLE)])
    )


def _rings(reach: float, pitch: float) -> np.ndarray:
    """Returns one point in the middle, and 6 k on the ring of radius k · pitch."""
    rings = [
        k * pitch * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k))
        for k in range(1, int(reach / pitch) + 1)
    ]
    points = np.concatenate([[0j], *rings])
    return np.column_stack([points.real, points.imag])
