"""From pulses to photons: how many a pulse stands for, and when they came."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rayfree.data.events import Events
from rayfree.settings import Settings

MOST_RESOLVED = 6  # photons; above, a pulse's charge is its own best estimate
# With a flatter slope, most pulses are of several photons, and only dim events show what one gives.
LEAST_SLOPE = 2.0
DIM_SHARE = 0.04
CLEARLY_LESS = 0.75


class Pulses(Settings):
    """n photons give the charge Normal(n · gain, n · smear²), and n has the prior n^−slope."""

    gain: float = 1.0
    smear: float = 0.0
    slope: float = 3.0
    merge: float = 0.0  # ns after a pulse's first photon, within which later ones join it

    @classmethod
    def measure(cls, events: Events) -> Pulses:
        in_order = events.sorted()
        same = (np.diff(in_order.owner) == 0) & (np.diff(in_order.sensor) == 0)
        gaps = np.diff(in_order.time)[same]
        merge = 0.0
        if len(gaps) >= 1000 and (events.charge > 1.5).any():
            shortest, short = np.quantile(gaps, [0.005, 0.05])
            # Without merging, gaps are even down to 0.
            merge = float(shortest) if shortest > 0.4 * short else 0.0
        charge = events.charge[events.charge > 0].astype(float)
        if (abs(charge - charge.round()) < 1e-3).all():
            return cls(merge=merge)
        fitted = _fitted_charges(charge)
        is_dim = events.total_charge <= np.quantile(events.total_charge, DIM_SHARE)
        of_dim = events.charge[is_dim[events.owner] & (events.charge > 0)].astype(float)
        if len(of_dim) >= 1000:
            dim = _fitted_charges(of_dim)
            if fitted["slope"] < LEAST_SLOPE or dim["gain"] < CLEARLY_LESS * fitted["gain"]:
                fitted = _fitted_charges(charge, dim)
        return cls(**fitted, merge=merge)

    def photons(self, charge: np.ndarray) -> np.ndarray:
        """Returns E[n | charge].

        Counting a lone photon as 1, whatever its charge, takes the sensor's smearing out.
        """
        if not self.smear:
            return charge / self.gain
        grid = np.linspace(0, MOST_RESOLVED * self.gain, 200)
        joint = _joint(grid, self.gain, self.smear, self.slope)
        means = joint @ np.arange(1, joint.shape[1] + 1) / joint.sum(axis=1)
        return (np.interp(charge, grid, means) + (charge - grid[-1]).clip(0) / self.gain) * (
            charge > 0
        )

    @property
    def lone_photon(self) -> float:
        """Returns what one photon counts as, on average. Its charge may pass for that of more."""
        if not self.smear:
            return 1.0
        charge = np.linspace(0, MOST_RESOLVED * self.gain, 200)[1:]
        chance = _joint(charge, self.gain, self.smear, self.slope)[:, 0]
        return float(np.average(self.photons(charge), weights=chance))

    def as_photons(self, events: Events, first_hits: bool = False) -> Events:
        """Returns the events with each pulse's number of photons as its charge, and their mean
        time as its time."""
        photons = self.photons(events.charge).astype(np.float32)
        later = 0.0 if first_hits else self.merge / 2 * (1 - 1 / photons.clip(1))
        return replace(events, charge=photons, time=events.time + later)


def _joint(charge: np.ndarray, gain: float, smear: float, slope: float) -> np.ndarray:
    """Returns p(charge, n), up to a constant. Shape: (charges, n from 1)."""
    n = np.arange(1, 4 * MOST_RESOLVED)
    return n ** (-slope - 0.5) * np.exp(
        -0.5 * ((charge[:, None] - n * gain) ** 2 / (n * smear**2)).clip(max=600)
    )


def _fitted_charges(charge: np.ndarray, known: dict[str, float] | None = None) -> dict[str, float]:
    """Fits the charges by maximum likelihood, on the spectrum above the threshold.

    `known` holds the gain and the smear.
    """
    from scipy.optimize import minimize

    middle = float(np.median(charge))
    counts, edges = np.histogram(
        charge, 80, (min(np.quantile(charge, 0.002), 0.9 * middle), 4 * middle)
    )

    def loss(values: np.ndarray) -> float:
        density = _joint((edges[1:] + edges[:-1]) / 2, *values).sum(axis=1)
        return -float(counts @ np.log(density / density.sum() + 1e-9)) / counts.sum()

    limits = [(0.3 * middle, 1.5 * middle), (0.05 * middle, middle), (0, 8)]
    start = [middle, 0.3 * middle, 3]
    if known:
        start[:2] = known["gain"], known["smear"]
        limits[:2] = [(value, value) for value in start[:2]]
    best = minimize(loss, start, method="Nelder-Mead", bounds=limits).x
    return dict(zip(("gain", "smear", "slope"), map(float, best), strict=True))
