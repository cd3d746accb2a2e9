"""Medians, intervals and cones of weighted samples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rayfree.inference.widening import Factors
from rayfree.parameters.angles import ANGLES
from rayfree.parameters.hypothesis import Hypothesis

LEVELS = {"_q05": 0.05, "_q16": 0.16, "": 0.5, "_q84": 0.84, "_q95": 0.95}
CONES = {"direction_r68": 0.68, "direction_r90": 0.90}


class Weighted(NamedTuple):
    """Samples of one event's posterior."""

    states: np.ndarray  # (n, state_size)
    weights: np.ndarray  # (n,), adding up to 1
    effective: float  # their effective number

    @classmethod
    def at(cls, state: np.ndarray, effective: float) -> Weighted:
        return cls(state[None], np.ones(1), effective)

    @classmethod
    def mixed(cls, parts: Sequence[Weighted], shares: np.ndarray) -> Weighted:
        if len(parts) == 1:
            return parts[0]
        kept = [(part, share) for part, share in zip(parts, shares, strict=True) if share > 1e-6]
        variance = sum(share**2 / (part.effective + 1e-30) for part, share in kept)
        states = np.concatenate([part.states for part, _ in kept])
        weights = np.concatenate([share * part.weights for part, share in kept])
        return cls(states, weights / weights.sum(), 1 / variance if variance else np.inf)


def posterior_columns(hypothesis: Hypothesis, with_truth: bool) -> list[str]:
    """The names of all that `summarise` can give."""
    suffixes = [*LEVELS, "_err", *(["_rank"] if with_truth else [])]
    cones = [*CONES, *(["direction_rank"] if with_truth else [])] if hypothesis.has_direction else []
    return [name + suffix for name in hypothesis.parameters for suffix in suffixes] + cones


def summarise(
    hypothesis: Hypothesis,
    samples: Weighted,
    true_state: np.ndarray | None,
    widening: Factors,
    robust: bool = False,
) -> dict[str, float]:
    """One event's columns. A `_rank` is the posterior's mass below the truth.

    Azimuth is unwrapped about its mean, so its quantiles may lie outside [0, 2π). If `robust`, vertex and direction
    are geometric medians, which suits posteriors with far modes.
    """
    states, weights, _ = samples
    blocks, shown = hypothesis.blocks, [*hypothesis.parameters, *["direction"] * hypothesis.has_direction]
    middle = {name: value for block in blocks for name, value in block.centre(states, weights, robust).items()}

    def coordinates(of: np.ndarray) -> dict[str, np.ndarray]:
        values = {name: value for block in blocks for name, value in block.about(of, middle).items()}
        return {name: values[name] for name in shown}

    row: dict[str, float] = {}
    truth = None if true_state is None else coordinates(true_state)
    for name, values in coordinates(states).items():
        levels = CONES if name == "direction" else {name + suffix: level for suffix, level in LEVELS.items()}
        row |= _quantiles(values, weights, {column: widening.level(name, p) for column, p in levels.items()})
        if name != "direction":
            row[f"{name}_err"] = (row[f"{name}_q84"] - row[f"{name}_q16"]) / 2
        if truth is not None and np.isfinite(truth[name]):
            # Where a class holds a parameter, the truth ties with many samples, and takes a random place among them.
            tied = weights[values == truth[name]].sum() * (abs(truth[next(iter(truth))]) * 1e4 % 1)
            row[f"{name}_rank"] = float(widening.rank(name, weights[values < truth[name]].sum() + tied))
    turning = [name for name in ANGLES if row.get(f"{name}_err", 0) > 1e-12]
    return row | {n: float(v) for n, v in middle.items() if n in row and (n not in ANGLES or len(turning) == 2)}


def _quantiles(values: np.ndarray, weights: np.ndarray, levels: Mapping[str, float]) -> dict[str, float]:
    order = np.argsort(values)
    mass = np.cumsum(weights[order]) - weights[order] / 2
    return dict(zip(levels, np.interp(list(levels.values()), mass, values[order]).tolist(), strict=True))
