"""ROC and reliability curves of the class probabilities."""

from __future__ import annotations

import numpy as np

from rayfree.analysis.classes import outcomes
from rayfree.analysis.results import Results
from rayfree.plots.page import Section
from rayfree.plots.style import colour, legend, literal, panels


def class_sections(results: list[Results]) -> list[Section]:
    """Returns None unless the results have classes, and their truth."""
    by_label = {
        f"{result.label}: p_{name}": one
        for result in results
        for name, one in outcomes(result).items()
    }
    if not by_label:
        return []
    figure, (roc, reliability) = panels(2)
    table = [["", "AUC", "calibration error"]]
    for number, (label, one) in enumerate(by_label.items()):
        roc.plot(*one.roc(), color=colour(number), label=literal(label))
        stated, seen, count = one.reliability()
        reliability.errorbar(
            stated, seen, np.sqrt(stated * (1 - stated) / count), fmt="o", color=colour(number)
        )
        table.append([label, f"{one.auc:.3f}", f"{one.calibration_error:.3f}"])
    for axis in (roc, reliability):
        axis.plot([0, 1], [0, 1], color="0.7", zorder=0)
    roc.set(xlabel="share of other events that pass", ylabel="share of the class that passes")
    reliability.set(xlabel="stated probability", ylabel="share that is of the class")
    legend(figure)
    text = (
        "The calibration error is the mean gap between the points and the diagonal, weighted by "
        "their events."
    )
    return [Section("Classes", text, figure, table)]
