"""The sections of a report that a reviewer asks for: bias, energy scale and coverage."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from rayfree.analysis.results import Results, robust_width
from rayfree.analysis.verdict import COVERAGE_TOLERANCE, LEVELS, MEDIAN_ERROR, covered, truth_ranks
from rayfree.errors import spelling_in
from rayfree.parameters.angles import ANGLES
from rayfree.plots.page import Section
from rayfree.plots.style import colour, legend, literal, panels

MOST_SETS = 12
LEAST_EVENTS = 30  # of a set


def review_sections(results: list[Results], sets: Sequence[str]) -> list[Section]:
    """Makes the sections of results with a truth."""
    results = [one.resampled() for one in results if len(one.rows)]
    if not results:
        return []
    return [_by_set(results, sets), *_energy(results), coverage_section(results)]


def _ranks(results: Results) -> dict[str, np.ndarray]:
    """Results before format 4 have no ranks of maxima, whose errors are then Gaussian."""
    if f"{results.known[0]}_rank" in results.rows:
        return truth_ranks(results)
    pulls = {name: results.pull(name) for name in results.known}
    return {name: ndtr(-pull[np.isfinite(pull)]) for name, pull in pulls.items()}


def coverage_section(results: list[Results]) -> Section:
    """Returns a panel for each of these results, which have no weights."""
    figure, axes = panels(len(results), 3)
    levels = np.linspace(0, 1, 41)
    numbers: dict[str, int] = {}
    for axis, result in zip(axes, results, strict=True):
        axis.axhspan(-100 * COVERAGE_TOLERANCE, 100 * COVERAGE_TOLERANCE, color="0.92")
        for name, ranks in _ranks(result).items():
            if len(ranks):
                gaps = [100 * (covered(name, ranks, level) - level) for level in levels]
                axis.plot(
                    100 * levels,
                    gaps,
                    color=colour(numbers.setdefault(name, len(numbers))),
                    label=name,
                )
        axis.set(
            xlabel="stated level [%]",
            ylabel="coverage − level [points]",
            title=literal(result.label),
        )
    legend(figure)
    return Section("Coverage", "Below the grey band, intervals are too narrow.", figure)


def _energy(results: list[Results]) -> list[Section]:
    results = [
        one for one in results if "energy" in one.known and one.rows["true_energy"].nunique() > 1
    ]
    if not results:
        return []
    units = results[0].units
    figure, (fitted, bias) = panels(2)
    for number, result in enumerate(results):
        rows = result.rows[result.rows["true_energy"] > 0]
        true = rows["true_energy"] * units.factor("energy")
        misses = np.log(rows["energy"] / rows["true_energy"])
        bins = pd.qcut(
            true, int(np.clip(len(rows) / result.repeats // 50, 2, 10)), duplicates="drop"
        )
        at = true.groupby(bins, observed=True).median()
        by_bin = misses.groupby(bins, observed=True)
        low, middle, high = (by_bin.quantile(level) for level in (0.16, 0.5, 0.84))
        style = {"color": colour(number), "label": literal(result.label)}
        fitted.plot(at, at * np.exp(middle), "o-", **style)
        fitted.fill_between(
            at, at * np.exp(low), at * np.exp(high), color=colour(number), alpha=0.2, linewidth=0
        )
        error = MEDIAN_ERROR * (high - low) / 2 / np.sqrt(by_bin.size() / result.repeats)
        bias.errorbar(at, 100 * middle, 100 * error, fmt="o", **style)
        fitted.plot(at, at, color="0.6", linewidth=1, zorder=0)
    bias.axhline(0, color="0.6", linewidth=1)
    across = units.label("energy", "true {}")
    fitted.set(xlabel=across, ylabel=units.label("energy", "fitted {}"), xscale="log", yscale="log")
    bias.set(xlabel=across, ylabel="median ln(E / true E) [%]", xscale="log")
    legend(figure)
    text = "The band holds 68% of the events. Near the ends of the prior, a posterior leans inward."
    return [Section("Fitted against true energy", text, figure)]


def _sets(result: Results, asked: Sequence[str]) -> Iterator[tuple[str, np.ndarray]]:
    """Yields each one's label and mask. A column of many values is cut into thirds."""
    yield result.label, np.ones(len(result.rows), bool)
    nuisances = result.about.get("source", {}).get("nuisances", {})
    named = (spelling_in(result.rows.columns, name) for name in (*nuisances, *asked))
    values = result.rows[[name for name in dict.fromkeys(named) if name in result.rows]]
    values = values.fillna(
        {spelling_in(values.columns, name): nominal for name, nominal in nuisances.items()}
    )
    if not len(values.columns) or len(values.drop_duplicates()) == 1:
        return
    if len(values.drop_duplicates()) <= MOST_SETS:
        for _, row in values.drop_duplicates().sort_values(list(values)).iterrows():
            yield (
                ", ".join(f"{name} {value:g}" for name, value in row.items()),
                (values == row).all(axis=1).to_numpy(),
            )
        return
    for name, column in values.items():
        third = np.digitize(column, np.nanquantile(column.unique(), [1 / 3, 2 / 3]))
        for mask in (third == number for number in np.unique(third)):
            yield f"{name} {column[mask].min():.3g} to {column[mask].max():.3g}", mask


def _by_set(results: list[Results], sets: Sequence[str]) -> Section:
    names = list(dict.fromkeys(name for one in results for name in one.known if name not in ANGLES))
    table = [
        [
            "",
            "events",
            *(f"bias of {name}" for name in names),
            *(f"worst {level:.0%} coverage" for level in LEVELS),
        ]
    ]
    for result in results:
        for number, (label, mask) in enumerate(_sets(result, sets)):
            if number and mask.sum() < LEAST_EVENTS * result.repeats:
                continue
            own = replace(result, rows=result.rows[mask])
            biases = [_bias(own, name) if name in own.known else "" for name in names]
            count = f"{mask.sum() / result.repeats:,.0f}"
            table.append(
                [label, count, *biases, *(_worst_coverage(own, level) for level in LEVELS)]
            )
    text = (
        "A bias is the median residual over the resolution. Systematic sets follow their results."
    )
    return Section("Bias and coverage", text, table=table)


def _bias(results: Results, name: str) -> str:
    residual = results.residual(name)
    error = MEDIAN_ERROR / np.sqrt(len(residual) / results.repeats)
    return f"{np.nanmedian(residual) / (robust_width(residual) + 1e-300):+.2f} ± {error:.2f}"


def _worst_coverage(results: Results, level: float) -> str:
    held = {
        name: covered(name, ranks, level) for name, ranks in _ranks(results).items() if len(ranks)
    }
    worst = max(held, key=lambda name: abs(held[name] - level), default=None)
    return f"{held[worst]:.0%} ({worst})" if worst else ""
