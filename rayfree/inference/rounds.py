"""A round of importance sampling for a batch of events, in two compiled steps.

`propose` adapts the events' mixtures and draws from them. The likelihood is then asked for all
draws at once, and `absorb` weighs them with the earlier ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayfree.compiled import jit
from rayfree.inference import mixture
from rayfree.inference.mixture import Mixture
from rayfree.linear import put
from rayfree.parameters.coordinates import Space
from rayfree.resampling import at_even_steps

LEAST_TO_ADAPT = 40.0  # effective samples; with fewer, the weights are tempered


class Drawn(NamedTuple):
    """These are a batch's samples so far that lie within the region, event by event."""

    offsets: np.ndarray  # (events + 1,)
    states: np.ndarray  # (n, state_size)
    log_density: np.ndarray  # (n,) of the posterior
    proposal: np.ndarray  # (n,) the density of each mixture that was used times its draws, summed
    weights: np.ndarray  # (n,), adding up to 1 in each event
    effective: np.ndarray  # (events,) (Σ w)² / Σ w²

    @classmethod
    def none(cls, events: int, state_size: int) -> Drawn:
        offsets = np.zeros(events + 1, np.int64)
        nothing = np.empty(0)
        return cls(offsets, np.empty((0, state_size)), nothing, nothing, nothing, np.zeros(events))


class Round(NamedTuple):
    """This is what a round asks of each event."""

    number: np.ndarray  # (events,) of the rounds that the event has had
    offsets: np.ndarray  # (events + 1,) of its draws, of which a finished one has none
    power: np.ndarray  # (events,) of the posterior to which its mixture adapts


@jit
def propose(
    space: Space,
    mixtures: Mixture,
    used: Mixture,
    drawn: Drawn,
    this: Round,
    standard: np.ndarray,
    inertia: float,
) -> np.ndarray:
    """Returns a state for each row of `standard` numbers.

    It adapts the `mixtures` in place. Each is added to those `used`, with its components' draws
    in place of their shares.
    """
    components = mixtures.share.shape[1]
    states = np.empty((len(standard), mixtures.centre.shape[2]))
    for event, number in enumerate(this.number):
        start = this.offsets[event]
        stop = this.offsets[event + 1]
        if start == stop:
            continue
        own = mixture.of_event(mixtures, event, components)
        if drawn.effective[event]:
            samples, weights = _adaptation_samples(drawn, event, this.power[event])
            own = mixture.adapted(space, own, samples, weights, inertia)
        for m in range(components):
            mixture.set_component(mixtures, event, m, own, m)
            mixture.set_component(used, event, number * components + m, own, m)
            used.share[event, number * components + m] = 0

        component = at_even_steps(own.share, stop - start, 0.5)
        for m in component:
            used.share[event, number * components + m] += 1
        put(states[start:stop], mixture.draw(space, own, component, standard[start:stop]))
    return states


@jit
def absorb(
    space: Space,
    used: Mixture,
    components: int,
    drawn: Drawn,
    this: Round,
    new_states: np.ndarray,
    new_density: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Returns the fields of `drawn`, with those of the round's draws that have a finite density."""
    most = len(drawn.weights) + len(new_density)
    offsets = np.zeros(len(drawn.offsets), np.int64)
    states = np.empty((most, new_states.shape[1]))
    log_density = np.empty(most)
    proposal = np.zeros(most)
    weights = np.empty(most)
    effective = drawn.effective.copy()
    stop = 0
    for event, number in enumerate(this.number):
        start = stop
        for n in range(drawn.offsets[event], drawn.offsets[event + 1]):
            for k in range(states.shape[1]):
                states[stop, k] = drawn.states[n, k]
            log_density[stop] = drawn.log_density[n]
            proposal[stop] = drawn.proposal[n]
            weights[stop] = drawn.weights[n]
            stop += 1
        first_new = stop
        for n in range(this.offsets[event], this.offsets[event + 1]):
            if np.isfinite(new_density[n]):
                for k in range(states.shape[1]):
                    states[stop, k] = new_states[n, k]
                log_density[stop] = new_density[n]
                stop += 1
        offsets[event + 1] = stop
        if this.offsets[event] == this.offsets[event + 1]:
            continue

        # Old samples gain the last mixture's density, and new ones get that of every mixture.
        every = mixture.of_event(used, event, (number + 1) * components)
        _add_density(space, every, np.int64(0), states[first_new:stop], proposal[first_new:stop])
        old = slice(start, first_new)
        _add_density(space, every, number * components, states[old], proposal[old])
        put(weights[start:stop], _weights(log_density[start:stop], proposal[start:stop], 1.0))
        effective[event] = _effective_size(weights[start:stop])
    return offsets, states[:stop], log_density[:stop], proposal[:stop], weights[:stop], effective


@jit
def _add_density(
    space: Space, of: Mixture, first: int, states: np.ndarray, total: np.ndarray
) -> None:
    """Adds the density of the components from the `first` on, up to `mixture.log_constant`."""
    some = Mixture(of.share[first:], of.centre[first:], of.frame[first:], of.scale[first:])
    each = mixture.densities(space, some, _columns(states, np.arange(len(states))))[0]
    for n, density in enumerate(mixture.summed(some.share, each)):
        total[n] += density


@jit
def _adaptation_samples(drawn: Drawn, event: int, power: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the samples to adapt to and their weights, for the posterior raised to `power`."""
    own = slice(drawn.offsets[event], drawn.offsets[event + 1])
    weights = _weights(drawn.log_density[own], drawn.proposal[own], power)
    for _ in range(12):
        if _effective_size(weights) >= min(LEAST_TO_ADAPT, len(weights) / 3):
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
    return _columns(drawn.states[own], kept[:count]), weights[:count]


@jit
def _columns(states: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Returns these states as (state_size, n), in which loops over the samples vectorise."""
    columns = np.empty((states.shape[1], len(rows)))
    for k in range(len(columns)):
        for n, row in enumerate(rows):
            columns[k, n] = states[row, k]
    return columns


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


@jit
def _effective_size(weights: np.ndarray) -> float:
    total = squares = 0.0
    for weight in weights:
        total = total + weight
        squares = squares + weight * weight
    return total * total / squares if len(weights) else 0.0
