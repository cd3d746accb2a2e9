"""A mixture of Student-t densities over the free parameters, which adapts to weighted samples.

Each component has its own local coordinates about its centre, so that direction has no poles and no
seam.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rayfree.compiled import jit, vectorised_jit
from rayfree.linear import cholesky, dot, put
from rayfree.methods.proposal import network
from rayfree.parameters.coordinates import Space, local_matrix, move, steps_to, tangents

LEAST_SHARE = 0.15  # of all draws is spread evenly, so that no mode is given up


class Mixture(NamedTuple):
    """The proposal density of importance sampling. A component with no share is left out.

    The mixtures of a batch have one more axis in front, for the events.
    """

    share: np.ndarray  # (components,)
    centre: np.ndarray  # (components, state_size)
    frame: np.ndarray  # (components, turns, 3)
    scale: np.ndarray  # (components, size, size), lower triangular: a local step is scale · t


degrees_of_freedom = jit(network.degrees_of_freedom)


def log_constant(space: Space) -> float:
    """Returns ln of the factor that `densities` leaves out."""
    size = len(space.span)
    freedom = degrees_of_freedom(size)
    student = (
        math.lgamma((freedom + size) / 2)
        - math.lgamma(freedom / 2)
        - size / 2 * math.log(freedom * math.pi)
    )
    return student - float(np.log(space.span).sum())


@jit
def around(
    space: Space, states: np.ndarray, information: np.ndarray, share: np.ndarray, least: float
) -> Mixture:
    """Returns Laplace's approximation at each state, adding `least` / span² to each precision."""
    size = len(space.span)
    frame = np.empty((len(states), space.turns, 3))
    scale = np.empty((len(states), size, size))
    for m in range(len(states)):
        put(frame[m], tangents(space.turns, space.axis, states[m]))
        precision = local_matrix(space.scalars, frame[m], information[m])
        for i in range(size):
            precision[i, i] += least / space.span[i] ** 2
        put(scale[m], cholesky(_gram(_inverse(cholesky(precision)).T.copy(), np.ones(size))))
    return Mixture(share, states.copy(), frame, scale)


def around_each(
    space: Space, states: np.ndarray, information: np.ndarray, share: np.ndarray, least: float
) -> Mixture:
    """Acts as `around` for a batch, whose `share` is (events, components)."""
    rows = (part.reshape(share.size, *part.shape[2:]) for part in (states, information, share))
    flat = around(space, *map(np.ascontiguousarray, rows), least)
    return Mixture(*(part.reshape(*share.shape, *part.shape[1:]) for part in flat))


@jit
def of_event(mixtures: Mixture, event: int, count: int) -> Mixture:
    """Returns the first `count` components of one of a batch's mixtures."""
    return Mixture(
        mixtures.share[event][:count],
        mixtures.centre[event][:count],
        mixtures.frame[event][:count],
        mixtures.scale[event][:count],
    )


@jit
def set_component(mixtures: Mixture, event: int, place: int, source: Mixture, number: int) -> None:
    """Copies one component of `source` to this place in an event's mixture."""
    mixtures.share[event, place] = source.share[number]
    put(mixtures.centre[event, place], source.centre[number])
    put(mixtures.frame[event, place], source.frame[number])
    put(mixtures.scale[event, place], source.scale[number])


@jit
def draw(space: Space, mixture: Mixture, component: np.ndarray, standard: np.ndarray) -> np.ndarray:
    """Returns states from rows of standard Student-t numbers."""
    states = np.empty((len(component), mixture.centre.shape[1]))
    step = np.empty(standard.shape[1])
    scalars = space.scalars
    axis = space.axis
    scale = mixture.scale
    frame = mixture.frame
    centre = mixture.centre
    for n, m in enumerate(component):
        for i in range(len(step)):
            step[i] = 0.0
            for j in range(i + 1):
                step[i] += scale[m, i, j] * standard[n, j]
        move(scalars, axis, frame[m], centre[m], step, states[n])
    return states


