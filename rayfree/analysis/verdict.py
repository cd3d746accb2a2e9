"""Whether a model's posteriors hold: coverage and bias, on events with known truth."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rayfree.analysis.classes import outcomes
from rayfree.analysis.results import Results, robust_width
from rayfree.choices import values_of
from rayfree.parameters.angles import ANGLES

LEVELS = (0.68, 0.90)
COVERAGE_TOLERANCE = 0.05
BIAS_TOLERANCE = 1 / 3
UNMIXED_TOLERANCE = 0.1
PROBABILITY_TOLERANCE = 0.03
P_VALUE_TOLERANCES = {0.01: 0.04, 0.1: 0.1, 0.5: 0.15}  # of the share below each level
SIGMAS = 2.5  # of sampling error are forgiven; a verdict rests on some forty comparisons
MEDIAN_ERROR = np.sqrt(np.pi / 2)  # of a Gaussian sample, in σ / √n


@dataclass(frozen=True)
class Verdict:
    """`faults` is empty for a model that passes.

    Bias is the median residual over the resolution.
    """

    events: int
    coverage: dict[str, dict[str, float]]
    bias: dict[str, float]
    faults: list[str]

    @property
    def passed(self) -> bool:
        return not self.faults

    def __str__(self) -> str:
        if self.faults:
            return f"FAILED on {self.events:,} events: " + "; ".join(self.faults) + "."
        return (
            f"PASSED on {self.events:,} events: the intervals cover as they should, and no "
            f"estimate is biased."
        )


class DataVerdict(Verdict):
    """It is the verdict on events without truth, which have no coverage and no bias."""

    def __str__(self) -> str:
        if self.faults:
            return (
                f"FAILED on {self.events:,} events, which are not like the simulation. The likely "
                f"cause is " + "; and ".join(self.faults) + "."
            )
        return (
            f"PASSED on {self.events:,} events: their charges and delays are like the simulation's."
        )


def uneven_p_values(results: Results) -> str:
    """Says how they are far from flat, in words; empty if they are not, or have not been
    calibrated.
    """
    chosen = values_of(results.choices)
    if "p_value" not in results.rows or not chosen.get("train.calibration_events"):
        return ""
    results = results.resampled()
    p_values = results.rows["p_value"].dropna()
    count = len(p_values) / results.repeats
    for level, tolerance in P_VALUE_TOLERANCES.items() if count >= 50 else ():
        share = (p_values < level).mean()
        if abs(share - level) > tolerance + 4 * np.sqrt(level * (1 - level) / count):
            return f"{share:.0%} of the p-values are under {level:g}, where {level:.0%} should be"
    return ""


def truth_ranks(posterior: Results) -> dict[str, np.ndarray]:
    """Returns the truth's rank (events,) in each posterior, with both angles as one `direction`."""
    names = posterior.known
    if set(ANGLES) <= set(names):
        names = [name for name in names if name not in ANGLES] + ["direction"]
    return {name: posterior.ranks(name) for name in names}


def covered(name: str, ranks: np.ndarray, level: float) -> float:
    """Returns the share of events whose central interval or cone of this level holds the truth."""
    return float(np.mean(ranks <= level if name == "direction" else abs(ranks - 0.5) <= level / 2))


def _holds(share: float, level: float, count: float) -> bool:
    return abs(share - level) <= COVERAGE_TOLERANCE + SIGMAS * np.sqrt(level * (1 - level) / count)


def errors_that_fail(results: Results) -> dict[str, float]:
    """Returns the parameters whose stated errors do not hold the truth in 68% of the events, with
    the share that they do.
    """
    results = results.resampled()
    failing = {}
    for name in results.known:
        if f"{name}_rank" in results.rows:
            within = abs(results.ranks(name) - 0.5) <= LEVELS[0] / 2
        else:
            within = abs(results.pull(name)[np.isfinite(results.pull(name))]) <= 1
        if len(within) and not _holds(within.mean(), LEVELS[0], len(within) / results.repeats):
            failing[name] = float(within.mean())
    return failing


def bias_by_hits(
    posterior: Results, name: str, groups: int
) -> list[tuple[np.ndarray, float, float]]:
    """Returns the numbers of hits, the bias and its sampling error, for groups of events with
    ever more hits."""
    hits = posterior.rows["n_hits"].to_numpy()
    residual = posterior.residual(name)
    order = np.argsort(hits, kind="stable")
    biases = []
    for rows in np.array_split(order, max(min(groups, len(order) // 25), 1)):
        resolution = robust_width(residual[rows]) + 1e-300
        bias = float(np.nanmedian(residual[rows]) / resolution)
        biases.append((hits[rows], bias, MEDIAN_ERROR / (len(rows) / posterior.repeats) ** 0.5))
    return biases


def judge(posterior: Results) -> Verdict:
    """Tests coverage, bias, class probabilities and mixing."""
    count = len(posterior.rows)
    posterior = posterior.resampled()
    faults = []
    coverage: dict[str, dict[str, float]] = {}
    for name, ranks in truth_ranks(posterior).items():
        for level in LEVELS:
            held = coverage.setdefault(name, {})[f"{level:.0%}"] = covered(name, ranks, level)
            if not _holds(held, level, len(posterior.rows) / posterior.repeats):
                faults.append(f"the {level:.0%} intervals of {name} hold the truth in {held:.0%}")
    bias = {}
    for name in [name for name in truth_ranks(posterior) if name != "direction"]:
        bias[name] = bias_by_hits(posterior, name, 1)[0][1]
        for hits, value, error in (
            *bias_by_hits(posterior, name, 1),
            *bias_by_hits(posterior, name, 4),
        ):
            if not abs(value) <= BIAS_TOLERANCE + SIGMAS * error:
                faults.append(
                    f"{name} is biased by {value:+.2f} of its resolution at {hits[0]} to "
                    f"{hits[-1]} hits"
                )
                break
    for name, one in outcomes(posterior).items():
        if (
            one.calibration_error
            > PROBABILITY_TOLERANCE + SIGMAS / 2 * one.sampling_error * posterior.repeats**0.5
        ):
            faults.append(f"p_{name} is off by {one.calibration_error:.2f} on average")
    if posterior.statuses["not_mixed"] > UNMIXED_TOLERANCE * count:
        faults.append(
            f"{posterior.statuses['not_mixed'] / count:.0%} of the posteriors did not mix"
        )
    return Verdict(count, coverage, bias, faults)
