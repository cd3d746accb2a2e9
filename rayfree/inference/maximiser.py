"""The maximiser: many starts go downhill together, and the losers are dropped stage by stage."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rayfree.inference.steps import Candidates, accept, best_rows
from rayfree.likelihood.interface import BatchLikelihood, nll_of
from rayfree.parameters.coordinates import Space

NEAR_THE_PEAK = 0.3  # in −log L: near enough to start a sampler
ROUGH = 0.02  # near enough to compare candidates
FINE = 1e-4  # near enough for a result

# Gives the next state of some rows of the candidates, and sets the fall that it promises.
Propose = Callable[[Candidates, np.ndarray], np.ndarray]


class Stage(NamedTuple):
    """Each event's best candidates take some steps."""

    keep: int
    steps: int
    tolerance: float = ROUGH  # a candidate rests once its next step promises less
    bfgs: bool = (
        False  # near a minimum it learns the true Hessian; far off, the information is better
    )
    within: float = np.inf  # of the event's best, in −log L, or a candidate is dropped


def polishing(
    finalists: int, within: float, max_steps: int, tolerance: float = FINE
) -> list[Stage]:
    """The finalists go near to their minima, and the best one all the way."""
    return [
        Stage(finalists, min(max_steps, 15), max(ROUGH / 4, tolerance), bfgs=True, within=within),
        Stage(1, max_steps, tolerance, bfgs=True),
    ]


def candidates_at(
    batch: BatchLikelihood,
    starts: np.ndarray,
    keep: int | None = None,
    events: np.ndarray | None = None,
) -> Candidates:
    """Makes candidates from starts (events, n, state_size): all, or each event's likeliest.

    NaN is no start.

    `events` are their rows in the batch, where they are not all of it.
    """
    event = (np.arange(len(starts)) if events is None else events).repeat(starts.shape[1])
    states = starts.reshape(-1, starts.shape[2])
    rows = np.flatnonzero(~np.isnan(states[:, 0]))
    if keep is not None:
        rows = rows[best_rows(event[rows], nll_of(batch, event[rows], states[rows]), keep)]
    return Candidates.at(batch, event[rows], states[rows])


def descend(
    batch: BatchLikelihood,
    propose: Propose,
    candidates: Candidates,
    steps: int,
    tolerance: float = ROUGH,
    bfgs: bool = False,
) -> Candidates:
    """Moves all these candidates, in place, by up to `steps`."""
    candidates.edm[:] = np.inf
    rows = np.arange(len(candidates.event))
    for _ in range(steps):
        trials = propose(candidates, rows)
        going = candidates.edm[rows] >= tolerance
        rows = rows[going]
        trials = trials[going]
        if not len(rows):
            break
        accept(candidates, rows, trials, *batch.derivatives(candidates.event[rows], trials), bfgs)
    return candidates


def maximise(
    batch: BatchLikelihood, propose: Propose, candidates: Candidates, stages: Sequence[Stage]
) -> Candidates:
    """Returns the candidates that are left after these stages.

    The given candidates stay as they are.
    """
    for stage in stages:
        candidates = candidates.best(stage.keep)
        lowest = candidates.nll[np.searchsorted(candidates.event, candidates.event)]
        candidates = candidates.take(candidates.nll <= lowest + stage.within)
        descend(batch, propose, candidates, stage.steps, stage.tolerance, stage.bfgs)
    return candidates


def log_peak_volume(information: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Returns ln of the volume under each peak, by Laplace's approximation in local coordinates.

    No side is longer than the region's, whose half-widths are `span`.
    """
    precision = information + np.diag(np.pi / 2 / span**2)
    return -0.5 * np.linalg.slogdet(precision / (2 * np.pi))[1]


def log_width(space: Space, candidates: Candidates) -> np.ndarray:
    """Returns `log_peak_volume` of one particle's candidates."""
    information = space.local_information(candidates.state, candidates.information)
    return log_peak_volume(information, space.span)
