"""The blocks that a hypothesis is made of.

Each knows its entries of the state, and all that follows from its shape.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from rayfree.compiled import vectorised_jit
from rayfree.parameters.angles import ANGLES, came_from_angles, travel_direction, unwrapped
from rayfree.parameters.layout import DIRECTION, FIRST_SCALAR, LOG_ENERGY, TIME, VERTEX
from rayfree.parameters.shape import Shape

MEDIAN_STEPS = 12
SHARP_SOFTENING = 0.2  # of the mean miss
Values = Mapping[str, Any]  # parameters by name, in m, ns, GeV and rad


class Bounds(Protocol):
    """What a block needs to know of a region."""

    @property
    def vertex(self) -> Shape: ...

    @property
    def low(self) -> tuple[float, ...]: ...

    @property
    def high(self) -> tuple[float, ...]: ...


class Samples(NamedTuple):
    """Weighted samples of several events' posteriors, laid end to end."""

    states: np.ndarray  # (n, state_size)
    weights: np.ndarray  # (n,), adding up to 1 for each event
    offsets: np.ndarray  # (events + 1,)


@dataclass(frozen=True)
class Block:
    """Unless a subclass says otherwise, it is a scalar: one number with a range."""

    names: tuple[str, ...]
    first: int  # its first entry of the state

    def entries(self, values: Values) -> list[Any]:
        """Returns the map to the state, in whose entries a fit moves freely."""
        return [values[name] for name in self.names]

    def values(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """Returns the map back, from states (…, state_size)."""
        return {name: states[..., self.first + n] for n, name in enumerate(self.names)}

    def slopes(self, values: Values, by_state: np.ndarray) -> dict[str, np.ndarray]:
        """Returns derivatives by the state (n, state_size) at these values, as derivatives by its
        parameters.
        """
        return Block.values(self, by_state)

    def limits(self, name: str, region: Bounds) -> tuple[float, float]:
        return region.low[self.first - LOG_ENERGY], region.high[self.first - LOG_ENERGY]

    def prior_sides(self, region: Bounds, free: Sequence[str]) -> list[float]:
        """Returns the sides of the box that the prior fills, in the measure that its density is in.

        A held parameter has none.
        """
        return [float(np.ptp(Block.limits(self, self.names[0], region)))]

    def residual(self, name: str, ours: np.ndarray, true: np.ndarray) -> np.ndarray:
        return ours - true

    def miss(self, ours: Values, true: Values, known: Sequence[str]) -> dict[str, np.ndarray]:
        """Returns the size of each event's error, under the name that reports give it.

        `known` are those of its names.
        """
        return {name: abs(ours[name] - true[name]) for name in known}

    def centre(self, samples: Samples, robust: bool) -> dict[str, np.ndarray]:
        """Returns each event's estimate, where that is not each parameter's median."""
        return {}

    def sharp_centre(self, samples: Samples) -> dict[str, np.ndarray]:
        """Returns an estimate that leans to a narrow peak, where that stands on a wide one.

        It makes the mean fourth root of the miss least, as the median does the mean miss.
        """
        size = len(self.entries(self.values(samples.states[:1])))
        centres = np.zeros((len(samples.offsets) - 1, samples.states.shape[1]))
        centres[:, self.first : self.first + size] = _peak(samples, self.first, size)
        return self.values(centres)

    def about(self, states: np.ndarray, centre: Values, owner: np.ndarray) -> dict[str, np.ndarray]:
        """Returns the numbers whose quantiles sum samples up. `owner` is each state's row of
        `centre`.
        """
        return self.values(states)


class Position(Block):
    """The vertex, in m."""

    def limits(self, name: str, region: Bounds) -> tuple[float, float]:
        centre, half = (
            ends[self.names.index(name)] for ends in (region.vertex.centre, region.vertex.half)
        )
        return centre - half, centre + half

    def prior_sides(self, region: Bounds, free: Sequence[str]) -> list[float]:
        return [2 * half for half in region.vertex.half]

    def miss(self, ours: Values, true: Values, known: Sequence[str]) -> dict[str, np.ndarray]:
        return {"vertex": np.sqrt(sum((ours[axis] - true[axis]) ** 2 for axis in known))}

    def centre(self, samples: Samples, robust: bool) -> dict[str, np.ndarray]:
        if robust:
            return dict(
                zip(self.names, _middle(samples, VERTEX.start, MEDIAN_STEPS).T, strict=True)
            )
        return {}


class Time(Block):
    """The vertex time, in ns. It is free, under a flat prior."""

    def limits(self, name: str, region: Bounds) -> tuple[float, float]:
        return -np.inf, np.inf

    def prior_sides(self, region: Bounds, free: Sequence[str]) -> list[float]:
        return []

    def miss(self, ours: Values, true: Values, known: Sequence[str]) -> dict[str, np.ndarray]:
        return {"time": abs(ours["t"] - true["t"])}


class Direction(Block):
    """Two angles, whose entries are the unit vector of travel."""

    def entries(self, values: Values) -> list[Any]:
        return list(np.moveaxis(travel_direction(values["azimuth"], values["zenith"]), -1, 0))

    def values(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(ANGLES, came_from_angles(states[..., DIRECTION]), strict=True))

    def slopes(self, values: Values, by_state: np.ndarray) -> dict[str, np.ndarray]:
        azimuth = values["azimuth"]
        zenith = values["zenith"]
        turning = {
            "azimuth": travel_direction(azimuth + np.pi / 2, np.pi / 2)
            * np.sin(zenith * np.ones(1))[:, None],
            "zenith": travel_direction(azimuth, zenith + np.pi / 2),
        }
        return {name: (by_state[:, DIRECTION] * way).sum(axis=1) for name, way in turning.items()}

    def limits(self, name: str, region: Bounds) -> tuple[float, float]:
        return 0, 2 * np.pi if name == "azimuth" else np.pi

    def prior_sides(self, region: Bounds, free: Sequence[str]) -> list[float]:
        return [2 * np.pi if name == "azimuth" else 2 for name in ANGLES if name in free]

    def residual(self, name: str, ours: np.ndarray, true: np.ndarray) -> np.ndarray:
        return unwrapped(ours - true, 0) if name == "azimuth" else ours - true

    def miss(self, ours: Values, true: Values, known: Sequence[str]) -> dict[str, np.ndarray]:
        if len(known) < 2:
            return {}
        return {
            "direction": np.arccos(
                np.sum(np.multiply(self.entries(ours), self.entries(true)), axis=0).clip(-1, 1)
            )
        }

    def centre(self, samples: Samples, robust: bool) -> dict[str, np.ndarray]:
        return dict(
            zip(
                ANGLES,
                came_from_angles(_middle(samples, DIRECTION.start, MEDIAN_STEPS * robust)),
                strict=True,
            )
        )

    def about(self, states: np.ndarray, centre: Values, owner: np.ndarray) -> dict[str, np.ndarray]:
        angles = self.values(states)
        middle = travel_direction(centre["azimuth"], centre["zenith"])
        cosine = np.einsum("nk,nk->n", states[:, DIRECTION], middle[owner])
        azimuth = unwrapped(angles["azimuth"], centre["azimuth"][owner])
        return angles | {"azimuth": azimuth, "direction": np.arccos(cosine.clip(-1, 1))}


class Energy(Block):
    """A scalar whose entry is its logarithm."""

    def entries(self, values: Values) -> list[Any]:
        return [np.log(values["energy"])]

    def values(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return {"energy": np.exp(states[..., self.first])}

    def slopes(self, values: Values, by_state: np.ndarray) -> dict[str, np.ndarray]:
        return {"energy": by_state[:, self.first] / values["energy"]}

    def limits(self, name: str, region: Bounds) -> tuple[float, float]:
        low, high = np.exp(super().limits(name, region))
        return float(low), float(high)

    def miss(self, ours: Values, true: Values, known: Sequence[str]) -> dict[str, np.ndarray]:
        return {
            "energy": abs(
                np.log(ours["energy"] / np.where(true["energy"] > 0, true["energy"], np.nan))
            )
        }


class Category(Block):
    """The number of a class.

    No fit moves it: each class is searched alone, and their evidences are weighed.
    """

    def entries(self, values: Values) -> list[Any]:
        return [values.get(self.names[0], 0)]

    def prior_sides(self, region: Bounds, free: Sequence[str]) -> list[float]:
        return []


@cache
def blocks_of(scalars: tuple[str, ...], class_column: str | None = None) -> tuple[Block, ...]:
    """Returns the blocks in the order of the state.

    The common ones are always there, fitted or held.
    """
    own = [Block((name,), FIRST_SCALAR + number) for number, name in enumerate(scalars)]
    return (
        Position(("x", "y", "z"), VERTEX.start),
        Time(("t",), TIME),
        Direction(ANGLES, DIRECTION.start),
        Energy(("energy",), LOG_ENERGY),
        *own,
        *([Category((class_column,), FIRST_SCALAR + len(own))] if class_column else []),
    )


def block_with(name: str, blocks: Sequence[Block]) -> Block:
    """Returns the one that has this parameter."""
    return next(block for block in blocks if name in block.names)


@vectorised_jit
def _middle(samples: Samples, first: int, steps: int) -> np.ndarray:
    """Returns each event's mean of three entries, or their geometric median (Weiszfeld)."""
    middles = np.empty((len(samples.offsets) - 1, 3))
    for event in range(len(middles)):
        ours = slice(samples.offsets[event], samples.offsets[event + 1])
        points = samples.states[ours, first : first + 3].T.copy()
        weights = samples.weights[ours]
        pull = weights.copy()
        distance = np.empty(len(weights))
        for step in range(steps + 1):
            x = y = z = total = mean = 0.0
            for n in range(len(pull)):
                x = x + pull[n] * points[0, n]
                y = y + pull[n] * points[1, n]
                z = z + pull[n] * points[2, n]
                total += pull[n]
            x = x / total
            y = y / total
            z = z / total
            for n in range(len(pull) if step < steps else 0):
                distance[n] = np.sqrt(
                    (points[0, n] - x) ** 2 + (points[1, n] - y) ** 2 + (points[2, n] - z) ** 2
                )
                mean += weights[n] * distance[n]
            for n in range(len(pull) if step < steps else 0):
                pull[n] = weights[n] / (distance[n] + 0.02 * mean + 1e-12)
            middles[event, 0] = x
            middles[event, 1] = y
            middles[event, 2] = z
    return middles


@vectorised_jit
def _peak(samples: Samples, first: int, size: int) -> np.ndarray:
    """Returns each event's point in so many entries, by reweighting: from the mean, by way of the
    median.
    """
    peaks = np.empty((len(samples.offsets) - 1, size))
    for event, peak in enumerate(peaks):
        ours = slice(samples.offsets[event], samples.offsets[event + 1])
        points = samples.states[ours, first : first + size].T.copy()
        weights = samples.weights[ours]
        pull = weights.copy()
        squared = np.empty(len(weights))
        soft = 0.0
        for step in range(2 * MEDIAN_STEPS):
            squared.fill(1e-24)
            whole = pull.sum()
            for k, entry in enumerate(points):
                middle = 0.0
                for n in range(len(pull)):
                    middle += pull[n] * entry[n]
                middle /= whole
                peak[k] = middle
                for n in range(len(pull)):
                    squared[n] += (entry[n] - middle) ** 2
            if step < MEDIAN_STEPS // 2:
                soft = SHARP_SOFTENING * (weights * np.sqrt(squared)).sum()
                for n in range(len(pull)):
                    pull[n] = weights[n] / (np.sqrt(squared[n]) + 0.1 * soft)
            else:
                for n in range(len(pull)):
                    softened = squared[n] + soft**2
                    pull[n] = weights[n] * np.sqrt(np.sqrt(np.sqrt(softened))) / softened
    return peaks
