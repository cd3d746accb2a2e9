"""Rough lines through an event's hits, from which a search starts.

A line that passes a string on the wrong side fits nearly as well as the right one, so a likelihood
has many minima. A crude stand-in for it, which costs a fiftieth as much, finds most of them.

A line is seven numbers: a point, the time there times the muon's speed, and a direction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayfree.compiled import jit, vectorised_jit
from rayfree.resampling import at_even_steps


class Thoroughness(NamedTuple):
    """How many lines are tried, and how far from the hits."""

    pairs: int  # of hits, through each of which a line is tried
    fanned: int  # further lines, in all directions past single hits
    shakes: int  # further lines, about the best of those
    leaders: int  # so many of the best, that is
    kept: int
    reach: float  # a factor on the distance from which light is expected


QUICK = Thoroughness(pairs=48, fanned=0, shakes=48, leaders=1, kept=20, reach=1.0)
THOROUGH = Thoroughness(pairs=24, fanned=120, shakes=64, leaders=4, kept=40, reach=2.0)
STEPS = 9
NOISE = 0.02  # the stand-in's density of a hit that is not the muon's; it is 1 at best
OUTERMOST = (0.0, 0.0, 0.05, 0.15, 0.3)  # shares of a line's hits that lie beyond an end to try
_SHAKING = np.random.default_rng(0).standard_normal((256, 2, 3))


def line_starts(
    place: np.ndarray, time: np.ndarray, light_speed: float, speed: float, how: Thoroughness
) -> dict[str, np.ndarray]:
    """Returns each parameter (events, kept), from hits' places (events, hits, 3) and times."""
    hits = np.concatenate([place.mT, speed * time[:, None]], axis=1)
    lines = _lines_of_events(
        np.ascontiguousarray(hits), _lateness(light_speed, speed), _SHAKING, how
    )
    x, y, z, flown, *travel = np.moveaxis(lines, -1, 0)
    azimuth = np.arctan2(-travel[1], -travel[0])
    zenith = np.arccos(-travel[2].clip(-1, 1))
    return {"x": x, "y": y, "z": z, "t": flown / speed, "azimuth": azimuth, "zenith": zenith}


def lit_stretches(
    lines: np.ndarray, place: np.ndarray, time: np.ndarray, light_speed: float, speed: float
) -> tuple[np.ndarray, np.ndarray]:
    """Returns places (lines, n) at which each line may start, and at which it may stop.

    Each line has its own hits. Places are in m ahead of its point, with the outermost first.
    """
    hits = np.ascontiguousarray(np.concatenate([place.mT, speed * time[:, None]], axis=1))
    return _stretches(lines, hits, _lateness(light_speed, speed))


def _lateness(light_speed: float, speed: float) -> float:
    return np.sqrt(max((speed / light_speed) ** 2 - 1, 0.1))


@jit
def _stretches(
    lines: np.ndarray, hits: np.ndarray, lateness: float
) -> tuple[np.ndarray, np.ndarray]:
    starts = np.empty((len(lines), len(OUTERMOST)))
    stops = np.empty((len(lines), len(OUTERMOST)))
    frame = np.empty((2, 3))
    slopes = np.empty((12, hits.shape[2]))
    density = np.empty(hits.shape[2])
    origins = np.empty(hits.shape[2])
    tube = 0.0
    for n, line in enumerate(lines):
        ours = hits[n]
        if not (n and np.array_equal(ours, hits[n - 1])):
            tube = _tube_and_pairs(ours)[0]
        _put_frame(line, frame)
        _put_slopes(ours, line, frame, tube, lateness, 1.0, slopes, density)
        for hit in range(len(origins)):
            along = squared = 0.0
            for k in range(3):
                along += (ours[k, hit] - line[k]) * line[4 + k]
                squared += (ours[k, hit] - line[k]) ** 2
            origins[hit] = along - np.sqrt(max(squared - along**2, 0.0)) / lateness
        explained = np.sort(origins[density >= min(NOISE, density.max())])
        for number, share in enumerate(OUTERMOST):
            beyond = int(np.ceil(share * (len(explained) - 1)))
            margin = 0.0 if number else 0.5 * tube
            starts[n, number] = explained[beyond] - margin if len(explained) else 0.0
            stops[n, number] = explained[-1 - beyond] + margin if len(explained) else 0.0
    return starts, stops


