"""The figures behind a validation's verdict."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from rayfree.analysis.results import Results, robust_width
from rayfree.analysis.verdict import (
    BIAS_TOLERANCE,
    Verdict,
    bias_by_hits,
    truth_ranks,
)
from rayfree.methods.ratios.checks import Reliability, Reweighting
from rayfree.plots.overview import NETS
from rayfree.plots.page import Section
from rayfree.plots.style import colour, legend, panels


def validation_sections(
    posterior: Results,
    verdict: Verdict,
    reliabilities: Mapping[str, Reliability],
    reweightings: Sequence[Mapping[str, Reweighting]],
) -> list[Section]:
    """The verdict comes first."""
    table = [["", "68% interval holds", "90% interval holds", "bias ÷ resolution", "pull width"]]
    for name, held in verdict.coverage.items():
        if name in verdict.bias:
            more = [f"{verdict.bias[name]:+.2f}", f"{robust_width(posterior.pull(name)):.2f}"]
        else:
            more = ["", ""]
        table.append([name, *(f"{share:.1%}" for share in held.values()), *more])
    sections = [
        Section("Verdict", str(verdict), table=table),
        _rank_plots(posterior),
    ]
    return [
        *sections,
        _bias(posterior, list(verdict.bias)),
        *_reliability(reliabilities),
        *_reweighting(reweightings),
    ]


def _rank_plots(posterior: Results) -> Section:
    ranks = truth_ranks(posterior)
    figure, axes = panels(len(ranks))
    for axis, (name, values) in zip(axes, ranks.items(), strict=True):
        expected = len(values) / 10
        axis.axhspan(expected - 2 * expected**0.5, expected + 2 * expected**0.5, color="0.9")
        axis.hist(
            values.clip(0, 1),
            np.linspace(0, 1, 11),
            histtype="step",
            color=colour(0),
            linewidth=1.5,
        )
        axis.set(xlabel=f"rank of the true {name}", ylabel="events")
    return Section(
        "Ranks",
        "The posterior's mass below the truth is flat for a right model. The band is ± 2 σ.",
        figure,
    )


def _bias(posterior: Results, names: list[str]) -> Section:
    figure, axes = panels(len(names), 3)
    for axis, name in zip(axes, names, strict=True):
        hits, values, errors = zip(*bias_by_hits(posterior, name, 6), strict=True)
        axis.axhspan(-BIAS_TOLERANCE, BIAS_TOLERANCE, color="0.92")
        axis.errorbar(
            [np.median(group) for group in hits], values, errors, fmt="o", color=colour(0)
        )
        axis.set(xlabel="hits", ylabel=f"bias of {name} ÷ resolution")
    return Section(
        "Bias by number of hits",
        "A net's small errors add up over hits, so bright events show them first.",
        figure,
    )


def _reliability(reliabilities: Mapping[str, Reliability]) -> list[Section]:
    if not reliabilities:
        return []
    figure, axes = panels(2)
    for axis, (net, reliability) in zip(axes, reliabilities.items(), strict=True):
        axis.plot(reliability.predicted, reliability.predicted, color="0.6")
        axis.plot(reliability.predicted, reliability.observed, "o", color=colour(0))
        axis.set(title=NETS[net], xlabel=f"predicted {reliability.what}", ylabel="observed")
        if reliability.what.startswith("charge"):
            axis.set(xscale="log", yscale="log")
    return [Section("Calibration of the nets", figure=figure)]


def _reweighting(reweightings: Sequence[Mapping[str, Reweighting]]) -> list[Section]:
    if not reweightings:
        return []
    figure, axes = panels(2 * len(reweightings), len(reweightings))
    checks = [
        (net, number, by_net[net]) for net in NETS for number, by_net in enumerate(reweightings, 1)
    ]
    for axis, (net, number, check) in zip(axes, checks, strict=True):
        axis.stairs(check.marginal, check.edges, color="0.85", fill=True, label="all events")
        axis.stairs(
            check.learned,
            check.edges,
            color=colour(0),
            linewidth=1.5,
            label="reweighted by the net",
        )
        axis.stairs(
            check.simulated,
            check.edges,
            color=colour(1),
            linestyle="--",
            linewidth=1.5,
            label="simulated there",
        )
        axis.set(
            title=f"{NETS[net]}, hypothesis {number}: gap {check.distance:.1%}",
            xlabel=check.what,
            ylabel="share",
        )
        axis.title.set_fontsize(10)
    legend(figure)
    text = (
        "At a dim, a middling and a bright hypothesis. The gap is the largest between the "
        "cumulative distributions."
    )
    return [Section("Reweighting", text, figure)]
