"""Each sensor's time offset and efficiency, by the likelihood of many events whose truth is not
known.

Newton steps in the sensors' numbers take turns with steps in the events' parameters. What all
sensors have in common cannot be told from the events' own times and energies, so the mean offset
and the mean ln efficiency stay as they are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rayfree.data.detector import Detector
from rayfree.data.events import Events, runs
from rayfree.inference.fitter import Fitter
from rayfree.inference.maximiser import FINE, candidates_at, descend
from rayfree.likelihood.prepared import prepare
from rayfree.likelihood.trained import TrainedLikelihood

ROUNDS = 8
STEPS = 2
OUTLIER_SIGMAS = 5.0
# widths, the first in those of the prompt peak
PRIOR_OFFSET = 2.0
PRIOR_LOG_EFFICIENCY = 1.0
PAIRS_AT_ONCE = 1_000_000  # of event and sensor


class SensorFit(NamedTuple):
    """It holds the fitted offsets and efficiencies of one run."""

    detector: Detector  # with the offsets and efficiencies
    errors: np.ndarray  # (2, sensors) of the offset in ns, and of the efficiency as a share
    hits: np.ndarray  # (sensors,)


def calibrated_sensors(fitter: Fitter, events: Events, states: np.ndarray) -> SensorFit:
    """`states` are the events' maxima, on their own clocks, under the conditions that `fitter`
    has."""
    detector = fitter.likelihood.detector
    states = states.copy()
    first = np.array(
        [detector.each(detector.time_offset), np.log(detector.each(detector.efficiency))]
    )
    prior = (
        np.array([[PRIOR_OFFSET * fitter.likelihood.timing.scale], [PRIOR_LOG_EFFICIENCY]]) ** -2
    )
    change = np.zeros_like(first)
    batches = runs(np.full(len(events), len(detector)), PAIRS_AT_ONCE, len(events))
    for number in range(ROUNDS):
        score, information = np.sum(
            [_sums(fitter, events, states, rows, STEPS * bool(number)) for rows in batches], axis=0
        )
        change += ((score - prior * change) / (information + prior)).clip(
            -(prior**-0.5) / 2, prior**-0.5 / 2
        )
        known = information / (information + prior)
        change -= (
            known
            * (known * change).sum(axis=1, keepdims=True)
            / ((known**2).sum(axis=1, keepdims=True) + 1e-30)
        )
        detector = replace(
            detector, time_offset=first[0] + change[0], efficiency=np.exp(first[1] + change[1])
        )
        fitter = fitter.on(detector)
    errors = (information + prior) ** -0.5
    change *= _shrinkage(change, errors, information)
    detector = replace(
        detector, time_offset=first[0] + change[0], efficiency=np.exp(first[1] + change[1])
    )
    return SensorFit(detector, errors, np.bincount(events.sensor, minlength=len(detector)))


def _shrinkage(change: np.ndarray, errors: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Returns the share of each change that is kept, by how far the sensors truly scatter
    (empirical Bayes).

    With few hits a sensor, the fitted changes are mostly noise, and would spoil later fits.
    """
    pulls = (change / errors) ** 2
    stands_out = pulls > OUTLIER_SIGMAS**2
    weight = information / (information + information.mean(axis=1, keepdims=True) + 1e-30)
    of_noise = information * errors**2  # the mean pull², if all sensors were as simulated
    excess = (weight * (pulls.clip(max=OUTLIER_SIGMAS**2) - of_noise)).sum(axis=1, keepdims=True)
    variance = excess.clip(0) / (
        (weight * of_noise * information).sum(axis=1, keepdims=True) + 1e-30
    )
    # That variance is too low where many stand out, so it shrinks only what is mostly noise.
    return np.where(stands_out, 1, np.minimum(variance / errors**2, 1))


def _sums(
    fitter: Fitter, events: Events, states: np.ndarray, rows: np.ndarray, steps: int
) -> np.ndarray:
    """Returns score and information (2, 2, sensors) from these rows, whose states take `steps`
    first.
    """
    hypothesis = fitter.hypothesis
    total = np.zeros((2, 2, len(fitter.likelihood.detector)))
    for search in fitter.searches:
        ours = rows[hypothesis.class_of(states[rows]) == search.number]
        if not len(ours):
            continue
        prepared = prepare(events.take(ours), search.likelihood)
        fitted = hypothesis.later(states[ours], -prepared.time_zero)
        if steps and search.free:
            batch = search.bind(prepared)
            seeds = candidates_at(batch, fitted[:, None])
            fitted = descend(batch, search.propose, seeds, steps, FINE).state
            states[ours] = hypothesis.later(fitted, prepared.time_zero)
        likelihood = search.likelihood
        assert isinstance(likelihood, TrainedLikelihood)
        hits = likelihood.counted(prepared.events)
        total[:, 0] += _of_offsets(likelihood, prepared.events, fitted)
        total[:, 1] += _of_efficiencies(likelihood, hits, fitted)
    return total


def _of_offsets(
    likelihood: TrainedLikelihood, events: Events, states: np.ndarray
) -> Sequence[np.ndarray]:
    step = likelihood.timing.scale / 16
    hits, rows = likelihood.timed(events)
    early, late = likelihood.outputs(
        "hit", states, hits.owner, hits.sensor, hits.time[:, None] + [-step, step], rows
    ).T
    score = (early - late) / (2 * step)
    return [
        np.bincount(hits.sensor, hits.charge * part, len(likelihood.detector))
        for part in (score, score**2)
    ]


def _of_efficiencies(
    likelihood: TrainedLikelihood, hits: Events, states: np.ndarray
) -> Sequence[np.ndarray]:
    size = len(likelihood.detector)
    count = len(hits)
    expected = likelihood.expected(
        states, np.arange(count).repeat(size), np.tile(np.arange(size), count)
    )
    seen = np.bincount(hits.owner * size + hits.sensor, hits.charge, count * size).reshape(
        count, size
    )
    expected = expected.reshape(count, size) + 1e-30
    light = (expected - likelihood.sensors.noise).clip(0) * likelihood.detector.on
    weight = light / (expected * (1 + expected / likelihood.dispersion))
    return [(weight * part).sum(axis=0) for part in (seen - expected, light)]
