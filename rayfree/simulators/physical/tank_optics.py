"""The tank as compiled code takes it: its size, and its optics at one concentration. docs/tank.md
has the sources."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rayfree.data.detector import Detector
from rayfree.errors import InputError
from rayfree.simulators.physical.photons import LIGHT_SPEED, LONGEST, SHORTEST, WAVELENGTHS, Medium
from rayfree.simulators.settings import TankSettings

CONCENTRATIONS = np.array([0, 1, 5, 10.0])
MEASURED: dict[str, Any] = {
    "light_yield": [0, 234, 770, 1387],
    "rise_time": [0.25, 0.25, 0.28, 0.28],
    "decay_times": [(2.01, 12.73, 116.86)] * 2 + [(2.00, 12.26, 138.46)] * 2,
    "phase_index": [1.344, 1.345, 1.345, 1.345],
    "group_index": [1.383, 1.385, 1.385, 1.385],
    "absorption_lengths": [
        (800, 800, 800, 450),
        (0.014, 4.1, 22, 145),
        (0.003, 1.0, 13, 127),
        (0.001, 0.5, 9, 110),
    ],
    "rayleigh_length": [196, 31, 31, 31],
}


def optical_property(settings: TankSettings, name: str) -> Any:
    """Returns a property as set, or else linear in concentration, past 10% too.

    Lengths are interpolated as their inverses.
    """
    if getattr(settings, name) is not None:
        return np.array(getattr(settings, name), float)
    power = -1 if "length" in name else 1
    table = np.array(MEASURED[name], float) ** power
    below = (
        min(
            int(np.searchsorted(CONCENTRATIONS, settings.concentration, "right")),
            len(CONCENTRATIONS) - 1,
        )
        - 1
    )
    share = (settings.concentration - CONCENTRATIONS[below]) / np.diff(CONCENTRATIONS)[below]
    return (table[below] + share * (table[below + 1] - table[below])) ** power


class Tank(NamedTuple):
    """The medium and the PMTs, as compiled code takes them."""

    pmts: np.ndarray  # (3, sensors), on the wall
    on: np.ndarray
    radius: float
    half_height: float
    pmt_radius: float
    light_yield: float
    rise_time: float
    decay_times: np.ndarray
    decay_shares: np.ndarray  # cumulative
    medium: Medium
    electron_scattering: float
    transit_time_spread: float
    late_pulses: float
    best_efficiency: float  # only this share of the photons is made; the rest could never be seen
    efficiency: np.ndarray  # by wavelength, as a share of the best
    reemission: np.ndarray

    @classmethod
    def of(cls, settings: TankSettings, detector: Detector) -> Tank:
        across = np.hypot(*detector.position.T[:2])
        height = abs(detector.position[:, 2])
        if (
            not (np.isclose(across, across.max()) | np.isclose(height, height.max())).all()
            or not height.max()
        ):
            raise InputError(
                "simulate.tank needs its sensors on the wall of a cylinder: use `layout: cylinder`."
            )
        value = {name: optical_property(settings, name) for name in MEASURED}
        nm = WAVELENGTHS
        knots = [SHORTEST, 300, 320, 350, 380, 400, 450, 500, 550, 600, LONGEST]
        efficiency = (
            np.interp(nm, knots, [0, *settings.quantum_efficiency, 0])
            * settings.collection_efficiency
        )
        log_lengths = np.interp(nm, [330, 350, 360, 400], np.log(value["absorption_lengths"]))
        medium = Medium(
            phase_index=np.full(len(nm), value["phase_index"]),
            speed=np.full(len(nm), LIGHT_SPEED / value["group_index"]),
            absorption=np.exp(-log_lengths),
            scattering=(400 / nm) ** 4 / value["rayleigh_length"],
        )
        return cls(
            pmts=np.ascontiguousarray(detector.position.T),
            on=detector.on,
            radius=float(across.max()),
            half_height=float(height.max()),
            pmt_radius=settings.pmt_radius,
            light_yield=float(value["light_yield"]),
            rise_time=float(value["rise_time"]),
            decay_times=value["decay_times"],
            decay_shares=np.cumsum(settings.decay_weights) / sum(settings.decay_weights),
            medium=medium,
            electron_scattering=settings.electron_scattering,
            transit_time_spread=settings.transit_time_spread,
            late_pulses=settings.late_pulses,
            best_efficiency=float(efficiency.max()),
            efficiency=efficiency / efficiency.max(),
            reemission=np.interp(
                nm, [345, 370], [settings.reemission * (settings.concentration > 0), 0]
            ),
        )
