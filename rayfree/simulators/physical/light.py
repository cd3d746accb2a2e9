"""The photo-electrons of one event, module by module, drawn from the tables.

A module that expects many gets its first and its last ones singly, and those between in ever larger
bunches. So its cost grows only with the logarithm of its light.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from rayfree.compiled import jit
from rayfree.simulators.physical.modules import Modules
from rayfree.simulators.physical.particles import Track
from rayfree.simulators.physical.photons import LIGHT_SPEED, Vector, dot, moved
from rayfree.simulators.physical.pmts import Pmt
from rayfree.simulators.physical.pulses import add_pulses
from rayfree.simulators.physical.tables import (
    AHEAD,
    ALONG,
    AROUND,
    DELAY,
    KEPT,
    OUTWARD,
    Table,
    Tables,
    light_at,
    photons_near,
    place_of,
)

MODULE_RADIUS = 0.2  # m; no light starts nearer to a module's centre
# So many photons are tried singly at either end of a module's light: for each PMT, and further.
SINGLY_EACH = 4
SINGLY_MORE = 40
DIM = 0.05  # photons; a module that expects fewer is seldom looked at, and then gets more
MOST_BUNCHES = 1 << 16  # of a module, and a few more for each of the event's showers


class Optics(NamedTuple):
    """What an event's light is drawn from."""

    tables: Tables
    brightest: np.ndarray  # (DISTANCES, 1): the `log_light` of a shower, at the best angle
    shrinking: float  # a factor on absorption and scattering alike, which only rescales distances
    speed: float  # of light, m/ns


class View(NamedTuple):
    """A module, as the event's line sees it."""

    first: int  # of its PMTs, and their number
    pmts: int
    along: float  # m ahead of the vertex
    across: float  # m from the line
    axis: Vector
    outward: Vector
    around: Vector


@jit
def pulses_of(
    optics: Optics,
    modules: Modules,
    pmt: Pmt,
    track: Track,
    vertex: Vector,
    axis: Vector,
    rng: Generator,
) -> np.ndarray:
    """Returns a row for each pulse: the sensor, the time since the vertex's, and the charge."""
    tables = optics.tables
    pulses = np.empty((1024, 3))
    made = 0
    showers = len(track.places)
    bunches = np.empty((MOST_BUNCHES + 64 * showers, 3))
    means = np.empty(2 + showers)
    all_paths = track.paths.sum()
    for module in range(len(modules.centre)):
        view = _view(modules, module, vertex, axis)
        tries = modules.best * view.pmts
        shrunk = view.across * optics.shrinking
        means[:2] = 0
        if track.stop > track.start:
            step = np.searchsorted(track.steps, view.along - view.across)
            steady = track.steady[min(max(step - 1, 0), len(track.steady) - 2)]
            means[0] = light_at(tables.muon.log_light, shrunk, 0.0) / view.across
            means[1] = light_at(tables.small_showers.log_light, shrunk, 0.0) / view.across * steady
        of_showers = all_paths * light_at(optics.brightest, shrunk, 0.0) / view.across**2
        chance = min(tries * (means[0] + means[1] + of_showers) / DIM, 1.0)
        if rng.random() >= chance:
            continue

        for n in range(showers):
            distance, angle = _from_shower(view, track.places[n])
            light = light_at(tables.shower.log_light, distance * optics.shrinking, angle)
            means[2 + n] = light * track.paths[n] / distance**2
        means *= tries / chance
        count = _fill(optics, modules, pmt, track, view, means, bunches, rng)
        if count:
            pulses, made = add_pulses(pmt, modules.sensor, bunches[:count], pulses, made, rng)
    return pulses[:made]


@jit
def _view(modules: Modules, module: int, vertex: Vector, axis: Vector) -> View:
    x, y, z = modules.centre[module]
    offset = moved((x, y, z), vertex, -1.0)
    along = dot(offset, axis)
    aside = moved(offset, axis, -along)
    across = np.sqrt(dot(aside, aside))
    outward = moved((0.0, 0.0, 0.0), aside, 1 / (across + 1e-12))
    around = (
        axis[1] * outward[2] - axis[2] * outward[1],
        axis[2] * outward[0] - axis[0] * outward[2],
        axis[0] * outward[1] - axis[1] * outward[0],
    )
    first = modules.offsets[module]
    count = modules.offsets[module + 1] - first
    return View(first, count, along, max(across, MODULE_RADIUS), axis, outward, around)


@jit
def _from_shower(view: View, place: float) -> tuple[float, float]:
    ahead = view.along - place
    distance = np.sqrt(view.across**2 + ahead**2)
    return distance, np.arccos(ahead / distance)


@jit
def _fill(
    optics: Optics,
    modules: Modules,
    pmt: Pmt,
    track: Track,
    view: View,
    means: np.ndarray,
    bunches: np.ndarray,
    rng: Generator,
) -> int:
    """Writes each bunch's PMT, time and photo-electrons, and returns their number.

    `means` are the photons to try of the muon, of its small showers, and of each large one.
    """
    singly = (SINGLY_EACH * view.pmts + SINGLY_MORE) / (means.sum() + 1e-30)
    count = 0
    for emitter, mean in enumerate(means):
        rank = rng.standard_exponential()
        if rank >= mean:
            continue
        is_line = emitter < 2
        table: Table = optics.tables[min(emitter, 2)]
        place = view.along if is_line else track.places[emitter - 2]
        distance, angle = _from_shower(view, place)
        photons = photons_near(table, distance * optics.shrinking, angle, rng)
        direct = place / LIGHT_SPEED + distance * table.slowness
        in_a_bunch = 1 / max(singly * mean, 1.0)
        reached = rank
        size = 1.0
        while rank < mean and count < len(bunches):
            where = place_of(rank / mean)
            row = min(int(where), KEPT - 1)
            origin = view.along - photons[row, AHEAD] * distance
            if not is_line or track.start <= origin <= track.stop:
                later = photons[min(row + 1, KEPT - 1), DELAY] - photons[row, DELAY]
                delay = photons[row, DELAY] + (where - row) * later
                way = _way(view, photons, row, rng)
                own = view.first + int(rng.random() * view.pmts)
                seen = size * _acceptance(modules, pmt, own, way) / modules.best
                if seen >= 1 or rng.random() < seen:
                    x, y, z = modules.lever[own]
                    in_module = dot((x, y, z), way) / optics.speed
                    bunches[count, 0] = own
                    bunches[count, 1] = direct + delay / optics.shrinking + in_module
                    bunches[count, 2] = max(seen, 1.0)
                    count += 1
            size = max(min(reached, mean - reached) * in_a_bunch, 1.0)
            if size > 1:
                rank = reached + size * rng.random()
                reached += size
            else:
                reached += rng.standard_exponential()
                rank = reached
    return count


@jit
def _way(view: View, photons: np.ndarray, row: int, rng: Generator) -> Vector:
    """Returns a photon's direction, or that of its mirror image."""
    around = photons[row, AROUND] if rng.random() < 0.5 else -photons[row, AROUND]
    way = moved((0.0, 0.0, 0.0), view.axis, photons[row, ALONG])
    return moved(moved(way, view.outward, photons[row, OUTWARD]), view.around, around)


@jit
def _acceptance(modules: Modules, pmt: Pmt, own: int, way: Vector) -> float:
    facing = modules.facing
    cosine = -dot((facing[own, 0], facing[own, 1], facing[own, 2]), way)
    nearest = int((cosine + 1) / 2 * (len(pmt.acceptance) - 1) + 0.5)
    return pmt.acceptance[min(nearest, len(pmt.acceptance) - 1)] * modules.efficiency[own]
