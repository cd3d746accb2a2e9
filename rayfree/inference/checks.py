"""Whether to believe a fit. These are the checks that any likelihood allows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rayfree.inference.estimates import Columns, Estimates
from rayfree.inference.problem import Problem
from rayfree.inference.search import Search
from rayfree.likelihood.interface import nll_of
from rayfree.parameters.state import State

ENERGY_BEYOND = "energy_beyond"  # the column that is 1 above the trained energies, and −1 below
TRUSTED = ("ok", "at_limit")  # the statuses that an analysis keeps


class Judgement(NamedTuple):
    """This is what the checks make of some fits."""

    status: np.ndarray  # (events,)
    columns: Columns
    # (events, state_size) from each peak to a source outside the trained region that explains its
    # hits as well; or else 0.
    to_rival: np.ndarray


class Checks:
    """They ask only that the likelihood is finite at a fit. A model has `ModelChecks`."""

    column_names: Sequence[str] = ()  # that `judge` gives beside `nll`
    finds_hot_sensors = False

    def judge(self, problem: Problem, estimates: Estimates, summary: Columns) -> Judgement:
        """Checks the estimates of the light, which have this summary."""
        states = problem.hypothesis.states(summary)
        nll = nll_at(problem, states)
        status = estimates.status.copy()
        status[~np.isfinite(nll) & (status != "not_mixed")] = "not_converged"
        return Judgement(status, {"nll": nll}, np.zeros(states.shape))

    def judge_quickly(self, problem: Problem, estimates: Estimates, summary: Columns) -> Judgement:
        """Acts as `judge`, at hardly any cost, for estimates that asked no likelihood."""
        return Judgement(estimates.status, {}, np.zeros(problem.hypothesis.states(summary).shape))

    def hot_sensors(self, problem: Problem, peaks: np.ndarray) -> list[tuple[int, ...]]:
        """Returns the rows of each event's sensors whose hits its fit cannot explain."""
        return [()] * len(problem)


def rows_by_class(
    searches: Sequence[Search], states: np.ndarray
) -> Iterator[tuple[Search, np.ndarray]]:
    """Yields each class's search, with the rows of its finite states."""
    is_finite = np.isfinite(states).all(axis=1)
    for search in searches:
        rows = np.flatnonzero(is_finite & (search.hypothesis.class_of(states) == search.number))
        if len(rows):
            yield search, rows


def nll_at(problem: Problem, states: np.ndarray) -> np.ndarray:
    """Returns −log L of one state for each event, with the user's terms."""
    nll = np.full(len(states), np.nan)
    for search, rows in rows_by_class(problem.searches, states):
        nll[rows] = nll_of(search.bind(problem.prepared), rows, states[rows])
    return nll


def is_out_of_reach(problem: Problem, states: np.ndarray) -> np.ndarray:
    """Says whether some sensor is further from each vertex than any was in training."""
    likelihood = problem.searches[0].likelihood
    if not np.isfinite(likelihood.domain.reach):
        return np.zeros(len(states), bool)
    offsets = State(states).vertex[:, None] - likelihood.detector.outermost
    return np.linalg.norm(offsets, axis=2).max(axis=1) > likelihood.domain.reach
