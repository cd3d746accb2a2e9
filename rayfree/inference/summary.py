"""From an estimator's outcome to its columns: estimates, calibrated intervals and cones."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from rayfree.compiled import jit
from rayfree.data.events import offsets_of, owners, scrambled
from rayfree.inference.estimates import Columns, Estimates
from rayfree.inference.gaussian import summarise_maxima
from rayfree.inference.problem import Problem
from rayfree.inference.tails import Tails
from rayfree.inference.weighted import Weighted
from rayfree.model.calibration import CONES, DIRECTION, QUANTILES, Reach, miss_at_rank, rank_at_miss
from rayfree.parameters.angles import ANGLES
from rayfree.parameters.blocks import Samples
from rayfree.parameters.hypothesis import Hypothesis

LEAST_RANK = 1e-6  # of a truth that lies beyond all samples


def interval_columns(hypothesis: Hypothesis, with_truth: bool) -> list[str]:
    """Returns the names of all intervals that `summarise` can give."""
    suffixes = [*QUANTILES, "_err", *(["_rank"] if with_truth else [])]
    if hypothesis.has_direction:
        cones = [*CONES, *(["direction_rank"] if with_truth else [])]
    else:
        cones = []
    return [name + suffix for name in hypothesis.parameters for suffix in suffixes] + cones


def summarise(
    problem: Problem, estimates: Estimates, reach: Reach, truth: np.ndarray | None
) -> Columns:
    """Returns the estimator's columns, with intervals and errors that reach so far.

    The `truth` (events, state_size) serves only for its rank in each posterior.
    """
    hypothesis = problem.hypothesis
    if estimates.samples:
        rule = problem.choices.point_estimate(problem.wide)
        return estimates.columns | summarise_samples(
            hypothesis, estimates.samples, truth, reach, rule
        )

    unknown = np.full(len(problem), np.nan)
    raw = {f"{name}_err": unknown for name in hypothesis.parameters} | estimates.columns
    true_values = None if truth is None else hypothesis.values(truth)
    return estimates.columns | summarise_maxima(hypothesis, raw, true_values, reach)


def summarise_samples(
    hypothesis: Hypothesis,
    posteriors: Sequence[Weighted],
    true_states: np.ndarray | None,
    reach: Reach,
    point_estimate: str = "median",
) -> dict[str, np.ndarray]:
    """Returns each event's columns. A `_rank` is the posterior's mass below the truth.

    Azimuth is unwrapped about its mean, so its quantiles may lie outside [0, 2π).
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
        if point_estimate == "sharp":
            middle |= block.sharp_centre(samples)
        else:
            middle |= block.centre(samples, point_estimate == "geometric_median")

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
            levels = {name + suffix: level for suffix, level in QUANTILES.items()}
        at_edges = np.tile(Tails.levels(name)[:, None], len(events))
        tails = Tails.of(name, _quantiles(values[n], order[n], samples, at_edges))
        misses = reach.raw_misses(name, levels.values()) + 0 * events
        within = _quantiles(values[n], order[n], samples, rank_at_miss(name, misses))
        summary |= zip(levels, tails.value_at(misses, within, hypothesis), strict=True)
        if name != DIRECTION:
            summary[f"{name}_err"] = (summary[f"{name}_q84"] - summary[f"{name}_q16"]) / 2
        if truth is not None and true_states is not None:
            # Where a class holds a parameter, the truth ties with many samples, and takes a random
            # place among them.
            true = truth[n][owner]
            place_among_ties = _as_if_random(true_states)[owner]
            is_below = np.where(values[n] == true, place_among_ties, values[n] < true)
            below = np.bincount(owner, weights * is_below).clip(LEAST_RANK, 1 - LEAST_RANK)
            rank = reach.rank(name, tails.miss_of(truth[n], miss_at_rank(name, below)))
            summary[f"{name}_rank"] = np.where(np.isfinite(truth[n]), rank, np.nan)
    turning = np.all([summary.get(f"{name}_err", 0 * events) > 1e-12 for name in ANGLES], axis=0)
    return summary | {
        n: np.where(turning | (n not in ANGLES), v, summary[n])
        for n, v in middle.items()
        if n in summary
    }


def _as_if_random(states: np.ndarray) -> np.ndarray:
    """Returns a number from 0 to 1 for each state, which depends on that state alone."""
    words = np.ascontiguousarray(states, float).view(np.uint64).sum(axis=1)
    return scrambled(words) / 2.0**64


@jit
def _quantiles(
    values: np.ndarray, order: np.ndarray, samples: Samples, levels: np.ndarray
) -> np.ndarray:
    """Returns (levels, events). `order` sorts each event's values, and an event's levels rise."""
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
