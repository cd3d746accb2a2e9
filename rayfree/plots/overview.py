"""The sections of a report on one or several results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from rayfree.analysis.results import MAX_ROWS, Results, error_scale, resolution_table, robust_width
from rayfree.analysis.verdict import errors_that_fail
from rayfree.plots.classes import class_sections
from rayfree.plots.losses import loss_sections
from rayfree.plots.page import Section
from rayfree.plots.particles import particle_sections
from rayfree.plots.review import review_sections
from rayfree.plots.style import colour, legend, literal, panels
from rayfree.plots.summary import in_short

NETS = {"hit": "HitNet", "charge": "ChargeNet"}


def overview(
    results: list[Results], against: Sequence[str] = (), sets: Sequence[str] = ()
) -> list[Section]:
    """The verdict in words comes first."""
    with_truth = [result for result in results if result.known]
    rivals = [rival for result in with_truth if (rival := result.rival) and rival.known]
    sections = [_resolution(with_truth + rivals), _residuals(with_truth)] if with_truth else []
    sections += [
        one
        for column in dict.fromkeys(["true_energy", *against])
        for one in _against(with_truth + rivals, column)
    ]
    sections = [
        in_short(results),
        *sections,
        *_beside_rivals(results),
        *review_sections(with_truth, sets),
        *particle_sections(with_truth),
        *class_sections(results),
        *_particles(results),
        *loss_sections(results),
        _health(results),
    ]
    sections += [*_goodness(results), _estimates(results), *_choices(results)]
    trained = {
        str(r.about["history"]): (r.label, r.about["history"])
        for r in reversed(results)
        if r.about["history"]
    }
    return sections + ([loss_curves(dict(trained.values()))] if trained else [])


def _resolution(results: list[Results]) -> Section:
    text = "How far the estimate is from the truth. For energy, |ln(E / true E)|."
    if weighted := [result.label for result in results if result.weights is not None]:
        text += f" Events are weighted in every figure of {', '.join(weighted)}."
    if any(result.statuses.total() > MAX_ROWS for result in results):
        text += (
            f" Errors and figures come from an even sample of about {MAX_ROWS:,} events; statuses "
            f"count them all."
        )
    return Section("Resolution", text, table=resolution_table(results))


def _beside_rivals(results: list[Results]) -> list[Section]:
    """Shows how far our estimates lie from those that the events' file holds. It needs no truth."""
    as_truth = []
    for result in results:
        if rival := result.rival:
            rows = result.rows.assign(**{f"true_{name}": rival.rows[name] for name in rival.free})
            as_truth.append(replace(result, about=rival.about, rows=rows))
    if not as_truth:
        return []
    text = "How far each estimate is from that of the fit which its file holds."
    return [Section("Beside the file's own fit", text, table=resolution_table(as_truth))]


def _overlaid(
    axis: Any, samples: list[tuple[int, Results, np.ndarray]], limits: np.ndarray | None = None
) -> None:
    pooled = np.concatenate([values[np.isfinite(values)] for *_, values in samples])
    if len(pooled):
        low, high = np.quantile(pooled, [0.005, 0.995]) if limits is None else limits
        edges = np.linspace(low, max(high, low + 1e-6 * (1 + abs(low))), 41)
        for number, result, values in samples:
            weights = np.ones(len(values)) if result.weights is None else result.weights
            known = np.isfinite(values)
            share = np.histogram(values[known], edges, weights=weights[known])[0] / max(
                weights.sum(), 1e-300
            )
            axis.stairs(
                share, edges, color=colour(number), linewidth=1.5, label=literal(result.label)
            )
    axis.set_ylabel("share of events")


def _residuals(results: list[Results]) -> Section:
    names = list(dict.fromkeys(name for result in results for name in result.known))
    units = results[0].units
    figure, axes = panels(len(names))
    for axis, name in zip(axes, names, strict=True):
        _overlaid(
            axis,
            [
                (n, r, r.residual(name) * units.factor(name))
                for n, r in enumerate(results)
                if name in r.known
            ],
        )
        axis.set_xlabel(units.label(name, "{} − truth"))
    legend(figure)
    return Section("Residuals", figure=figure)


