"""Steps downhill for many minimisations at once: damped Gauss–Newton or BFGS, inside the limits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayfree.compiled import jit
from rayfree.likelihood.interface import BatchLikelihood
from rayfree.linear import cholesky, dot, put, solve
from rayfree.parameters.coordinates import (
    LIMIT_TOLERANCE,
    Space,
    clip_scalars,
    constraints,
    gradient_change,
    limit_count,
    local_matrix,
    move,
    tangents,
    to_local,
)

FIRST_DAMPING = 0.1


class Candidates(NamedTuple):
    """A row for each minimisation."""

    event: np.ndarray
    state: np.ndarray
    nll: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    curvature: np.ndarray  # the information, corrected by the gradients seen
    damping: np.ndarray
    edm: np.ndarray  # the fall in −log L that the last step was expected to bring

    @classmethod
    def at(cls, batch: BatchLikelihood, event: np.ndarray, states: np.ndarray) -> Candidates:
        nll, gradient, information = batch.derivatives(event, states)
        nll[~np.isfinite(nll)] = np.inf
        damping = np.full(len(event), FIRST_DAMPING)
        edm = np.full(len(event), np.inf)
        return cls(event, states, nll, gradient, information, information.copy(), damping, edm)

    def take(self, rows: np.ndarray) -> Candidates:
        return Candidates(*(column[rows] for column in self))

    def join(self, other: Candidates) -> Candidates:
        return Candidates(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def improve(self, rows: np.ndarray, other: Candidates) -> None:
        """Puts each of the `other` candidates in place of its one of these rows, if it is lower."""
        is_lower = other.nll < self.nll[rows]
        self.put(rows[is_lower], other.take(is_lower))

    def put(self, rows: np.ndarray, other: Candidates) -> None:
        """Puts the `other` candidates in place of these rows, which keep their events."""
        for ours, theirs in zip(self[1:], other[1:], strict=True):
            ours[rows] = theirs

    def best(self, count: int) -> Candidates:
        """Returns the lowest `count` of each event, by event and then by −log L."""
        return self.take(best_rows(self.event, self.nll, count))


def best_rows(event: np.ndarray, nll: np.ndarray, count: int) -> np.ndarray:
    """Returns the rows of each event's lowest `count`, by event and then by −log L."""
    order = np.lexsort((nll, event))
    return order[np.arange(len(order)) - np.searchsorted(event[order], event[order]) < count]


@jit
def propose(space: Space, candidates: Candidates, rows: np.ndarray) -> np.ndarray:
    """Returns the next state of each of these rows, whose `edm` it sets.

    The step d minimises g·d + ½ dᵀ((1 + λ) H + (1 + 100 λ) / span²) d inside the limits.
    """
    size = len(space.span)
    trials = np.empty((len(rows), candidates.state.shape[1]))
    gradient = np.empty(size)
    step = np.empty(size)
    scratch = _scratch(space)
    damped = np.empty((size, size))
    for n, row in enumerate(rows):
        state = candidates.state[row]
        damping = candidates.damping[row]
        frame = tangents(space.turns, space.axis, state)
        to_local(space.scalars, frame, candidates.gradient[row], gradient)
        curvature = local_matrix(space.scalars, frame, candidates.curvature[row])
        for i in range(size):
            for j in range(size):
                damped[i, j] = curvature[i, j] * (1 + damping)
            damped[i, i] += (1 + 100 * damping) / space.span[i] ** 2
        lower = cholesky(damped)
        solve(lower, gradient, step)
        inside = False
        for halving in range(13):  # the limits may curve too much for the whole step
            for i in range(size):
                step[i] *= 0.5 if halving else -1.0
            inside = _step_inside(
                space, frame, state, lower, step, trials[n], scratch, 2 if halving else 4
            )
            if inside:
                break
        edm = -dot(gradient, step)
        for i in range(size):
            edm -= 0.5 * step[i] * dot(curvature[i], step)
        candidates.edm[row] = abs(edm) if inside else np.nan
    return trials


@jit
def _scratch(space: Space) -> tuple[np.ndarray, ...]:
    count = limit_count(space)
    size = len(space.span)
    return (
        np.empty((4, count)),
        np.empty((count, len(space.low))),
        np.empty((count, size)),
        np.empty((count, size)),
    )


