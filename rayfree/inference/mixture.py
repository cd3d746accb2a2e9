"""A mixture of Student-t densities over the free parameters, which adapts to weighted samples.

Each component has its own local coordinates about its centre, so that direction has no poles and no seam.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rayfree.amortised import network
from rayfree.compiled import jit, vectorised_jit
from rayfree.inference.linear import cholesky
from rayfree.parameters.coordinates import Space, local_matrix, move, steps_to, tangents

LEAST_SHARE = 0.15  # of all draws is spread evenly, so that no mode is given up


class Mixture(NamedTuple):
    """The proposal density of importance sampling."""

    share: np.ndarray  # (components,)
    centre: np.ndarray  # (components, state_size)
    frame: np.ndarray  # (components, turns, 3)
    scale: np.ndarray  # (components, size, size), lower triangular: a local step is scale · t


degrees_of_freedom = jit(network.degrees_of_freedom)


def log_constant(space: Space) -> float:
    """ln of the factor that `densities` leaves out."""
    size = len(space.span)
    freedom = degrees_of_freedom(size)
    student = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2) - size / 2 * math.log(freedom * math.pi)
    return student - float(np.log(space.span).sum())


@jit
def around(space: Space, states: np.ndarray, information: np.ndarray, share: np.ndarray, least: float) -> Mixture:
    """Laplace's approximation at each state, with `least` / span² added to each precision."""
    size = len(space.span)
    frame, scale = np.empty((len(states), space.turns, 3)), np.empty((len(states), size, size))
    for m in range(len(states)):
        frame[m] = tangents(space.turns, space.axis, states[m])
        precision = local_matrix(space.scalars, frame[m], information[m]) + np.diag(least / space.span**2)
        root = _inverse(cholesky(precision))
        scale[m] = cholesky(_gram(root.T.copy(), np.ones(size)))
    return Mixture(share, states.copy(), frame, scale)


@jit
def draw(space: Space, mixture: Mixture, component: np.ndarray, standard: np.ndarray) -> np.ndarray:
    """States from rows of standard Student-t numbers."""
    states, step = np.empty((len(component), mixture.centre.shape[1])), np.empty(standard.shape[1])
    scalars, axis, scale, frame, centre = space.scalars, space.axis, mixture.scale, mixture.frame, mixture.centre
    for n, m in enumerate(component):
        for i in range(len(step)):
            step[i] = 0.0
            for j in range(i + 1):
                step[i] += scale[m, i, j] * standard[n, j]
        move(scalars, axis, frame[m], centre[m], step, states[n])
    return states


@vectorised_jit
def densities(space: Space, mixture: Mixture, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each component's density at `samples` (state_size, n), up to one constant, and 1 / (1 + distance² / ν)."""
    size, count = len(space.span), samples.shape[1]
    freedom = degrees_of_freedom(size)
    density, closeness, white = (
        np.empty((len(mixture.share), count)),
        np.ones((len(mixture.share), count)),
        np.empty(count),
    )
    for m in range(len(mixture.share)):
        local, root = steps_to(space, mixture.centre[m], mixture.frame[m], samples), _inverse(mixture.scale[m])
        near, found = closeness[m], density[m]
        found[:] = np.prod(np.diag(root) * space.span)
        for i in range(size):
            white[:] = 0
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
                found[n] *= near[n]
        for _ in range(space.turns):  # the stereographic map stretches each turn by 1 + |w|² / 4
            for n in range(count):
                found[n] *= 1 + (local[size - 1, n] ** 2 + (space.turns - 1) * local[size - space.turns, n] ** 2) / 4
    return density, closeness


@vectorised_jit
def adapted(space: Space, mixture: Mixture, samples: np.ndarray, weights: np.ndarray, inertia: float) -> Mixture:
    """One step of expectation–maximisation. A component's old shape weighs as much as `inertia` effective samples."""
    size, freedom = len(space.span), degrees_of_freedom(len(space.span))
    density, closeness = densities(space, mixture, samples)
    total = np.full(len(weights), 1e-300)
    for m, share in enumerate(mixture.share):
        total += share * density[m]
    # Plain arrays until the end: numba takes a write through a tuple that it made itself for dead code.
    shares, centre, frame, scale = (
        mixture.share.copy(),
        mixture.centre.copy(),
        mixture.frame.copy(),
        mixture.scale.copy(),
    )
    for m, share in enumerate(mixture.share):
        held = share * density[m] / total * weights
        shares[m] = held.sum()
        if not shares[m] > 1e-9 * weights.sum():
            continue
        held /= shares[m]
        effective = 1 / (held * held).sum()
        trust = effective / (effective + inertia)
        held *= closeness[m] * (1 + size / freedom)
        local = steps_to(space, mixture.centre[m], mixture.frame[m], samples)
        mean = np.array([(local[i] * held).sum() for i in range(size)]) / held.sum() * np.sqrt(trust)
        move(space.scalars, space.axis, mixture.frame[m], mixture.centre[m], mean, centre[m])
        frame[m] = _carried(space, mixture.frame[m], centre[m])
        spread = _gram(steps_to(space, centre[m], frame[m], samples), held)
        scale[m] = cholesky(trust * spread + (1 - trust) * _gram(mixture.scale[m], np.ones(size)))
    return Mixture((1 - LEAST_SHARE) * shares / shares.sum() + LEAST_SHARE / len(shares), centre, frame, scale)


@jit
def _carried(space: Space, frame: np.ndarray, state: np.ndarray) -> np.ndarray:
    """The frame at a new centre that is nearest to the old one."""
    fresh = tangents(space.turns, space.axis, state)
    if space.turns < 2:
        return fresh
    along, across = (fresh[0] * frame[0]).sum(), (fresh[1] * frame[0]).sum()
    angle, carried = np.arctan2(across, along), np.empty((2, 3))
    carried[0] = np.cos(angle) * fresh[0] + np.sin(angle) * fresh[1]
    carried[1] = np.cos(angle) * fresh[1] - np.sin(angle) * fresh[0]
    return carried


@vectorised_jit
def _gram(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ_n weight_n · column_n ⊗ column_n."""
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
    """Each state after its local step."""
    moved = np.empty_like(states)
    for n, state in enumerate(states):
        move(space.scalars, space.axis, tangents(space.turns, space.axis, state), state, steps[n], moved[n])
    return moved
