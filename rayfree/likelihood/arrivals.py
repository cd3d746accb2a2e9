"""Nodes and widths for integrals over a sensor's hit times."""

from __future__ import annotations

from typing import Any

import numpy as np

from rayfree.backends.interface import BLOCK_WIDTH
from rayfree.model.metadata import Metadata
from rayfree.sources.view import Scales, View

NODES = BLOCK_WIDTH
# in widths of the prompt peak
EARLIEST = -2.2
LATEST = 150.0
NOISE_ALONE = -8.0


def first_light(xp: Any, metadata: Metadata, states: Any, position: Any) -> Any:
    """Says when direct light first reaches each position (…, 3) from its state (…, state_size), in
    ns.
    """
    features = metadata.features
    hypothesis = metadata.hypothesis
    scales = Scales(features.light_speed, features.softening)
    axes = [position[..., axis] for axis in range(3)]
    return hypothesis.light_source.first_light(
        View(xp, hypothesis.particle_at(states), axes, scales)
    )


def delay_nodes(metadata: Metadata) -> tuple[np.ndarray, np.ndarray]:
    """Returns delays behind the first light (NODES,), and the span of time that each stands for, in
    ns.

    They are even in asinh(delay / time_scale). With rates, the first stands for the rest of the
    readout window.
    """
    scale = metadata.features.time_scale
    rates = metadata.rates
    latest = np.clip(metadata.features.delay_range[1] / scale / 2, 3, LATEST)
    steps, step = np.linspace(
        np.arcsinh(EARLIEST), np.arcsinh(latest), NODES - bool(rates), retstep=True
    )
    delays = scale * np.sinh(steps)
    widths = scale * np.cosh(steps) * step
    if not rates:
        return delays, widths
    return np.append(NOISE_ALONE * scale, delays), np.append(
        max(rates.window - widths.sum(), 1e-6), widths
    )
