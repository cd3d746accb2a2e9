"""Whether a fitted hypothesis describes its event.

Two misfits compare the event's log-likelihood with what the model expects of its own events, in
standard deviations: that of the hit times, given their sensors, and the Poisson deviance of the
sensors' charges, given their sum.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from rayfree.backends.interface import DATUM, WEIGHT, Blocks
from rayfree.data.events import Events, owners
from rayfree.likelihood.arrivals import delay_nodes, first_light
from rayfree.likelihood.live_time import LEAST_SHARE, Gaps
from rayfree.likelihood.rows import ChargeRows
from rayfree.likelihood.saturation import is_saturated
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.model.misfits import ideal_misfits

COLUMNS = ("p_value", "time_misfit", "charge_misfit")
CLEARLY_CUT_OFF = 14.0  # missing hits; one sound event in a million has so many
TAIL_ERROR = 0.02  # of an event's hits: so many may be missing because the nets are off
LOG_MEANS = np.linspace(-16, 5, 169)


def goodness(
    likelihood: TrainedLikelihood, events: Events, states: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Returns the `COLUMNS` of prepared events at their maxima, and whether each is clearly cut
    off.
    """
    with np.errstate(all="ignore"):
        time, missing = time_checks(likelihood, events, states)
        if likelihood.knows_charges:
            charge = _charge_misfit(likelihood, events, states)
        else:
            charge = 0 * time
        tables = likelihood.model.metadata.misfits
        # Only calibration can tell how far bursts take the charges from Poisson's.
        is_telling = tables or not likelihood.readout.bursts
        p_value, *misfits = (tables or ideal_misfits()).read(
            time, charge if is_telling else 0 * charge, events.n_hits
        )
        if tables:
            time, charge = misfits
    columns = dict(zip(COLUMNS, (p_value, time, charge), strict=True))
    return columns, missing > CLEARLY_CUT_OFF


class Arrivals(NamedTuple):
    """When each lit sensor's hits are expected, as a histogram over `delay_nodes`."""

    times: np.ndarray  # (lit sensors, nodes) ns
    widths: np.ndarray  # (lit sensors, nodes) of each cell's live time, ns
    logs: np.ndarray  # (lit sensors, nodes) ln p(t), up to a constant of the sensor
    has_noise: bool  # whether the first node stands for the times of noise alone

    @property
    def light(self) -> np.ndarray:
        """Returns the part of `mass` that is not noise."""
        above_noise = -np.expm1((self.logs[:, :1] - self.logs).clip(max=0))
        return self.mass * above_noise if self.has_noise else self.mass

    @property
    def mass(self) -> np.ndarray:
        """Returns each cell's share of its sensor's hits, up to a factor of the sensor."""
        return np.exp(self.logs - self.logs.max(axis=1, keepdims=True)) * self.widths


def arrivals_of(
    likelihood: TrainedLikelihood, hits: Events, rows: np.ndarray, states: np.ndarray
) -> Arrivals:
    """`hits` and their `rows` come from the likelihood's `timed`."""
    metadata = likelihood.model.metadata
    lit, place = hits.by_sensor()
    first_hits = np.searchsorted(place, np.arange(len(lit.time)))
    delays, widths = delay_nodes(metadata)
    position = likelihood.detector.position[lit.sensor]
    times = first_light(np, metadata, states[lit.owner], position)[:, None] + delays
    logs = likelihood.outputs("hit", states, lit.owner, lit.sensor, times, rows[first_hits])
    live = np.ones(times.shape)
    if hits.has_gaps:
        gaps = Gaps.of(list(likelihood.gap_fields(lit, lit.sensor, lit.n_hits).T[..., None]))
        live -= gaps.share_of(np, times - widths / 2, times + widths / 2)
    return Arrivals(times, widths * live.clip(LEAST_SHARE), logs, likelihood.knows_noise)


class TimeChecks(NamedTuple):
    """How well each event's times suit its state."""

    misfit: np.ndarray  # (E[Σ ln p] − Σ ln p(t)) / √Var[Σ ln p], with sums over its hits
    # The hits of light that are expected before its first hit, or else after its last. Unless the
    # readout cut them off, either number exceeds n with the chance e⁻ⁿ at most.
    missing: np.ndarray


