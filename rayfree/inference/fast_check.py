"""The statuses of the estimator `fast`, by what the likelihood makes of them.

The proposal net answers any event as if it were like those of its training. So each estimate
gets one call of the likelihood, and the few that look doubtful after that get a closer look.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from rayfree.data.events import Events
from rayfree.inference.checks import ENERGY_BEYOND, Judgement, rows_by_class
from rayfree.inference.estimates import Columns
from rayfree.inference.goodness import time_checks
from rayfree.inference.rivals import may_be_outside
from rayfree.inference.search import Search
from rayfree.inference.steps import Candidates
from rayfree.likelihood.prepared import Prepared
from rayfree.likelihood.trained import LearnedBatch, TrainedLikelihood
from rayfree.parameters.state import State

# An estimate gets a closer look beyond any of these.
DOUBTFUL_STEP = 3.0  # towards the likelihood's maximum, in the estimate's own errors
DOUBTFUL_PULL = 1.5  # towards a later time, in standard errors; an early stray hit drags the time
DOUBTFUL_MISFIT = 2.8  # of the times of a few of its hits
DOUBTFUL_GAIN = 20.0  # in −log L, of its hits' times over those of noise
LONE_FOR = 3.0  # widths of the prompt peak, from its first hit to the next
FEW_HITS = 12
BEYOND_THE_WALL = 1.05  # of the way from the centre; no sound event is put there
FURTHEST_PEAK = 3.5  # in the estimate's errors; one that is further from the maximum is `poor_fit`


# It checks prepared events at their peaks, and makes their statuses worse where they fail.
FullCheck = Callable[[Prepared, np.ndarray, np.ndarray], Judgement]


def quick_judgement(
    prepared: Prepared, wider: Mapping[Search, Search], full_check: FullCheck, columns: Columns
) -> Judgement:
    """Checks the estimates and errors in `columns`. `wider` has each class's wider search."""
    searches = list(wider)
    states = searches[0].hypothesis.states(columns)
    nll = np.full(len(states), np.nan)
    status = np.full(len(states), "not_converged", object)
    to_rival = np.zeros(states.shape)
    beyond = np.zeros(len(states))
    for search, rows in rows_by_class(searches, states):
        estimates = Candidates.at(search.bind(prepared), rows, states[rows])
        nll[rows] = estimates.nll
        status[rows] = "ok"
        is_beyond = search.starts.volume.gauge(State(states[rows]).vertex) > BEYOND_THE_WALL
        status[rows[is_beyond]] = "outside_training"
        is_doubtful = is_beyond | _is_doubtful(search, wider[search], prepared, estimates, columns)
        is_doubtful |= may_be_outside(search, wider[search], prepared, estimates)
        has_stray = _has_lone_first_hit(prepared.events, search)[rows]
        has_stray &= not _expects_noise(search)
        is_doubtful |= has_stray
        if len(rows := rows[is_doubtful]):
            some = prepared.take(rows)
            best = search.peak_near(some, states[rows]).best
            if len(strays := np.flatnonzero(has_stray[is_doubtful])):
                # Such a hit can drag the estimate into another valley.
                best.improve(strays, search.maximise(some.take(strays)).best)
            peaks = best.state
            is_far = _errors_away(search, peaks, columns, rows) > FURTHEST_PEAK
            status[rows[is_far & (status[rows] == "ok")]] = "poor_fit"
            status[rows], checked, to_rival[rows] = full_check(some, peaks, status[rows])
            beyond[rows] = checked.get(ENERGY_BEYOND, 0)
    return Judgement(status, {"nll": nll, ENERGY_BEYOND: beyond}, to_rival)


def _errors_away(
    search: Search, states: np.ndarray, columns: Columns, rows: np.ndarray
) -> np.ndarray:
    """Returns the most that the vertex, time or energy differs from the estimate, in that one's
    errors.
    """
    values = search.hypothesis.values(states)
    furthest = np.zeros(len(rows))
    for name in {"x", "y", "z", "t", "energy"} & set(search.free):
        error = np.maximum(columns[f"{name}_err"][rows], 1e-30)
        furthest = np.maximum(furthest, abs(values[name] - columns[name][rows]) / error)
    return furthest


def _is_doubtful(
    search: Search, wider: Search, prepared: Prepared, estimates: Candidates, columns: Columns
) -> np.ndarray:
    rows = estimates.event
    # The step may leave the trained region, as that of too bright an event would.
    stepped = wider.propose(estimates, np.arange(len(rows)))
    is_doubtful = ~(_errors_away(search, stepped, columns, rows) < DOUBTFUL_STEP)
    likelihood = search.likelihood
    assert isinstance(likelihood, TrainedLikelihood)
    if _expects_noise(search):
        # Such a model expects stray hits. But noise fits it just as well whenever the source fires.
        batch = prepared.batch_of(likelihood)
        assert isinstance(batch, LearnedBatch)
        times = LearnedBatch(batch.hit, [])
        long_after = search.hypothesis.later(estimates.state, 10 * likelihood.noise_window)
        gain = times.terms(rows, long_after)["hit"] - times.terms(rows, estimates.state)["hit"]
        return is_doubtful | ~(gain > DOUBTFUL_GAIN)
    if "t" in search.free:
        slot = search.hypothesis.slot("t")
        pull = -estimates.gradient[:, slot] / np.sqrt(estimates.information[:, slot, slot] + 1e-12)
        is_doubtful |= pull > DOUBTFUL_PULL
    few = _thinned(prepared.events.take(rows))
    return is_doubtful | ~(time_checks(likelihood, few, estimates.state).misfit < DOUBTFUL_MISFIT)


def _expects_noise(search: Search) -> bool:
    likelihood = search.likelihood
    return isinstance(likelihood, TrainedLikelihood) and bool(likelihood.sensors.noise.sum() > 1)


def _has_lone_first_hit(events: Events, search: Search) -> np.ndarray:
    first = np.minimum.reduceat(events.time, events.offsets[:-1])
    is_prompt = events.time - first[events.owner] < LONE_FOR * search.likelihood.timing.scale
    return np.bincount(events.owner, is_prompt, len(events)) == 1


def _thinned(events: Events) -> Events:
    """Returns the events with at most `FEW_HITS` of each event's hits, evenly picked."""
    place = np.arange(len(events.time)) - events.offsets[events.owner]
    stride = -(-events.n_hits // FEW_HITS)
    return events.keep_hits(place % stride[events.owner] == 0)
