"""Where a line starts and stops to shine. Each candidate of a search has its own ends.

Moving an end towards the hits gains in −log L until it cuts off light that was seen. So the best of
a few places about the outermost hits is as good as a fit, and stands for the integral over them.
"""

from __future__ import annotations

import numpy as np

from rayfree.data.events import Events
from rayfree.inference.seeder import Seeder
from rayfree.inference.steps import Candidates
from rayfree.likelihood.anchor import END_PENALTY
from rayfree.likelihood.interface import BatchLikelihood, Likelihood, nll_of
from rayfree.likelihood.prepared import Prepared
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.parameters.state import State
from rayfree.sources.line import T_STOP

PROMISING = 1.0  # the gain in −log L by the mildest end, from which the others are tried too
NEWTON_STEPS = 4
CLEARLY_LESS = 1.5  # a factor in deposited energy, of about two of its errors
SAME_WAY = 0.95  # the cosine between two candidates that can share their ends


def with_rough_ends(seeder: Seeder, event: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Returns each state with both of its mildest ends."""
    states = states.copy()
    for slot, times in _times_to_try(seeder, event, states).items():
        states[:, slot] = times[:, 0]
    return states


def with_best_ends(seeder: Seeder, candidates: Candidates) -> Candidates:
    """Returns the candidates, each with the likeliest of its ends, other ends, or none."""
    event = candidates.event
    states = candidates.state.copy()
    nll = candidates.nll.copy()
    endless = seeder.starts.hypothesis.endless(states)

    def try_at(rows: np.ndarray, slot: int, times: np.ndarray) -> np.ndarray:
        trials = states[rows]
        trials[:, slot] = times[rows]
        of_trials = nll_of(seeder.batch, event[rows], trials)
        is_lower = of_trials < nll[rows]
        states[rows[is_lower]] = trials[is_lower]
        nll[rows[is_lower]] = of_trials[is_lower]
        return of_trials

    every = np.arange(len(event))
    for slot, times in _times_to_try(seeder, event, states).items():
        has_end = states[:, slot] != endless[:, slot]
        if has_end.any():
            try_at(every[has_end], slot, endless[:, slot])
        is_promising = try_at(every, slot, times[:, 0]) < nll + END_PENALTY - PROMISING
        rows = every[is_promising | has_end]
        for further in times.T[1:] if len(rows) else ():
            try_at(rows, slot, further)

    is_changed = (states != candidates.state).any(axis=1)
    if not is_changed.any():
        return candidates
    changed = Candidates.at(seeder.batch, event[is_changed], states[is_changed])
    return candidates.take(~is_changed).join(changed)


def with_ends_of(seeder: Seeder, best: Candidates, others: Candidates) -> Candidates:
    """Gives the ends of each event's best candidate to those others that run the same way.

    Samples keep the ends of the mode that they were drawn about, so near modes must agree.
    """
    hypothesis = seeder.starts.hypothesis
    leader = best.state[others.event]
    is_alike = (State(leader).direction * State(others.state).direction).sum(axis=1) > SAME_WAY
    states = others.state.copy()
    for slot in map(hypothesis.slot, hypothesis.searched):
        states[is_alike, slot] = leader[is_alike, slot]
    return others._replace(state=states)


def unstopped(
    likelihood: Likelihood, prepared: Prepared, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each event's state with no stop, and by how much its best ln E is then higher.

    The darkness before a muon starts says nothing of its energy, but that after it stops does. So
    the energy is read from the light of the line that goes on.
    """
    hypothesis = likelihood.hypothesis
    going_on = hypothesis.endless(states, only=T_STOP.name)
    brighter = np.zeros(len(states))
    rows = np.flatnonzero((going_on != states).any(axis=1) & np.isfinite(states).all(axis=1))
    if len(rows):
        batch = likelihood.bind(prepared.events.take(rows))
        with_stop, without = (_best_log_energy(batch, own[rows]) for own in (states, going_on))
        brighter[rows] = without - with_stop
    return going_on, brighter


def stops_too_soon(likelihood: TrainedLikelihood, events: Events, states: np.ndarray) -> np.ndarray:
    """Says which lines stop after losing clearly less than any trained muon had.

    A muon that stops has spent its energy, however bright it was on its way.
    """
    hypothesis = likelihood.hypothesis
    is_too_soon = (hypothesis.endless(states, only=T_STOP.name) != states).any(axis=1)
    rows = np.flatnonzero(is_too_soon)
    if len(rows):
        losses = likelihood.losses(events.take(rows), states[rows])
        least = np.exp(likelihood.model.metadata.true_log_energies[0])
        is_too_soon[rows] = CLEARLY_LESS * losses.columns.get("deposited_energy", np.nan) < least
    return is_too_soon


def _best_log_energy(batch: BatchLikelihood, states: np.ndarray) -> np.ndarray:
    for _ in range(NEWTON_STEPS):
        _, gradient, information = batch.derivatives(np.arange(len(states)), states)
        curvature = State(information.diagonal(0, 1, 2)).log_energy
        State(states).log_energy -= (State(gradient).log_energy / (curvature + 1)).clip(-1.5, 1.5)
    return State(states).log_energy


def _times_to_try(seeder: Seeder, event: np.ndarray, states: np.ndarray) -> dict[int, np.ndarray]:
    """Returns times (states, n) for each end, by its entry of the state."""
    starts = seeder.starts
    hypothesis = starts.hypothesis
    if not hypothesis.searched:
        return {}
    place, time = starts.telling_hits(seeder.prepared)
    times = hypothesis.light_source.ends_to_try(
        hypothesis.particle_at(states), place[event], time[event], starts.timing.light_speed
    )
    return {hypothesis.slot(name): values for name, values in times.items()}
