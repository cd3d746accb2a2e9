"""Where a fit may move: the free parameters, local coordinates on them, and the limits of the
region.

Local coordinates are a step in each free scalar, then up to two turns of the direction.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rayfree.compiled import jit, vectorised_jit
from rayfree.errors import InputError, suggestion
from rayfree.parameters.angles import ANGLES, came_from_angles, travel_direction
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.layout import DIRECTION, LOG_ENERGY, TIME
from rayfree.parameters.region import Region
from rayfree.sources.source import Extent

LIMIT_TOLERANCE = 1e-4  # as a share of the region's half-width


class Space(NamedTuple):
    """The free coordinates and their limits, as compiled code takes them."""

    scalars: np.ndarray  # slots of the state that are free
    turns: int  # how many angles are
    axis: np.ndarray  # that the direction turns about, if just one is
    side: np.ndarray  # at a fixed azimuth, the direction keeps side · u ≥ 0
    low: np.ndarray  # (state_size,) from LOG_ENERGY on
    high: np.ndarray
    centre: np.ndarray  # (limits, 3): the vertex's shape, then the far end's
    half: np.ndarray
    round: np.ndarray
    # The source's length is scale · E^energy_power · (constant + slopes · state), as in `Extent`.
    length_law: np.ndarray  # scale, energy_power and constant
    length_slopes: np.ndarray  # (state_size,)
    span: np.ndarray  # half the range of each local coordinate

    @classmethod
    def of(
        cls, hypothesis: Hypothesis, region: Region, held: Mapping[str, float], time_span: float
    ) -> Space:
        """`time_span` is how far the vertex time may be from the hits', in ns."""
        free = [name for name in hypothesis.parameters if name not in held]
        scalars = np.array(
            sorted(hypothesis.slot(name) for name in free if name not in ANGLES), np.int64
        )
        turns = sum(name in free for name in ANGLES)
        axis = np.array([0, 0, 1.0])
        side = np.zeros(3)
        if turns == 1 and "zenith" in free:
            side = travel_direction({**hypothesis.held, **held}["azimuth"], np.pi / 2)
            axis = np.cross(axis, side)
        shapes = [shape for shape in (region.vertex, region.far_end) if shape]
        low, high = (
            np.array([0.0] * LOG_ENERGY + list(ends)) for ends in (region.low, region.high)
        )
        span = (high - low) / 2
        span[:3] = region.vertex.half
        span[TIME] = time_span
        centre, half, is_round = (
            np.array([getattr(s, key) for s in shapes]) for key in ("centre", "half", "round")
        )
        spans = np.concatenate([span[scalars], np.full(turns, 2.0)])
        extent = hypothesis.light_source.extent() or Extent(0.0)
        law = np.array([extent.scale, extent.energy_power, extent.constant], float)
        slopes = np.zeros(hypothesis.state_size)
        for name, slope in extent.slopes.items():
            slopes[hypothesis.slot(name)] = slope
        return cls(
            scalars, turns, axis, side, low, high, centre, half, is_round, law, slopes, spans
        )

    def errors(
        self, hypothesis: Hypothesis, free: list[str], states: np.ndarray, information: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Returns standard errors from the inverse Fisher information. Limits play no part: a fit
        on one has no tiny error.

        What the hits leave open gets the spread of a flat distribution over its range.
        """
        count, size = states.shape
        azimuth, zenith = came_from_angles(states[:, DIRECTION])
        turning = {
            "azimuth": [np.sin(azimuth), -np.cos(azimuth), 0 * azimuth],
            "zenith": [
                -np.cos(zenith) * np.cos(azimuth),
                -np.cos(zenith) * np.sin(azimuth),
                np.sin(zenith),
            ],
        }
        names = sorted((name for name in free if name not in turning), key=hypothesis.slot)
        basis = np.zeros((count, len(free), size))
        basis[:, np.arange(len(names)), self.scalars] = 1
        for name in (name for name in turning if name in free):
            basis[:, len(names), DIRECTION] = np.column_stack(turning[name])
            names.append(name)
        information = basis @ np.nan_to_num(information) @ basis.mT + np.diag(3 / self.span**2)
        by_name = dict(
            zip(names, np.sqrt(abs(np.linalg.inv(information).diagonal(0, 1, 2))).T, strict=True)
        )
        if "energy" in by_name:
            by_name["energy"] = by_name["energy"] * hypothesis.values(states)["energy"]
        if "azimuth" in by_name:
            by_name["azimuth"] = np.minimum(
                by_name["azimuth"] / np.maximum(np.sin(zenith), 1e-9), np.pi / np.sqrt(3)
            )
        return by_name

    def local_information(self, states: np.ndarray, information: np.ndarray) -> np.ndarray:
        """Returns (n, size, size), from matrices over the state."""
        bases = local_bases(self, np.ascontiguousarray(states))
        return bases.mT @ np.nan_to_num(information) @ bases


def held_parameters(
    hypothesis: Hypothesis, region: Region, fix: Mapping[str, float]
) -> dict[str, float]:
    """Returns what the user fixes, once checked, and what never varied in training."""
    for name, value in fix.items():
        if name not in hypothesis.parameters:
            raise InputError(
                f'"{name}" is not a parameter of this model. '
                f"{suggestion(name, hypothesis.parameters)}"
            )
        low, high, slack = _allowed(name, hypothesis, region)
        if name != "azimuth" and (
            not low - slack <= value <= high + slack or (name == "energy" and value <= 0)
        ):
            raise InputError(
                f"{name} cannot be {value:g}: the model holds from {low:.4g} to {high:.4g}."
            )
    return {**region.constants, **fix}


def _allowed(name: str, hypothesis: Hypothesis, region: Region) -> tuple[float, float, float]:
    """Returns the range that a parameter may be fixed in, and how far a value may overstep it."""
    low, high = region.limits(name, hypothesis)
    slack = 0.0 if name == "zenith" else 0.01 * (high - low)
    for scalar in hypothesis.light_source.scalars():
        if scalar.name == name:
            if np.isfinite(scalar.high - scalar.low):
                slack = 0.01 * (scalar.high - scalar.low)
            return max(low - slack, scalar.low), min(high + slack, scalar.high), 1e-9
    return low, high, slack + 1e-9


def clipped(space: Space, states: np.ndarray) -> np.ndarray:
    """Returns the states with the energy and the scalars after it within their ranges."""
    slots = space.scalars[space.scalars >= LOG_ENERGY]
    states[..., slots] = states[..., slots].clip(space.low[slots], space.high[slots])
    return states


@jit
def tangents(turns: int, axis: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Returns (turns, 3): how the direction changes with each turn."""
    x = state[4]
    y = state[5]
    z = state[6]
    axes = np.empty((turns, 3))
    if turns == 1:
        axes[0, 0] = axis[1] * z - axis[2] * y
        axes[0, 1] = axis[2] * x - axis[0] * z
        axes[0, 2] = axis[0] * y - axis[1] * x
    elif turns == 2:
        # An orthonormal pair with no singular point, after Duff et al. (2017).
        sign = 1.0 if z >= 0 else -1.0
        a = -1 / (sign + z)
        axes[0, 0] = 1 + sign * x * x * a
        axes[0, 1] = sign * x * y * a
        axes[0, 2] = -sign * x
        axes[1, 0] = x * y * a
        axes[1, 1] = sign + y * y * a
        axes[1, 2] = -y
    return axes


@jit
def to_local(
    scalars: np.ndarray, frame: np.ndarray, covector: np.ndarray, local: np.ndarray
) -> None:
    """Gives derivatives by the state as those by the local coordinates."""
    for i, slot in enumerate(scalars):
        local[i] = covector[slot]
    for i in range(len(frame)):
        local[len(scalars) + i] = (
            frame[i, 0] * covector[4] + frame[i, 1] * covector[5] + frame[i, 2] * covector[6]
        )


@jit
def local_bases(space: Space, states: np.ndarray) -> np.ndarray:
    """Returns (n, state_size, size): how each state moves with its local coordinates."""
    bases = np.empty((len(states), states.shape[1], len(space.span)))
    unit = np.eye(states.shape[1])
    for n, state in enumerate(states):
        frame = tangents(space.turns, space.axis, state)
        for slot in range(len(state)):
            to_local(space.scalars, frame, unit[slot], bases[n, slot])
    return bases


@jit
def local_matrix(scalars: np.ndarray, frame: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Returns a matrix over the state, as one over the local coordinates."""
    size = len(scalars) + len(frame)
    half = np.empty((len(matrix), size))
    local = np.empty((size, size))
    for i in range(len(matrix)):
        to_local(scalars, frame, matrix[i], half[i])
    for i in range(size):
        to_local(scalars, frame, half[:, i], local[i])
    return local


@jit
def move(
    scalars: np.ndarray,
    axis: np.ndarray,
    frame: np.ndarray,
    state: np.ndarray,
    step: np.ndarray,
    moved: np.ndarray,
) -> None:
    """Gives the state after a local step. Turns are stereographic: a step w turns by 2 atan(|w| /
    2).
    """
    for slot in range(len(state)):
        moved[slot] = state[slot]
    for i, slot in enumerate(scalars):
        moved[slot] += step[i]
    quarter = 0.0
    for i in range(len(frame)):
        quarter += step[len(scalars) + i] ** 2 / 4
    height = (
        axis[0] * state[4] + axis[1] * state[5] + axis[2] * state[6] if len(frame) == 1 else 0.0
    )
    for k in range(3 if len(frame) else 0):
        turned = (1 - quarter) * (state[4 + k] - height * axis[k])
        for i in range(len(frame)):
            turned += step[len(scalars) + i] * frame[i, k]
        moved[4 + k] = height * axis[k] + turned / (1 + quarter)
    # Rounding would grow from step to step.
    length = np.sqrt(moved[4] ** 2 + moved[5] ** 2 + moved[6] ** 2)
    for k in range(4, 7):
        moved[k] /= length


@jit
def limit_count(space: Space) -> int:
    """Returns the length of the excess that `constraints` fills."""
    return 4 * len(space.centre) + len(space.low) - LOG_ENERGY + 1


@jit
def constraints(space: Space, state: np.ndarray, excess: np.ndarray, slope: np.ndarray) -> float:
    """Says how far the state is past each limit, as a share of the half-width, and the derivative
    of that by the state.

    `slope` may have no rows. Returns the largest excess, which is negative inside.
    """
    wanted = len(slope) > 0
    energy_power = space.length_law[1]
    length_slopes = space.length_slopes
    full_length = space.length_law[0] * np.exp(energy_power * state[LOG_ENERGY])
    share = space.length_law[2]
    for slot in range(LOG_ENERGY + 1, len(state)):
        share += length_slopes[slot] * state[slot]
    centre = space.centre
    half = space.half
    is_round = space.round
    low = space.low
    high = space.high
    excess.fill(-1.0)
    slope.fill(0.0)
    for shape in range(len(centre)):
        length = shape * full_length * share
        radius = 1e-30
        for k in range(3):
            if half[shape, k] > 0:
                scaled = (state[k] + length * state[4 + k] - centre[shape, k]) / half[shape, k]
                row = 4 * shape + (3 if is_round[shape, k] else k)
                if is_round[shape, k]:
                    radius += scaled**2
                else:
                    excess[row] = abs(scaled) - 1
                if wanted:
                    slope[row, k] = (scaled if is_round[shape, k] else np.sign(scaled)) / half[
                        shape, k
                    ]
        radius = np.sqrt(radius)
        excess[4 * shape + 3] = radius - 1
        for row in range(4 * shape, 4 * shape + 4 if wanted else 0):
            for k in range(3):
                slope[row, k] /= radius if row % 4 == 3 else 1.0
                slope[row, 4 + k] = length * slope[row, k]
                by_length = state[4 + k] * slope[row, k]
                slope[row, LOG_ENERGY] += energy_power * length * by_length
                for slot in range(LOG_ENERGY + 1, len(state)):
                    slope[row, slot] += shape * full_length * length_slopes[slot] * by_length
    for slot in space.scalars:
        if slot >= LOG_ENERGY:
            row = 4 * len(centre) + slot - LOG_ENERGY
            width = (high[slot] - low[slot]) / 2
            scaled = (state[slot] - low[slot]) / width - 1
            excess[row] = abs(scaled) - 1
            if wanted:
                slope[row, slot] = np.sign(scaled) / width
    side = space.side
    largest = -np.inf
    if side[0] or side[1] or side[2]:
        excess[-1] = -(side[0] * state[4] + side[1] * state[5] + side[2] * state[6])
        for k in range(3 if wanted else 0):
            slope[-1, 4 + k] = -side[k]
    for value in excess:
        largest = np.maximum(largest, value)  # which keeps a NaN
    return largest


@jit
def excesses(space: Space, states: np.ndarray) -> np.ndarray:
    """Returns how far each state is past its worst limit."""
    largest = np.empty(len(states))
    excess = np.empty(limit_count(space))
    no_slope = np.empty((0, 0))
    for k in range(len(states)):
        largest[k] = constraints(space, states[k], excess, no_slope)
    return largest


@vectorised_jit
def steps_to(
    space: Space, centre: np.ndarray, frame: np.ndarray, samples: np.ndarray
) -> np.ndarray:
    """Returns the local steps (size, n) that lead from `centre` to the samples: the inverse of
    `move`.
    """
    local = np.empty((len(space.span), samples.shape[1]))
    first_turn = len(space.scalars)
    for i, slot in enumerate(space.scalars):
        middle = centre[slot]
        for n in range(samples.shape[1]):
            local[i, n] = samples[slot, n] - middle
    axis = space.axis
    height = (axis[0] * centre[4] + axis[1] * centre[5] + axis[2] * centre[6]) * (space.turns == 1)
    x = centre[4] - axis[0] * height
    y = centre[5] - axis[1] * height
    z = centre[6] - axis[2] * height
    radius_squared = x * x + y * y + z * z + 1e-12
    for i in range(space.turns):
        a = frame[i, 0]
        b = frame[i, 1]
        c = frame[i, 2]
        for n in range(samples.shape[1]):
            u = samples[4, n]
            v = samples[5, n]
            w = samples[6, n]
            local[first_turn + i, n] = (
                2 * (a * u + b * v + c * w) / (radius_squared + x * u + y * v + z * w)
            )
    return local


@jit
def clip_scalars(space: Space, state: np.ndarray) -> None:
    """Acts as `clipped`, for one state in compiled code."""
    for slot in space.scalars:
        if slot >= LOG_ENERGY:
            state[slot] = min(max(state[slot], space.low[slot]), space.high[slot])


@jit
def gradient_change(
    old: np.ndarray, state: np.ndarray, new: np.ndarray, moved: np.ndarray, change: np.ndarray
) -> None:
    """Computes the change from the gradient `old` at `state` to `new` at `moved`.

    Only the part along the unit sphere counts.
    """
    before = after = 0.0
    for i in range(4, 7):
        before = before + old[i] * state[i]
        after = after + new[i] * moved[i]
    for i in range(len(change)):
        change[i] = new[i] - old[i]
    for i in range(4, 7):
        change[i] += before * state[i] - after * moved[i]
