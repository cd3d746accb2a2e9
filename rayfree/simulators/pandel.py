"""The convolved Pandel density, Gamma(ξ, ρ) + Normal(0, σ), as a table: its closed form
overflows."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from rayfree.compiled import vectorised_jit

SHAPE_NODES = 1024
DELAY_NODES = 3073


class PandelTable(NamedTuple):
    """Rows are even in ξ / (ξ + 1), and columns in δ / (|δ| + delay_scale), so the table has no
    edge."""

    density: np.ndarray
    delay_scale: float


@cache
def pandel_table(rate: float, jitter: float) -> PandelTable:
    """Returns the convolved Pandel density, for a `rate` per ns and a `jitter` in ns."""
    delay_scale = np.sqrt(jitter / rate)
    share = np.arange(1, SHAPE_NODES) / SHAPE_NODES
    squeezed = np.linspace(-1, 1, DELAY_NODES)[1:-1]
    shape = np.concatenate([[1e-9], share / (1 - share)])[:, None]
    delay = delay_scale * squeezed / (1 - abs(squeezed))
    near = abs(delay) <= 14 * jitter
    far = delay > 14 * jitter
    density = np.zeros((SHAPE_NODES + 1, DELAY_NODES), np.float32)
    inner = density[:-1, 1:-1]
    # Near the peak, Gamma is singular: each cell's mass goes to its two ends, so that its mean is
    # kept.
    nodes = np.linspace(0, 22 * jitter, 661)
    mass = np.diff(special.gammainc(shape, rate * nodes))
    moment = np.diff(special.gammainc(shape + 1, rate * nodes)) * shape / rate
    upper = (moment - mass * nodes[:-1]) / nodes[1]
    weights = np.pad(mass - upper, [(0, 0), (0, 1)]) + np.pad(upper, [(0, 0), (1, 0)])
    sigmas = (delay[near] - nodes[:, None]) / jitter
    inner[:, near] = weights @ np.exp(-(sigmas**2) / 2) / (jitter * np.sqrt(2 * np.pi))
    for node, weight in zip(*special.roots_hermitenorm(4), strict=True):
        scaled = rate * (delay[far] + jitter * node)
        gamma = rate * np.exp((shape - 1) * np.log(scaled) - scaled - special.gammaln(shape))
        inner[:, far] += weight / np.sqrt(2 * np.pi) * gamma
    return PandelTable(density, float(delay_scale))


@cache
def survival_table(rate: float, jitter: float) -> PandelTable:
    """Returns the share of photons that come after each delay, in the density's place."""
    density, delay_scale = pandel_table(rate, jitter)
    squeezed = np.linspace(-1, 1, DELAY_NODES)[1:-1]
    masses = (
        (density[:, 1:-2] + density[:, 2:-1])
        / 2
        * np.diff(delay_scale * squeezed / (1 - abs(squeezed)))
    )
    before = np.pad(np.cumsum(masses, axis=1), [(0, 0), (2, 0)])
    return PandelTable(
        np.pad((1 - before).clip(0), [(0, 0), (0, 1)]).astype(np.float32), delay_scale
    )


@vectorised_jit
def pandel(
    density: np.ndarray, delay_scale: float, shape: float, delay: float
) -> tuple[float, float, float]:
    """Returns the density, and its derivatives by shape and by delay."""
    per_shape = 1 / (shape + 1)
    per_delay = 1 / (abs(delay) + delay_scale)
    row = shape * per_shape * SHAPE_NODES
    column = (delay * per_delay + 1) * ((DELAY_NODES - 1) / 2)
    if not (0 <= row < SHAPE_NODES and 0 <= column < DELAY_NODES - 1):
        return 0.0, 0.0, 0.0
    i = int(row)
    j = int(column)
    down = row - i
    across = column - j
    low_slope = density[i, j + 1] - density[i, j]
    high_slope = density[i + 1, j + 1] - density[i + 1, j]
    low = density[i, j] + across * low_slope
    high = density[i + 1, j] + across * high_slope
    by_delay = (
        (low_slope + down * (high_slope - low_slope))
        * delay_scale
        * per_delay**2
        * ((DELAY_NODES - 1) / 2)
    )
    return low + down * (high - low), (high - low) * SHAPE_NODES * per_shape**2, by_delay
