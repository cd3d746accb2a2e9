"""The estimator `fast`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from scipy.special import softmax

from rayfree.inference.estimates import Estimates, probability_columns
from rayfree.inference.estimators import Posterior
from rayfree.inference.priors import ChangedPrior
from rayfree.inference.search import Search, guide_modes
from rayfree.inference.seeder import draws_of
from rayfree.inference.summary import Weighted
from rayfree.likelihood.prepared import Prepared
from rayfree.parameters.coordinates import clipped
from rayfree.settings import Settings

FAST_DRAWS = 256  # over all classes


class Fast(Settings):
    """The amortised posterior as it is. The fitter checks each event against the likelihood."""

    sampled: ClassVar[bool] = True

    def columns(self, searches: Sequence[Search]) -> list[str]:
        classes = searches[0].hypothesis.classes
        return [classes.column, *(f"p_{name}" for name in classes.names)] if classes else []

    def estimate(self, searches: Sequence[Search], prepared: Prepared) -> Estimates:
        modes = guide_modes(searches, prepared)
        if modes is None:
            return Posterior().estimate(searches, prepared)
        count = FAST_DRAWS // len(searches)
        odds = []
        drawn = []
        for search, own in zip(searches, modes, strict=True):
            odds.append(own.probability * search.odds.reweighting)
            drawn.append(clipped(search.space, draws_of(search.space, own, count)))
        shares = odds / np.sum(odds, axis=0)
        states = np.hstack(drawn)
        weights = shares.T.repeat(count, axis=1) / count
        changes = [
            search.prior.change for search in searches if isinstance(search.prior, ChangedPrior)
        ]
        if changes:
            log_ratio = np.hstack(
                [one.log_ratio(own) for one, own in zip(changes, drawn, strict=True)]
            )
            weights = softmax(np.log(weights + 1e-300) + log_ratio, axis=1)
            shares = weights.reshape(len(states), len(searches), count).sum(axis=2).T
        samples = [Weighted(*event, np.nan) for event in zip(states, weights, strict=True)]
        columns = {}
        if searches[0].hypothesis.classes:
            columns = probability_columns(searches, shares, shares.argmax(axis=0))
        return Estimates(np.full(len(states), "ok", object), columns, samples)
