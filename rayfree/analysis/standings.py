"""Which of a sweep's trials are worse than the best, beyond the luck of seeds and test events.

A *score* is the weighted mean of a trial's log errors, so lower is better and a difference of 0.05
is 5%. Each training gives one for its test events, followed by one for each of their bootstrap
samples. All trials draw those samples alike, so what they share of the events' luck cancels.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from rayfree.analysis.results import Results

BOOTSTRAPS = 100
CONFIDENCE = 0.95  # that trials which do not differ are all called a tie
HIGHER_IS_BETTER = {"effective_volume": "effective_volume", "speed": "events_per_second"}


def resampled_errors(results: Results) -> dict[str, list[float]]:
    """Returns the median of each kind of error in each bootstrap sample of the events."""
    medians = {}
    for name, errors in results.errors().items():
        rng = np.random.default_rng(0)
        samples = (rng.choice(errors, len(errors)) for _ in range(BOOTSTRAPS))
        medians[name] = [float(np.nanmedian(sample)) for sample in samples]
    return medians


def scores_of(record: Mapping[str, Any], weights: Mapping[str, float]) -> np.ndarray:
    """Returns the scores (1 + BOOTSTRAPS,) of one training. What it lacks has no weight."""
    metrics = record["metrics"]
    logs = {}
    for name, medians in record["resampled"].items():
        if metrics[f"{name}_error"] > 0:
            logs[name] = np.log([metrics[f"{name}_error"], *medians])
    for name, metric in HIGHER_IS_BETTER.items():
        if metrics.get(metric, 0) > 0:
            spread = metrics.get(f"{metric}_sd", 0) / metrics[metric]
            own = np.random.default_rng(int(1e6 * metrics[metric]) % 2**32)
            logs[name] = -np.log(metrics[metric]) + np.append(0, own.normal(0, spread, BOOTSTRAPS))
    used = {name: weight for name, weight in weights.items() if weight and name in logs}
    if not used:
        return np.full(1 + BOOTSTRAPS, np.nan)
    return np.average([logs[name] for name in used], axis=0, weights=list(used.values()))


def standings(scores: Mapping[int, np.ndarray]) -> pd.DataFrame:
    """Compares each trial with the best, on the seeds that both have.

    Args:
        scores: By trial, (seeds, 1 + BOOTSTRAPS). The leaders have several seeds, the others one.

    Returns:
        By trial: its `seeds`; by how much it is `behind`, with the error `behind_sd`; and its
        `standing`, which is "best", "tie" or "worse", by Tukey's test.
    """
    most = max(map(len, scores.values()))
    leaders = [trial for trial, own in scores.items() if len(own) == most]
    best = min(leaders, key=lambda trial: scores[trial][:, 0].mean())
    of_seed, freedom = _variance_by_seed(np.array([scores[trial][:, 0] for trial in leaders]))

    rows = {}
    for trial, own in scores.items():
        behind, *resampled = (own - scores[best][: len(own)]).mean(axis=0)
        variance = np.var(resampled) + 2 * of_seed / len(own) * (trial != best)
        rows[trial] = {"seeds": len(own), "behind": behind, "behind_sd": np.sqrt(variance)}
    table = pd.DataFrame.from_dict(rows, orient="index")
    sigmas = _errors_apart(max(len(table), 2), freedom)
    table["standing"] = np.where(table.behind > sigmas * table.behind_sd, "worse", "tie")
    table.loc[best, "standing"] = "best"
    return table


@cache
def _errors_apart(trials: int, freedom: float) -> float:
    """Returns by how many errors the best and the worst of so many equal trials may differ."""
    from scipy.stats import studentized_range

    return studentized_range.ppf(CONFIDENCE, trials, freedom) / np.sqrt(2)


def _variance_by_seed(scores: np.ndarray) -> tuple[float, float]:
    """Returns the variance of scores (leaders, seeds) that neither explains, and its degrees of
    freedom. With one seed it is unknown, and left out."""
    freedom = (scores.shape[0] - 1) * (scores.shape[1] - 1)
    if not freedom:
        return 0.0, np.inf
    residuals = scores - scores.mean(axis=0) - scores.mean(axis=1)[:, None] + scores.mean()
    return float((residuals**2).sum() / freedom), freedom


def verdict(trials: pd.DataFrame) -> str:
    """Says in words which trials lead, from a table with the columns of `standings`."""
    if "standing" not in trials or not (trials.standing == "best").any():
        return "No trial could be scored."
    best = trials.trial[trials.standing == "best"].item()
    tied = trials.trial[trials.standing == "tie"].tolist()
    worse = trials[trials.standing == "worse"].sort_values("behind")
    if tied:
        words = f"It is a tie between the trials {', '.join(map(str, sorted([best, *tied])))}."
    elif len(worse):
        words = f"Trial {best} wins."
    else:
        return f"Only trial {best} finished."
    if len(worse):
        next_best = worse.iloc[0]
        words += (
            f" {len(worse)} trial(s) are worse; the nearest is trial {next_best.trial}, by "
            f"{100 * next_best.behind:.1f} ± {100 * next_best.behind_sd:.1f}%."
        )
    if trials.seeds.max() == 1:
        words += " Each was trained only once, so the luck of the seed is not in those errors."
    return words