def _against(results: list[Results], column: str) -> list[Section]:
    results = [
        r
        for r in results
        if column in r.rows and r.rows[column].nunique() > 20 * (column == "true_energy")
    ]
    if not results:
        return []
    names = list(results[0].errors())
    units = results[0].units
    bare = column.removeprefix("true_")
    figure, axes = panels(len(names), 3)
    across = literal(units.label(bare, "{}" if bare == column else "true {}"))
    for axis, name in zip(axes, names, strict=True):
        factor, label = error_scale(name, units)
        for number, result in enumerate(results):
            if name in (errors := result.errors()):
                values = result.rows[column].to_numpy(float) * units.factor(bare)
                edges = np.nanquantile(
                    values, np.linspace(0, 1, int(np.clip(len(values) // 100, 2, 8)) + 1)[1:-1]
                )
                few = np.unique(values[np.isfinite(values)])
                index = np.digitize(values, few if len(few) <= 8 else edges)
                bins = [(index == n) & np.isfinite(values) for n in np.unique(index)]
                x, y = (
                    [result.quantiles(v, 0.5, rows) for rows in bins]
                    for v in (values, errors[name] * factor)
                )
                bars = [_median_error(result, errors[name] * factor, rows) for rows in bins]
                axis.errorbar(
                    x, y, bars, fmt="o-", color=colour(number), label=literal(result.label)
                )
        axis.set(xlabel=across, ylabel=f"median error, {label}", ylim=(0, None))
    legend(figure)
    return [
        Section(
            f"Resolution against {'energy' if column == 'true_energy' else column}", figure=figure
        )
    ]


def _median_error(results: Results, values: np.ndarray, rows: np.ndarray) -> float:
    """Returns half the distance between the quantiles one binomial error from the median."""
    weights = np.ones(rows.sum()) if results.weights is None else results.weights[rows]
    share = 0.5 * np.sqrt((weights**2).sum()) / (weights.sum() + 1e-300) if rows.any() else 0.0
    return float(
        np.ptp(results.quantiles(values, np.clip([0.5 - share, 0.5 + share], 0, 1), rows)) / 2
    )


def _goodness(results: list[Results]) -> list[Section]:
    tested = [
        (number, result) for number, result in enumerate(results) if "time_misfit" in result.rows
    ]
    if not tested:
        return []
    figure, axes = panels(3)
    for axis, name in zip(axes, ("p_value", "time_misfit", "charge_misfit"), strict=True):
        _overlaid(
            axis,
            [(n, r, r.rows[name].to_numpy()) for n, r in tested],
            np.array([0, 1]) if name == "p_value" else None,
        )
        axis.set(xlabel=name, ylim=(0, None))
    legend(figure)
    shares = (
        f"{np.average(r.rows['p_value'] < 0.01, weights=r.weights):.1%}" if len(r.rows) else ""
        for _, r in tested
    )
    table = [["", *(result.label for _, result in tested)], ["p-value under 0.01", *shares]]
    text = (
        "For events like those that a model was calibrated on, p-values are flat. Others pile up "
        "at 0."
    )
    return [Section("Goodness of fit", text, figure, table)]


def _particles(results: list[Results]) -> list[Section]:
    counted = [
        result
        for result in results
        if result.about["estimator"] == "particles" and len(result.rows)
    ]
    table = [["particles", *(result.label for result in counted)]]
    for count in (1, 2, 3):
        table.append(
            [
                str(count),
                *(
                    f"{np.average(r.rows['particles'] == count, weights=r.weights):.1%}"
                    for r in counted
                ),
            ]
        )
    text = "The share of events for which each count is the likeliest."
    return [Section("Particles", text, table=table)] if counted else []


def _health(results: list[Results]) -> Section:
    table = [
        ["", *(result.label for result in results)],
        ["estimator", *(r.about["estimator"] for r in results)],
    ]
    for status in dict.fromkeys(
        status for result in results for status, _ in result.statuses.most_common()
    ):
        table.append(
            [
                status,
                *(
                    f"{r.statuses[status]:,} ({r.statuses[status] / r.statuses.total():.1%})"
                    for r in results
                ),
            ]
        )
    worse = [result.summary().get("worse_than_truth_share") for result in results]
    table.append(
        ["worse than the truth", *("" if share is None else f"{share:.2%}" for share in worse)]
    )
    speeds = [result.events_per_second for result in results]  # unknown for a bare table
    table.append(["events/s on one worker", *("" if np.isnan(v) else f"{v:,.1f}" for v in speeds)])
    names = list(dict.fromkeys(name for result in results for name in result.known))
    units = results[0].units
    for name in dict.fromkeys(name for result in results for name in result.free):
        stated = (
            f"{r.rows[f'{name}_err'].median() * units.factor(name):.3g}" if name in r.free else ""
            for r in results
        )
        table.append([units.label(name, "median stated error, {}"), *stated])
    failing = [errors_that_fail(result) for result in results]
    for name in names:
        widths = (
            f"{robust_width(r.resampled().pull(name)):.2f}" if name in r.known else ""
            for r in results
        )
        flagged = (
            "does not hold: " * (name in fails) + width
            for fails, width in zip(failing, widths, strict=True)
        )
        table.append([f"pull width, {name}", *flagged])
    figure, axes = panels(len(names))
    for axis, name in zip(axes, names, strict=True):
        _overlaid(
            axis,
            [(n, r, r.pull(name)) for n, r in enumerate(results) if name in r.known],
            np.array([-5, 5]),
        )
        axis.set_xlabel(f"pull of {name}")
    legend(figure)
    text = "A pull is the residual over the stated error; its width is 1 where errors hold."
    return Section("Fit health", text if names else "", figure if names else None, table)


def _estimates(results: list[Results]) -> Section:
    names = list(dict.fromkeys(name for result in results for name in result.free)) or ["nll"]
    units = results[0].units
    figure, axes = panels(len(names))
    for axis, name in zip(axes, names, strict=True):
        _overlaid(
            axis,
            [
                (n, r, r.rows[name].to_numpy() * units.factor(name))
                for n, r in enumerate(results)
                if name in r.rows
            ],
        )
        axis.set_xlabel(units.label(name))
    legend(figure)
    return Section("Estimates", figure=figure)


def _choices(results: list[Results]) -> list[Section]:
    table = [["results", "setting", "value", "why"]]
    for result in results:
        table += [[result.label, one.name, one.shown, one.why] for one in result.choices]
    text = "What the job left to the data. To override a choice, give its setting a value."
    return [Section("Choices", text, table=table)] if table[1:] else []


def loss_curves(histories: dict[str, list[dict[str, float]]]) -> Section:
    """Returns each net's training and validation loss, by epoch."""
    figure, axes = panels(2)
    for axis, (net, title) in zip(axes, NETS.items(), strict=True):
        for number, (label, history) in enumerate(histories.items()):
            for split, style in (("training", "--"), ("validation", "o-")):
                points = [(row["epoch"], row[f"{net}_{split}_loss"]) for row in history]
                name = f"{literal(label)}, {split}" if len(histories) > 1 else split
                axis.plot(
                    *zip(*points, strict=True),
                    style,
                    color=colour(number),
                    markersize=4,
                    label=name,
                )
        axis.set(xlabel="epoch", ylabel=f"{title} loss")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(figure)
    text = (
        "Each net is kept from its best epoch. Validation is one fixed sample, so its curve may "
        "lie a little apart."
    )
    return Section("Loss curves", text, figure)
