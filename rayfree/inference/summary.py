"""Estimates, calibrated intervals and cones of weighted samples."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rayfree.compiled import jit
from rayfree.data.events import offsets_of, owners, scrambled
from rayfree.model.calibration import DIRECTION, Reach, miss_at_rank, rank_at_miss
from rayfree.parameters.angles import ANGLES
from rayfree.parameters.blocks import Samples
from rayfree.parameters.hypothesis import Hypothesis

LEVELS = {"_q05": 0.05, "_q16": 0.16, "": 0.5, "_q84": 0.84, "_q95": 0.95}
CONES = {"direction_r68": 0.68, "direction_r90": 0.90}
LEAST_RANK = 1e-6  # of a truth that lies beyond all samples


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


def interval_columns(hypothesis: Hypothesis, with_truth: bool) -> list[str]:
    """The names of all that `summarise` and `summarise_maxima` can give."""
    suffixes = [*LEVELS, "_err", *(["_rank"] if with_truth else [])]
    if hypothesis.has_direction:
        cones = [*CONES, *(["direction_rank"] if with_truth else [])]
    else:
        cones = []
    return [name + suffix for name in hypothesis.parameters for suffix in suffixes] + cones


def summarise(
    hypothesis: Hypothesis,
    posteriors: Sequence[Weighted],
    true_states: np.ndarray | None,
    reach: Reach,
    robust: bool = False,
    sharp: bool = False,
) -> dict[str, np.ndarray]:
    """Each event's columns. A `_rank` is the posterior's mass below the truth.

    Azimuth is unwrapped about its mean, so its quantiles may lie outside [0, 2π). If `robust`,
    vertex and direction are geometric medians, which suits posteriors with far modes. If `sharp`,
    all estimates lean to the narrowest peak.
    """
    counts = np.array([len(one.weights) for one in posteriors])
    events = np.arange(len(posteriors))
    states, weights = (np.concatenate([one[part] for one in posteriors]) for part in (0, 1))
    samples = Samples(states, weights, offsets_of(counts))
    owner = owners(counts)
    blocks = hypothesis.blocks
    shown = list(hypothesis.parameters)
    if hypothesis.has_direction:
        shown.append(DIRECTION)
    middle: dict[str, np.ndarray] = {}
    for block in blocks:
        middle |= block.sharp_centre(samples) if sharp else block.centre(samples, robust)

    def coordinates(of: np.ndarray, rows: np.ndarray) -> np.ndarray:
        values = {
            name: value for block in blocks for name, value in block.about(of, middle, rows).items()
        }
        return np.array([values[name] for name in shown])

    values = coordinates(states, owner)
    summary: dict[str, np.ndarray] = {}
    order = np.hstack(
        [
            start + values[:, start:stop].argsort()
            for start, stop in pairwise(samples.offsets.tolist())
        ]
    )
    truth = None if true_states is None else coordinates(true_states, events)
    for n, name in enumerate(shown):
        if name == DIRECTION:
            levels = CONES
        else:
            levels = {name + suffix: level for suffix, level in LEVELS.items()}
        raw_ranks = (rank_at_miss(name, reach.raw_miss(name, rank)) for rank in levels.values())
        read_at = np.array([np.broadcast_to(rank, len(events)) for rank in raw_ranks])
        summary |= zip(levels, _quantiles(values[n], order[n], samples, read_at), strict=True)
        if name != DIRECTION:
            summary[f"{name}_err"] = (summary[f"{name}_q84"] - summary[f"{name}_q16"]) / 2
        if truth is not None and true_states is not None:
            # Where a class holds a parameter, the truth ties with many samples, and takes a random
            # place among them.
            true = truth[n][owner]
            place_among_ties = _as_if_random(true_states)[owner]
            is_below = np.where(values[n] == true, place_among_ties, values[n] < true)
            below = np.bincount(owner, weights * is_below).clip(LEAST_RANK, 1 - LEAST_RANK)
            rank = reach.rank(name, miss_at_rank(name, below))
            summary[f"{name}_rank"] = np.where(np.isfinite(truth[n]), rank, np.nan)
    turning = np.all([summary.get(f"{name}_err", 0 * events) > 1e-12 for name in ANGLES], axis=0)
    return summary | {
        n: np.where(turning | (n not in ANGLES), v, summary[n])
        for n, v in middle.items()
        if n in summary
    }


def _as_if_random(states: np.ndarray) -> np.ndarray:
    """A number from 0 to 1 for each state, which depends on that state alone."""
    words = np.ascontiguousarray(states, float).view(np.uint64).sum(axis=1)
    return scrambled(words) / 2.0**64


@jit
def _quantiles(
    values: np.ndarray, order: np.ndarray, samples: Samples, levels: np.ndarray
) -> np.ndarray:
    """(levels, events). `order` sorts each event's values, and an event's levels rise."""
    quantiles = np.empty(levels.shape)
    for event in range(levels.shape[1]):
        ours = order[samples.offsets[event] : samples.offsets[event + 1]]
        n = 0
        mass = samples.weights[ours[0]] / 2
        before = 0.0
        for k, level in enumerate(levels[:, event]):
            while mass < level and n < len(ours) - 1:
                before = mass
                mass = mass + (samples.weights[ours[n]] + samples.weights[ours[n + 1]]) / 2
                n += 1
            quantiles[k, event] = values[ours[n]]
            if n and mass > level:
                quantiles[k, event] -= (
                    (values[ours[n]] - values[ours[n - 1]]) * (mass - level) / (mass - before)
                )
    return quantiles
