"""Nuisance parameters in a fit: which values a model can take, and the average over their prior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
from pydantic import PositiveFloat
from scipy.special import ndtr, ndtri

from rayfree.backends.interface import Derivatives
from rayfree.errors import InputError, suggestion
from rayfree.likelihood.interface import BatchLikelihood
from rayfree.model.metadata import Metadata
from rayfree.parameters.hypothesis import MOST_EFFICIENCY, OVERALL_EFFICIENCY, OVERALL_NOISE
from rayfree.settings import Range, Settings

POINTS = 16  # at which a prior is sampled
OVERALL_RANGES = {OVERALL_EFFICIENCY: (1e-3, MOST_EFFICIENCY), OVERALL_NOISE: (1e-3, 1e3)}
SLACK = 0.1  # of a trained range, by which a value may lie outside it


class Normal(Settings):
    """A Gaussian prior, which is cut to the trained range."""

    mean: float
    sigma: PositiveFloat


Given = Mapping[str, Range | Normal]  # a value or a uniform prior, as a range; or a Gaussian one


def ranges_of(metadata: Metadata) -> dict[str, tuple[float, float]]:
    """Returns the range of each of a model's nuisances."""
    ranges = dict(OVERALL_RANGES)
    for one in metadata.nuisances:
        slack = SLACK * (one.high - one.low)
        ranges[one.name] = (
            max(one.low - slack, one.low / 2) if one.low > 0 else one.low - slack,
            one.high + slack,
        )
    return ranges


def check_values(metadata: Metadata, values: Mapping[str, float]) -> None:
    """Refuses a nuisance that the model does not have, or a value that it never saw."""
    ranges = ranges_of(metadata)
    for name, value in values.items():
        if name not in ranges:
            raise InputError(f'the model has no nuisance "{name}". {suggestion(name, ranges)}')
        low, high = ranges[name]
        if not low <= value <= high:
            raise InputError(
                f"{name} cannot be {value:g}: the model holds from {low:.3g} to {high:.3g}."
            )


def middles(given: Given) -> dict[str, float]:
    """Says where maxima are sought."""
    return {
        name: one.mean if isinstance(one, Normal) else sum(one) / 2 for name, one in given.items()
    }


def marginalised(given: Given) -> list[str]:
    """Returns the names of those that have a prior, and not a value."""
    return [name for name, one in given.items() if isinstance(one, Normal) or one[0] < one[1]]


def points_of(metadata: Metadata, given: Given) -> list[dict[str, float]]:
    """Returns values of the marginalised nuisances that cover their joint prior evenly."""
    names = marginalised(given)
    ranges = ranges_of(metadata)
    points: list[dict[str, float]] = [{} for _ in range(POINTS * bool(names))]
    for name, share in zip(names, _even_shares(len(names)), strict=True):
        prior = given[name]
        if isinstance(prior, Normal):
            # So few points would miss the tails, and with them a part of the variance.
            share = ndtr(ndtri(share) / ndtri(share).std())
            low, high = ndtr((np.array(ranges[name]) - prior.mean) / prior.sigma)
            values = prior.mean + prior.sigma * ndtri(low + (high - low) * share)
        else:
            for end in prior:
                check_values(metadata, {name: end})
            values = prior[0] + (prior[1] - prior[0]) * share
        for point, value in zip(points, values.tolist(), strict=True):
            point[name] = value
    return points


@cache
def _even_shares(count: int) -> np.ndarray:
    """Returns orders (count, POINTS) of the same even steps from 0 to 1, which are hardly
    correlated.
    """
    steps = (np.arange(POINTS) + 0.5) / POINTS
    orders = np.random.default_rng(0).permuted(np.tile(steps, (5000, 1)), axis=1)
    chosen = orders[: min(count, 1)]
    while len(chosen) < count:
        correlation = abs(ndtri(orders) @ ndtri(chosen).T).max(axis=1)
        chosen = np.vstack([chosen, orders[correlation.argmin()]])
    return chosen


class OverNuisances:
    """Each hypothesis gets one of several likelihoods, as if by chance.

    Importance sampling with it thus gives the posterior under their mean, at no more calls.
    """

    def __init__(self, batches: Sequence[BatchLikelihood]) -> None:
        self.batches = batches

    def terms(self, event: np.ndarray, states: np.ndarray) -> dict[str, np.ndarray]:
        picked = (abs(states).sum(axis=1) * 1e6 % len(self.batches)).astype(int)
        terms: dict[str, np.ndarray] = {}
        for number, batch in enumerate(self.batches):
            rows = np.flatnonzero(picked == number)
            for name, values in batch.terms(event[rows], states[rows]).items():
                terms.setdefault(name, np.zeros(len(event)))[rows] = values
        return terms

    def derivatives(self, event: np.ndarray, states: np.ndarray) -> Derivatives:
        raise TypeError("a likelihood that is picked by chance has no derivatives")