@jit
def _lines_of_events(
    hits: np.ndarray, lateness: float, shaking: np.ndarray, how: Thoroughness
) -> np.ndarray:
    """Direct light from the distance d comes when the muon is `lateness` · d past the sensor."""
    kept = np.empty((len(hits), how.kept, 7))
    first = how.pairs + how.fanned
    lines = np.empty((first + how.shakes, 7))
    costs = np.empty(len(lines))
    leaders = np.empty((how.leaders, 7))
    for event in range(len(hits)):
        ours = hits[event]
        tube, chance = _tube_and_pairs(ours)
        tube *= how.reach
        for n, cell in enumerate(at_even_steps(chance.ravel(), how.pairs, 0.5)):
            early, late = divmod(cell, ours.shape[1])
            _through(ours[:3, early], ours[:3, late], ours[3, early] - tube * lateness, lines[n])
        passed = at_even_steps(chance.sum(axis=0) + chance.sum(axis=1), max(how.fanned, 1), 0.5)
        for n in range(how.fanned):
            _past(
                ours[:, passed[n]],
                shaking[n, 0],
                tube * shaking[n, 1],
                lateness,
                lines[how.pairs + n],
            )
        for n in range(first):
            costs[n] = _descend(ours, lines[n], tube, lateness, 3.0)

        half = _half_length(ours, lines[costs[:first].argmin()], tube)
        _keep_distinct(lines[:first], costs[:first], half, tube, leaders)
        for n in range(how.shakes):
            leader = leaders[n % how.leaders]
            _shaken(
                leader,
                _half_length(ours, leader, tube),
                shaking[n] * tube * (0.3 + n % 3 * 0.3),
                lines[first + n],
            )
            costs[first + n] = _descend(ours, lines[first + n], tube, lateness, 1.0)
        _keep_distinct(lines, costs, half, 0.2 * tube, kept[event])
    return kept


@jit
def _past(
    hit: np.ndarray, way: np.ndarray, aside: np.ndarray, lateness: float, line: np.ndarray
) -> None:
    """Writes a line that passes so far aside of a hit, and whose direct light made that."""
    line[4:] = way
    _normalise(line)
    aside = aside - line[4:] * (aside * line[4:]).sum()
    line[:3] = hit[:3] + aside
    line[3] = hit[3] - lateness * np.sqrt((aside**2).sum())


@jit
def _shaken(leader: np.ndarray, half: float, ends: np.ndarray, line: np.ndarray) -> None:
    """Writes the leader, with each end of its lit part moved by one of these two vectors."""
    for k in range(3):
        ends[0, k] += leader[k] - half * leader[4 + k]
        ends[1, k] += leader[k] + half * leader[4 + k]
    _through(ends[0], ends[1], leader[3] - half, line)


@vectorised_jit
def _tube_and_pairs(hits: np.ndarray) -> tuple[float, np.ndarray]:
    """Returns about how far from the muon its light is seen, in m; and how promising each pair of
    hits is.

    That is high for far pairs that one muon could have made, if each hit has such company nearby.
    """
    count = hits.shape[1]
    apart = np.empty((count, count))
    for i in range(count):
        for j in range(count):
            squared = (hits[0, i] - hits[0, j]) ** 2 + (hits[1, i] - hits[1, j]) ** 2
            apart[i, j] = np.sqrt(squared + (hits[2, i] - hits[2, j]) ** 2)
    extent = apart.max() + 1e-3
    tube = min(max(0.15 * apart.mean(), 0.03 * extent), 0.06 * extent)
    chance = np.empty((count, count))
    company = np.full(count, 0.01)
    for i in range(count):
        for j in range(count):
            flown = hits[3, j] - hits[3, i]
            in_step = (apart[i, j] > 0) / (1 + ((abs(flown) - apart[i, j]) / (1.5 * tube)) ** 4)
            company[i] += in_step / (1 + (apart[i, j] / (2 * tube)) ** 2)
            chance[i, j] = in_step * (flown > 0) * apart[i, j]
    company = np.minimum(company, company.mean())
    for i in range(count):
        for j in range(count):
            chance[i, j] = chance[i, j] * company[i] * company[j] + 1e-20
    return tube, chance


@jit
def _through(first: np.ndarray, second: np.ndarray, flown: float, line: np.ndarray) -> None:
    """Writes the line that is at `first` when the muon has flown so far. Its point is half way."""
    length = 1e-3
    for k in range(3):
        line[k] = (first[k] + second[k]) / 2
        line[4 + k] = second[k] - first[k] + 1e-3
        length += line[4 + k] ** 2
    line[3] = flown + np.sqrt(length) / 2
    _normalise(line)


@jit
def _normalise(line: np.ndarray) -> None:
    length = np.sqrt(line[4] ** 2 + line[5] ** 2 + line[6] ** 2)
    for k in range(4, 7):
        line[k] /= length


@jit
def _half_length(hits: np.ndarray, line: np.ndarray, tube: float) -> float:
    """Returns half the length of the lit part of a line, in m.

    The line's point moves to the middle of that.
    """
    total = mean = square = 1e-12
    for hit in hits.T:
        along = squared = 0.0
        for k in range(3):
            along += (hit[k] - line[k]) * line[4 + k]
            squared += (hit[k] - line[k]) ** 2
        weight = (
            1 / (1 + (squared - along**2 + 0.2 * (hit[3] - line[3] - along) ** 2) / tube**2) ** 2
        )
        total += weight
        mean += weight * along
        square += weight * along**2
    mean /= total
    for k in range(3):
        line[k] += mean * line[4 + k]
    line[3] += mean
    return 1.3 * np.sqrt(max(square / total - mean**2, tube**2))


