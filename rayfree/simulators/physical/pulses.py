"""From photo-electrons to the pulses that a PMT's electronics report."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from rayfree.compiled import jit
from rayfree.simulators.physical.pmts import Pmt

AFTERPULSE_SPREAD = 0.55  # of the logarithm of their delay
CLOCK_SPAN = 1e6  # ns; no module's light lasts so long


@jit
def add_pulses(
    pmt: Pmt,
    sensors: np.ndarray,
    bunches: np.ndarray,
    pulses: np.ndarray,
    made: int,
    rng: Generator,
) -> tuple[np.ndarray, int]:
    """Adds one module's rows to the `made` rows of `pulses`, and returns both anew.

    A row of `bunches` has a place among `sensors`, a time and a number of photo-electrons. A row of
    `pulses` has a sensor, a time and a charge.
    """
    signals = _signals(pmt, bunches, rng)
    if made + len(signals) > len(pulses):
        pulses = np.concatenate((pulses[:made], np.empty((made + len(signals), 3))))
    order = np.argsort((signals[:, 0] - signals[0, 0]) * CLOCK_SPAN + signals[:, 1])
    longest = pmt.pulse_lengths[-1]
    n = 0
    while n < len(order):
        own = signals[order[n], 0]
        start = end = signals[order[n], 1]
        charge = 0.0
        while n < len(order) and signals[order[n], 0] == own and signals[order[n], 1] <= end:
            time = signals[order[n], 1]
            more = signals[order[n], 2]
            charge += more
            if end < start + longest:
                end = max(end, start + _length(pmt, charge), time + _length(pmt, more))
                end = min(end, start + longest)
            n += 1
        if charge >= pmt.threshold:
            if pmt.measures_length:
                charge = _along(end - start, pmt.pulse_lengths, pmt.pulse_charges)
            pulses[made, 0] = sensors[int(own)]
            pulses[made, 1] = start
            pulses[made, 2] = min(charge, pmt.pulse_charges[-1])
            made += 1
    return pulses, made


@jit
def _signals(pmt: Pmt, bunches: np.ndarray, rng: Generator) -> np.ndarray:
    """Returns the bunches as they reach the anode, with their afterpulses."""
    signals = np.empty((2 * len(bunches), 3))
    count = 0
    for n in range(len(bunches)):
        time = bunches[n, 1] + pmt.jitter * rng.standard_normal()
        size = bunches[n, 2]
        if rng.random() < pmt.late_share:
            time += rng.uniform(*pmt.late_delay)
        signals[count, 0] = bunches[n, 0]
        signals[count, 1] = time
        signals[count, 2] = _charge(pmt, size, rng)
        count += 1
        after = size * pmt.afterpulse_share
        if rng.random() < after:
            delay = pmt.afterpulse_delay * np.exp(AFTERPULSE_SPREAD * rng.standard_normal())
            signals[count, 0] = bunches[n, 0]
            signals[count, 1] = time + delay
            signals[count, 2] = _charge(pmt, max(after, 1.0), rng)
            count += 1
    return signals[:count]


@jit
def _charge(pmt: Pmt, photons: float, rng: Generator) -> float:
    return max(photons + pmt.charge_spread * np.sqrt(photons) * rng.standard_normal(), 0.0)


@jit
def _length(pmt: Pmt, charge: float) -> float:
    return _along(charge, pmt.pulse_charges, pmt.pulse_lengths)


@jit
def _along(value: float, knots: np.ndarray, heights: np.ndarray) -> float:
    """Acts as `np.interp`, which takes far longer for one value."""
    right = min(max(int(np.searchsorted(knots, value)), 1), len(knots) - 1)
    share = min(max((value - knots[right - 1]) / (knots[right] - knots[right - 1]), 0.0), 1.0)
    return heights[right - 1] + share * (heights[right] - heights[right - 1])
