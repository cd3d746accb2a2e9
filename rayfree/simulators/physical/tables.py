"""Photons that are tracked once, and kept in tables from which every event draws its light.

An emitter is symmetric about its axis. A *line* is endless, so its table has a cell for each
distance from it. A *point* has one for each distance and angle. A cell holds the fluence there, and
photons that passed through it, in the order of their delays. Absorption only lowers a photon's
weight, so far cells are as well filled as near ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from rayfree.compiled import jit
from rayfree.simulators.physical.photons import (
    FRANK_TAMM,
    LIGHT_SPEED,
    SHORTEST,
    WAVELENGTHS,
    Medium,
    dot,
    moved,
    on_cone,
    scattered,
    turned,
)

REACH = 700.0  # m
ROOT_STEP = 0.3  # of the cells, in the square root of the distance in m
DISTANCES = int(np.sqrt(REACH) / ROOT_STEP) + 1
ANGLES = 30
KEPT = 512  # photons in a cell; they lie closer together in both tails of the delay
TRACKED = {"line": 12_000, "point": 40_000}
MOST_ABSORPTION_LENGTHS = 16.0
MOST_PASSAGES = 160  # for each photon, on average
BLUE = 440  # nm; delays count from the direct light of this wavelength
# A shower's particles stray from its axis by x = 1 − cos θ, as x^(a − 1) exp(−b x^a) (ppc's law).
STRAY_POWER = 0.39
STRAY_SLOPE = 2.61
# The fields of a photon in a cell. Its direction is given outward, around and along the axis.
DELAY, OUTWARD, AROUND, ALONG, AHEAD = range(5)  # `AHEAD` of its origin, over the distance


class Table(NamedTuple):
    """The light of one m of fast charged particles, or of a line that has one for each m."""

    # (DISTANCES, angles): ln of the photo-electrons at an acceptance of 1, times the distance from
    # a line, or times its square from a point.
    log_light: np.ndarray
    photons: np.ndarray  # (DISTANCES, angles, KEPT, 5)
    slowness: float  # ns by which direct light comes later for each m of distance


class Tables(NamedTuple):
    """The three emitters that muons and showers are made of."""

    muon: Table
    small_showers: Table  # a line of them
    shower: Table


def tracked_tables(medium: Medium, area: np.ndarray) -> Tables:
    """Tracks the photons that a PMT with this effective `area` by wavelength could see."""
    spectrum = FRANK_TAMM * (1 - medium.phase_index**-2) / WAVELENGTHS**2 * area
    spectrum[:SHORTEST] = 0
    return Tables(
        muon=_table(medium, spectrum, "line", strays=False),
        small_showers=_table(medium, spectrum, "line", strays=True),
        shower=_table(medium, spectrum, "point", strays=True),
    )


def _table(medium: Medium, spectrum: np.ndarray, shape: str, strays: bool) -> Table:
    is_line = shape == "line"
    rng = np.random.default_rng(0)
    colours = rng.choice(len(spectrum), TRACKED[shape], p=spectrum / spectrum.sum())
    slowness = 1 / medium.speed[BLUE]
    if is_line:  # the light leaves at the Cherenkov angle, before the particle is abreast
        cosine = 1 / medium.phase_index[BLUE]
        slowness = (slowness - cosine / LIGHT_SPEED) / np.sqrt(1 - cosine**2)
    cell, weight, photons = _passages(medium, colours, is_line, strays, slowness, rng)

    angles = 1 if is_line else ANGLES
    path = np.bincount(cell, weight, DISTANCES * angles).reshape(DISTANCES, angles)
    thickness = np.diff((ROOT_STEP * np.arange(DISTANCES + 1)) ** 2)[:, None]
    opening = 1.0 if is_line else -np.diff(np.cos(np.linspace(0, np.pi, ANGLES + 1)))
    light = spectrum.sum() * path / (len(colours) * 2 * np.pi * thickness * opening)
    order = np.lexsort((photons[:, DELAY], cell))
    kept = _by_quantiles(cell[order], weight[order], DISTANCES * angles)
    kept_photons = photons[order[kept]].reshape(DISTANCES, angles, KEPT, -1)
    return Table(np.log(light + 1e-30), kept_photons, float(slowness))


@jit
def _passages(
    medium: Medium,
    colours: np.ndarray,
    is_line: bool,
    strays: bool,
    slowness: float,
    rng: Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Notes photons at random points of their paths, from the origin of the axis z.

    Returns each note's cell, the length of path that it stands for, and the photon's fields.
    """
    room = MOST_PASSAGES * len(colours)
    cells = np.empty(room, np.int32)
    weights = np.empty(room)
    photons = np.empty((room, 5), np.float32)
    count = 0
    for nm in colours:
        way = (0.0, 0.0, 1.0)
        if strays:
            way = turned(way, _stray_cosine(rng), rng)
        way = on_cone(medium, nm, way, 1.0, rng)
        place = (0.0, 0.0, 0.0)
        path = distance = 0.0
        while path * medium.absorption[nm] < MOST_ABSORPTION_LENGTHS:
            # About one note for each cell, and fewer of a photon that wanders.
            between = 2 * ROOT_STEP * np.sqrt(distance + 0.1) * max(1.0, path / (2 * distance + 1))
            rate = medium.scattering[nm] + 1 / between
            flight = rng.standard_exponential() / rate
            place = moved(place, way, flight)
            path += flight
            across = np.hypot(place[0], place[1]) + 1e-9
            distance = across if is_line else np.sqrt(dot(place, place))
            if distance >= REACH:
                break
            if rng.random() * rate < medium.scattering[nm]:
                way = scattered(medium, way, rng)
                continue
            cell = int(np.sqrt(distance) / ROOT_STEP)
            direct = distance * slowness
            if is_line:
                direct += place[2] / LIGHT_SPEED
            else:
                angle = np.arctan2(across, place[2])
                cell = cell * ANGLES + min(int(angle / np.pi * ANGLES), ANGLES - 1)
            if count == room:
                raise ValueError("the medium is too clear for its tables")
            cells[count] = cell
            weights[count] = between * np.exp(-path * medium.absorption[nm])
            photons[count, DELAY] = path / medium.speed[nm] - direct
            photons[count, OUTWARD] = (way[0] * place[0] + way[1] * place[1]) / across
            photons[count, AROUND] = (way[1] * place[0] - way[0] * place[1]) / across
            photons[count, ALONG] = way[2]
            photons[count, AHEAD] = place[2] / distance
            count += 1
    return cells[:count], weights[:count], photons[:count]


