"""The sampler: each event's posterior, by adaptive multiple importance sampling.

A mixture starts on the modes that the fit found. Each round draws from it, weighs every sample so
far against all the mixtures so far, and moves the mixture towards those weights. Modes get their
true shares with no chain having to cross between them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri

from rayfree.data.events import offsets_of, owners
from rayfree.inference import mixture, rounds
from rayfree.inference.mixture import Mixture
from rayfree.inference.weighted import Weighted
from rayfree.likelihood.interface import BatchLikelihood, nll_of
from rayfree.parameters.coordinates import LIMIT_TOLERANCE, Space, excesses
from rayfree.parameters.state import State

LogDensity = Callable[[np.ndarray, np.ndarray], np.ndarray]
# Each event's numbers are picked by its hits, so that its result depends on those alone. With one
# stream for all, their errors would not average out over a sample.
STREAMS = 61


class Tempering(NamedTuple):
    """It raises each event's L to a power about its peak, so that evidences stay comparable."""

    power: np.ndarray  # (events,)
    peak_nll: np.ndarray  # (events,)

    def applied(self, event: np.ndarray, nll: np.ndarray) -> np.ndarray:
        power = self.power[event]
        return power * nll + (1 - power) * np.nan_to_num(self.peak_nll[event], posinf=0.0)


def log_posterior(
    batch: BatchLikelihood,
    log_prior: Callable[[np.ndarray], np.ndarray],
    space: Space,
    slack: float = 0.0,
    tempering: Tempering | None = None,
) -> LogDensity:
    """Returns ln (L π) of states (k, state_size), and −∞ more than `slack` outside the region."""
    if len(space.scalars) < 3:
        slack = max(slack, LIMIT_TOLERANCE)

    def log_density(event: np.ndarray, states: np.ndarray) -> np.ndarray:
        densities = np.full(len(states), -np.inf)
        inside = excesses(space, states) <= slack
        event = event[inside]
        states = states[inside]
        nll = nll_of(batch, event, states)
        values = log_prior(states) - (tempering.applied(event, nll) if tempering else nll)
        if space.side.any():  # at a fixed azimuth, dΩ ∝ sin(zenith) d zenith
            values += np.log(np.maximum(State(states).direction @ space.side, 1e-12))
        densities[inside] = np.where(np.isnan(values), -np.inf, values)
        return densities

    return log_density


def student_numbers(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Returns standard multivariate Student-t draws. Shape: (count, size)."""
    freedom = mixture.degrees_of_freedom(size)
    return rng.standard_normal((count, size)) / np.sqrt(
        rng.chisquare(freedom, (count, 1)) / freedom
    )


def streams_of(hits: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Returns each event's first stream of numbers. Each seed has `STREAMS` of its own."""
    return STREAMS * seeds + 7 * hits % STREAMS


@lru_cache(maxsize=1024)
def shared_numbers(stream: int, count: int, size: int) -> np.ndarray:
    """Returns Student-t numbers (count, size) that cover their density evenly, from Sobol's
    sequence.
    """
    from scipy.stats import qmc  # slow to import

    even = qmc.Sobol(size + 1, seed=stream).random_base2(int(np.ceil(np.log2(count))))[:count]
    even = even.clip(1e-9, 1 - 1e-9)
    freedom = mixture.degrees_of_freedom(size)
    return ndtri(even[:, 1:]) / np.sqrt(2 * gammaincinv(freedom / 2, even[:, :1]) / freedom)


class Schedule(NamedTuple):
    """How a sampler goes about it."""

    draws: int  # of an event in a round
    least_rounds: int
    most_rounds: int = 40
    cooling: Sequence[float] = ()  # the posterior's power, in the first rounds
    # Of the mixture, in effective samples. One that follows its samples too closely takes weight
    # from those in the tails, and the posterior comes out too narrow.
    inertia: float = 50.0


def draws_for(wanted: int) -> int:
    """Returns the draws in a round, where the first mixture is already near the posterior."""
    return 64 * max(round(wanted / 100), 1)


class Sampler:
    """It holds the weighted samples of a batch of events, and the mixtures that adapt to them."""

    def __init__(
        self,
        log_density: LogDensity,
        space: Space,
        first: Mixture,
        schedule: Schedule,
        streams: np.ndarray,
    ) -> None:
        self.log_density = log_density
        self.space = space
        self.mixtures = first
        self.schedule = schedule
        self.streams = streams
        events, self.components, state_size = first.centre.shape
        most = self.components * schedule.most_rounds
        self.used = Mixture(*(np.zeros((events, most, *part.shape[2:])) for part in first))
        self.samples = rounds.Drawn.none(events, state_size)
        self.rounds = np.zeros(events, np.int64)

    def run(self, wanted: np.ndarray) -> None:
        """Goes on until each event has its `wanted` effective samples, or its rounds run out."""
        while (is_due := self._is_due(wanted)).any():
            self._round(is_due)

    def _is_due(self, wanted: np.ndarray) -> np.ndarray:
        lacks = (self.rounds < self.schedule.least_rounds) | (self.effective() < wanted)
        return lacks & (wanted > 0) & (self.rounds < self.schedule.most_rounds)

    def _round(self, is_due: np.ndarray) -> None:
        schedule = self.schedule
        draws = is_due * schedule.draws
        power = np.append(schedule.cooling, 1.0)[self.rounds.clip(max=len(schedule.cooling))]
        this = rounds.Round(self.rounds, offsets_of(draws), power)

        standard = self._numbers(is_due)
        states = rounds.propose(
            self.space, self.mixtures, self.used, self.samples, this, standard, schedule.inertia
        )
        log_density = self.log_density(owners(draws), states)
        fields = rounds.absorb(
            self.space, self.used, self.components, self.samples, this, states, log_density
        )
        self.samples = rounds.Drawn(*fields)
        self.rounds = self.rounds + is_due

    def _numbers(self, is_due: np.ndarray) -> np.ndarray:
        """Returns the standard numbers of these events' round, each from its next stream."""
        seed, first = np.divmod(self.streams, STREAMS)
        streams = (STREAMS * seed + (first + self.rounds + 1) % STREAMS)[is_due]
        shape = self.schedule.draws, len(self.space.span)
        return np.concatenate([shared_numbers(stream, *shape) for stream in streams.tolist()])

    def effective(self) -> np.ndarray:
        return self.samples.effective

    def drawn(self) -> np.ndarray:
        """Says how many hypotheses each event has cost."""
        return np.diff(self.samples.offsets)

    def log_integrals(self) -> np.ndarray:
        """Returns ln ∫ L π of each event."""
        samples = self.samples
        has_samples = self.drawn() > 0
        log_weights = samples.log_density - np.log(samples.proposal)
        sums = np.full(len(has_samples), -np.inf)
        sums[has_samples] = np.logaddexp.reduceat(log_weights, samples.offsets[:-1][has_samples])
        return sums - mixture.log_constant(self.space)

    def weighted(self, event: int, fallback: np.ndarray) -> Weighted:
        samples = self.samples
        if not samples.effective[event] > 0:
            return Weighted.at(fallback, 0)
        own = slice(*samples.offsets[event : event + 2])
        matters = samples.weights[own] > 1e-3 / (own.stop - own.start)
        weights = samples.weights[own][matters]
        return Weighted(
            samples.states[own][matters], weights / weights.sum(), samples.effective[event]
        )
