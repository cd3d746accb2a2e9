"""A report's sections on particles in a tank: 68th percentiles, and mistakes between classes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rayfree.analysis.particles import AXES, errors_by_event
from rayfree.analysis.results import Results
from rayfree.plots.page import Section
from rayfree.plots.style import colour, legend, literal, panels

LEVEL = 0.68
EVENTS_PER_BIN = 80
MOST_BINS = 8
PLOTTED = ("vertex [cm]", "direction [deg]", "momentum [%]")


def particle_sections(results: list[Results]) -> list[Section]:
    """Returns none unless some results are of particles whose truth is known."""
    groups: dict[str, pd.DataFrame] = {}
    for result in results:
        errors = errors_by_event(result)
        for name, own in errors.groupby("true_class") if errors is not None else ():
            groups[f"{result.label}: {name}"] = own
    return [_table(groups), _curves(groups)] if groups else []


def _table(groups: dict[str, pd.DataFrame]) -> Section:
    table = [["true class", *groups]]
    for name in next(iter(groups.values())).filter(like="["):
        table.append([name, *(f"{own[name].quantile(LEVEL):.3g}" for own in groups.values())])
    classes = dict.fromkeys(name for own in groups.values() for name in own["class"].unique())
    for name in sorted(classes):
        shares = (f"{(own['class'] == name).mean():.1%}" for own in groups.values())
        table.append([f"taken for {name}", *shares])
    text = "These are 68th percentiles of the errors, and the shares that each class is taken for."
    return Section("Particles by class", text, table=table)


def _curves(groups: dict[str, pd.DataFrame]) -> Section:
    columns = [column for column in AXES if any(column in own for own in groups.values())]
    figure, axes = panels(len(PLOTTED) * len(columns), len(PLOTTED))
    pairs = [(column, name) for column in columns for name in PLOTTED]
    for axis, (column, name) in zip(axes, pairs, strict=True):
        across, factor = AXES[column]
        for number, (label, own) in enumerate(groups.items()):
            if column not in own:
                continue
            count = int(np.clip(len(own) // EVENTS_PER_BIN, 1, MOST_BINS))
            bins = own.groupby(np.ceil(count * own[column].rank(pct=True)))
            points = (factor * bins[column].median(), bins[name].quantile(LEVEL))
            axis.plot(*points, "o-", color=colour(number), label=literal(label))
        axis.set(xlabel=across, ylabel=name, ylim=(0, None))
    legend(figure)
    return Section("68th percentiles of the errors", figure=figure)