@jit
def _step_inside(
    space: Space,
    frame: np.ndarray,
    state: np.ndarray,
    lower: np.ndarray,
    step: np.ndarray,
    trial: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    tries: int,
) -> bool:
    """Bend `step` as little as it takes, in the metric L Lᵀ, to end inside the limits.

    Each try treats the limits as flat where the step now ends, and projects onto them by Hildreth's
    method.
    """
    vectors, slope, normal, push = scratch
    excess = vectors[0]
    limit = vectors[1]
    force = vectors[2]
    give = vectors[3]
    for attempt in range(tries + 1):
        move(space.scalars, space.axis, frame, state, step, trial)
        if constraints(space, trial, excess, slope[:0]) <= LIMIT_TOLERANCE:
            clip_scalars(space, trial)
            return True
        if attempt == tries:
            break
        constraints(space, trial, excess, slope)
        for n in range(len(excess)):
            force[n] = give[n] = 0.0
            if excess[n] > -0.5:
                to_local(space.scalars, frame, slope[n], normal[n])
                solve(lower, normal[n], push[n])
                limit[n] = dot(normal[n], step) - excess[n]
                give[n] = dot(normal[n], push[n])
        for _ in range(30):
            largest = 0.0
            for n in range(len(excess)):
                if give[n] > 0:
                    change = max((dot(normal[n], step) - limit[n]) / give[n], -force[n])
                    force[n] += change
                    largest = max(largest, abs(change) * give[n])
                    for i in range(len(step)):
                        step[i] -= change * push[n, i]
            if largest < 0.1 * LIMIT_TOLERANCE:
                break
    return False


@jit
def inside_limits(space: Space, states: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """Returns each state moved to a near one inside the limits.

    Local coordinates of high `stiffness` move least.
    """
    moved = states.copy()
    scratch = _scratch(space)
    lower = np.zeros((len(stiffness), len(stiffness)))
    for i in range(len(lower)):
        lower[i, i] = stiffness[i] / space.span[i]
    for n in range(len(moved)):
        for _ in range(8):
            frame = tangents(space.turns, space.axis, moved[n])
            step = np.zeros(len(lower))
            if _step_inside(
                space, frame, moved[n].copy(), lower, step, moved[n], scratch, np.int64(2)
            ):
                break
    return moved


@jit
def accept(
    candidates: Candidates,
    rows: np.ndarray,
    trials: np.ndarray,
    nll: np.ndarray,
    gradient: np.ndarray,
    information: np.ndarray,
    bfgs: bool,
) -> None:
    """Keep the trials that are lower, and learn from all."""
    size = trials.shape[1]
    step = np.empty(size)
    change = np.empty(size)
    bent = np.empty(size)
    for n, row in enumerate(rows):
        state = candidates.state[row]
        curvature = candidates.curvature[row]
        old = candidates.gradient[row]
        gain = (candidates.nll[row] - nll[n]) / candidates.edm[row]
        for i in range(size):
            step[i] = trials[n, i] - state[i]
        gradient_change(old, state, gradient[n], trials[n], change)
        if gain > 0:
            candidates.nll[row] = nll[n]
            put(state, trials[n])
            put(old, gradient[n])
            put(candidates.information[row], information[n])
            candidates.damping[row] *= 0.3 if gain > 0.6 else 1.0 if gain > 0.25 else 2.0
            if not bfgs:
                put(curvature, information[n])
        else:
            candidates.damping[row] = max(4 * candidates.damping[row], 0.2)
        if gain > -20:
            _secant_update(curvature, step, change, bent)


@jit
def _secant_update(
    curvature: np.ndarray, step: np.ndarray, change: np.ndarray, bent: np.ndarray
) -> None:
    """BFGS, with Powell's damping to keep the matrix positive."""
    for i in range(len(step)):
        bent[i] = dot(curvature[i], step)
    expected = dot(step, bent)
    seen = dot(step, change)
    if not (expected > 1e-9 and np.isfinite(seen)):
        return
    if seen < 0.2 * expected:
        share = 0.8 * expected / (expected - seen)
        for i in range(len(step)):
            change[i] = share * change[i] + (1 - share) * bent[i]
        seen = 0.2 * expected
    for i in range(len(step)):
        for j in range(len(step)):
            curvature[i, j] += change[i] * change[j] * (1 / seen) - bent[i] * bent[j] * (
                1 / expected
            )
