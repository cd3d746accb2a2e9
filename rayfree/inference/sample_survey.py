"""Measuring a sample's dead sensors and its noise, from the events and a few fits of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rayfree.backends.interface import DATUM, WEIGHT
from rayfree.data.events import Events, runs
from rayfree.inference.adaptation import Adaptation
from rayfree.inference.checks import rows_by_class
from rayfree.inference.fitter import Fitter
from rayfree.inference.goodness import log_expected
from rayfree.inference.sample_check import FIRST_FITTED, FITTED_HITS, quick_maxima
from rayfree.inference.silent_sensors import silent_groups
from rayfree.likelihood.nuisances import ranges_of
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.parameters.hypothesis import OVERALL_NOISE

FITTED = 48  # events, at most
LEAST_EXPECTED = 0.2  # of what its neighbours suggest: the model must expect so much of a dead one
LEAST_NOISE_HITS = 0.3  # in a training event; with fewer, the model has hardly met any
FILLS_THE_WINDOW = 5.0  # so many do
IN_THE_DARK = 0.5  # a sensor that expects less light than this times its noise counts the noise
MOST_FACTOR = 1.4  # by which the noise or its window may differ, and be left as it is
SIGMAS = 5.0
# Cleaning leaves the noise that lies near the light, so this much stays however little is counted.
LEAST_NOISE = 0.1
WINDOW_LEVEL = 0.95  # of the events span less than the window


def dead_sensors(fitter: Fitter, events: Events) -> Adaptation:
    """Finds the silent sensors that the fits, too, expect light or noise on."""
    likelihood = fitter.likelihood
    if not (isinstance(likelihood, TrainedLikelihood) and likelihood.knows_charges):
        return Adaptation()
    in_run, some = _to_fit(fitter, events)
    detector = likelihood.detector
    groups = silent_groups(events, replace(detector, on=in_run.likelihood.detector.on))
    if not (groups and len(some)):
        return Adaptation()

    suspects = np.concatenate([rows for rows, _ in groups])
    expected = np.zeros(len(detector))
    for own, _, states in _fits(in_run, some):
        owner = np.arange(len(states)).repeat(len(suspects))
        means = own.expected(states, owner, np.tile(suspects, len(states)))
        expected[suspects] -= np.expm1(-means).reshape(len(states), -1).sum(axis=0)
    expected *= len(events) / len(some)
    is_dead = np.zeros(len(detector), bool)
    for rows, by_neighbours in groups:
        is_dead[rows] = expected[rows].sum() > LEAST_EXPECTED * by_neighbours
    strings = np.setdiff1d(detector.string[is_dead], detector.string[detector.on & ~is_dead])
    whole = np.bincount(detector.string)[strings] > 1
    return Adaptation(tuple(detector.ids[is_dead].tolist()), int(whole.sum()))


def with_noise(found: Adaptation, fitter: Fitter, events: Events) -> Adaptation:
    """Adds the sample's noise and its window, unless the user states them."""
    settings = fitter.settings
    is_stated = settings.window or OVERALL_NOISE in settings.nuisances
    if is_stated or (fitter.conditions and fitter.conditions.states_noise):
        return found
    in_run, some = _to_fit(found.applied_to(fitter), events)
    likelihood = in_run.likelihood
    assert isinstance(likelihood, TrainedLikelihood)
    noise_hits = likelihood.sensors.noise[likelihood.detector.on].sum()
    if noise_hits < LEAST_NOISE_HITS or len(some) < FIRST_FITTED:
        return found

    first, last = events.first_and_last()
    window = float(np.nanquantile(last - first, WINDOW_LEVEL))
    if noise_hits < FILLS_THE_WINDOW:
        window = likelihood.noise_window
    if window > MOST_FACTOR * likelihood.noise_window:  # first, or hits would be too far to count
        found = replace(found, noise_window=round(window))
        in_run = _to_fit(found.applied_to(fitter), events)[0]
    for count in (FIRST_FITTED, len(some)):
        seen, expected = _noise_hits(in_run, some.take(np.arange(count)))
        factor = max(seen, 0) / max(expected, 1e-9)
        if 1 / MOST_FACTOR < factor < MOST_FACTOR:
            return found
    if abs(seen - expected) < SIGMAS * np.sqrt(max(seen, expected)):
        return found
    most = ranges_of(likelihood.model.metadata)[OVERALL_NOISE][1]
    found = replace(found, noise=round(float(np.clip(factor, LEAST_NOISE, most)), 3))
    if factor < 1 and window < likelihood.noise_window / MOST_FACTOR:
        found = replace(found, noise_window=round(window))
    return found


def with_window(found: Adaptation, events: Events) -> Adaptation:
    """Adds the window of events whose light is cut off. That allows for their noise too."""
    first, last = events.take(events.n_hits > 0).first_and_last()
    found = replace(found, noise=1.0, noise_window=None)
    shares_a_clock = np.nanmedian(last - first) > (np.nanmax(last) - np.nanmin(first)) / 3
    if shares_a_clock:
        return replace(found, window=(float(np.nanmin(first)), float(np.nanmax(last))))
    return replace(found, has_own_windows=True)


def _to_fit(fitter: Fitter, events: Events) -> tuple[Fitter, Events]:
    """Returns a few sound events of the run that has the most, and its fitter."""
    in_run, rows = max(fitter.by_run(events), key=lambda group: len(group[1]))
    events = fitter.usable(events.take(rows[: 4 * FITTED]))
    events = events.take(in_run.screen(events) == "ok")
    affordable = len(runs(events.n_hits, FITTED_HITS, FITTED)[0]) if len(events) else 0
    return in_run, events.take(np.arange(min(max(affordable, FIRST_FITTED), len(events))))


def _fits(fitter: Fitter, events: Events) -> Iterator[tuple[TrainedLikelihood, Events, np.ndarray]]:
    """Yields each class's likelihood, with its prepared events and their maxima."""
    prepared, states, _ = quick_maxima(fitter, events)
    for search, rows in rows_by_class(fitter.searches, states):
        assert isinstance(search.likelihood, TrainedLikelihood)
        yield search.likelihood, prepared.events.take(rows), states[rows]


def _noise_hits(fitter: Fitter, events: Events) -> tuple[float, float]:
    """Returns the noise hits that are seen far from the fitted light, and those expected there."""
    seen = expected = 0.0
    for likelihood, prepared, states in _fits(fitter, events):
        charges = likelihood.charge_rows(prepared)
        noise = likelihood.sensors.noise[charges.sensor]
        light = np.exp(log_expected(likelihood, charges, states, prepared)) - noise
        weight = charges.rows[:, WEIGHT] * (light < IN_THE_DARK * noise)
        seen += weight @ (charges.rows[:, DATUM] - light)
        expected += weight @ noise
    return seen, expected
