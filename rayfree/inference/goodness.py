"""Whether a fitted hypothesis describes its event.

Two misfits compare the event's log-likelihood with what the model expects of its own events, in
standard deviations: that of the hit times, given their sensors, and the Poisson deviance of the
sensors' charges, given their sum.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import gammaln, xlogy

from rayfree.backends.interface import DATUM, WEIGHT, Blocks
from rayfree.data.events import Events, owners
from rayfree.likelihood.arrivals import delay_nodes, first_light
from rayfree.likelihood.rows import ChargeRows
from rayfree.likelihood.saturation import is_saturated
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.model.misfits import ideal_misfits

COLUMNS = ("p_value", "time_misfit", "charge_misfit")
LOG_MEANS = np.linspace(-16, 5, 169)


def goodness(
    likelihood: TrainedLikelihood, events: Events, states: np.ndarray
) -> dict[str, np.ndarray]:
    """The `COLUMNS` of prepared events at their maxima."""
    with np.errstate(all="ignore"):
        time = time_misfit(likelihood, events, states)
        if likelihood.knows_charges:
            charge = _charge_misfit(likelihood, events, states)
        else:
            charge = 0 * time
        misfits = np.array([time, charge])
        metadata = likelihood.model.metadata
        usual = metadata.misfits
        if not usual and metadata.rates and metadata.rates.bursts:
            misfits[1] = 0  # only calibration can tell how far bursts take charges from Poisson's
        p_value = (usual or ideal_misfits()).p_value(misfits, events.n_hits)
        if usual:  # a fit takes up some of the scatter, so raw ones lie below zero
            time, charge = misfits - usual.centres(events.n_hits)
    return dict(zip(COLUMNS, (p_value, time, charge), strict=True))


def time_misfit(likelihood: TrainedLikelihood, events: Events, states: np.ndarray) -> np.ndarray:
    """(E[Σ ln p] − Σ ln p(t)) / √Var[Σ ln p], with sums over an event's hits."""
    metadata = likelihood.model.metadata
    hits, rows = likelihood.timed(events)
    lit, place = hits.by_sensor()
    first_hits = np.searchsorted(place, np.arange(len(lit.time)))
    delays, widths = delay_nodes(metadata)
    position = likelihood.detector.position[lit.sensor]
    nodes = first_light(np, metadata, states[lit.owner], position)[:, None] + delays

    logs = likelihood.outputs("hit", states, lit.owner, lit.sensor, nodes, rows[first_hits])
    mass = np.exp(logs - logs.max(axis=1, keepdims=True)) * widths
    mean = np.einsum("nk,nk->n", mass, logs) / mass.sum(axis=1)
    variance = np.einsum("nk,nk->n", mass, (logs - mean[:, None]) ** 2) / mass.sum(axis=1)

    seen = likelihood.outputs("hit", states, hits.owner, hits.sensor, hits.time[:, None], rows)[
        :, 0
    ]
    # A peak between two nodes must not make up for hits that miss.
    seen = np.minimum(seen, logs.max(axis=1)[place])
    shortfall = np.bincount(hits.owner, hits.charge * (mean[place] - seen), len(hits))
    total_variance = np.bincount(hits.owner, hits.charge * variance[place], len(hits))
    return shortfall / np.sqrt(total_variance + 0.5)


def _deviance(seen: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return 2 * (mean - seen + xlogy(seen, seen / mean))


@cache
def _moments() -> np.ndarray:
    """At each of `LOG_MEANS`: a Poisson count's mean deviance, its variance, and its covariance
    with the count."""
    count = np.arange(300)[:, None]
    mean = np.exp(LOG_MEANS)
    chance = np.exp(xlogy(count, mean) - mean - gammaln(count + 1))
    deviance = _deviance(count, mean)
    centred = deviance - (chance * deviance).sum(axis=0)
    return (chance * np.array([deviance, centred**2, centred * (count - mean)])).sum(axis=1)


def log_expected(
    likelihood: TrainedLikelihood, charge_rows: ChargeRows, states: np.ndarray
) -> np.ndarray:
    """ln Λ of each of these rows, at its event's state."""
    rows, sensor, counts = charge_rows
    owner = owners(counts)
    log_mean = np.log(likelihood.detector.each(likelihood.sensors.gain)[sensor])
    for sensors, backend in likelihood.parts["charge"]:
        ours = np.bincount(owner[sensors[sensor]], minlength=len(counts))
        values = backend.values(Blocks.of(rows[sensors[sensor]], ours), states)
        log_mean[sensors[sensor]] += values.ravel()[Blocks.places(ours)]
    return log_mean


def _charge_misfit(likelihood: TrainedLikelihood, events: Events, states: np.ndarray) -> np.ndarray:
    charge_rows = likelihood.charge_rows(events)
    rows = charge_rows.rows
    owner = owners(charge_rows.counts)
    log_mean = log_expected(likelihood, charge_rows, states)
    mean = np.exp(log_mean.clip(-60, 25))
    charge = rows[:, DATUM]
    charge = np.where(is_saturated(likelihood, charge), np.maximum(charge, mean), charge)
    parts = [
        _deviance(charge, mean),
        mean,
        *(np.interp(log_mean, LOG_MEANS, row) for row in _moments()),
    ]
    seen, total, usual, variance, shared = (
        np.bincount(owner, rows[:, WEIGHT] * part, len(events)) for part in parts
    )
    return (seen - usual) / np.sqrt((variance - shared**2 / total).clip(0) + 0.5)
