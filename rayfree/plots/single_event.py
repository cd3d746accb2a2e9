"""Figures of one event: scans, the corner plot, and the display."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import stats

from rayfree.analysis.units import Units
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.data.wall import wall_of
from rayfree.inference.scan import Scan
from rayfree.parameters.angles import mean_azimuth, unwrapped
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.state import State
from rayfree.plots.style import colour, legend, literal, panels
from rayfree.plots.unrolled import unrolled_figure

TERMS = {"hit": "hit term", "charge": "charge term", "total": "both"}
Values = Mapping[str, Any]


def scan_figure(scans: Mapping[str, Scan], truth: Values, units: Units) -> Figure:
    """Returns a panel for each term, and one for their sum."""
    titles = {
        term: f"{literal(term)} term"
        for term in next(iter(scans.values())).terms
        if term != "total"
    }
    titles["total"] = "their sum"
    figure, axes = panels(len(titles))
    for axis, (term, title) in zip(axes, titles.items(), strict=True):
        draw_scan(axis, scans, term, truth, units)
        axis.set_title(title)
    legend(figure)
    return figure


def draw_scan(axis: Any, scans: Mapping[str, Scan], term: str, truth: Values, units: Units) -> None:
    """Draws a curve for one parameter; for two, the contours at 1, 3 and 5 σ of a χ² with two
    degrees of freedom.
    """
    for number, (label, scan) in enumerate(scans.items()):
        grids = [values * units.factor(name) for name, values in scan.axes.items()]
        rise = scan.terms[term] - np.nanmin(scan.terms[term], initial=np.inf)
        style = {"color": colour(number), "linestyle": "--" if number else "-"}
        if len(grids) == 1:
            axis.plot(grids[0], rise, label=label, **style)
        else:
            levels = -np.log(2 * stats.norm.sf([1, 3, 5]))
            axis.contour(
                *grids,
                rise.T,
                levels,
                colors=style["color"],
                linestyles=style["linestyle"],
                linewidths=[1.8, 1.2, 0.7],
            )
            axis.plot([], [], label=f"{label}: 1, 3, 5 σ", **style)
    names = list(scan.axes)
    axis.set(
        xlabel=units.label(names[0]),
        ylabel=units.label(names[1]) if names[1:] else "rise in −log L",
    )
    if all(name in truth for name in names):
        point = [_near(name, truth[name], scan.best[name]) * units.factor(name) for name in names]
        if names[1:]:
            axis.plot(*point, "k*", markersize=9, label="truth")
        else:
            axis.axvline(point[0], color="k", linestyle=":", label="truth")


def _near(name: str, values: Any, centre: Any) -> Any:
    return unwrapped(values, centre) if name == "azimuth" else values


def corner_figure(samples: Mapping[str, Values], truth: Values, units: Units) -> Figure:
    """Returns 68% and 95% contours of each likelihood's samples."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version on import
        import corner

    first = next(iter(samples.values()))
    names = list(first)
    centre = mean_azimuth(np.asarray(first.get("azimuth", 0)))
    shown_truth = {n: _near(n, truth[n], centre) * units.factor(n) for n in names if n in truth}
    truths = [shown_truth.get(name) for name in names]
    tables = [
        np.column_stack([_near(n, np.ravel(s[n]), centre) * units.factor(n) for n in names])
        for s in samples.values()
    ]
    ranges = np.quantile(np.vstack(tables), [0.0005, 0.9995], axis=0).T + np.array([-1e-9, 1e-9])
    side = max(1.35 * len(names) + 1.2, 5)
    figure = Figure(figsize=(side, side))
    for number, table in enumerate(tables):
        corner.corner(
            table,
            fig=figure,
            range=ranges.tolist(),
            labels=[units.label(name) for name in names],
            truths=truths if len(names) > 1 else None,
            truth_color="k",
            color=colour(number),
            levels=(0.68, 0.95),
            bins=30,
            smooth=0.8,
            max_n_ticks=3,
            plot_datapoints=False,
            plot_density=False,
            no_fill_contours=True,
            labelpad=0.15,
            quiet=True,
        )
    # Corner scales each histogram to the last sample alone.
    for axis in figure.axes[:: len(names) + 1]:
        axis.set_ylim(0, 1.1 * axis.dataLim.y1)
    figure.subplots_adjust(left=1.05 / side, bottom=1.05 / side)
    handles = [
        Line2D([], [], color=colour(n), label=f"{label}: 68%, 95%")
        for n, label in enumerate(samples)
    ]
    if truth:
        handles.append(Line2D([], [], color="k", label="truth"))
    figure.legend(
        handles=handles,
        loc="upper right",
        frameon=False,
    )
    return figure


