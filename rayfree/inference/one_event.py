"""One event up close: the fitter of its light, and its posterior as `reconstruct` reports it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rayfree.data.events import Events
from rayfree.errors import InputError
from rayfree.inference.estimators import Posterior, best_class, maxima_of
from rayfree.inference.fitter import Fitter
from rayfree.inference.outside_intervals import samples_reaching_outside
from rayfree.inference.pointing import shaken
from rayfree.inference.tails import Tails
from rayfree.inference.weighted import Weighted
from rayfree.model.calibration import DIRECTION, Reach
from rayfree.parameters.angles import (
    ANGLES,
    came_from_angles,
    mean_azimuth,
    travel_direction,
    unwrapped,
)
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.state import State
from rayfree.resampling import at_even_steps

CHAINS = 20
DRAWS_PER_SAMPLE = 4  # of a chain, for each effective sample
# The fewest and the most effective samples of a chain. With fewer, it may miss a broad tail.
SAMPLES_OF_CHAIN = (1000, 20_000)
SAMPLES_OF_SKY = 1500
DIRECTIONS_KEPT = 4000


class Directions(NamedTuple):
    """These are unit vectors that point to where the particle came from."""

    samples: np.ndarray  # (n, 3)
    weights: np.ndarray  # (n,), adding up to 1
    row: dict  # the event's row of results


def under_its_conditions(fitter: Fitter, event: Events) -> tuple[Fitter, Events]:
    """Returns the fitter of an event's run, and the event with its gaps.

    It refuses an event that cannot be fitted.
    """
    event = fitter.usable(event)
    fitter, _ = next(fitter.by_run(event))
    status = fitter.screen(event)[0]
    if status != "ok":
        raise InputError(f"event {event.event_id[0]} cannot be fitted: its status is {status}.")
    return fitter, event


def fitter_of_light(fitter: Fitter, event: Events) -> tuple[Fitter, Events]:
    """Acts as `under_its_conditions`, for the event's light alone, in its likeliest class."""
    fitter, event = under_its_conditions(fitter, event)
    shares = fitter.settings.class_priors
    if classes := fitter.hypothesis.classes:
        (best,) = best_class(maxima_of(fitter.problem(event)))
        shares = {classes.names[fitter.searches[best].number]: 1.0}
    return fitter.with_settings(of_light=True, class_priors=shares), event


def chains_of(fitter: Fitter, event: Events, samples: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Returns (CHAINS, samples / CHAINS) of each free parameter, from the calibrated posterior.

    Each chain is a run of the sampler of its own, so their agreement tests it. A sample is repeated
    by its weight, as in a Markov chain. Azimuth is unwrapped about its mean.
    """
    if not fitter.free:
        raise InputError("every parameter is fixed, so there is nothing to sample.")
    draws = -(-samples // CHAINS)
    effective = int(np.clip(draws // DRAWS_PER_SAMPLE, *SAMPLES_OF_CHAIN))
    seeds = CHAINS * seed + np.arange(CHAINS)
    posteriors, reach, to_rival = _posteriors(fitter, event, effective, seeds)

    rng = np.random.default_rng(seed)
    chains = []
    for states, weights, _ in posteriors:
        order = rng.permutation(len(weights))
        chains.append(states[order[at_even_steps(weights[order], draws, rng.random())]])
    values = fitter.hypothesis.values(np.array(chains))
    if "azimuth" in values:
        values["azimuth"] = unwrapped(values["azimuth"], mean_azimuth(values["azimuth"]))
    calibrated = {
        name: _calibrated(values[name], name, reach, fitter.hypothesis) for name in fitter.free
    }
    if fitter.settings.pointing_error and set(ANGLES) <= set(calibrated):
        calibrated |= _with_pointing_error(calibrated, fitter.settings.pointing_error, rng)
    return samples_reaching_outside(fitter.hypothesis, calibrated, to_rival)


def directions_of(fitter: Fitter, event: Events) -> Directions:
    """Returns the calibrated posterior of direction. `fitter` has the estimator `posterior`."""
    if not set(ANGLES) <= set(fitter.free):
        raise InputError("a sky map needs a fit of both azimuth and zenith.")
    (posterior,), reach, _ = _posteriors(fitter, event, SAMPLES_OF_SKY, np.zeros(1, int))
    row = fitter.results(event).to_pylist()[0]
    picked = at_even_steps(posterior.weights, DIRECTIONS_KEPT, 0.5)
    samples = -State(posterior.states[picked]).direction

    # The cone's calibration moves each sample away from the estimate, or towards it.
    centre = -travel_direction(row["azimuth"], row["zenith"])
    cosine = (samples @ centre).clip(-1, 1)
    angle = _calibrated(np.arccos(cosine), DIRECTION, reach, fitter.hypothesis)[:, None]
    outward = samples - cosine[:, None] * centre
    outward /= np.linalg.norm(outward, axis=1, keepdims=True) + 1e-300
    moved = np.cos(angle) * centre + np.sin(angle) * outward
    moved = shaken(moved, np.radians(fitter.settings.pointing_error), np.random.default_rng(0))
    distinct, counts = np.unique(moved, axis=0, return_counts=True)
    return Directions(distinct, counts / DIRECTIONS_KEPT, row)


def _with_pointing_error(
    samples: dict[str, np.ndarray], degrees: float, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    travel = travel_direction(*(samples[name].ravel() for name in ANGLES))
    angles = came_from_angles(shaken(travel, np.radians(degrees), rng))
    azimuth, zenith = (angle.reshape(samples["zenith"].shape) for angle in angles)
    return {"azimuth": unwrapped(azimuth, samples["azimuth"]), "zenith": zenith}


def _posteriors(
    fitter: Fitter, event: Events, effective: int, seeds: np.ndarray
) -> tuple[list[Weighted], Reach, np.ndarray]:
    """Returns the particle's raw posterior for each seed, on the event's clock.

    With them come the calibration's reach, and the way to a rival outside the trained region.
    """
    fitter, event = under_its_conditions(fitter, event)
    hypothesis = fitter.hypothesis
    estimator = Posterior()
    fits = fitter.fit_batch(event, estimator, fitter.checks)
    cleaned = event.with_dead(fits.hot)
    if fitter.screen(cleaned)[0] == "ok":
        event = cleaned

    problem = fitter.problem(event.take(np.zeros(len(seeds), int)))
    choices = replace(problem.choices, effective_samples=effective)
    problem = replace(problem, choices=choices, seeds=seeds)
    light = estimator.estimate(problem).anchored(hypothesis)
    if not light.columns["ess"].all():
        raise InputError("with these parameters fixed, no hypothesis lies in the trained region.")

    prepared = problem.prepared
    posteriors = [
        one._replace(states=hypothesis.later(one.states, prepared.time_zero[0]))
        for one in fitter.parts.to_particle(problem, light).samples
    ]
    reach = fitter.parts.calibration(estimator).at(prepared.events.n_hits[:1])
    return posteriors, reach, fits.to_rival


def _calibrated(values: np.ndarray, name: str, reach: Reach, hypothesis: Hypothesis) -> np.ndarray:
    """Moves each of these equally likely values to where the calibration puts its rank."""
    if name not in reach.tables:
        return values
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    rank = (np.cumsum(counts) - counts / 2) / values.size
    tails = Tails.of(name, np.quantile(values, Tails.levels(name)))
    within = np.quantile(values, reach.raw_rank(name, rank))
    moved = tails.value_at(reach.raw_miss(name, rank), within, hypothesis)
    return moved[place].reshape(values.shape)
