"""Gammas in the tank: the electrons that they set going. Energies here are in MeV.

They scatter by the Klein–Nishina law, make pairs, and are absorbed once they are soft. The tank's
wall ends them, so a gamma may leave with part of its energy.
"""

from __future__ import annotations

import numpy as np

from rayfree.parameters.shifts import axes_across
from rayfree.parameters.state import State
from rayfree.simulators.physical.photons import LIGHT_SPEED
from rayfree.simulators.physical.tank import ELECTRON_MASS
from rayfree.simulators.physical.tank_optics import Tank

ELECTRONS = 3.343e29  # per m³ of water
ELECTRON_RADIUS = 2.81794e-15  # m
ABSORBED_BELOW = 0.03
PAIR_THRESHOLD = 2 * ELECTRON_MASS
# The chance of a pair per m of water, at some energies: after NIST's XCOM.
PAIR_ENERGIES = (PAIR_THRESHOLD, 2.0, 3.0, 4.0, 6.0, 8.0, 10.0, 20.0)
PAIR_RATES = (0.0, 0.039, 0.113, 0.187, 0.316, 0.421, 0.509, 0.818)
COSINE_STEP = 0.005
COSINES = np.arange(-1, 1, COSINE_STEP) + COSINE_STEP / 2  # the bins' middles


def electrons_of(
    tank: Tank, gammas: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each electron's row among these states of gammas, and its own state."""
    owner = np.arange(len(gammas))
    owners = [owner[:0]]
    electrons = [gammas[:0]]
    while len(gammas):
        energy = 1e3 * np.exp(State(gammas).log_energy)
        by_cosine = _klein_nishina(energy)
        scattering = ELECTRONS * by_cosine.sum(axis=1) * COSINE_STEP
        pair = np.interp(energy, PAIR_ENERGIES, PAIR_RATES)
        gammas = _flown(gammas, rng.standard_exponential(len(gammas)) / (scattering + pair))
        makes_pair = rng.random(len(gammas)) * (scattering + pair) < pair

        running = by_cosine.cumsum(axis=1)
        cosine = COSINES[(running < rng.random((len(gammas), 1)) * running[:, -1:]).sum(axis=1)]
        left = energy / (1 + energy / ELECTRON_MASS * (1 - cosine))
        left[makes_pair | (left < ABSORBED_BELOW)] = 0
        way = _turned(State(gammas).direction, cosine, rng)
        recoil = energy[:, None] * State(gammas).direction - left[:, None] * way
        # A pair's two leptons are taken as two equal electrons.
        kinetic = np.where(makes_pair, (energy - PAIR_THRESHOLD) / 2, energy - left)

        inside = _is_inside(tank, State(gammas).vertex)
        made = np.flatnonzero(inside & (kinetic > 0))
        made = made.repeat(1 + makes_pair[made])
        owners.append(owner[made])
        electrons.append(_with(gammas[made], kinetic[made], recoil[made]))

        # The positron gives two gammas, back to back.
        going = np.flatnonzero(inside & (left > 0))
        pairs = np.flatnonzero(inside & makes_pair)
        any_way = rng.standard_normal((len(pairs), 3))
        rows = np.concatenate([going, pairs, pairs])
        energies = np.append(left[going], np.full(2 * len(pairs), ELECTRON_MASS))
        gammas = _with(gammas[rows], energies, np.vstack([way[going], any_way, -any_way]))
        owner = owner[rows]
    return np.concatenate(owners), np.concatenate(electrons)


def _klein_nishina(energy: np.ndarray) -> np.ndarray:
    """Returns dσ/d cos θ (gammas, COSINES), in m²."""
    kept = 1 / (1 + energy[:, None] / ELECTRON_MASS * (1 - COSINES))
    return np.pi * ELECTRON_RADIUS**2 * kept**2 * (kept + 1 / kept - 1 + COSINES**2)


def _flown(states: np.ndarray, length: np.ndarray) -> np.ndarray:
    states = states.copy()
    State(states).vertex += length[:, None] * State(states).direction
    State(states).time += length / LIGHT_SPEED
    return states


def _turned(way: np.ndarray, cosine: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    side, up = axes_across(way)
    around = rng.uniform(0, 2 * np.pi, (len(way), 1))
    across = np.cos(around) * side + np.sin(around) * up
    return cosine[:, None] * way + np.sqrt(1 - cosine[:, None] ** 2) * across


def _with(states: np.ndarray, energy: np.ndarray, way: np.ndarray) -> np.ndarray:
    State(states).log_energy = np.log(1e-3 * energy)
    State(states).direction = way / np.linalg.norm(way, axis=1, keepdims=True)
    return states


def _is_inside(tank: Tank, place: np.ndarray) -> np.ndarray:
    x, y, z = place.T
    return (np.hypot(x, y) < tank.radius) & (abs(z) < tank.half_height)
