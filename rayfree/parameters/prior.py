"""The prior: a density over the region, flat in time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.layout import DIRECTION, LOG_ENERGY, TIME, VERTEX
from rayfree.parameters.region import Region
from rayfree.settings import Settings

_RADIUS = -1
SLOW_DRAWS = 40_000
EVENTS_PER_BIN = 150
MOST_FINE_BINS = 24

Efficiency = Callable[[np.ndarray], np.ndarray]


class Curve(Settings):
    """A piecewise linear term of the log prior."""

    slot: int  # of the state, or _RADIUS
    knots: tuple[float, ...]
    values: tuple[float, ...]

    @classmethod
    def in_energy(cls, log_energy: np.ndarray, values: np.ndarray) -> Curve:
        return cls(slot=LOG_ENERGY, knots=tuple(log_energy), values=tuple(values))

    @classmethod
    def in_zenith(cls, zenith: np.ndarray, values: np.ndarray) -> Curve:
        """`zenith` rises, and so does the upward part of the direction of travel."""
        return cls(slot=DIRECTION.stop - 1, knots=tuple(-np.cos(zenith)), values=tuple(values))

    def at(self, states: np.ndarray) -> np.ndarray:
        """Returns the values for a curve in one entry of the state."""
        return np.interp(states[..., self.slot], self.knots, self.values)


class Prior(Settings):
    """log π = Σ_j g_j(state_j) + g_r(radius), per d³x dt dΩ d ln E and each scalar, with each g
    piecewise linear.

    The region's limits carry the strongest correlations, such as that of a contained source's
    energy with its place.
    """

    curves: tuple[Curve, ...]

    @classmethod
    def learn(
        cls,
        states: np.ndarray,
        region: Region,
        hypothesis: Hypothesis,
        efficiency: Efficiency | None = None,
        finely: bool = False,
    ) -> Prior:
        """Reweight uniform draws until each of their marginals matches that of `states`
        (proportional fitting).

        If `states` passed a cut, `efficiency` gives any state's chance of that, and the prior is
        the one before it. `finely` is for states that thin out far beyond their bulk, as light
        does.
        """
        uniform = region.draw(np.random.default_rng(0), 600_000, states, hypothesis)[
            : SLOW_DRAWS if efficiency else None
        ]
        if len(uniform) < 1000:
            return cls(curves=())
        bins = int(np.clip(len(states) ** (1 / 3) / 4, 2, 14))
        bins = max(bins, min(len(states) // EVENTS_PER_BIN, MOST_FINE_BINS) * finely)
        edges = {}
        wanted = {}
        index = {}
        for slot in (_RADIUS, *(slot for slot in range(states.shape[1]) if slot != TIME)):
            ours = _coordinate(uniform, slot, region)
            theirs = _coordinate(states, slot, region)
            if np.ptp(ours) > 1e-9:
                edges[slot] = np.linspace(ours.min(), ours.max(), bins + 1)
                index[slot] = np.digitize(ours, edges[slot][1:-1])
                wanted[slot] = np.bincount(np.digitize(theirs, edges[slot][1:-1]), minlength=bins)
        logs = {slot: np.zeros(bins) for slot in edges}
        weight = np.full(len(uniform), len(states) / len(uniform)) * (
            efficiency(uniform) if efficiency else 1
        )
        for _ in range(12):
            for slot in edges:
                ratio = (wanted[slot] + 1) / (np.bincount(index[slot], weight, bins) + 1)
                logs[slot] += np.log(ratio)
                weight *= ratio[index[slot]]
        return cls(curves=tuple(_through_bins(slot, edges[slot], logs[slot]) for slot in edges))

    @classmethod
    def power_law(cls, region: Region, index: float) -> Prior:
        """Returns flat, but for dN/dE ∝ E^−index."""
        knots = (region.low[0], region.high[0] + 1e-9)
        return cls(
            curves=(
                Curve(slot=LOG_ENERGY, knots=knots, values=tuple((1 - index) * k for k in knots)),
            )
        )

    def even_in_place(self) -> Prior:
        """Returns the prior without its terms in the vertex."""
        return Prior(curves=tuple(curve for curve in self.curves if curve.slot >= VERTEX.stop))

    def log_density(self, states: np.ndarray, region: Region) -> np.ndarray:
        parts = (
            np.interp(_coordinate(states, c.slot, region), c.knots, c.values) for c in self.curves
        )
        return sum(parts, np.zeros(states.shape[:-1]))

    def log_energy_quantiles(
        self, levels: list[float], region: Region, hypothesis: Hypothesis
    ) -> list[float]:
        """Returns the ln E below which these shares of the prior lie, by Monte Carlo."""
        like = region.typical_state(0, np.pi)[None]
        uniform = region.draw(np.random.default_rng(1), SLOW_DRAWS, like, hypothesis)
        weights = np.exp(self.log_density(uniform, region))
        energies = uniform[:, LOG_ENERGY]
        return np.quantile(energies, levels, weights=weights, method="inverted_cdf").tolist()

    def log_integral(
        self, region: Region, hypothesis: Hypothesis, efficiency: Efficiency | None = None
    ) -> float:
        """Returns ln ∫ π · efficiency over the parameters that vary, time aside; by Monte Carlo, to
        about a percent.
        """
        like = region.typical_state(0, np.pi)[None]
        count = 200_000
        uniform = region.draw(np.random.default_rng(1), count, like, hypothesis)
        free = [name for name in hypothesis.parameters if name not in region.constants]
        volume = np.prod(
            [side for b in hypothesis.blocks for side in b.prior_sides(region, free) if side > 1e-9]
        )
        some = uniform[: SLOW_DRAWS // 4 if efficiency else None]
        density = np.exp(self.log_density(some, region)) * (efficiency(some) if efficiency else 1)
        return float(np.log(volume * len(uniform) / count * density.mean()))


class ClassPrior(Settings):
    """Where the events of one class lie, and its share of all events."""

    name: str
    share: float
    offset: float = 0.0  # its log-odds are offset + `tempered` ln evidence + ln share
    sharpness: float = 1.0
    compression: float = 0.0
    region: Region
    prior: Prior


def tempered(evidence: np.ndarray, sharpness: float, compression: float) -> np.ndarray:
    """Returns log-evidences (classes, events), d behind the best, as sharpness · asinh(compression
    · d) / compression.

    Where the model is a little wrong, the largest differences are the least to be trusted.
    """
    evidence = np.nan_to_num(evidence, nan=-1e30, neginf=-1e30)
    behind = evidence - evidence.max(axis=0)
    return sharpness * (np.arcsinh(compression * behind) / compression if compression else behind)


def _coordinate(states: np.ndarray, slot: int, region: Region) -> np.ndarray:
    return region.vertex.radius(states[..., VERTEX]) ** 2 if slot == _RADIUS else states[..., slot]


def _through_bins(slot: int, edges: np.ndarray, values: np.ndarray) -> Curve:
    knots = (edges[0], *(edges[1:] + edges[:-1]) / 2, edges[-1])
    ends = 1.5 * values[[0, -1]] - 0.5 * values[[1, -2]]
    return Curve(slot=slot, knots=knots, values=(ends[0], *values, ends[1]))
