"""What a report finds, in words."""

from __future__ import annotations

import numpy as np

from rayfree.analysis.classes import outcomes
from rayfree.analysis.results import Results, error_scale
from rayfree.analysis.verdict import errors_that_fail, uneven_p_values
from rayfree.plots.page import Section
from rayfree.training.budget import stages_left_out

LEAST_USABLE = 0.9
POOR_DIRECTION = np.radians(30)


def in_short(results: list[Results]) -> Section:
    """Returns each result's errors, against the exact likelihood's where that is among them."""
    exact = next((one for one in results if one.about["likelihood"] == "exact"), None)
    ours = [one for one in results if one is not exact] or results
    return Section(
        "In short", " ".join(sentence for one in ours for sentence in _sentences(one, exact))
    )


def _sentences(results: Results, exact: Results | None) -> list[str]:
    summary = results.summary()
    said = [f"{results.label}: {_verdict(results, summary['usable_share'])}"]
    said += [f"In its model, {sentence}." for sentence in stages_left_out(results.choices)]
    said += _sampling(results)
    medians = {name: summary[f"{name}_error"] for name in results.errors()}
    if not medians:
        return said
    said.append(
        f"The median errors are: {', '.join(_amount(n, v, results) for n, v in medians.items())}."
    )
    theirs = exact.summary() if exact and exact is not results else {}
    ratios = {
        name: v / theirs[f"{name}_error"]
        for name, v in medians.items()
        if theirs.get(f"{name}_error")
    }
    if ratios:
        said.append(
            f"They are {min(ratios.values()):.2f} to {max(ratios.values()):.2f} times those of the "
            f"simulator's exact likelihood, which the nets try to learn."
        )
    if medians.get("direction", 0) > POOR_DIRECTION:
        angle = np.degrees(theirs.get("direction_error", 0))
        beside = f", and the exact likelihood misses by {angle:.0f}°" if angle else ""
        said.append(f"As a yardstick for the direction, a guess would miss by 90°{beside}.")
    said += [
        f"p_{name} tells that class from the rest with an AUC of {o.auc:.3f}."
        for name, o in outcomes(results).items()
    ]
    return said


def _verdict(results: Results, usable_share: float) -> str:
    """Says in one sentence whether the results can be used as they are, and what to do if not."""
    faults = []
    cure = "Run `rayfree validate` to see why."
    if usable_share < LEAST_USABLE:
        faults.append(f"{1 - usable_share:.0%} of the fits have a status that warns against them")
    if how := uneven_p_values(results):
        faults.append(how)
    if failing := errors_that_fail(results):
        shares = ", ".join(f"{name} ({share:.0%})" for name, share in failing.items())
        faults.append(
            f"stated errors should hold the truth in 68% of events, and do not for {shares}"
        )
        if results.about["estimator"] == "mle" and len(faults) == 1:
            cure = (
                "A maximum's errors hold only once they are calibrated: train the model again, "
                "or use `--estimator posterior`."
            )
    count = f"{results.statuses.total():,} fits"
    if faults:
        return f"do not use these {count} as they are: {'; '.join(faults)}. {cure}"
    if not results.known:
        return (
            f"nothing speaks against these {count}, but the events have no truth to check them "
            "with. `rayfree validate` compares them with the simulation."
        )
    return f"these {count} hold. Every stated error holds the truth about as often as it should."


def _sampling(results: Results) -> list[str]:
    """Says how many of the sampler's draws count. A few hard events may take most of the time."""
    if results.about["estimator"] != "posterior" or not {"ess", "efficiency"} <= set(results.rows):
        return []
    # Up to format 3, it gave way to a carried column of its name.
    efficiency = results.rows.get("fit_efficiency", results.rows["efficiency"]).dropna()
    if efficiency.empty:
        return []
    low, median, high = efficiency.quantile([0.1, 0.5, 0.9])
    return [
        f"The sampling efficiency, which is the effective samples over the draws, is {median:.0%} "
        f"in the median event, under {low:.1%} in a tenth, and over {high:.0%} in a tenth."
    ]


def _amount(name: str, value: float, results: Results) -> str:
    factor, label = error_scale(name, results.units)
    return f"{name} {value * factor:.3g} {label.partition('[')[2].rstrip(']')}".strip()
