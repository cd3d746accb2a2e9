"""Whether a model's posteriors hold: the verdict, and the figures behind it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rayfree.hypothesis import ANGLES
from rayfree.likelihood.checks import Calibration, Reweighting
from rayfree.reporting.overview import NETS
from rayfree.reporting.page import Section
from rayfree.reporting.results import Results, robust_width
from rayfree.reporting.style import colour, legend, panels

LEVELS = (0.68, 0.90)
COVERAGE_TOLERANCE, BIAS_TOLERANCE, UNMIXED_TOLERANCE = 0.05, 1 / 3, 0.1
SIGMAS = 2.5  # of sampling error are forgiven; a verdict rests on some forty comparisons
MEDIAN_ERROR = np.sqrt(np.pi / 2)  # of a Gaussian sample, in σ / √n


@dataclass(frozen=True)
class Verdict:
    """`faults` is empty for a model that passes. Bias is the median residual over the resolution."""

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
        return f"PASSED on {self.events:,} events: the intervals cover as they should, and no estimate is biased."


def _ranks(posterior: Results) -> dict[str, np.ndarray]:
    names = posterior.known
    if set(ANGLES) <= set(names):
        names = [name for name in names if name not in ANGLES] + ["direction"]
    return {name: posterior.ranks(name) for name in names}


def _covered(name: str, ranks: np.ndarray, level: float) -> float:
    return float(np.mean(ranks <= level if name == "direction" else abs(ranks - 0.5) <= level / 2))


def _by_hits(posterior: Results, name: str, groups: int) -> list[tuple[np.ndarray, float, float]]:
    """For groups of events with rising numbers of hits: those numbers, the bias, and its sampling error."""
    hits, residual = posterior.rows["n_hits"].to_numpy(), posterior.residual(name)
    order = np.argsort(hits, kind="stable")
    return [
        (
            hits[rows],
            float(np.nanmedian(residual[rows]) / (robust_width(residual[rows]) + 1e-300)),
            MEDIAN_ERROR / len(rows) ** 0.5,
        )
        for rows in np.array_split(order, max(min(groups, len(order) // 25), 1))
    ]


def judge(posterior: Results) -> Verdict:
    count, faults = len(posterior.rows), []
    coverage: dict[str, dict[str, float]] = {}
    for name, ranks in _ranks(posterior).items():
        for level in LEVELS:
            held = coverage.setdefault(name, {})[f"{level:.0%}"] = _covered(name, ranks, level)
            if not abs(held - level) <= COVERAGE_TOLERANCE + SIGMAS * np.sqrt(level * (1 - level) / count):
                faults.append(f"the {level:.0%} intervals of {name} hold the truth in {held:.0%}")
    bias = {}
    for name in [name for name in _ranks(posterior) if name != "direction"]:
        bias[name] = _by_hits(posterior, name, 1)[0][1]
        for hits, value, error in (*_by_hits(posterior, name, 1), *_by_hits(posterior, name, 4)):
            if not abs(value) <= BIAS_TOLERANCE + SIGMAS * error:
                faults.append(f"{name} is biased by {value:+.2f} of its resolution at {hits[0]} to {hits[-1]} hits")
                break
    if posterior.statuses["not_mixed"] > UNMIXED_TOLERANCE * count:
        faults.append(f"{posterior.statuses['not_mixed'] / count:.0%} of the posteriors did not mix")
    return Verdict(count, coverage, bias, faults)


def validation_sections(
    posterior: Results,
    verdict: Verdict,
    calibrations: Mapping[str, Calibration],
    reweightings: Sequence[Mapping[str, Reweighting]],
) -> list[Section]:
    table = [["", "68% interval holds", "90% interval holds", "bias ÷ resolution", "pull width"]]
    for name, held in verdict.coverage.items():
        more = (
            [f"{verdict.bias[name]:+.2f}", f"{robust_width(posterior.pull(name)):.2f}"]
            if name in verdict.bias
            else ["", ""]
        )
        table.append([name, *(f"{share:.1%}" for share in held.values()), *more])
    sections = [Section("Verdict", str(verdict), table=table), _coverage(posterior), _rank_plots(posterior)]
    return [*sections, _bias(posterior, list(verdict.bias)), *_calibration(calibrations), *_reweighting(reweightings)]


def _coverage(posterior: Results) -> Section:
    figure, (axis,) = panels(1)
    levels = np.linspace(0, 1, 41)
    axis.axhspan(-100 * COVERAGE_TOLERANCE, 100 * COVERAGE_TOLERANCE, color="0.92")
    for number, (name, ranks) in enumerate(_ranks(posterior).items()):
        axis.plot(
            100 * levels,
            [100 * (_covered(name, ranks, level) - level) for level in levels],
            color=colour(number),
            label=name,
        )
    axis.set(xlabel="stated level [%]", ylabel="coverage − level [points]")
    legend(figure)
    return Section("Coverage", "Below the grey band, intervals are too narrow.", figure)


def _rank_plots(posterior: Results) -> Section:
    ranks = _ranks(posterior)
    figure, axes = panels(len(ranks))
    for axis, (name, values) in zip(axes, ranks.items(), strict=True):
        expected = len(values) / 10
        axis.axhspan(expected - 2 * expected**0.5, expected + 2 * expected**0.5, color="0.9")
        axis.hist(values.clip(0, 1), np.linspace(0, 1, 11), histtype="step", color=colour(0), linewidth=1.5)
        axis.set(xlabel=f"rank of the true {name}", ylabel="events")
    return Section(
        "Ranks", "The posterior's mass below the truth is flat for a right model. The band is ± 2 σ.", figure
    )


def _bias(posterior: Results, names: list[str]) -> Section:
    figure, axes = panels(len(names), 3)
    for axis, name in zip(axes, names, strict=True):
        hits, values, errors = zip(*_by_hits(posterior, name, 6), strict=True)
        axis.axhspan(-BIAS_TOLERANCE, BIAS_TOLERANCE, color="0.92")
        axis.errorbar([np.median(group) for group in hits], values, errors, fmt="o", color=colour(0))
        axis.set(xlabel="hits", ylabel=f"bias of {name} ÷ resolution")
    return Section(
        "Bias by number of hits", "A net's small errors add up over hits, so bright events show them first.", figure
    )


def _calibration(calibrations: Mapping[str, Calibration]) -> list[Section]:
    if not calibrations:
        return []
    figure, axes = panels(2)
    for axis, (net, found) in zip(axes, calibrations.items(), strict=True):
        axis.plot(found.predicted, found.predicted, color="0.6")
        axis.plot(found.predicted, found.observed, "o", color=colour(0))
        axis.set(title=NETS[net], xlabel=f"predicted {found.what}", ylabel="observed")
        if found.what.startswith("charge"):
            axis.set(xscale="log", yscale="log")
    return [Section("Calibration of the nets", figure=figure)]


def _reweighting(reweightings: Sequence[Mapping[str, Reweighting]]) -> list[Section]:
    if not reweightings:
        return []
    figure, axes = panels(2 * len(reweightings), len(reweightings))
    checks = [(net, number, found[net]) for net in NETS for number, found in enumerate(reweightings, 1)]
    for axis, (net, number, check) in zip(axes, checks, strict=True):
        axis.stairs(check.marginal, check.edges, color="0.85", fill=True, label="all events")
        axis.stairs(check.learned, check.edges, color=colour(0), linewidth=1.5, label="reweighted by the net")
        axis.stairs(
            check.simulated, check.edges, color=colour(1), linestyle="--", linewidth=1.5, label="simulated there"
        )
        axis.set(title=f"{NETS[net]}, hypothesis {number}: gap {check.distance:.1%}", xlabel=check.what, ylabel="share")
        axis.title.set_fontsize(10)
    legend(figure)
    text = "At a dim, a middling and a bright hypothesis. The gap is the largest between the cumulative distributions."
    return [Section("Reweighting", text, figure)]
