"""The sections of a report on one or several results."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from rayfree.analysis.results import MAX_ROWS, Results, error_scale, resolution_table, robust_width
from rayfree.analysis.verdict import errors_that_fail
from rayfree.plots.classes import class_sections
from rayfree.plots.page import Section
from rayfree.plots.style import colour, legend, literal, panels
from rayfree.plots.summary import in_short

NETS = {"hit": "HitNet", "charge": "ChargeNet"}


def overview(results: list[Results]) -> list[Section]:
    """The verdict in words comes first."""
    with_truth = [result for result in results if result.known]
    sections = [_resolution(with_truth), _residuals(with_truth), *_against_energy(with_truth)] if with_truth else []
    sections = [in_short(results), *sections, *class_sections(results), _health(results), _estimates(results)]
    trained = {str(r.about["history"]): (r.label, r.about["history"]) for r in reversed(results) if r.about["history"]}
    return sections + ([loss_curves(dict(trained.values()))] if trained else [])


def _resolution(results: list[Results]) -> Section:
    text = "How far the estimate is from the truth. For energy, |ln(E / true E)|."
    if any(result.statuses.total() > MAX_ROWS for result in results):
        text += f" Errors and figures come from an even sample of about {MAX_ROWS:,} events; statuses count them all."
    return Section("Resolution", text, table=resolution_table(results))


def _overlaid(axis: Any, samples: list[tuple[int, Results, np.ndarray]], limits: np.ndarray | None = None) -> None:
    pooled = np.concatenate([values[np.isfinite(values)] for *_, values in samples])
    if len(pooled):
        low, high = np.quantile(pooled, [0.005, 0.995]) if limits is None else limits
        edges = np.linspace(low, max(high, low + 1e-6 * (1 + abs(low))), 41)
        for number, result, values in samples:
            share = np.histogram(values[np.isfinite(values)], edges)[0] / max(len(values), 1)
            axis.stairs(share, edges, color=colour(number), linewidth=1.5, label=literal(result.label))
    axis.set_ylabel("share of events")


def _residuals(results: list[Results]) -> Section:
    names, units = list(dict.fromkeys(name for result in results for name in result.known)), results[0].units
    figure, axes = panels(len(names))
    for axis, name in zip(axes, names, strict=True):
        _overlaid(
            axis, [(n, r, r.residual(name) * units.factor(name)) for n, r in enumerate(results) if name in r.known]
        )
        axis.set_xlabel(units.label(name, "{} − truth"))
    legend(figure)
    return Section("Residuals", figure=figure)


def _against_energy(results: list[Results]) -> list[Section]:
    results = [r for r in results if "true_energy" in r.rows and r.rows["true_energy"].nunique() > 20]
    if not results:
        return []
    names, units = list(results[0].errors()), results[0].units
    figure, axes = panels(len(names), 3)
    for axis, name in zip(axes, names, strict=True):
        factor, label = error_scale(name, units)
        for number, result in enumerate(results):
            if name in (errors := result.errors()):
                frame = pd.DataFrame(
                    {"energy": result.rows["true_energy"] * units.factor("energy"), "error": errors[name] * factor}
                )
                bins = pd.qcut(frame["energy"], int(np.clip(len(frame) // 100, 2, 8)), duplicates="drop")
                axis.plot(
                    *frame.groupby(bins, observed=True).median().to_numpy().T,
                    "o-",
                    color=colour(number),
                    label=literal(result.label),
                )
        axis.set(xlabel=units.label("energy", "true {}"), ylabel=f"median error, {label}", ylim=(0, None))
    legend(figure)
    return [Section("Resolution against energy", figure=figure)]


def _health(results: list[Results]) -> Section:
    table = [["", *(result.label for result in results)], ["estimator", *(r.about["estimator"] for r in results)]]
    for status in dict.fromkeys(status for result in results for status, _ in result.statuses.most_common()):
        table.append(
            [status, *(f"{r.statuses[status]:,} ({r.statuses[status] / r.statuses.total():.1%})" for r in results)]
        )
    worse = [result.summary().get("worse_than_truth_share") for result in results]
    table.append(["worse than the truth", *("" if share is None else f"{share:.2%}" for share in worse)])
    table.append(["events/s on one worker", *(f"{result.events_per_second:,.1f}" for result in results)])
    names, units = list(dict.fromkeys(name for result in results for name in result.known)), results[0].units
    for name in dict.fromkeys(name for result in results for name in result.free):
        stated = (
            f"{r.rows[f'{name}_err'].median() * units.factor(name):.3g}" if name in r.free else "" for r in results
        )
        table.append([units.label(name, "median stated error, {}"), *stated])
    failing = [errors_that_fail(result) for result in results]
    for name in names:
        widths = (f"{robust_width(r.pull(name)):.2f}" if name in r.known else "" for r in results)
        flagged = ("does not hold: " * (name in fails) + width for fails, width in zip(failing, widths, strict=True))
        table.append([f"pull width, {name}", *flagged])
    figure, axes = panels(len(names))
    for axis, name in zip(axes, names, strict=True):
        _overlaid(axis, [(n, r, r.pull(name)) for n, r in enumerate(results) if name in r.known], np.array([-5, 5]))
        axis.set_xlabel(f"pull of {name}")
    legend(figure)
    text = "A pull is the residual over the stated error; its width is 1 where errors hold."
    return Section("Fit health", text if names else "", figure if names else None, table)


def _estimates(results: list[Results]) -> Section:
    names, units = list(dict.fromkeys(name for result in results for name in result.free)) or ["nll"], results[0].units
    figure, axes = panels(len(names))
    for axis, name in zip(axes, names, strict=True):
        _overlaid(
            axis,
            [(n, r, r.rows[name].to_numpy() * units.factor(name)) for n, r in enumerate(results) if name in r.rows],
        )
        axis.set_xlabel(units.label(name))
    legend(figure)
    return Section("Estimates", figure=figure)


def loss_curves(histories: dict[str, list[dict[str, float]]]) -> Section:
    """Each net's training and validation loss, by epoch."""
    figure, axes = panels(2)
    for axis, (net, title) in zip(axes, NETS.items(), strict=True):
        for number, (label, history) in enumerate(histories.items()):
            for split, style in (("training", "--"), ("validation", "o-")):
                points = [(row["epoch"], row[f"{net}_{split}_loss"]) for row in history]
                name = f"{literal(label)}, {split}" if len(histories) > 1 else split
                axis.plot(*zip(*points, strict=True), style, color=colour(number), markersize=4, label=name)
        axis.set(xlabel="epoch", ylabel=f"{title} loss")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(figure)
    text = "Each net is kept from its best epoch. Validation is one fixed sample, so its curve may lie a little apart."
    return Section("Loss curves", text, figure)
