"""One number for how good a likelihood is, whatever losses its nets were trained with."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from rayfree.data.events import Events
from rayfree.inference.fitter import Fitter
from rayfree.inference.mixture import stepped
from rayfree.likelihood.interface import nll_of
from rayfree.likelihood.prepared import prepare
from rayfree.parameters.coordinates import excesses

RIVALS = 15
STEP = 0.06  # of each parameter's half-range


def contrast_loss(fitter: Fitter, events: Events) -> float:
    """Returns the cross-entropy of picking each event's truth from among near rivals. The true
    likelihood has the lowest.

    Truth and rivals are all one random step from a common centre, so only the hits tell them apart.
    """
    search = fitter.searches[-1]
    hypothesis = fitter.hypothesis
    rng = np.random.default_rng(0)
    likelihood = search.likelihood
    space = search.space
    events = events.with_truth(hypothesis)
    truth = hypothesis.states(events.truth)
    ours = (
        (fitter.screen(events) == "ok")
        & (hypothesis.class_of(truth) == search.number)
        & np.isfinite(truth).all(1)
    )
    events = events.take(ours)
    prepared = prepare(events, likelihood)
    truth = hypothesis.later(truth[ours], -prepared.time_zero)

    def near(states: np.ndarray) -> np.ndarray:
        return stepped(
            space, states, STEP * space.span * rng.standard_normal((len(states), len(space.span)))
        )

    batch = likelihood.bind(prepared.events)
    rows = np.arange(len(events))
    rivals = near(np.repeat(near(truth), RIVALS, axis=0))
    nll = np.where(
        excesses(space, rivals) <= 0, nll_of(batch, np.repeat(rows, RIVALS), rivals), np.inf
    )
    behind = nll.reshape(-1, RIVALS) - nll_of(batch, rows, truth)[:, None]
    return float(np.nanmean(np.logaddexp(0, logsumexp(-behind, axis=1))))