@jit
def _descend(
    hits: np.ndarray, line: np.ndarray, tube: float, lateness: float, blur: float
) -> float:
    """Moves the line by reweighted least squares, and gives its cost. `blur` shrinks as it goes."""
    frame = np.empty((2, 3))
    slopes = np.empty((12, hits.shape[1]))
    density = np.empty(hits.shape[1])
    for step in range(STEPS):
        _put_frame(line, frame)
        softness = 1 + blur * max(1 - step / (STEPS - 3), 0)
        _put_slopes(hits, line, frame, tube, lateness, softness, slopes, density)
        change = _least_squares(slopes, tube)
        for k in range(3):
            line[k] += change[0] * frame[0, k] + change[1] * frame[1, k]
            line[4 + k] += change[2] * frame[0, k] + change[3] * frame[1, k]
        line[3] += change[4]
        _normalise(line)
    return -np.log(np.prod(density + NOISE))


@jit
def _put_frame(line: np.ndarray, frame: np.ndarray) -> None:
    """Writes two unit vectors across the line."""
    x, y, z = line[4:7]
    sign = 1.0 if z >= 0 else -1.0
    a = -1 / (sign + z)
    frame[0] = (1 + sign * x * x * a, sign * x * y * a, -sign * x)
    frame[1] = (x * y * a, sign + y * y * a, -y)


@vectorised_jit
def _put_slopes(
    hits: np.ndarray,
    line: np.ndarray,
    frame: np.ndarray,
    tube: float,
    lateness: float,
    softness: float,
    slopes: np.ndarray,
    density: np.ndarray,
) -> None:
    """Writes each hit's density; and for its delay and its distance, five weighted slopes and the
    value.

    The density falls with both. Late light is the more likely the further the sensor is.
    """
    x, y, z, flown, u, v, w = line
    for n in range(hits.shape[1]):
        dx = hits[0, n] - x
        dy = hits[1, n] - y
        dz = hits[2, n] - z
        along = dx * u + dy * v + dz * w
        side = dx * frame[0, 0] + dy * frame[0, 1] + dz * frame[0, 2]
        up = dx * frame[1, 0] + dy * frame[1, 1] + dz * frame[1, 2]
        distance = np.sqrt(side * side + up * up + (0.02 * tube) ** 2)
        delay = hits[3, n] - flown - along - lateness * distance
        late_width = 0.06 * tube + 0.3 * distance
        width = softness * (late_width if delay > 0 else 0.06 * tube + 0.05 * distance)
        in_time = 1 / (1 + (delay / width) ** 2)
        in_place = 1 / (1 + (distance / (softness * tube)) ** 2)
        density[n] = in_time * in_place * 0.3 * tube / (late_width + 0.24 * tube)
        belief = density[n] / (density[n] + NOISE)

        weight = np.sqrt(belief * in_time) / width
        slopes[0, n] = weight * lateness * side / distance
        slopes[1, n] = weight * lateness * up / distance
        slopes[2, n] = along * slopes[0, n] - weight * side
        slopes[3, n] = along * slopes[1, n] - weight * up
        slopes[4, n] = -weight
        slopes[5, n] = weight * delay
        weight = np.sqrt(1.5 * belief * in_place) / (softness * tube)
        slopes[6, n] = -weight * side / distance
        slopes[7, n] = -weight * up / distance
        slopes[8, n] = along * slopes[6, n]
        slopes[9, n] = along * slopes[7, n]
        slopes[10, n] = 0.0
        slopes[11, n] = weight * distance


@vectorised_jit
def _least_squares(slopes: np.ndarray, tube: float) -> np.ndarray:
    """Returns the damped step: two shifts, two turns and the time."""
    system = np.empty((5, 6))
    for i in range(5):
        for j in range(i, 6):
            total = 0.0
            for n in range(slopes.shape[1]):
                total += slopes[i, n] * slopes[j, n] + slopes[6 + i, n] * slopes[6 + j, n]
            system[i, j] = total
        system[i, i] += 2.0 if i in (2, 3) else 0.5 / tube**2
    for i in range(5):  # Gauss's elimination, on the upper half of a symmetric matrix
        for below in range(i + 1, 5):
            factor = system[i, below] / system[i, i]
            for j in range(below, 6):
                system[below, j] -= factor * system[i, j]
    change = np.empty(5)
    for i in range(4, -1, -1):
        change[i] = -system[i, 5]
        for j in range(i + 1, 5):
            change[i] -= system[i, j] * change[j]
        change[i] /= system[i, i]
    return change


@jit
def _keep_distinct(
    lines: np.ndarray, costs: np.ndarray, half: float, least: float, kept: np.ndarray
) -> None:
    """Keeps the cheapest lines that are `least` apart over their lit part.

    The best fills what is left.
    """
    order = np.argsort(costs)
    count = 0
    for line in lines[order]:
        is_new = count < len(kept)
        for other in kept[:count]:
            along = across = turned = 0.0
            for k in range(3):
                along += (line[k] - other[k]) * other[4 + k]
                across += (line[k] - other[k]) ** 2
                turned += (half * (line[4 + k] - other[4 + k])) ** 2
            is_new = is_new and across - along**2 + turned > least**2
        if is_new:
            kept[count] = line
            count += 1
    for row in range(count, len(kept)):
        kept[row] = kept[0]
