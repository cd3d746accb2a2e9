"""An event on the unrolled wall of a cylinder, with the rings of some particles."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.data.wall import Wall
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.momentum import masses_of, momentum
from rayfree.parameters.shifts import axes_across
from rayfree.parameters.state import State
from rayfree.plots.style import colour

REFRACTIVE_INDEX = 1.34  # of water
RING_POINTS = 720


def unrolled(wall: Wall, points: np.ndarray) -> np.ndarray:
    """Returns places (n, 2) in m: the barrel as a band, with a cap above and one below."""
    assert wall.axis is not None
    order = np.roll(np.arange(3), -wall.axis - 1)
    first, second, height = (points - wall.shape.centre)[:, order].T
    radius, _, half_height = np.array(wall.shape.half)[order]
    is_on_cap = half_height - abs(height) < radius - np.hypot(first, second)
    on_barrel = [radius * np.arctan2(second, first), height]
    on_cap = [second, np.sign(height) * (half_height + radius - first)]
    return np.where(is_on_cap, on_cap, on_barrel).T


def ring_of(wall: Wall, hypothesis: Hypothesis, values: Mapping[str, Any]) -> np.ndarray:
    """Returns where a particle's Cherenkov cone in water meets the wall (n, 3), as it starts."""
    state = hypothesis.states(values)
    vertex = State(state).vertex
    direction = State(state).direction
    speed = 1.0
    masses = masses_of(hypothesis.classes.names) if hypothesis.classes else None
    if masses is not None:
        mass = masses[int(hypothesis.class_of(state)[0])]
        energy = np.exp(State(state).log_energy[0])
        speed = momentum(energy, mass) / (energy + mass)
    cosine = min(1 / (REFRACTIVE_INDEX * speed), 1)
    side, up = axes_across(direction)
    turn = np.linspace(0, 2 * np.pi, RING_POINTS)[:, None]
    rays = cosine * direction + np.sqrt(1 - cosine**2) * (np.cos(turn) * side + np.sin(turn) * up)
    return vertex + wall.ahead(vertex, rays)[:, None] * rays


def unrolled_figure(
    wall: Wall,
    detector: Detector,
    event: Events,
    hypothesis: Hypothesis,
    tracks: Mapping[str, Mapping[str, Any]],
) -> Figure:
    """Colour is a sensor's charge."""
    figure = Figure(figsize=(8.5, 7), layout="constrained")
    axis: Any = figure.add_subplot()
    place = unrolled(wall, detector.position)
    charge = np.bincount(event.sensor, event.charge, len(detector))
    lit = charge > 0
    area = np.clip(60_000 / len(detector), 2, 80)
    axis.scatter(*place[~lit].T, s=area / 3, color="0.85", linewidths=0)
    if lit.any():
        dots = axis.scatter(*place[lit].T, c=charge[lit], s=area, norm="log", linewidths=0)
        figure.colorbar(dots, label="charge [p.e.]", shrink=0.6)
    for label, values in tracks.items() if hypothesis.has_direction else ():
        ring = unrolled(wall, ring_of(wall, hypothesis, values))
        # A line must not cross the page where the ring crosses a cut.
        is_cut = np.linalg.norm(np.diff(ring, axis=0), axis=1) > 0.3 * min(wall.shape.half)
        ring[1:][is_cut] = np.nan
        style: dict[str, Any] = {"color": colour(1)}
        if label == "truth":
            style = {"color": "k", "linestyle": "--"}
        axis.plot(*ring.T, linewidth=1.2, label=label, **style)
        axis.legend(loc="upper left", frameon=False, title="Cherenkov cone in water")
    axis.set(aspect="equal", xlabel="around the barrel [m]", ylabel="along the axis [m]")
    axis.set_title(f"event {event.event_id[0]}: {charge.sum():.0f} p.e. on {lit.sum()} sensors")
    return figure
