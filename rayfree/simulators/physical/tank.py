"""Photon by photon through a cylinder of water-based liquid scintillator.

Energies here are in MeV.
"""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from rayfree.compiled import jit
from rayfree.parameters.state import direction_of, log_energy_of, time_of, vertex_of
from rayfree.simulators.physical.photons import (
    FRANK_TAMM,
    LIGHT_SPEED,
    LONGEST,
    SHORTEST,
    Vector,
    any_way,
    moved,
    on_cone,
    scattered,
    turned,
)
from rayfree.simulators.physical.tank_optics import Tank

ELECTRON_MASS = 0.51099895
ELECTRON_STEP = 2.5e-4  # m
CHERENKOV_YIELD = FRANK_TAMM * (1 / SHORTEST - 1 / LONGEST)  # photons per m, over sin² θ


@jit
def tank_hits(
    tank: Tank, states: np.ndarray, rng: Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns hits for each event, sensor and time."""
    counts = np.zeros(len(states), np.int64)
    sensors = np.empty(1 << 16, np.int32)
    times = np.empty(1 << 16)
    total = 0
    for event, state in enumerate(states):
        photons = emit(tank, electron_steps(tank, state, rng), rng)
        if total + len(photons) > len(times):
            room = total + len(photons)
            sensors = np.append(sensors, np.empty(room, np.int32))
            times = np.append(times, np.empty(room))
        counts[event] = _detect(tank, photons, sensors[total:], times[total:], rng)
        total += counts[event]
    return counts, sensors[:total], times[:total]


@jit
def electron_steps(tank: Tank, state: np.ndarray, rng: Generator) -> np.ndarray:
    """Returns a row for each step: position (3), time, direction (3), β, length, and the energy
    lost.
    """
    energy = 1e3 * np.exp(log_energy_of(state))
    steps = np.empty((int(energy / (184.5 * ELECTRON_STEP)) + 2, 10))
    place = vertex_of(state)
    way = direction_of(state)
    time = time_of(state)
    count = 0
    while energy > 0:
        total = energy + ELECTRON_MASS
        beta = np.sqrt(1 - (ELECTRON_MASS / total) ** 2)
        stopping = 184.5 * max(1.0, (0.945 / beta) ** 1.4)  # MeV/m; follows ESTAR's ranges in water
        lost = min(stopping * ELECTRON_STEP, energy)
        length = lost / stopping
        steps[count, :3] = place
        steps[count, 3] = time
        steps[count, 4:7] = way
        steps[count, 7:] = (beta, length, lost)
        place = moved(place, way, length)
        time = time + length / (beta * LIGHT_SPEED)
        energy = energy - lost
        count = count + 1
        transport_length = 0.0026 * (total * beta**2) ** 2  # m; ⟨cos⟩ falls by e over it
        spread = -np.expm1(-tank.electron_scattering * length / transport_length)
        way = turned(way, max(1 - spread * rng.standard_exponential(), -1.0), rng)
    return steps[:count]


@jit
def emit(tank: Tank, steps: np.ndarray, rng: Generator) -> np.ndarray:
    """Returns a row for each photon that is made: position (3), time, direction (3), wavelength."""
    cosine = 1 / (steps[:, 7] * tank.medium.phase_index[SHORTEST])  # it has no dispersion
    of_cherenkov = CHERENKOV_YIELD * np.maximum(1 - cosine**2, 0) * steps[:, 8]
    means = of_cherenkov, tank.light_yield * steps[:, 9]
    counts = np.empty((2, len(steps)), np.int64)
    for kind in range(2):
        for index in range(len(steps)):
            counts[kind, index] = rng.poisson(tank.best_efficiency * means[kind][index])
    photons = np.empty((counts.sum(), 8))
    row = 0
    for index, step in enumerate(steps):
        for n in range(counts[0, index] + counts[1, index]):
            photons[row, :4] = step[:4]
            if n < counts[0, index]:
                nm = 1 / rng.uniform(1 / LONGEST, 1 / SHORTEST)
                way = (step[4], step[5], step[6])
                photons[row, 4:7] = on_cone(tank.medium, int(nm), way, step[7], rng)
                photons[row, 7] = nm
            else:
                photons[row, 3] += _glow_delay(tank, rng)
                photons[row, 4:7] = any_way(rng)
                photons[row, 7] = _glow_wavelength(rng)
            row += 1
    return photons


@jit
def _detect(
    tank: Tank, photons: np.ndarray, sensors: np.ndarray, times: np.ndarray, rng: Generator
) -> int:
    count = 0
    pmts = tank.pmts
    medium = tank.medium
    for p in photons:
        place = (p[0], p[1], p[2])
        time = p[3]
        way = (p[4], p[5], p[6])
        nm = int(p[7])
        to_wall = _to_wall(tank.radius, tank.half_height, place, way)
        while to_wall >= 0:
            extinction = medium.absorption[nm] + medium.scattering[nm]
            flight = min(rng.standard_exponential() / extinction, to_wall)
            place = moved(place, way, flight)
            time = time + flight / medium.speed[nm]
            if flight == to_wall:
                break
            if rng.random() * extinction < medium.scattering[nm]:
                way = scattered(medium, way, rng)
            elif rng.random() < tank.reemission[nm]:
                way = any_way(rng)
                nm = int(_glow_wavelength(rng))
                time = time + _glow_delay(tank, rng)
            else:
                to_wall = -1.0
                break
            to_wall = _to_wall(tank.radius, tank.half_height, place, way)
        if to_wall < 0 or rng.random() >= tank.efficiency[nm]:
            continue
        for i in range(pmts.shape[1]):  # the wall between the PMTs is black
            if (place[0] - pmts[0, i]) ** 2 + (place[1] - pmts[1, i]) ** 2 + (
                place[2] - pmts[2, i]
            ) ** 2 < (tank.pmt_radius**2):
                if tank.on[i]:
                    sensors[count] = i
                    times[count] = time + _transit_time(tank, rng)
                    count += 1
                break
    return count


@jit
def _to_wall(radius: float, half_height: float, place: Vector, way: Vector) -> float:
    """Returns distance along `way`; negative from outside the tank."""
    room = radius**2 - place[0] ** 2 - place[1] ** 2
    if room < 0 or abs(place[2]) > half_height:
        return -1.0
    level = way[0] ** 2 + way[1] ** 2 + 1e-30
    outward = place[0] * way[0] + place[1] * way[1]
    side = (np.sqrt(outward**2 + level * room) - outward) / level
    return min(side, (half_height - np.sign(way[2]) * place[2]) / (abs(way[2]) + 1e-30))


@jit
def _glow_delay(tank: Tank, rng: Generator) -> float:
    decay = tank.decay_times[min(int(np.searchsorted(tank.decay_shares, rng.random())), 2)]
    return tank.rise_time * rng.standard_exponential() + decay * rng.standard_exponential()


@jit
def _glow_wavelength(rng: Generator) -> float:
    """Returns a Gamma shape with the measured peak (366 nm) and mean (389 nm)."""
    return min(330 + 23.6 * rng.standard_gamma(2.5), float(LONGEST))


@jit
def _transit_time(tank: Tank, rng: Generator) -> float:
    if rng.random() >= tank.late_pulses:
        return tank.transit_time_spread * rng.standard_normal()
    return rng.uniform(2.0, 15.0) if rng.random() < 0.5 else rng.uniform(15.0, 41.0)
