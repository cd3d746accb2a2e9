"""Learning latent parameters: which ones a simulation needs, and each event's values of them.

Nets that are trained at the truth see the light blurred by its shifts. Fits with them find those
shifts roughly, nets that are trained there are sharper, and so on (stochastic
expectation–maximisation).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rayfree.calibration.shifts import Peaks, Shifter
from rayfree.data.events import Events, held_out
from rayfree.inference.ends import unstopped
from rayfree.inference.latent import summaries_of
from rayfree.likelihood.prepared import prepare
from rayfree.methods.latent.density import inputs_of
from rayfree.methods.latent.nets import Examples, trained_weights
from rayfree.methods.rates.likelihood import RateLikelihood
from rayfree.model.folder import Model
from rayfree.model.latent import Latent, LatentKind
from rayfree.model.metadata import Metadata
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.prior import Prior
from rayfree.parameters.region import Region
from rayfree.parameters.shifts import PARAMETERS
from rayfree.parameters.state import State
from rayfree.training.pilot import Pilot

ROUNDS = 4
DRAWS = 4  # of each event's light, on which the net of q is trained
TESTED_EVENTS = 3000
PILOT_EVENTS = 16_000
LEAST_EXCESS = 1.8  # of shifts over their errors; smaller ones are left to wider intervals
FURTHER_EXCESS = 1.25  # once one kind is latent, another costs little


class Light(NamedTuple):
    """It holds the light's own parameters of the training events."""

    kinds: tuple[LatentKind, ...]
    draws: np.ndarray  # (events, DRAWS, state_size)


def possible_kinds(metadata: Metadata) -> tuple[LatentKind, ...]:
    """Returns the kinds of latent parameter whose entries all vary.

    A line is where its light is.
    """
    hypothesis = metadata.hypothesis
    free = set(hypothesis.parameters) - set(metadata.region.constants)
    kinds: tuple[LatentKind, ...] = ("vertex", "direction", "energy")
    if hypothesis.light_source.crossing():
        kinds = ("energy",)
    return tuple(kind for kind in kinds if free >= set(PARAMETERS[kind]))


def needed_kinds(excesses: dict[LatentKind, float]) -> tuple[LatentKind, ...]:
    """Returns None, unless some kind's shifts are clearly larger than their errors."""
    if max(excesses.values()) < LEAST_EXCESS:
        return ()
    return tuple(kind for kind, excess in excesses.items() if excess > FURTHER_EXCESS)


def excesses(model: Model, events: Events) -> dict[LatentKind, float]:
    """Returns each possible kind's shifts over their errors, in the class that has the largest."""
    kinds = possible_kinds(model.metadata)
    events = events.take(np.arange(min(len(events), TESTED_EVENTS)))
    shifter = Shifter(RateLikelihood.as_trained(model), kinds)
    peaks = shifter.peaks(events)
    hypothesis = model.metadata.hypothesis
    number = hypothesis.class_of(hypothesis.states(events.truth))
    of_classes = [peaks.take(number == one) for one in np.unique(number)]
    return {kind: max(shifter.excess(own, kind) for own in of_classes) for kind in kinds}


def light_of(
    pilot: Pilot, model: Model, events: Events, kinds: tuple[LatentKind, ...], seed: int
) -> Light:
    """`model` is the pilot's, as trained at the truth."""
    rng = np.random.default_rng(seed)
    hypothesis = model.metadata.hypothesis
    some = events.take(np.arange(min(len(events), PILOT_EVENTS)))
    peaks: Peaks | None = None
    for _ in range(ROUNDS - 1):
        shifter = Shifter(RateLikelihood.as_trained(model), kinds)
        peaks = shifter.peaks(some, peaks.shift if peaks else None)
        model = pilot.trained_on(
            at_light(some, hypothesis, shifter.draws(some, peaks, 1, rng)[:, 0])
        )
    shifter = Shifter(RateLikelihood.as_trained(model), kinds)
    start = np.zeros((len(events), len(shifter.entries)))
    start[: len(some)] = peaks.shift if peaks else 0
    return Light(kinds, shifter.draws(events, shifter.peaks(events, start), DRAWS, rng))


def at_light(events: Events, hypothesis: Hypothesis, light: np.ndarray) -> Events:
    """Returns the events with these states of the light in place of their truth."""
    return replace(events, truth=events.truth | hypothesis.values(light))


def with_latent(model: Model, events: Events, light: Light, seed: int) -> Model:
    """Returns a model trained at the light, with the net that leads back to the particle."""
    metadata = model.metadata
    hypothesis = metadata.hypothesis
    likelihood = RateLikelihood.as_trained(model)
    prepared = prepare(events, likelihood)
    at_first = hypothesis.later(light.draws[:, 0], -prepared.time_zero)
    going_on, brighter = unstopped(likelihood, prepared, at_first)
    summaries = summaries_of(prepared.events, likelihood.losses(prepared.events, going_on))
    particle = hypothesis.states(events.truth).repeat(DRAWS, axis=0)
    draws = light.draws.reshape(particle.shape).copy()
    State(draws).log_energy += brighter.repeat(DRAWS)
    examples = Examples(
        inputs_of(metadata, draws, summaries.repeat(DRAWS, axis=0)),
        draws,
        particle,
        ~held_out(events.event_id, metadata.validation_share).repeat(DRAWS),
        metadata.for_validation(events.event_id, len(events)).repeat(DRAWS),
    )
    latent = _latent_of(light.kinds, draws, particle, hypothesis)
    weights = model.weights | trained_weights(latent, examples, len(events), seed)
    return replace(model, metadata=metadata.model_copy(update={"latent": latent}), weights=weights)


def _latent_of(
    kinds: Sequence[LatentKind], light: np.ndarray, particle: np.ndarray, hypothesis: Hypothesis
) -> Latent:
    shift = State(abs(particle - light))
    log_energy = State(particle).log_energy
    return Latent(
        kinds=tuple(kinds),
        length=shift.vertex.mean() + 1e-9,
        time=shift.time.mean() + 1e-9,
        log_energy=shift.log_energy.mean() + 1e-9,
        log_energy_range=(log_energy.min() - 1e-3, log_energy.max() + 1e-3),
        prior=Prior.learn(
            particle[::DRAWS], Region.around(particle[::DRAWS], hypothesis), hypothesis
        ),
    )
