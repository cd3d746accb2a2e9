"""The error of the detector's own orientation, which all its events share and no fit can see."""

from __future__ import annotations

import numpy as np

from rayfree.inference.estimates import Columns
from rayfree.model.calibration import CONES, DIRECTION, QUANTILES, miss_at_rank, rank_at_miss
from rayfree.parameters.angles import ANGLES
from rayfree.parameters.shifts import axes_across


def with_pointing_error(columns: Columns, sigma: float) -> Columns:
    """Returns the columns that change, with a Gaussian of `sigma` rad added in quadrature."""
    changed: Columns = {}
    if not (sigma and set(ANGLES) <= set(columns)):
        return changed
    for cone, level in CONES.items():
        changed[cone] = np.hypot(columns[cone], sigma * miss_at_rank(DIRECTION, level)).clip(
            0, np.pi
        )
    widening = {DIRECTION: changed["direction_r68"] / columns["direction_r68"].clip(1e-12)}

    sigmas = {"azimuth": sigma / np.sin(columns["zenith"]).clip(sigma / np.pi), "zenith": sigma}
    for name, own_sigma in sigmas.items():
        for suffix in filter(None, QUANTILES):
            added = own_sigma * miss_at_rank(name, QUANTILES[suffix])
            step = np.sign(added) * np.hypot(columns[name + suffix] - columns[name], added)
            end = columns[name] + step.clip(-np.pi, np.pi)
            changed[name + suffix] = end.clip(0, np.pi) if name == "zenith" else end
        changed[f"{name}_err"] = np.hypot(columns[f"{name}_err"], own_sigma)
        widening[name] = changed[f"{name}_err"] / columns[f"{name}_err"].clip(1e-12)

    for name, factor in widening.items():
        if f"{name}_rank" in columns:
            miss = miss_at_rank(name, columns[f"{name}_rank"])
            changed[f"{name}_rank"] = rank_at_miss(name, miss / factor)
    return changed


def shaken(directions: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    """Returns unit vectors (n, 3), each turned by its own draw of that Gaussian."""
    if not sigma:
        return directions
    steps = sigma * rng.standard_normal((2, len(directions), 1))
    turned = directions + (steps * axes_across(directions)).sum(axis=0)
    return turned / np.linalg.norm(turned, axis=1, keepdims=True)
