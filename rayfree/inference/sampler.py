"""The sampler: each event's posterior, by adaptive multiple importance sampling.

A mixture starts on the modes that the fit found. Each round draws from it, weighs every sample so
far against all the mixtures so far, and moves the mixture towards those weights. Modes get their
true shares with no chain having to cross between them. Where few samples carry all the weight, they
say little of the peak's shape, so the mixture gets Laplace's approximation there.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri

from rayfree.inference import mixture, rounds
from rayfree.inference.mixture import Mixture
from rayfree.inference.weighted import Weighted
from rayfree.likelihood.interface import BatchLikelihood, nll_of
from rayfree.parameters.coordinates import LIMIT_TOLERANCE, Space, excesses
from rayfree.parameters.state import State

LogDensity = Callable[[np.ndarray, np.ndarray], np.ndarray]
# From events and a state of each, to Laplace's approximation at the nearest peak.
Climb = Callable[[np.ndarray, np.ndarray], list[Mixture]]
# Each event's numbers are picked by its hits, so that its result depends on those alone. With one
# stream for all, their errors would not average out over a sample.
STREAMS = 61
CLIMBS_AFTER = (1, 4, 12)  # so many rounds,
POOR_EFFICIENCY = 0.08  # if the effective samples for each draw are fewer


def log_posterior(
    batch: BatchLikelihood,
    log_prior: Callable[[np.ndarray], np.ndarray],
    space: Space,
    slack: float = 0.0,
    powers: np.ndarray | None = None,
) -> LogDensity:
    """Returns ln (L π) of states (k, state_size), and −∞ more than `slack` outside the region.

    `powers` has one for each event's L.
    """
    if len(space.scalars) < 3:
        slack = max(slack, LIMIT_TOLERANCE)

    def log_density(event: np.ndarray, states: np.ndarray) -> np.ndarray:
        densities = np.full(len(states), -np.inf)
        inside = excesses(space, states) <= slack
        event = event[inside]
        states = states[inside]
        nll = nll_of(batch, event, states)
        values = log_prior(states) - (nll if powers is None else powers[event] * nll)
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

    draws: int  # in a round
    least_rounds: int
    most_rounds: int = 40
    cooling: Sequence[float] = ()  # the posterior's power, in the first rounds
    # Of the mixture, in effective samples. One that follows its samples too closely takes weight
    # from those in the tails, and the posterior comes out too narrow.
    inertia: float = 50.0


class EventSamples:
    """One event's weighted samples, and the mixture that has adapted to them."""

    def __init__(self, space: Space, first: Mixture, schedule: Schedule, stream: int) -> None:
        self.stream = stream
        self.space = space
        self.mixture = first
        self.schedule = schedule
        self.draws = schedule.draws
        self.cooling = schedule.cooling
        self.used: list[Mixture] = []  # with the number of draws in place of each share
        self.drawn = rounds.Drawn(np.empty((first.centre.shape[1], 0)), *np.empty((3, 0)))
        self.effective = 0.0

    @property
    def log_integral(self) -> float:
        if not self.effective:
            return -np.inf
        log_weights = self.drawn.log_density - np.log(self.drawn.proposal)
        return float(np.logaddexp.reduce(log_weights)) - mixture.log_constant(self.space)

    @property
    def best_state(self) -> np.ndarray:
        """Returns the likeliest sample."""
        if not self.effective:
            return self.mixture.centre[0]
        return self.drawn.states[:, self.drawn.log_density.argmax()]

    @property
    def should_climb(self) -> bool:
        done = len(self.used)
        return done in CLIMBS_AFTER and 0 < self.effective < POOR_EFFICIENCY * done * self.draws

    def go_on(self, wanted: float) -> bool:
        """Says whether another round is due, for so many effective samples."""
        if not wanted or len(self.used) >= self.schedule.most_rounds:
            return False
        return len(self.used) < self.schedule.least_rounds or self.effective < wanted

    def propose(self, peak: Mixture | None = None) -> np.ndarray:
        """Returns the next round's states. A `peak` joins the mixture."""
        if self.effective:
            power = self.cooling[len(self.used)] if len(self.used) < len(self.cooling) else 1.0
            samples, weights = rounds.adaptation_samples(self.drawn, power)
            self.mixture = mixture.adapted(
                self.space, self.mixture, samples, weights, self.schedule.inertia
            )
        if peak:
            self.mixture = mixture.with_peak(self.mixture, peak)
        component, counts = rounds.deal_draws(self.mixture.share, self.draws)
        self.used.append(Mixture(counts, *self.mixture[1:]))
        seed, first = divmod(self.stream, STREAMS)
        stream = STREAMS * seed + (first + len(self.used)) % STREAMS
        numbers = shared_numbers(stream, self.draws, len(self.space.span))
        return mixture.draw(self.space, self.mixture, component, numbers)

    def absorb(self, states: np.ndarray, log_density: np.ndarray) -> None:
        every = mixture.joined(self.used)
        self.drawn = rounds.Drawn(
            *rounds.absorb_draws(self.space, self.drawn, self.used[-1], every, states, log_density)
        )
        self.effective = rounds.effective_size(self.drawn.weights)


class Sampler:
    """Samples for each event, from its first mixture on."""

    def __init__(
        self,
        log_density: LogDensity,
        space: Space,
        first: Sequence[Mixture],
        schedule: Schedule,
        streams: np.ndarray,
        climb: Climb | None = None,
    ) -> None:
        self.log_density = log_density
        self.climb = climb
        self.draws = schedule.draws
        self.samples = [
            EventSamples(space, one, schedule, int(stream))
            for one, stream in zip(first, streams, strict=True)
        ]

    def run(self, wanted: np.ndarray) -> None:
        """Go on until each event has its `wanted` effective samples, or its rounds run out."""
        while True:
            events = [n for n, samples in enumerate(self.samples) if samples.go_on(wanted[n])]
            if not events:
                return
            peaks = self._peaks(events)
            states = np.stack([self.samples[event].propose(peaks.get(event)) for event in events])
            values = self.log_density(
                np.repeat(events, self.draws), states.reshape(-1, states.shape[2])
            )
            for event, drawn, value in zip(
                events, states, values.reshape(-1, self.draws), strict=True
            ):
                self.samples[event].absorb(drawn, value)

    def _peaks(self, events: Sequence[int]) -> dict[int, Mixture]:
        """Returns the peaks of those events whose sampling goes badly."""
        poor = [event for event in events if self.samples[event].should_climb]
        if not (self.climb and poor):
            return {}
        starts = np.array([self.samples[event].best_state for event in poor])
        return dict(zip(poor, self.climb(np.array(poor), starts), strict=True))

    def effective(self) -> np.ndarray:
        return np.array([samples.effective for samples in self.samples])

    def log_integrals(self) -> np.ndarray:
        """Returns ln ∫ L π of each event."""
        return np.array([samples.log_integral for samples in self.samples])

    def weighted(self, event: int, fallback: np.ndarray) -> Weighted:
        samples = self.samples[event]
        if not samples.effective:
            return Weighted.at(fallback, 0)
        states, _, _, weights = samples.drawn
        matters = weights > 1e-3 / len(weights)
        return Weighted(
            states.T[matters], weights[matters] / weights[matters].sum(), samples.effective
        )

    def best_states(self) -> np.ndarray:
        """Returns each event's likeliest sample."""
        return np.array([samples.best_state for samples in self.samples])

    def drawn(self) -> np.ndarray:
        """Says how many hypotheses each event has cost."""
        return np.array([len(samples.drawn.weights) for samples in self.samples])
