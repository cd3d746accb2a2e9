"""The reference model: point emitters along a track, inverse-square light, and Pandel delays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayfree.compiled import jit, vectorised_jit
from rayfree.data.detector import Detector
from rayfree.errors import InputError
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.state import COMMON_SIZE, first_scalar_of, log_energy_of, on_track, time_of
from rayfree.simulators.settings import LightSettings

MAX_HITS_PER_EVENT = 5_000_000
STANDARD_SIZE = COMMON_SIZE + 1  # of the state of a cascade with a track
inelasticity_of = first_scalar_of


class Optics(NamedTuple):
    """The settings and the sensors, as compiled code takes them."""

    sensors: np.ndarray  # (7, sensors): position, direction, and efficiency · radius² / 4
    track_length: float
    cascade_photons: float
    track_photons: float
    emitter_spacing: float
    track_speed: float
    photon_speed: float
    absorption_length: float
    scattering_length: float
    pandel_rate: float
    jitter: float
    sensor_radius: float
    density_floor: float

    @classmethod
    def of(cls, light: LightSettings, detector: Detector, hypothesis: Hypothesis) -> Optics:
        area = light.efficiency * light.sensor_radius**2 / 4 * detector.on * detector.efficiency
        for kind, factor in light.kind_efficiency.items():
            if not detector.is_of(kind).any():
                raise InputError(
                    f"simulate.light.kind_efficiency: the detector has no sensors of the kind "
                    f'"{kind}".'
                )
            area[detector.is_of(kind)] *= factor
        sensors = np.ascontiguousarray(
            np.column_stack([detector.position, detector.direction, area]).T
        )
        extent = hypothesis.light_source.extent()
        return cls(
            sensors,
            float(extent.scale if extent else 0),
            *(float(getattr(light, name)) for name in cls._fields[2:]),
        )


@jit
def emitters(optics: Optics, state: np.ndarray) -> np.ndarray:
    """Returns a row for each emitter: place along the track, photons, and the derivative of each by
    the track's length.
    """
    energy = np.exp(log_energy_of(state))
    spacing = optics.emitter_spacing
    length = max(optics.track_length * energy * (1 - inelasticity_of(state)), 0.0)
    whole = int(length / spacing)
    table = np.zeros((whole + 2, 4))
    for index in range(whole + 1):
        table[index, 0] = index * spacing
        table[index, 1] = optics.track_photons * spacing
    table[0, 1] = optics.cascade_photons * energy * inelasticity_of(
        state
    ) + optics.track_photons * min(length, spacing)
    table[0, 3] = optics.track_photons if length < spacing else 0.0
    table[-1, 0] = length
    table[-1, 1] = optics.track_photons * (length - whole * spacing)
    table[-1, 2] = 1.0
    table[-1, 3] = optics.track_photons
    return table


@vectorised_jit
def attenuation(depth: float) -> float:
    """Returns e^−depth to a part in 10⁸, by a series and six squarings, which vectorise where a
    library call does not.
    """
    x = -min(depth, 40.0) * (1 / 64)
    y = 1 + x * (
        1
        + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040))))))
    )
    y = y * y
    y = y * y
    y = y * y
    y = y * y
    y = y * y
    return y * y


@vectorised_jit
def add_light(
    optics: Optics, state: np.ndarray, place: float, photons: float, expected: np.ndarray
) -> None:
    """Add one emitter's share to each sensor's Λ: photons · e^(−d/λa) · ε r² / (4 (d + r)²) · (1 +
    cos η)."""
    s = optics.sensors
    inverse_length = 1 / optics.absorption_length
    radius = optics.sensor_radius
    x, y, z = on_track(state, place)
    for i in range(len(expected)):
        dx = x - s[0, i]
        dy = y - s[1, i]
        dz = z - s[2, i]
        d = np.sqrt(dx * dx + dy * dy + dz * dz + 1e-18)
        facing = d + dx * s[3, i] + dy * s[4, i] + dz * s[5, i]
        expected[i] += (
            photons
            * s[6, i]
            * attenuation(d * inverse_length)
            * facing
            / (d * (d + radius) * (d + radius))
        )


@jit
def reference_hits(
    optics: Optics, states: np.ndarray, most: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns hits for each event, sensor and time. An event stops one hit past `most`.

    Laid end to end, the means of all (emitter, sensor) form one Poisson process: a random number a
    hit, not a pair.
    """
    counts = np.zeros(len(states), np.int64)
    sensors = np.empty(1 << 16, np.int32)
    times = np.empty(1 << 16)
    expected = np.empty(optics.sensors.shape[1])
    total = 0
    s = optics.sensors
    for event, state in enumerate(states):
        gap = rng.standard_exponential()
        first = total
        table = emitters(optics, state)
        for emitter in range(len(table)):
            place = table[emitter, 0]
            expected[:] = 0
            add_light(optics, state, place, table[emitter, 1], expected)
            room = total + int(min(2 * expected.sum(), most)) + 100
            if room > len(times):
                sensors = np.append(sensors, np.empty(room, np.int32))
                times = np.append(times, np.empty(room))
            total, gap = _emit(
                optics, s, state, place, expected, gap, sensors, times, total, first + most, rng
            )
        counts[event] = total - first
    return counts, sensors[:total], times[:total]


@jit
def emitted_hits(
    optics: Optics, state: np.ndarray, table: np.ndarray, most: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Returns one event's sensors and times, from a row of place and photons for each emitter."""
    sensors = np.empty(int(min(most, MAX_HITS_PER_EVENT)) + 1, np.int32)
    times = np.empty(len(sensors))
    expected = np.empty(optics.sensors.shape[1])
    gap = rng.standard_exponential()
    total = 0
    for place, photons in table:
        expected[:] = 0
        add_light(optics, state, place, photons, expected)
        total, gap = _emit(
            optics, optics.sensors, state, place, expected, gap, sensors, times, total, most, rng
        )
    return sensors[:total].copy(), times[:total].copy()


@jit
def _emit(
    optics: Optics,
    s: np.ndarray,
    state: np.ndarray,
    place: float,
    expected: np.ndarray,
    gap: float,
    sensors: np.ndarray,
    times: np.ndarray,
    total: int,
    most: float,
    rng: np.random.Generator,
) -> tuple[int, float]:
    x, y, z = on_track(state, place)
    for i in range(len(expected)):
        gap -= expected[i]
        while gap < 0:
            if total > most or total == len(times):
                return total, 0.0
            d = np.sqrt((x - s[0, i]) ** 2 + (y - s[1, i]) ** 2 + (z - s[2, i]) ** 2)
            delay = rng.standard_gamma(d / optics.scattering_length) / optics.pandel_rate
            direct = time_of(state) + place / optics.track_speed + d / optics.photon_speed
            sensors[total] = i
            times[total] = direct + delay + optics.jitter * rng.standard_normal()
            total += 1
            gap += rng.standard_exponential()
    return total, gap
