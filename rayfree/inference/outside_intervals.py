"""Intervals of an event whose light could as well have come from outside the trained region.

Such an interval reaches from the fit to that other source. Its near end moves in, so that it holds
as many sources inside as before: the 68% interval then starts at the 32% quantile.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from rayfree.inference.checks import ENERGY_BEYOND
from rayfree.inference.estimates import Columns
from rayfree.model.calibration import QUANTILES
from rayfree.parameters.hypothesis import Hypothesis

PARAMETERS = ("x", "y", "z", "t", "energy")
INTERVALS = {0.68: ("_q16", "_q84"), 0.9: ("_q05", "_q95")}
FAR = 4.0  # errors, in quadrature; a rival that is nearer is within the intervals' own reach


def reaching_outside(
    hypothesis: Hypothesis, columns: Columns, to_rival: np.ndarray, truth: np.ndarray | None
) -> Columns:
    """Returns the columns that change, where `to_rival` leads to such a source.

    That and the `truth` are (events, state_size). The truth serves only for its ranks.
    """
    changed: Columns = {}
    if not to_rival.any():
        return changed
    names = [name for name in PARAMETERS if name in hypothesis.parameters]
    steps = {name: to_rival[:, hypothesis.slot(name)] for name in names}
    if "energy" in steps:
        steps["energy"] = columns["energy"] * np.expm1(steps["energy"])
    with np.errstate(all="ignore"):
        pulls = [step / columns[f"{name}_err"] for name, step in steps.items()]
    is_far = np.nansum(np.square(pulls), axis=0) > FAR**2
    for name, step in steps.items():
        centre = columns[name]
        for level, suffixes in INTERVALS.items():
            one_sided = ndtri(level) / ndtri((1 + level) / 2)
            for side, suffix in zip((-1, 1), suffixes, strict=True):
                end = columns[name + suffix]
                reaching = end + step
                if name == "energy":
                    reaching = end * (1 + step / centre)
                moved = np.where(side * step > 0, reaching, centre + one_sided * (end - centre))
                changed[name + suffix] = np.where(is_far, moved, end)
        half_width = (changed[f"{name}_q84"] - changed[f"{name}_q16"]) / 2
        changed[f"{name}_err"] = np.where(is_far, half_width, columns[f"{name}_err"])
        if truth is not None and f"{name}_rank" in columns:
            rank = _rank(columns | changed, name, hypothesis.values(truth)[name])
            changed[f"{name}_rank"] = np.where(is_far, rank, columns[f"{name}_rank"])
    return changed


def as_limits(columns: Columns, of_checks: Columns) -> Columns:
    """Opens the energy's interval on the side where an event lies beyond the trained energies."""
    side = of_checks.get(ENERGY_BEYOND, np.zeros(1))
    if not ("energy" in columns and (abs(side) > 0).any()):
        return {}
    changed = {"energy_err": np.where(abs(side) > 0, np.inf, columns["energy_err"])}
    for low, high in INTERVALS.values():
        changed[f"energy{low}"] = np.where(side < 0, 0.0, columns[f"energy{low}"])
        changed[f"energy{high}"] = np.where(side > 0, np.inf, columns[f"energy{high}"])
    return changed


def samples_reaching_outside(
    hypothesis: Hypothesis, samples: Columns, to_rival: np.ndarray
) -> Columns:
    """Moves one event's equally likely samples as `reaching_outside` moves their quantiles."""
    values = {name: np.ones(1) for name in hypothesis.parameters} | samples  # some may be held
    before: Columns = {}
    for name in hypothesis.parameters:
        for suffix, level in QUANTILES.items():
            before[name + suffix] = np.quantile(values[name], [level])
        before[f"{name}_err"] = (before[f"{name}_q84"] - before[f"{name}_q16"]) / 2
    after = before | reaching_outside(hypothesis, before, to_rival, None)

    moved = {}
    for name, own in samples.items():
        knots = [name + suffix for suffix in QUANTILES]
        old, new = (np.concatenate([ends[knot] for knot in knots]) for ends in (before, after))
        moved[name] = own + np.interp(own, old, new - old)
    return moved


def _rank(columns: Columns, name: str, true_value: np.ndarray) -> np.ndarray:
    """Returns the mass below each true value, as if it were Gaussian between the quantiles."""
    ends = np.column_stack([columns[name + suffix] for suffix in QUANTILES])
    sigmas = ndtri(list(QUANTILES.values()))
    piece = (true_value[:, None] > ends[:, 1:-1]).sum(axis=1)
    low, high = (ends[np.arange(len(ends)), piece + step] for step in (0, 1))
    with np.errstate(all="ignore"):
        return ndtr(sigmas[piece] + np.diff(sigmas)[piece] * (true_value - low) / (high - low))
