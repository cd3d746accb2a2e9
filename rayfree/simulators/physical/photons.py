"""One photon in a medium: how it is made and how it scatters. Tanks and telescopes share this."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from rayfree.compiled import jit

LIGHT_SPEED = 0.299792458  # m/ns
# nm; a table by wavelength has an entry for each nm up to LONGEST
SHORTEST = 270
LONGEST = 700
WAVELENGTHS = np.arange(LONGEST + 1.0).clip(SHORTEST)
FRANK_TAMM = 2 * np.pi / 137.036 * 1e9  # photons per m and nm, over sin² θ / λ²

Vector = tuple[float, float, float]


class Medium(NamedTuple):
    """Each array is a table by wavelength."""

    phase_index: np.ndarray
    speed: np.ndarray  # of the group, m/ns
    absorption: np.ndarray  # per m
    scattering: np.ndarray  # per m
    rayleigh_share: float = 1.0  # of the scatterings; the others are on particles, and go forward
    mean_cosine: float = 0.0  # of those


@jit
def on_cone(medium: Medium, nm: int, way: Vector, beta: float, rng: Generator) -> Vector:
    """Returns the direction of a Cherenkov photon, from a particle that goes this way."""
    return turned(way, 1 / (beta * medium.phase_index[nm]), rng)


@jit
def scattered(medium: Medium, way: Vector, rng: Generator) -> Vector:
    """Returns a photon's direction after it scatters, by Rayleigh's or Henyey–Greenstein's law."""
    if rng.random() < medium.rayleigh_share:
        # This solves the cubic of the density 1 + cos².
        return turned(way, 2 * np.sinh(np.arcsinh(rng.uniform(-2.0, 2.0)) / 3), rng)
    g = medium.mean_cosine
    ratio = (1 - g * g) / (1 + g * rng.uniform(-1.0, 1.0))
    return turned(way, (1 + g * g - ratio * ratio) / (2 * g), rng)


@jit
def moved(place: Vector, way: Vector, length: float) -> Vector:
    """Returns place + length · way."""
    return place[0] + length * way[0], place[1] + length * way[1], place[2] + length * way[2]


@jit
def dot(a: Vector, b: Vector) -> float:
    """Returns a · b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@jit
def any_way(rng: Generator) -> Vector:
    """Returns an isotropic direction."""
    way = (rng.standard_normal(), rng.standard_normal(), rng.standard_normal())
    return moved((0.0, 0.0, 0.0), way, 1 / np.sqrt(dot(way, way)))


@jit
def turned(way: Vector, cosine: float, rng: Generator) -> Vector:
    """Returns `way`, bent by this much to a random side."""
    other = any_way(rng)
    side = moved(other, way, -dot(other, way))
    sine = np.sqrt(max(1 - cosine**2, 0.0) / dot(side, side))
    return moved((cosine * way[0], cosine * way[1], cosine * way[2]), side, sine)
