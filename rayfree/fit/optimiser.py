"""Many minimisations in step with each other: damped Gauss–Newton, then BFGS, inside the walls."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayfree.compiled import jit
from rayfree.fit.linear import cholesky, dot, solve
from rayfree.fit.space import WALL_TOLERANCE, Space, local_matrix, move, tangents, to_local, wall_count, walls
from rayfree.hypothesis import LOG_ENERGY
from rayfree.likelihood.interface import Bound

FIRST_DAMPING = 0.1


class Walkers(NamedTuple):
    """A row for each minimisation."""

    event: np.ndarray
    state: np.ndarray
    nll: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    curvature: np.ndarray  # the information, corrected by the gradients seen
    damping: np.ndarray
    promise: np.ndarray  # the fall in −log L that the last step was expected to bring

    @classmethod
    def at(cls, bound: Bound, event: np.ndarray, states: np.ndarray) -> Walkers:
        nll, gradient, information = bound.derivatives(event, states)
        nll[~np.isfinite(nll)] = np.inf
        damping, promise = np.full(len(event), FIRST_DAMPING), np.full(len(event), np.inf)
        return cls(event, states, nll, gradient, information, information.copy(), damping, promise)

    def take(self, rows: np.ndarray) -> Walkers:
        return Walkers(*(column[rows] for column in self))

    def join(self, other: Walkers) -> Walkers:
        return Walkers(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def best(self, count: int) -> Walkers:
        """The lowest `count` of each event, by event and then by −log L."""
        return self.take(best_rows(self.event, self.nll, count))


def best_rows(event: np.ndarray, nll: np.ndarray, count: int) -> np.ndarray:
    order = np.lexsort((nll, event))
    return order[np.arange(len(order)) - np.searchsorted(event[order], event[order]) < count]


def descend(bound: Bound, space: Space, walkers: Walkers, steps: int, tolerance: float, bfgs: bool = False) -> Walkers:
    """Take up to `steps`. A walker rests once its next step promises less than `tolerance`.

    Far from a minimum the fresh information is the better guide; near one, `bfgs` learns the true Hessian.
    """
    rows = np.arange(len(walkers.event))
    for _ in range(steps):
        trials = _propose(space, walkers, rows)
        going = walkers.promise[rows] >= tolerance
        rows, trials = rows[going], trials[going]
        if not len(rows):
            break
        _judge(walkers, rows, trials, *bound.derivatives(walkers.event[rows], trials), bfgs)
    return walkers


@jit
def _propose(space: Space, walkers: Walkers, rows: np.ndarray) -> np.ndarray:
    """Minimise g·d + ½ dᵀ((1 + λ) H + (1 + 100 λ) / span²) d inside the walls."""
    size = len(space.span)
    trials, gradient, step = np.empty((len(rows), walkers.state.shape[1])), np.empty(size), np.empty(size)
    scratch = _scratch(space)
    for n, row in enumerate(rows):
        state, damping = walkers.state[row], walkers.damping[row]
        frame = tangents(space.turns, space.axis, state)
        to_local(space.scalars, frame, walkers.gradient[row], gradient)
        curvature = local_matrix(space.scalars, frame, walkers.curvature[row])
        damped = curvature * (1 + damping)
        for i in range(size):
            damped[i, i] += (1 + 100 * damping) / space.span[i] ** 2
        lower = cholesky(damped)
        solve(lower, gradient, step)
        step *= -1
        inside = _step_inside(space, frame, state, lower, step, trials[n], scratch, 4)
        for _ in range(0 if inside else 12):  # the walls curve too much for a step this long
            step *= 0.5
            if _step_inside(space, frame, state, lower, step, trials[n], scratch, 2):
                inside = True
                break
        promise = -dot(gradient, step)
        for i in range(size):
            promise -= 0.5 * step[i] * dot(curvature[i], step)
        walkers.promise[row] = abs(promise) if inside else np.nan
    return trials


@jit
def _scratch(space: Space) -> tuple[np.ndarray, ...]:
    count, size = wall_count(space), len(space.span)
    return np.empty((4, count)), np.empty((count, len(space.low))), np.empty((count, size)), np.empty((count, size))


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
    """Bend `step` as little as it takes, in the metric L Lᵀ, to end inside the walls.

    Each try treats the walls as flat where the step now ends, and projects onto them by Hildreth's method.
    """
    vectors, slope, normal, push = scratch
    excess, limit, force, give = vectors[0], vectors[1], vectors[2], vectors[3]
    for attempt in range(tries + 1):
        move(space.scalars, space.axis, frame, state, step, trial)
        if walls(space, trial, excess, slope[:0]) <= WALL_TOLERANCE:
            for slot in space.scalars:
                if slot >= LOG_ENERGY:
                    trial[slot] = min(max(trial[slot], space.low[slot]), space.high[slot])
            return True
        if attempt == tries:
            break
        walls(space, trial, excess, slope)
        for wall in range(len(excess)):
            force[wall] = give[wall] = 0.0
            if excess[wall] > -0.5:
                to_local(space.scalars, frame, slope[wall], normal[wall])
                solve(lower, normal[wall], push[wall])
                limit[wall], give[wall] = dot(normal[wall], step) - excess[wall], dot(normal[wall], push[wall])
        for _ in range(30):
            largest = 0.0
            for wall in range(len(excess)):
                if give[wall] > 0:
                    change = max((dot(normal[wall], step) - limit[wall]) / give[wall], -force[wall])
                    force[wall] += change
                    largest = max(largest, abs(change) * give[wall])
                    for i in range(len(step)):
                        step[i] -= change * push[wall, i]
            if largest < 0.1 * WALL_TOLERANCE:
                break
    return False


@jit
def inside_walls(space: Space, states: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """Each state moved to a near one inside the walls. Local coordinates of high `stiffness` move least."""
    moved, scratch, lower = states.copy(), _scratch(space), np.diag(stiffness / space.span)
    for state in moved:
        for _ in range(8):
            frame = tangents(space.turns, space.axis, state)
            if _step_inside(space, frame, state.copy(), lower, np.zeros(len(lower)), state, scratch, 2):
                break
    return moved


@jit
def _judge(
    walkers: Walkers,
    rows: np.ndarray,
    trials: np.ndarray,
    nll: np.ndarray,
    gradient: np.ndarray,
    information: np.ndarray,
    bfgs: bool,
) -> None:
    """Keep the trials that are lower, and learn from all."""
    size = trials.shape[1]
    step, change, bent = np.empty(size), np.empty(size), np.empty(size)
    for n, row in enumerate(rows):
        state, curvature, old = walkers.state[row], walkers.curvature[row], walkers.gradient[row]
        gain = (walkers.nll[row] - nll[n]) / walkers.promise[row]
        for i in range(size):
            step[i], change[i] = trials[n, i] - state[i], gradient[n, i] - old[i]
        before, after = dot(old[4:7], state[4:7]), dot(gradient[n, 4:7], trials[n, 4:7])
        for i in range(4, 7):  # only the part of a gradient along the unit sphere counts
            change[i] += before * state[i] - after * trials[n, i]
        if gain > 0:
            state[:], walkers.nll[row], old[:], walkers.information[row] = (
                trials[n],
                nll[n],
                gradient[n],
                information[n],
            )
            walkers.damping[row] *= 0.3 if gain > 0.6 else 1.0 if gain > 0.25 else 2.0
            if not bfgs:
                curvature[:] = information[n]
        else:
            walkers.damping[row] = max(4 * walkers.damping[row], 0.2)
        if gain > -20:
            _secant_update(curvature, step, change, bent)


@jit
def _secant_update(curvature: np.ndarray, step: np.ndarray, change: np.ndarray, bent: np.ndarray) -> None:
    """BFGS, with Powell's damping to keep the matrix positive."""
    for i in range(len(step)):
        bent[i] = dot(curvature[i], step)
    expected, seen = dot(step, bent), dot(step, change)
    if not (expected > 1e-9 and np.isfinite(seen)):
        return
    if seen < 0.2 * expected:
        share = 0.8 * expected / (expected - seen)
        for i in range(len(step)):
            change[i] = share * change[i] + (1 - share) * bent[i]
        seen = 0.2 * expected
    for i in range(len(step)):
        for j in range(len(step)):
            curvature[i, j] += change[i] * change[j] * (1 / seen) - bent[i] * bent[j] * (1 / expected)
