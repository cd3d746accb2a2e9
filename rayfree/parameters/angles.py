"""Angles say where a particle came from, in radians; vectors say where it travels."""

from __future__ import annotations

from typing import Any

import numpy as np

ANGLES = ("azimuth", "zenith")


def travel_direction(azimuth: Any, zenith: Any) -> np.ndarray:
    """Returns u = −(sin zen cos az, sin zen sin az, cos zen). Shape: (…, 3)."""
    azimuth, zenith = np.broadcast_arrays(azimuth, zenith)
    return -np.stack(
        [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)],
        axis=-1,
    )


def came_from_angles(travel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns azimuth in [0, 2π) and zenith in [0, π] of the way back along `travel`, which need
    not be a unit vector.
    """
    x, y, z = np.moveaxis(-travel, -1, 0)
    return np.arctan2(y, x) % (2 * np.pi), np.arctan2(np.hypot(x, y), z)


def unwrapped(azimuth: Any, centre: Any) -> Any:
    """Returns the same angle, within π of `centre`."""
    return (azimuth - centre + np.pi) % (2 * np.pi) + centre - np.pi


def mean_azimuth(azimuth: np.ndarray) -> float:
    """Returns the mean on the circle, within [0, 2π)."""
    return float(np.angle(np.exp(1j * azimuth).mean()) % (2 * np.pi))
