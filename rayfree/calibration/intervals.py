"""Measuring, from the truth's ranks in raw posteriors, by how much intervals must be widened."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rayfree.model.widening import Widening, standard_miss

FITTED_LEVELS = np.linspace(0.6, 0.92, 9)
LEAST_TAIL = 1e-3  # the samples tell no more about a rank
LEAST_HELD_OUT = 100
MOST_OPTIMISM = 1.3
GROUPS = 3  # of events, by their number of hits


def needed_factor(name: str, ranks: np.ndarray) -> float:
    """The factor with which intervals hold the truth as often as they state."""
    expected, observed = _misses(name, ranks)
    return float(np.mean(observed / expected))


def optimism(ranks: Mapping[str, np.ndarray], is_held_out: np.ndarray) -> float:
    """By how much more the intervals of new events must be widened than those of this sample.

    It is above 1 where some of the sample was trained on, and the nets fit those events better.
    """
    if is_held_out.all() or is_held_out.sum() < LEAST_HELD_OUT:
        return 1.0
    logs = [
        np.log(needed_factor(name, values[is_held_out]) / needed_factor(name, values))
        for name, values in ranks.items()
    ]
    return float(np.exp(np.mean(logs)).clip(1, MOST_OPTIMISM))


def measured_widening(
    ranks: Mapping[str, np.ndarray], hits: np.ndarray, further: float = 1.0
) -> Widening:
    """Each parameter's factor, its trend with the number of hits, and its tail.

    What is within the sampling error is shrunk away (James–Stein). Parameters share most of their
    trend and their tails, which are thus known far better than each one's own. All factors are
    multiplied by `further`.
    """
    variance = 0.8 / len(hits)  # of the logarithm of one factor
    shared_variance = variance / max(len(ranks) / 2, 1)

    average = {}
    for name, values in ranks.items():
        log_factor = _shrunk(np.log([needed_factor(name, values)]), variance)[0]
        average[name] = round(further * float(np.exp(log_factor)), 3)

    groups = np.array_split(np.argsort(hits, kind="stable"), GROUPS)
    knots = tuple(float(np.median(hits[rows])) for rows in groups)
    by_group = np.log(
        [[needed_factor(name, ranks[name][rows]) for rows in groups] for name in ranks]
    )
    trends = by_group - by_group.mean(axis=1, keepdims=True)
    shared_trend = _shrunk(trends.mean(axis=0), 2 * shared_variance)
    trends = shared_trend + _shrunk(trends - shared_trend, 2 * variance)
    by_hits = {}
    for name, trend in zip(ranks, trends, strict=True):
        if trend.any() and (np.diff(knots) > 0).all():
            by_hits[name] = tuple((average[name] * np.exp(trend)).round(3).tolist())

    slopes = np.array([_tail_slope(name, values) for name, values in ranks.items()])
    shared_slope = 1 + _shrunk(slopes.mean(keepdims=True) - 1, 4 * shared_variance)
    tails = shared_slope + _shrunk(slopes - slopes.mean(), 3 * variance)
    tail_of = dict(zip(ranks, tails.clip(0.7, 1.6).round(3).tolist(), strict=True))
    return Widening(average, knots if by_hits else (), by_hits, tail_of)


def _tail_slope(name: str, ranks: np.ndarray) -> float:
    expected, observed = _misses(name, ranks)
    return np.polyfit(np.log(expected), np.log(observed), 1)[0]


def _shrunk(values: np.ndarray, variance: float) -> np.ndarray:
    return values * max(1 - variance / ((values**2).mean() + 1e-12), 0)


def _misses(name: str, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the fitted levels should reach, and what they do, in standard errors."""
    misses = abs(standard_miss(name, ranks.clip(LEAST_TAIL, 1 - LEAST_TAIL)))
    levels = FITTED_LEVELS if name == "direction" else (1 + FITTED_LEVELS) / 2
    return standard_miss(name, levels), np.quantile(misses, FITTED_LEVELS) + 1e-9