@jit
def _stray_cosine(rng: Generator) -> float:
    reached = -np.expm1(-STRAY_SLOPE * 2**STRAY_POWER)
    return 1 - (-np.log1p(-reached * rng.random()) / STRAY_SLOPE) ** (1 / STRAY_POWER)


@jit
def _by_quantiles(cell: np.ndarray, weight: np.ndarray, cells: int) -> np.ndarray:
    """Returns the rows (cells · KEPT,) of sorted cells, at the quantiles of `place_of`."""
    levels = np.sin(np.pi / 2 * (np.arange(KEPT) + 0.5) / KEPT) ** 2
    starts = np.searchsorted(cell, np.arange(cells + 1))
    rows = np.zeros((cells, KEPT), np.int64)
    for number in range(cells):
        if starts[number] < starts[number + 1]:
            running = np.cumsum(weight[starts[number] : starts[number + 1]])
            rows[number] = starts[number] + np.searchsorted(running, levels * running[-1])
    return rows.ravel()


@jit
def place_of(quantile: float) -> float:
    """Says where among a cell's photons, from 0 to KEPT, this quantile of the delay lies."""
    return np.arcsin(np.sqrt(quantile)) * (2 * KEPT / np.pi)


@jit
def light_at(log_light: np.ndarray, distance: float, angle: float) -> float:
    """Interpolates a table's light, which is still multiplied by the power of the distance."""
    row = max(np.sqrt(distance) / ROOT_STEP - 0.5, 0.0)
    if row >= DISTANCES - 1:
        return 0.0
    last = log_light.shape[1] - 1
    column = min(max(angle / np.pi * (last + 1) - 0.5, 0.0), last)
    i = int(row)
    j = int(column)
    right = min(j + 1, last)
    near = log_light[i, j] + (column - j) * (log_light[i, right] - log_light[i, j])
    far = log_light[i + 1, j] + (column - j) * (log_light[i + 1, right] - log_light[i + 1, j])
    return np.exp(near + (row - i) * (far - near))


@jit
def photons_near(table: Table, distance: float, angle: float, rng: Generator) -> np.ndarray:
    """Returns the photons (KEPT, 5) of one of the cells about a point; a nearer one is likelier."""
    angles = table.photons.shape[1]
    row = int(np.sqrt(distance) / ROOT_STEP - 0.5 + rng.random())
    column = int(angle / np.pi * angles - 0.5 + rng.random())
    return table.photons[min(row, DISTANCES - 1), min(column, angles - 1)]
