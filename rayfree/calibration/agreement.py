"""Whether events without truth are like the simulation, and if not, the likely cause."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from rayfree.calibration.reference import SPAN_LEVEL, Excess, excess_of, nuisances_of
from rayfree.calibration.summary_statistics import Maxima, statistics_of, stray_hits
from rayfree.data.events import runs
from rayfree.inference.fitter import Fitter
from rayfree.model.nuisances import scaled_values
from rayfree.model.reference import Reference
from rayfree.parameters.hypothesis import OVERALL_NOISE

SIGMAS = 4.4  # of one statistic
OPTICS_P_VALUE = 1e-3  # of all their statistics together
SENSOR_P_VALUE = 1e-4  # of any sensor
# A difference that is smaller is no fault, however many events show it.
HOT = 2.0
DEAD = 0.25
STRAY_SHARE = 0.1  # of a sensor's light may come late, as afterpulses do
WINDOW_TOLERANCE = 0.2
NOISE_TOLERANCE = 0.1
LATE_TOLERANCE = 0.15
MOST_COUNTED = 20_000  # events, for the optics
PAIRS = 30_000_000  # of event and sensor, that are looked at
PAIRS_AT_ONCE = 500_000
NAMED_SENSORS = 8


class Agreement(NamedTuple):
    """`faults` has a sentence for each cause."""

    faults: list[str]
    excess: Excess
    sensors: pd.DataFrame  # `seen` and `expected` photons; empty if the model expects none


def agreement_of(fitter: Fitter, reference: Reference, maxima: Maxima) -> Agreement:
    """The events were fitted as the fitter's detector has them, nuisances and all."""
    sensors = _by_sensor(fitter, maxima)
    faults, is_faulty = _of_sensors(fitter, sensors)
    if is_faulty.any():  # they would show in every other statistic
        detector = fitter.likelihood.detector
        fitter = fitter.on(detector.without(detector.ids[is_faulty].tolist()))
        maxima = maxima.take(fitter.screen(maxima.events) == "ok")
    table = statistics_of(fitter, maxima, reference.bins)
    excess = excess_of(fitter, reference.any_spectrum, table, maxima.states)
    of_readout = _of_readout(fitter, reference, table, excess)
    # Each of those faults moves the statistics of the optics too.
    return Agreement(faults + of_readout or _of_optics(fitter, excess, len(table)), excess, sensors)