@vectorised_jit
def densities(space: Space, mixture: Mixture, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each component's density at `samples` (state_size, n), up to one constant, and 1 / (1
    + distance² / ν).
    """
    size = len(space.span)
    count = samples.shape[1]
    freedom = degrees_of_freedom(size)
    density = np.zeros((len(mixture.share), count))
    closeness = np.ones((len(mixture.share), count))
    white = np.empty(count)
    for m in range(len(mixture.share)):
        if not mixture.share[m]:
            continue
        local = steps_to(space, mixture.centre[m], mixture.frame[m], samples)
        root = _inverse(mixture.scale[m])
        near = closeness[m]
        own_density = density[m]
        height = 1.0
        for i in range(size):
            height *= root[i, i] * space.span[i]
        own_density.fill(height)
        for i in range(size):
            white.fill(0.0)
            for j in range(i + 1):
                factor = root[i, j]
                for n in range(count):
                    white[n] += factor * local[j, n]
            for n in range(count):
                near[n] += white[n] ** 2 * (1 / freedom)
        for n in range(count):
            near[n] = 1 / near[n]
        for _ in range((freedom + size) // 2):
            for n in range(count):
                own_density[n] *= near[n]
        for _ in range(space.turns):  # the stereographic map stretches each turn by 1 + |w|² / 4
            for n in range(count):
                own_density[n] *= (
                    1
                    + (
                        local[size - 1, n] ** 2
                        + (space.turns - 1) * local[size - space.turns, n] ** 2
                    )
                    / 4
                )
    return density, closeness


@vectorised_jit
def adapted(
    space: Space, mixture: Mixture, samples: np.ndarray, weights: np.ndarray, inertia: float
) -> Mixture:
    """Returns one step of expectation–maximisation.

    A component's old shape weighs as much as `inertia` effective samples.
    """
    size = len(space.span)
    freedom = degrees_of_freedom(len(space.span))
    density, closeness = densities(space, mixture, samples)
    total = summed(mixture.share, density)
    held = np.empty(len(weights))
    mean = np.empty(size)
    # Plain arrays until the end: numba takes a write through a tuple that it made itself for dead
    # code.
    shares = mixture.share.copy()
    centre = mixture.centre.copy()
    frame = mixture.frame.copy()
    scale = mixture.scale.copy()
    for m, share in enumerate(mixture.share):
        for n in range(len(held)):
            held[n] = share * density[m, n] / total[n] * weights[n]
        shares[m] = held.sum()
        if not shares[m] > 1e-9 * weights.sum():
            continue
        effective = shares[m] ** 2 / dot(held, held)
        trust = effective / (effective + inertia)
        for n in range(len(held)):
            held[n] *= closeness[m, n] * (1 + size / freedom) / shares[m]
        local = steps_to(space, mixture.centre[m], mixture.frame[m], samples)
        for i in range(size):
            mean[i] = dot(local[i], held) / held.sum() * np.sqrt(trust)
        move(space.scalars, space.axis, mixture.frame[m], mixture.centre[m], mean, centre[m])
        put(frame[m], _carried(space, mixture.frame[m], centre[m]))
        spread = _gram(steps_to(space, centre[m], frame[m], samples), held)
        old = _gram(scale[m], np.ones(size))
        for i in range(spread.size):
            spread.flat[i] = trust * spread.flat[i] + (1 - trust) * old.flat[i]
        put(scale[m], cholesky(spread))
    whole = shares.sum()
    in_use = np.count_nonzero(mixture.share)
    for m, share in enumerate(mixture.share):
        shares[m] = (1 - LEAST_SHARE) * shares[m] / whole + LEAST_SHARE / in_use * (share > 0)
    return Mixture(shares, centre, frame, scale)


@jit
def summed(shares: np.ndarray, each: np.ndarray) -> np.ndarray:
    """Returns the whole mixture's density, from each component's."""
    total = np.full(each.shape[1], 1e-300)
    for m, share in enumerate(shares):
        for n in range(len(total)):
            total[n] += share * each[m, n]
    return total


@jit
def _carried(space: Space, frame: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Returns the frame at a new centre that is nearest to the old one."""
    fresh = tangents(space.turns, space.axis, state)
    if space.turns < 2:
        return fresh
    angle = np.arctan2(dot(fresh[1], frame[0]), dot(fresh[0], frame[0]))
    carried = np.empty((2, 3))
    for k in range(3):
        carried[0, k] = np.cos(angle) * fresh[0, k] + np.sin(angle) * fresh[1, k]
        carried[1, k] = np.cos(angle) * fresh[1, k] - np.sin(angle) * fresh[0, k]
    return carried


@vectorised_jit
def _gram(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Returns Σ_n weight_n · column_n ⊗ column_n."""
    gram = np.empty((len(columns), len(columns)))
    for i in range(len(columns)):
        for j in range(i + 1):
            total = 0.0
            for n in range(len(weights)):
                total += weights[n] * columns[i, n] * columns[j, n]
            gram[i, j] = gram[j, i] = total
    return gram


@jit
def _inverse(lower: np.ndarray) -> np.ndarray:
    inverse = np.zeros_like(lower)
    for i in range(len(lower)):
        inverse[i, i] = 1 / lower[i, i]
        for j in range(i):
            for k in range(j, i):
                inverse[i, j] -= lower[i, k] * inverse[k, j] * inverse[i, i]
    return inverse


@jit
def stepped(space: Space, states: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Returns each state after its local step."""
    moved = np.empty_like(states)
    for n, state in enumerate(states):
        move(
            space.scalars,
            space.axis,
            tangents(space.turns, space.axis, state),
            state,
            steps[n],
            moved[n],
        )
    return moved