def display_figure(
    detector: Detector,
    event: Events,
    hypothesis: Hypothesis,
    tracks: Mapping[str, Values],
    units: Units,
) -> Figure:
    """Colour is the time of a sensor's first hit, and area its charge.

    A cylindrical tank, whose far side would shine through the near one, is unrolled instead.
    """
    event = event.keep_hits(np.isfinite(event.time) & (event.charge > 0))
    wall = wall_of(detector)
    if wall and wall.axis is not None:
        return unrolled_figure(wall, detector, event, hypothesis, tracks)
    figure = Figure(figsize=(8.5, 7), layout="constrained")
    axis: Any = figure.add_subplot(projection="3d", computed_zorder=False)
    position = detector.position * units.factor("x")
    charge = np.bincount(event.sensor, event.charge, len(detector))
    first = np.full(len(detector), np.inf)
    lit = charge > 0
    np.minimum.at(first, event.sensor, event.time)
    axis.scatter(
        *position[~lit].T,
        s=np.clip(3000 / len(detector), 0.5, 8),
        color="0.6",
        depthshade=False,
        linewidths=0,
    )
    if lit.any():
        since = first[lit] - first[lit].min()
        area = 15 + 300 * (charge[lit] / charge.max()) ** 0.8
        dots = axis.scatter(
            *position[lit].T,
            c=since,
            s=area,
            cmap="viridis_r",
            vmax=np.quantile(since, 0.95) + 1e-3,
            alpha=0.8,
            depthshade=False,
            linewidths=0,
        )
        figure.colorbar(
            dots,
            label=f"first hit [ns after {first[lit].min():.1f}]",
            shrink=0.6,
            pad=0.08,
            extend="max",
        )
    shown = [position]
    for (label, values), shade in zip(
        tracks.items(), ("k", colour(1)) if "truth" in tracks else (colour(1),), strict=False
    ):
        state = hypothesis.states(values)[0]
        points = hypothesis.light_source.picture(hypothesis.particle_at(state)) * units.factor("x")
        axis.plot(
            *points.T, color=shade, linewidth=2.5, marker="o", markevery=[0], label=label, zorder=5
        )
        if hypothesis.has_direction:
            axis.quiver(
                *points[-1],
                *State(state).direction * 0.12 * np.ptp(position, axis=0).max(),
                color=shade,
                linewidth=1,
                zorder=5,
            )
        shown.append(points)
    low = np.nanmin(np.vstack(shown), axis=0)
    high = np.nanmax(np.vstack(shown), axis=0)
    half = np.maximum(high - low, 0.3 * (high - low).max() + 1e-3) / 2
    for name, middle, reach in zip("xyz", (low + high) / 2, half, strict=True):
        axis.set(**{f"{name}lim": (middle - reach, middle + reach)})
        getattr(axis, f"set_{name}label")(units.label(name), labelpad=4 + 12 * reach / half.max())
    axis.set_box_aspect(half, zoom=0.92)
    axis.locator_params(nbins=5)
    axis.set_title(f"event {event.event_id[0]}: {charge.sum():.0f} p.e. on {lit.sum()} sensors")
    if tracks:
        axis.legend(loc="upper left", frameon=False)
    return figure