def _by_sensor(fitter: Fitter, maxima: Maxima) -> pd.DataFrame:
    size = len(fitter.likelihood.detector)
    maxima = maxima.take(np.arange(min(len(maxima.events), PAIRS // size + 1)))
    sums = np.zeros((4, size))
    for likelihood, _, prepared, states in maxima.batches(fitter):
        if not likelihood.knows_charges:
            return pd.DataFrame()
        hits = likelihood.counted(prepared.events)
        sums[0] += np.bincount(hits.sensor, hits.charge, size)
        sums[3] += stray_hits(likelihood, prepared.events, states)
        for rows in runs(np.full(len(states), size), PAIRS_AT_ONCE, len(states)):
            owner = np.arange(len(rows)).repeat(size)
            mean = likelihood.expected(
                states[rows], owner, np.tile(np.arange(size), len(rows))
            ).reshape(-1, size)
            sums[1] += mean.sum(axis=0)
            # A fit beside a sensor cannot say how much that should have seen.
            sums[2] += (mean + mean**2 * (1 / likelihood.dispersion + 0.3)).sum(axis=0)
    sums *= fitter.likelihood.detector.on
    return pd.DataFrame(sums.T, columns=["seen", "expected", "variance", "stray"])


def _of_sensors(fitter: Fitter, sensors: pd.DataFrame) -> tuple[list[str], np.ndarray]:
    detector = fitter.likelihood.detector
    is_faulty = np.zeros(len(detector), bool)
    if sensors.empty:
        return [], is_faulty
    seen, expected, variance, stray = sensors.to_numpy().T
    # What all sensors share, such as more noise, is not one sensor's fault.
    ratio = np.median((seen + 1)[detector.on] / (expected + 1)[detector.on])
    spread = np.maximum(variance / (expected + 1e-9), 1)
    limit = SENSOR_P_VALUE / len(detector)
    most = HOT * max(ratio, 1) * expected + 0.5
    least = DEAD * min(ratio, 1) * expected
    most_stray = 2 * HOT * np.quantile(stray[detector.on], 0.9) + STRAY_SHARE * expected + 0.5
    is_bright = stats.poisson.sf(seen / spread - 1, most / spread) < limit
    kinds = {
        "hot": is_bright | (stats.poisson.sf(stray - 1, most_stray) < limit),
        "dead": (seen <= least) & (stats.poisson.cdf(seen / spread, 4 * least / spread) < limit),
    }
    faults = []
    for kind, mask in kinds.items():
        if mask.any():
            named = ", ".join(map(str, detector.ids[mask][:NAMED_SENSORS])) + ", …" * int(
                mask.sum() > NAMED_SENSORS
            )
            faults.append(
                f"a {kind} sensor: {named} saw {seen[mask].sum():,.0f} photons, where "
                f"{expected[mask].sum():,.0f} are expected; leave it out with "
                f"reconstruct.sensors_off"
            )
            is_faulty |= mask
    return faults, is_faulty if (detector.on & ~is_faulty).any() else is_faulty & False


def _of_readout(
    fitter: Fitter, reference: Reference, table: pd.DataFrame, excess: Excess
) -> list[str]:
    faults = []
    span = table["span"].quantile(SPAN_LEVEL)
    noise = 1 + excess.mean["noise hits"] / max(excess.expected["noise hits"], 1e-9)
    stated_noise = fitter.likelihood.detector.nuisances.get(OVERALL_NOISE, 1.0)
    beyond = excess.mean["noise hits"] - (stated_noise - 1) * excess.expected["noise hits"]
    has_noise = excess.expected["noise hits"] > 2
    is_noisier = (
        abs(beyond) > SIGMAS * np.sqrt(excess.covariance.loc["noise hits", "noise hits"])
        and abs(beyond) > NOISE_TOLERANCE * stated_noise * excess.expected["noise hits"] + 0.05
    )
    # Noise fills the window. Without any, the span is the light's own, and only noise can pass it.
    if has_noise and abs(np.log(span / reference.span)) > WINDOW_TOLERANCE:
        faults.append(
            f"another readout window: events last up to {span:,.0f} ns, and simulated ones "
            f"{reference.span:,.0f} ns"
        )
        is_noisier = (
            is_noisier
            and abs(np.log(noise * reference.span / span / stated_noise)) > 2 * WINDOW_TOLERANCE
        )
    if is_noisier:
        faults.append(
            f"the noise rate: an event has {table['noise hits'].mean():.3g} hits like noise, and a "
            f"simulated one {excess.expected['noise hits']:.3g}"
        )
    more_late = excess.mean["late hits"] * np.sqrt(table["hits"].mean() + 20)
    by_noise = max(beyond, 0) * table["hits"].mean() / len(fitter.likelihood.detector)
    is_many = (
        more_late > 0.01 * table["hits"].mean() + by_noise
        and excess.mean["late hits"] > LATE_TOLERANCE * excess.expected["late hits"]
    )
    if excess.sigmas["late hits"] > SIGMAS and is_many:
        faults.append(
            f"afterpulses: an event has {more_late:.2g} more hits than simulated that come long "
            f"after their sensor's first"
        )
    return faults


def _of_optics(fitter: Fitter, excess: Excess, events: int) -> list[str]:
    """The least of the p-values of some groups of statistics decides."""
    nuisances = nuisances_of(fitter)
    given = fitter.likelihood.detector.nuisances
    groups = {
        "delays": ("delay by distance", "arrival by distance"),
        "charges": ("charge by distance",),
        "delays and charges": ("delay by distance", "arrival by distance", "charge by distance"),
        "delays and charges by depth": ("delay by depth", "charge by depth"),
    }
    if nuisances and not scaled_values(nuisances, given, 1).any():
        groups["nuisances' scores"] = ("score of",)
    p_values = {}
    for group, beginnings in groups.items():
        names = [name for name in excess.mean.index if name.startswith(beginnings)]
        if names:
            mean = excess.mean[names].to_numpy()
            inverse, rank = linalg.pinvh(
                excess.covariance.loc[names, names], rtol=1e-6, return_rank=True
            )
            p_values[group] = stats.chi2.sf(
                mean @ inverse @ mean * min(MOST_COUNTED / events, 1), max(rank, 1)
            )
    worst = min(p_values, key=lambda group: p_values[group])
    if not p_values[worst] * len(p_values) < OPTICS_P_VALUE:
        return []
    longer = sum(
        value for name, value in excess.mean.items() if name.startswith("delay by distance")
    )
    return [
        f"the optics: the {worst} differ from the simulation's, with a p-value of "
        f"{p_values[worst]:.1g}, and light comes {'later' if longer > 0 else 'sooner'} than "
        f"simulated"
    ]
