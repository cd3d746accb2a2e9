"""Markov chains for one event: unweighted samples, of the kind that ArviZ can judge."""

from __future__ import annotations

import numpy as np

from rayfree.data.events import Events
from rayfree.errors import InputError
from rayfree.inference import mixture, rounds
from rayfree.inference.fitter import Fitter
from rayfree.inference.sampler import student_numbers
from rayfree.likelihood.prepared import prepare

CHAINS = 20
BURN_IN = 200


def metropolis(
    fitter: Fitter, event: Events, samples: int, seed: int = 0, jumps: bool = True
) -> np.ndarray:
    """States (CHAINS, samples / CHAINS, state_size), by Metropolis–Hastings.

    Steps alternate. One jumps to a draw from the mixture that importance sampling adapted, and so
    crosses between modes. The other is a random walk, which goes where that mixture is thin.
    """
    (search,) = fitter.for_event(event).searches
    if not search.free:
        raise InputError("every parameter is fixed, so there is nothing to sample.")
    rng = np.random.default_rng(seed)
    space = search.space
    size = len(search.space.span)
    fit = search.maximise(prepare(event, search.likelihood))
    log_posterior = search.log_posterior(search.marginal(fit.prepared))
    sampler = search.sampler(fit, 2000)
    sampler.run(np.array([2000]))
    (adapted,) = sampler.samples
    if not adapted.effective:
        raise InputError("with these parameters fixed, no hypothesis lies in the trained region.")

    def log_density(states: np.ndarray) -> np.ndarray:
        return log_posterior(np.zeros(len(states), int), states)

    def log_proposal(states: np.ndarray) -> np.ndarray:
        return np.log(rounds.density(search.space, adapted.mixture, np.ascontiguousarray(states.T)))

    stride = np.einsum(
        "m,mij,mkj->ik", adapted.mixture.share, adapted.mixture.scale, adapted.mixture.scale
    )
    # A walk is symmetric only if its turns have no preferred side.
    turns = slice(len(space.scalars), size)
    spread = np.trace(stride[turns, turns]) / max(space.turns, 1)
    stride[turns] = 0
    stride[:, turns] = 0
    stride[turns, turns] = spread * np.eye(space.turns)
    stride = np.linalg.cholesky(stride) * 2 / np.sqrt(size)

    drawn = adapted.drawn
    states = drawn.states.T[rng.choice(len(drawn.weights), CHAINS, p=drawn.weights)]
    current = log_density(states)
    kept = []
    for step in range(BURN_IN + -(-samples // CHAINS)):
        if jumps and step % 2:
            component = rng.choice(len(adapted.mixture.share), CHAINS, p=adapted.mixture.share)
            trial = mixture.draw(
                space, adapted.mixture, component, student_numbers(rng, CHAINS, size)
            )
            correction = log_proposal(states) - log_proposal(trial)
        else:
            trial = mixture.stepped(space, states, rng.standard_normal((CHAINS, size)) @ stride.T)
            correction = 0
        value = log_density(trial)
        accepted = -rng.standard_exponential(CHAINS) < value - current + correction
        states = np.where(accepted[:, None], trial, states)
        current = np.where(accepted, value, current)
        kept.append(states)
    return search.hypothesis.later(np.stack(kept[BURN_IN:], axis=1), fit.prepared.time_zero[0])
