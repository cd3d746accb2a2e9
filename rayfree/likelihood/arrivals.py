"""Nodes and widths for integrals over a sensor's hit times."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rayfree.backends.interface import BLOCK_WIDTH
from rayfree.likelihood.model import Metadata
from rayfree.parameters.hypothesis import VACUUM_LIGHT_SPEED
from rayfree.parameters.state import State

NODES = BLOCK_WIDTH
EARLIEST, LATEST, NOISE_ALONE = -2.2, 150.0, -8.0  # in widths of the prompt peak


def first_light(xp: Any, metadata: Metadata, states: Any, position: Any) -> Any:
    """When direct light first reaches each position (…, 3) from its state (…, state_size), in ns."""
    source, speed = State(states), metadata.features.light_speed
    offset, emitted = position - source.vertex, 0.0
    squared, along = xp.einsum("...k,...k", offset, offset), xp.einsum("...k,...k", offset, source.direction)
    if metadata.hypothesis.has_track:
        length = metadata.hypothesis.track_length * xp.exp(source.log_energy) * (1 - source.inelasticity)
        cosine = min(speed / VACUUM_LIGHT_SPEED, 0.95)
        emitted = along - xp.sqrt((squared - along**2).clip(1e-6)) * cosine / math.sqrt(1 - cosine**2)
        emitted = xp.minimum(emitted.clip(0), length)
    flown = xp.sqrt((squared - 2 * along * emitted + emitted**2).clip(1e-6))
    return source.time + emitted / VACUUM_LIGHT_SPEED + flown / speed


def delay_nodes(metadata: Metadata) -> tuple[np.ndarray, np.ndarray]:
    """Delays behind the first light (NODES,), and the span of time that each stands for, in ns.

    They are even in asinh(delay / time_scale). With rates, the first stands for the rest of the readout window.
    """
    scale, rates = metadata.features.time_scale, metadata.rates
    latest = np.clip(metadata.features.delay_range[1] / scale / 2, 3, LATEST)
    steps, step = np.linspace(np.arcsinh(EARLIEST), np.arcsinh(latest), NODES - bool(rates), retstep=True)
    delays, widths = scale * np.sinh(steps), scale * np.cosh(steps) * step
    if not rates:
        return delays, widths
    return np.append(NOISE_ALONE * scale, delays), np.append(max(rates.window - widths.sum(), 1e-6), widths)
