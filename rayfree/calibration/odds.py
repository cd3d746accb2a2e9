"""Scaling and shifting the classes' log-evidences until their probabilities hold."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from rayfree.parameters.prior import tempered

FIRST_COMPRESSION = 0.1
WORST_LOG_PROBABILITY = -7  # so that no mislabelled event can carry the fit


class Odds(NamedTuple):
    """A class's log-odds are tempered(evidence, sharpness, compression) + offset + ln share."""

    sharpness: float
    compression: float
    offsets: np.ndarray  # (classes,)


def fitted_odds(evidence: np.ndarray, true: np.ndarray, shares: np.ndarray) -> Odds:
    """Fits the correction of the odds from log-evidences (events, classes), and each event's
    true class."""

    def odds_at(values: np.ndarray) -> Odds:
        sharpness, factor = np.exp(values[:2]).tolist()
        return Odds(sharpness, FIRST_COMPRESSION * factor, values[2:])

    def loss(values: np.ndarray) -> float:
        odds = odds_at(values)
        log_odds = tempered(evidence.T, odds.sharpness, odds.compression).T
        log_odds = log_odds + odds.offsets + np.log(shares)
        of_true_class = special.log_softmax(log_odds, axis=1)[np.arange(len(true)), true]
        return 0.5 * (values**2).sum() - np.logaddexp(of_true_class, WORST_LOG_PROBABILITY).sum()

    from scipy.optimize import minimize  # slow to import, and no fit needs it

    return odds_at(minimize(loss, np.zeros(2 + len(shares))).x)
