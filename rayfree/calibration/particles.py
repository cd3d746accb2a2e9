"""Learning the way from a model's light back to the particle, for latent parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rayfree.calibration.latent import DRAWS, Light
from rayfree.calibration.workers import fitter_of, pieces_of
from rayfree.data.events import Events, held_out
from rayfree.inference.checks import rows_by_class
from rayfree.inference.ends import unstopped
from rayfree.inference.latent import summaries_of
from rayfree.inference.residual_sums import residual_sums
from rayfree.likelihood.prepared import prepare
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.methods.latent.density import inputs_of
from rayfree.methods.latent.nets import Examples, trained_weights
from rayfree.methods.latent.regression import ResidualSums, fitted_regression
from rayfree.model.folder import Model
from rayfree.model.latent import Latent, LatentKind
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.prior import Prior
from rayfree.parameters.region import Region
from rayfree.parameters.state import State
from rayfree.pieces import Map


class Seen(NamedTuple):
    """This is what fits would see of some events. Each has the events first."""

    summaries: np.ndarray
    brighter: np.ndarray  # in ln E, had a line not stopped
    peaks: np.ndarray  # the likelihood's maximum near the light, on the event's clock
    scalars: np.ndarray  # of the residual sums there
    vectors: np.ndarray


def with_latent(model: Model, events: Events, light: Light, seed: int, map_: Map) -> Model:
    """Returns a model trained at the light, with the net that leads back to the particle."""
    metadata = model.metadata
    hypothesis = metadata.hypothesis
    pieces = [(events.take(rows), light.draws[rows, 0]) for rows in pieces_of(events)]
    parts = map_(partial(_seen, model), pieces)
    seen = Seen(*map(np.concatenate, zip(*parts, strict=True)))
    truth = hypothesis.states(events.truth)
    draws = light.draws.copy()
    State(draws).log_energy += seen.brighter[:, None]

    summaries = seen.summaries
    weights = dict(model.weights)
    if seen.scalars.size:
        sums = ResidualSums(seen.scalars, seen.vectors)
        number = hypothesis.class_of(truth).astype(int)
        regression, note = fitted_regression(sums, seen.peaks, truth, number, light.kinds)
        metadata = metadata.noting(note)
        if regression:
            draws, of_shifts = regression.applied(sums, seen.peaks, number, draws)
            summaries = np.hstack([summaries, of_shifts[:, 0]])
            weights |= regression.weights

    particle = truth.repeat(DRAWS, axis=0)
    draws = draws.reshape(particle.shape)
    examples = Examples(
        inputs_of(metadata, draws, summaries.repeat(DRAWS, axis=0)),
        draws,
        particle,
        ~held_out(events.event_id, metadata.validation_share).repeat(DRAWS),
        metadata.for_validation(events.event_id, len(events)).repeat(DRAWS),
    )
    latent = _latent_of(light.kinds, draws, particle, hypothesis)
    weights |= trained_weights(latent, examples, len(events), seed)
    return replace(model, metadata=metadata.model_copy(update={"latent": latent}), weights=weights)


def _seen(model: Model, piece: tuple[Events, np.ndarray]) -> Seen:
    """A piece has events, and a state of each one's light."""
    events, light = piece
    fitter = fitter_of(model)
    likelihood = fitter.likelihood
    assert isinstance(likelihood, TrainedLikelihood)
    hypothesis = likelihood.hypothesis
    prepared = prepare(events, likelihood)
    light = hypothesis.later(light, -prepared.time_zero)
    going_on, brighter = unstopped(likelihood, prepared, light)
    summaries = summaries_of(prepared.events, likelihood.losses(prepared.events, going_on))
    if hypothesis.light_source.crossing():  # its losses are its summaries
        nothing = np.zeros((len(events), 0))
        return Seen(summaries, brighter, light, nothing, nothing)

    peaks = light.copy()
    for search, rows in rows_by_class(fitter.searches, light):
        peaks[rows] = search.peak_near(prepared.take(rows), light[rows]).best.state
    sums = residual_sums(likelihood, prepared.events, peaks)
    return Seen(summaries, brighter, hypothesis.later(peaks, prepared.time_zero), *sums)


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
