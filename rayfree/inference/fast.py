"""The estimator `fast`."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from scipy.special import softmax

from rayfree.inference.checks import Checks, Judgement
from rayfree.inference.estimates import Columns, Estimates, probability_columns, probability_names
from rayfree.inference.estimator import Estimator
from rayfree.inference.problem import Problem
from rayfree.inference.seeder import draws_of
from rayfree.inference.weighted import Weighted
from rayfree.parameters.coordinates import clipped
from rayfree.parameters.hypothesis import Hypothesis

FAST_DRAWS = 256  # over all classes


class Fast(Estimator):
    """It gives the proposal net's posterior as it is, with a quick check by the likelihood."""

    is_sampled: ClassVar[bool] = True
    is_amortised: ClassVar[bool] = True
    calibration: ClassVar[str] = "fast"
    piece_sizes: ClassVar[tuple[int, int]] = (4096, 16384)

    def columns(self, hypothesis: Hypothesis) -> list[str]:
        return probability_names(hypothesis)

    def estimate(self, problem: Problem) -> Estimates:
        searches = problem.searches
        count = FAST_DRAWS // len(searches)
        odds = []
        drawn = []
        for search, modes in zip(searches, problem.modes, strict=True):
            odds.append(modes.probability * search.prior.reweighting)
            drawn.append(clipped(search.space, draws_of(search.space, modes, count)))
        shares = odds / np.sum(odds, axis=0)
        weights = shares.T.repeat(count, axis=1) / count

        if searches[0].prior.change:
            log_ratios = [
                search.prior.change.log_ratio(states)
                for search, states in zip(searches, drawn, strict=True)
            ]
            weights = softmax(np.log(weights + 1e-300) + np.hstack(log_ratios), axis=1)
            shares = weights.reshape(len(problem), len(searches), count).sum(axis=2).T

        samples = [
            Weighted(*event, np.nan) for event in zip(np.hstack(drawn), weights, strict=True)
        ]
        columns = probability_columns(problem, shares, shares.argmax(axis=0))
        return Estimates(np.full(len(problem), "ok", object), columns, samples)

    def judge(
        self, checks: Checks, problem: Problem, estimates: Estimates, summary: Columns
    ) -> Judgement:
        return checks.judge_quickly(problem, estimates, summary)
