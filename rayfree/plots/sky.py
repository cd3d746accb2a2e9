"""The picture of a sky map: the whole sky, and the regions close up."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from rayfree.plots.style import colour

if TYPE_CHECKING:
    from rayfree.analysis.sky import SkyMap

LEVELS = {0.5: "-", 0.9: "--"}
POINTS = 240  # along a side


def sky_figure(
    sky: SkyMap, centre: np.ndarray, reach: float, truth: np.ndarray | None, names: tuple[str, str]
) -> Figure:
    """`centre` and `truth` are unit vectors, and `reach` is the close view's half-width in rad."""
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    whole = figure.add_subplot(1, 2, 1, projection="mollweide")
    longitude, latitude = np.meshgrid(
        np.linspace(-np.pi, np.pi, 2 * POINTS), np.linspace(-np.pi / 2, np.pi / 2, POINTS)
    )
    _regions(whole, longitude, latitude, sky.level_at(_vectors(longitude, latitude)))
    centre_longitude = np.arctan2(centre[1], centre[0])
    centre_latitude = np.arcsin(centre[2].clip(-1, 1))
    whole.plot(centre_longitude, centre_latitude, "+", color=colour(1), markersize=12)
    whole.set(xlabel=names[0], ylabel=names[1])
    whole.tick_params(labelsize=7)
    whole.grid(alpha=0.3)

    # An azimuthal equidistant projection about the centre.
    close = figure.add_subplot(1, 2, 2, aspect="equal")
    east = _vectors(centre_longitude + np.pi / 2, 0.0)
    north = np.cross(centre, east)
    x, y = np.meshgrid(*[np.linspace(-1, 1, POINTS) * min(reach, np.pi / 2)] * 2)
    angle = np.hypot(x, y)[..., None]
    vectors = np.cos(angle) * centre + np.sinc(angle / np.pi) * (
        x[..., None] * east + y[..., None] * north
    )
    _regions(close, np.degrees(x), np.degrees(y), sky.level_at(vectors))
    for level, style in LEVELS.items():
        close.plot([], [], "k", linestyle=style, label=f"{level:.0%}: {sky.area(level):.3g} deg²")
    close.plot(0, 0, "+", color=colour(1), markersize=12, label="estimate")
    if truth is not None:
        scale = np.degrees(1 / np.sinc(np.arccos(np.clip(truth @ centre, -0.999, 1)) / np.pi))
        close.plot(scale * truth @ east, scale * truth @ north, "k*", markersize=10, label="truth")
    close.set_xlabel(f"from {names[0]} {np.degrees(centre_longitude) % 360:.2f}° [deg]")
    close.set_ylabel(f"from {names[1]} {np.degrees(centre_latitude):.2f}° [deg]")
    close.legend(loc="upper right", fontsize=8)
    return figure


def _vectors(longitude: Any, latitude: Any) -> np.ndarray:
    across = np.cos(latitude)
    return np.stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], -1)


def _regions(axis: Any, x: np.ndarray, y: np.ndarray, levels: np.ndarray) -> None:
    axis.pcolormesh(x, y, 1 - levels, cmap="Blues", vmin=0, vmax=1.2, rasterized=True)
    if levels.min() < min(LEVELS) and levels.max() > max(LEVELS):
        axis.contour(
            x, y, levels, list(LEVELS), colors="k", linestyles=list(LEVELS.values()), linewidths=1
        )
