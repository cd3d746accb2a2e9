"""Measuring nuisances on events without truth, by indirect inference.

The events are fitted at nominal, and their mean statistics are compared with those of simulated
events of known nuisances. A fit's bias and the trigger act on both alike, so neither biases the
result.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rayfree.calibration.reference import (
    LIGHT,
    LOG_ENERGY,
    Excess,
    excess_of,
    nuisances_of,
    with_log_energy,
)
from rayfree.calibration.summary_statistics import Maxima, statistics_of
from rayfree.inference.checks import rows_by_class
from rayfree.inference.fitter import Fitter
from rayfree.likelihood.prepared import prepare
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.model.nuisances import Nuisance
from rayfree.model.reference import Reference
from rayfree.parameters.hypothesis import OVERALL_EFFICIENCY, OVERALL_NOISE

ROUNDS = 4
STEPS = 12
DAMPING = 0.6
BEYOND = 0.5  # its trained range, that a scaled nuisance may go; a parabola says little there
LEAST_NOISE = 0.5  # hits in an event, from which the noise is measured
PRIOR_WIDTH = 2.0  # of a scaled nuisance: half of its trained range
DEGENERATE = 0.35  # an error above this share of that width is mostly the prior's
SIGMAS = 3.0  # by which the noise must differ, for the events to be fitted again

Compare = Callable[[np.ndarray], Excess]  # with the reference events of these scaled nuisances


class Measured(NamedTuple):
    """It holds the measured nuisances of one run."""

    values: dict[str, float]
    errors: dict[str, float]
    notes: list[str]  # on what the events leave open


def measured_nuisances(
    fitter: Fitter, reference: Reference, maxima: Maxima, same_spectrum: bool
) -> Measured:
    """The fitter has every nuisance at nominal, and `maxima` are its own."""
    regression = reference.same_spectrum if same_spectrum else reference.any_spectrum

    def compared_at(noise: float) -> Compare:
        there = fitter
        moved = maxima
        if noise != 1:
            there = fitter.on(fitter.likelihood.detector.with_nuisances({OVERALL_NOISE: noise}))
            moved = refitted(there, maxima)
        table = with_log_energy(statistics_of(there, moved, reference.bins), moved)
        return partial(excess_of, there, regression, table, moved.states)

    assert isinstance(fitter.likelihood, TrainedLikelihood)
    has_noise = fitter.likelihood.sensors.noise.sum() > LEAST_NOISE
    measured = Measured({}, {}, [])
    assumed = 1.0
    for _ in range(ROUNDS):
        compare = compared_at(assumed)
        scaled, covariance = _learned(compare, nuisances_of(fitter))
        excess = compare(scaled)
        if not has_noise:
            break
        factor = max(1 + excess.mean["noise hits"] / excess.expected["noise hits"], 1e-3)
        error = np.sqrt(excess.covariance.loc["noise hits", "noise hits"] * max(factor, 1))
        error /= excess.expected["noise hits"]
        measured.values[OVERALL_NOISE] = factor
        measured.errors[OVERALL_NOISE] = error
        if abs(factor - assumed) < SIGMAS * error + 0.05:
            break
        assumed = factor

    if nuisances_of(fitter):
        _add_learned(measured, fitter, scaled, covariance, same_spectrum)
    elif same_spectrum and "energy" in fitter.free:
        error = np.sqrt(excess.covariance.loc[LIGHT, LIGHT]) / excess.expected[LIGHT]
        measured.values[OVERALL_EFFICIENCY] = 1 + excess.mean[LIGHT] / excess.expected[LIGHT]
        measured.errors[OVERALL_EFFICIENCY] = error
    else:
        measured.notes.append(
            "the overall efficiency is degenerate with the energy scale, and is not measured. If "
            "the events have the simulation's spectrum, pass --simulated-spectrum."
        )
    return measured


def _learned(compare: Compare, nuisances: Sequence[Nuisance]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the scaled values of the model's nuisances, and their covariance.

    By generalised least squares, with the trained range as a weak prior.
    """
    count = len(nuisances)
    least = [one.scaled(one.low) - BEYOND for one in nuisances]
    most = [one.scaled(one.high) + BEYOND for one in nuisances]
    scaled = np.zeros(count)
    prior = np.eye(count) / PRIOR_WIDTH**2
    covariance = prior
    for _ in range(STEPS if count else 0):
        excess = compare(scaled)
        names = [n for n in excess.mean.index if n.startswith("score of") or n == LOG_ENERGY]
        response = excess.response.loc[names].to_numpy()
        weighted = response.T @ np.linalg.pinv(excess.covariance.loc[names, names].to_numpy(), 1e-9)
        covariance = np.linalg.inv(weighted @ response + prior)
        step = covariance @ (weighted @ excess.mean[names].to_numpy() - prior @ scaled)
        scaled = (scaled + DAMPING * step).clip(least, most)
    return scaled, covariance


def _add_learned(
    measured: Measured,
    fitter: Fitter,
    scaled: np.ndarray,
    covariance: np.ndarray,
    same_spectrum: bool,
) -> None:
    for one, value, error in zip(
        nuisances_of(fitter), scaled, np.sqrt(covariance.diagonal()), strict=True
    ):
        measured.values[one.name] = float(np.clip(one.unscaled(value), one.low, one.high))
        measured.errors[one.name] = (
            float(one.unscaled(value + error) - one.unscaled(value - error)) / 2
        )
        if measured.values[one.name] in (one.low, one.high):
            measured.notes.append(
                f"{one.name} lies at the end of its trained range, and may be beyond."
            )
        if error > DEGENERATE * PRIOR_WIDTH:
            cure = (
                ""
                if same_spectrum
                else " If they have the simulation's spectrum, pass --simulated-spectrum."
            )
            measured.notes.append(
                f"the events hardly fix {one.name}: it is degenerate with the energy scale, or "
                f"with another nuisance.{cure}"
            )


def refitted(fitter: Fitter, maxima: Maxima) -> Maxima:
    """Returns the maxima, moved to this fitter's peaks nearby."""
    states = maxima.states.copy()
    for search, rows in rows_by_class(fitter.searches, states):
        prepared = prepare(maxima.events.take(rows), search.likelihood)
        near = search.peak_near(
            prepared, fitter.hypothesis.later(states[rows], -prepared.time_zero)
        )
        states[rows] = fitter.hypothesis.later(near.best.state, prepared.time_zero)
    return Maxima(maxima.events, states)


def at_nominal(fitter: Fitter) -> Fitter:
    """Returns the fitter under the same conditions, with no nuisance changed."""
    return fitter.on(replace(fitter.likelihood.detector, nuisances={}))
