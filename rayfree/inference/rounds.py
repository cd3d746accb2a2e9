"""One round of an event's importance sampling, compiled: it is many small steps, each too short for
numpy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayfree.compiled import jit
from rayfree.inference import mixture
from rayfree.inference.mixture import Mixture
from rayfree.parameters.coordinates import Space
from rayfree.resampling import at_even_steps

LEAST_TO_ADAPT = 40.0  # effective samples; with fewer, the weights are tempered


class Drawn(NamedTuple):
    """The samples so far that lie within the region."""

    states: np.ndarray  # (state_size, n)
    log_density: np.ndarray  # (n,) of the posterior
    proposal: np.ndarray  # (n,) the density of each mixture that was used times its draws, summed
    weights: np.ndarray  # (n,), adding up to 1


@jit
def effective_size(weights: np.ndarray) -> float:
    """Returns (Σ w)² / Σ w²."""
    total = squares = 0.0
    for weight in weights:
        total = total + weight
        squares = squares + weight * weight
    return total * total / squares if len(weights) else 0.0


@jit
def density(space: Space, of: Mixture, samples: np.ndarray) -> np.ndarray:
    """Returns the density of the whole mixture at `samples` (state_size, n), up to the constant
    of `mixture.densities`."""
    return mixture.summed(of.share, mixture.densities(space, of, samples)[0])


@jit
def adaptation_samples(drawn: Drawn, power: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the samples to adapt to and their weights, for the posterior raised to `power`."""
    weights = (
        drawn.weights.copy() if power == 1 else _weights(drawn.log_density, drawn.proposal, power)
    )
    for _ in range(12):
        if effective_size(weights) >= min(LEAST_TO_ADAPT, len(weights) / 3):
            break
        for n in range(len(weights)):
            weights[n] **= 0.7
    least = 1e-3 * weights.sum() / len(weights)
    count = 0
    kept = np.empty(len(weights), np.int64)
    for n, weight in enumerate(weights):
        if weight > least:
            kept[count] = n
            weights[count] = weight
            count += 1
    samples = np.empty((len(drawn.states), count))
    for k in range(len(samples)):
        for n in range(count):
            samples[k, n] = drawn.states[k, kept[n]]
    return samples, weights[:count]


@jit
def deal_draws(shares: np.ndarray, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns each draw's component, at even steps of the shares; and each component's number of
    draws.
    """
    component = at_even_steps(shares, draws, 0.5)
    counts = np.zeros(len(shares))
    for number in component:
        counts[number] += 1
    return component, counts


@jit
def absorb_draws(
    space: Space,
    drawn: Drawn,
    last: Mixture,
    every: Mixture,
    states: np.ndarray,
    log_density: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Returns the fields of `drawn`, with `states` (k, state_size) from `last` added.

    `every` holds all mixtures so far.
    """
    old = len(drawn.weights)
    count = 0
    for value in log_density:
        count += np.isfinite(value)
    new = np.empty((states.shape[1], count))
    joined = np.empty((states.shape[1], old + count))
    values = np.empty(old + count)
    proposal = np.empty(old + count)
    n = 0
    for row, value in enumerate(log_density):
        if np.isfinite(value):
            for k in range(len(new)):
                new[k, n] = joined[k, old + n] = states[row, k]
            values[old + n] = value
            n += 1
    for n, more in enumerate(density(space, last, drawn.states)):
        values[n] = drawn.log_density[n]
        proposal[n] = drawn.proposal[n] + more
        for k in range(len(new)):
            joined[k, n] = drawn.states[k, n]
    for n, value in enumerate(density(space, every, new)):
        proposal[old + n] = value
    return joined, values, proposal, _weights(values, proposal, 1.0)


@jit
def _weights(log_density: np.ndarray, proposal: np.ndarray, power: float) -> np.ndarray:
    weights = np.empty(len(proposal))
    highest = -np.inf
    total = 0.0
    for value in log_density:
        highest = max(highest, value)
    for n in range(len(weights)):
        weights[n] = np.exp(power * (log_density[n] - highest)) / proposal[n]
        total += weights[n]
    for n in range(len(weights)):
        weights[n] /= total
    return weights