def time_checks(likelihood: TrainedLikelihood, events: Events, states: np.ndarray) -> TimeChecks:
    """Returns the checks of prepared events at these states."""
    hits, rows = likelihood.timed(events)
    lit, place = hits.by_sensor()
    arrivals = arrivals_of(likelihood, hits, rows, states)
    logs = arrivals.logs
    mass = arrivals.mass
    mean = np.einsum("nk,nk->n", mass, logs) / mass.sum(axis=1)
    variance = np.einsum("nk,nk->n", mass, (logs - mean[:, None]) ** 2) / mass.sum(axis=1)

    seen = likelihood.outputs("hit", states, hits.owner, hits.sensor, hits.time[:, None], rows)[
        :, 0
    ]
    # A peak between two nodes must not make up for hits that miss.
    seen = np.minimum(seen, logs.max(axis=1)[place])
    shortfall = np.bincount(hits.owner, hits.charge * (mean[place] - seen), len(hits))
    total_variance = np.bincount(hits.owner, hits.charge * variance[place], len(hits))
    misfit = shortfall / np.sqrt(total_variance + 0.5)
    return TimeChecks(misfit, _missing_hits(events, lit, arrivals))


def _missing_hits(events: Events, lit: Events, arrivals: Arrivals) -> np.ndarray:
    """Each hit that is seen stands for as many unseen ones as the odds of their times say."""
    first, last = (time[lit.owner, None] for time in events.first_and_last())
    light = arrivals.light
    total = arrivals.mass.sum(axis=1)
    missing = np.zeros(len(events))
    for is_outside in (arrivals.times < first, arrivals.times > last):
        unseen = (light * is_outside).sum(axis=1)
        odds = unseen / np.maximum(total - unseen, unseen / 3)
        missing = np.maximum(missing, np.bincount(lit.owner, lit.charge * odds, len(events)))
    return missing - TAIL_ERROR * lit.total_charge


def _deviance(seen: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return 2 * (mean - seen + xlogy(seen, seen / mean))


@cache
def _moments() -> np.ndarray:
    """Returns a Poisson count's mean deviance, its variance, and its covariance with the count,
    at each of `LOG_MEANS`."""
    count = np.arange(300)[:, None]
    mean = np.exp(LOG_MEANS)
    chance = np.exp(xlogy(count, mean) - mean - gammaln(count + 1))
    deviance = _deviance(count, mean)
    centred = deviance - (chance * deviance).sum(axis=0)
    return (chance * np.array([deviance, centred**2, centred * (count - mean)])).sum(axis=1)


def log_expected(
    likelihood: TrainedLikelihood, charge_rows: ChargeRows, states: np.ndarray, events: Events
) -> np.ndarray:
    """Returns ln Λ of each of the `events`' charge rows, in its live time, at its event's state."""
    rows, sensor, counts = charge_rows
    owner = owners(counts)
    log_mean = np.log(likelihood.detector.each(likelihood.sensors.gain)[sensor])
    if events.has_gaps:
        rows = np.hstack([rows, likelihood.gap_fields(events, sensor, counts)])
    for part in likelihood.parts["charge"]:
        sensors = part.sensors
        backend = likelihood.live_sums(part, rows).charge if events.has_gaps else part.backend
        ours = np.bincount(owner[sensors[sensor]], minlength=len(counts))
        values = backend.values(Blocks.of(rows[sensors[sensor]], ours), states)
        log_mean[sensors[sensor]] += values.ravel()[Blocks.places(ours)]
    return log_mean


def _charge_misfit(likelihood: TrainedLikelihood, events: Events, states: np.ndarray) -> np.ndarray:
    charge_rows = likelihood.charge_rows(events)
    rows = charge_rows.rows
    owner = owners(charge_rows.counts)
    log_mean = log_expected(likelihood, charge_rows, states, events)
    mean = np.exp(log_mean.clip(-60, 25))
    charge = rows[:, DATUM]
    charge = np.where(is_saturated(likelihood, charge), np.maximum(charge, mean), charge)
    parts = [
        _deviance(charge, mean),
        mean,
        *(np.interp(log_mean, LOG_MEANS, row) for row in _moments()),
    ]
    seen, total, mean_deviance, variance, shared = (
        np.bincount(owner, rows[:, WEIGHT] * part, len(events)) for part in parts
    )
    return (seen - mean_deviance) / np.sqrt((variance - shared**2 / total).clip(0) + 0.5)
