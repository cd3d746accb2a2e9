"""The pages of a forecast and of a design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.stats import binned_statistic_2d

from rayfree.analysis.results import error_scale
from rayfree.analysis.units import Units
from rayfree.data.detector import Detector
from rayfree.layouts.forecast import Forecast
from rayfree.parameters.state import State
from rayfree.plots.page import Section
from rayfree.plots.style import colour, legend, panels

VIEWS = {"from above": (0, 1), "from the side": (0, 2)}
EVENTS_PER_CELL = 20


def figures_table(columns: Mapping[str, Mapping[str, float]], units: Units) -> list[list[str]]:
    """Summaries side by side, with a header row."""
    others = {
        "pass_share": (100.0, "enough hits [%]"),
        "effective_volume": (1.0, "effective volume [m³]"),
    }
    others["objective"] = (1.0, "objective")
    table = [["", *columns]]
    for name in next(iter(columns.values())):
        factor, label = others.get(name) or error_scale(name.removesuffix("_error"), units)
        cells = []
        for figures in columns.values():
            if name in figures:
                cells.append(f"{figures[name] * factor:.4g}")
            else:
                cells.append("")
        table.append([label if name in others else f"median error, {label}", *cells])
    return table


def map_sections(forecast: Forecast, units: Units, title: str = "Over the volume") -> list[Section]:
    """Returns each error, and the chance of enough hits, by the vertex's place."""
    vertex = State(forecast.states).vertex
    passes = forecast.passes + 1e-12
    bins = max(int(np.sqrt(len(vertex) / EVENTS_PER_CELL)), 2)
    sensors = forecast.detector.position
    figure, axes = panels(len(VIEWS) * (len(forecast.misses) + 1), len(forecast.misses) + 1)
    remaining = iter(axes)
    for across, up in VIEWS.values():
        values = [
            passes * 0 + 1,
            passes,
            *(passes * np.log(np.median(m, axis=1)) for m in forecast.misses.values()),
        ]
        (count, passed, *logs), x, y, _ = binned_statistic_2d(
            vertex[:, across], vertex[:, up], values, "sum", bins
        )
        with np.errstate(invalid="ignore"):
            maps = {"enough hits [%]": 100 * passed / count}
            for kind, total in zip(forecast.misses, logs, strict=True):
                factor, label = error_scale(kind, units)
                maps[label] = factor * np.exp(total / passed)
        for (label, cells), axis in zip(maps.items(), remaining, strict=False):
            figure.colorbar(axis.pcolormesh(x, y, cells.T), ax=axis, label=label)
            axis.plot(sensors[:, across], sensors[:, up], ".", color="crimson", markersize=2)
            axis.set(xlabel=f"{'xyz'[across]} [m]", ylabel=f"{'xyz'[up]} [m]")
    text = (
        "From above, and from the side. A cell has the geometric mean of its events' median "
        "errors; dots are sensors."
    )
    return [Section(title, text, figure)]


def layout_section(layouts: Mapping[str, Detector]) -> Section:
    """Draws the layouts side by side, on the same scale."""
    figure, axes = panels(len(VIEWS) * len(layouts), len(layouts))
    remaining = iter(axes)
    every = np.vstack([detector.position for detector in layouts.values()])
    for view, (across, up) in VIEWS.items():
        for number, (label, detector) in enumerate(layouts.items()):
            axis = next(remaining)
            axis.update_datalim(every[:, [across, up]])
            axis.plot(
                detector.position[:, across],
                detector.position[:, up],
                ".",
                color=colour(number),
                markersize=4,
            )
            axis.set(
                title=f"{label}, {view}",
                xlabel=f"{'xyz'[across]} [m]",
                ylabel=f"{'xyz'[up]} [m]",
                aspect="equal",
            )
    return Section("The layout", figure=figure)


def path_section(paths: Sequence[Sequence[float]], best: int) -> Section:
    """Returns the objective at each step of each restart."""
    figure, (axis,) = panels(1)
    figure.set_size_inches(7, 3.6)
    for number, path in enumerate(paths):
        width = max(len(path) // 20, 1)
        smooth = np.convolve(path, np.ones(width) / width, "valid")
        label = f"restart {number}, the best" if number == best else "the others"
        axis.plot(
            np.arange(len(smooth)) + width / 2,
            smooth,
            color=colour(1) if number == best else "0.7",
            label=label,
        )
    axis.set(xlabel="step", ylabel="objective")
    legend(figure)
    text = (
        "A running mean. Each step has new events, and takes the mean of their log errors in place "
        "of the median."
    )
    return Section("The objective's path", text, figure)
