"""What a sweep measures of each trial, and its report."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from rayfree.analysis.results import Results, error_scale
from rayfree.analysis.standings import verdict
from rayfree.analysis.units import Units
from rayfree.plots.page import Section
from rayfree.plots.style import colour, legend, literal, panels

MAIN_ERRORS = ("vertex", "time", "direction", "energy")
BOOTSTRAPS = 200


def measured(results: Results, prefix: str = "") -> dict[str, float]:
    """Returns median errors, and the 50% inter-quantile range of each residual.

    `_sd` is the bootstrap error of each.
    """
    rng = np.random.default_rng(0)
    by_trial = {}
    statistics = [
        (f"{name}_error", errors, [0.5], [1]) for name, errors in results.errors().items()
    ]
    statistics += [
        (f"{name}_iqr", results.residual(name), [0.25, 0.75], [-1, 1]) for name in results.known
    ]
    for name, values, levels, signs in statistics:
        values = values[np.isfinite(values)]
        by_trial[prefix + name] = float(np.dot(signs, np.quantile(values, levels)))
        draws = [
            np.dot(signs, np.quantile(rng.choice(values, len(values)), levels))
            for _ in range(BOOTSTRAPS)
        ]
        by_trial[f"{prefix}{name}_sd"] = float(np.std(draws))
    return by_trial | {
        prefix + name: value
        for name, value in results.summary().items()
        if not name.endswith("_error")
    }


def sweep_sections(trials: pd.DataFrame, swept: list[str], units: Units) -> list[Section]:
    """`swept` names the settings' columns."""
    text = (
        f"{verdict(trials)} The errors are medians. The objective says by how much a trial is "
        "behind the best, on the same test events and seeds. The chosen one is in best.yaml."
    )
    sections = [Section("Trials", text, table=trial_table(trials, swept, units))]
    done = trials[trials["status"] == "finished"]
    if "standing" not in trials:
        return sections
    for setting in swept:
        sections.append(_errors(done.sort_values(setting), setting, units, len(swept) == 1))
    if len(swept) == 1:
        done = done.sort_values(swept[0])
        sections.append(_ranges(done, swept[0], units, relative=False))
        sections += [_ranges(done, swept[0], units, relative=True), *_acceptance(done, swept[0])]
    return [*sections, _accuracy_and_speed(done)]


def trial_table(trials: pd.DataFrame, swept: list[str], units: Units) -> list[list[str]]:
    """Returns the trials as text, with a header row."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.4g}"
        return str(value)

    shown = trials[["trial", *swept, "status", "epochs"]].copy()
    for name in [name for name in MAIN_ERRORS if f"{name}_error" in trials]:
        factor, label = error_scale(name, units)
        shown[label] = trials[f"{name}_error"] * factor
    shown["events/s"] = trials.get("events_per_second", np.nan)
    if "standing" in trials:
        behind = (100 * trials[["behind", "behind_sd"]]).to_numpy()
        shown["objective [%]"] = [f"{a:+.1f} ± {b:.1f}" if b > 0 else "" for a, b in behind]
        shown["standing"] = trials.standing.fillna("") + np.where(trials.chosen, ", chosen", "")
    if trials["cause"].astype(bool).any():
        shown["cause"] = trials["cause"]
    rows = shown.astype(object).to_numpy()
    return [list(shown), *([cell(value) for value in row] for row in rows)]


def _curves(
    axis: Any,
    done: pd.DataFrame,
    setting: str,
    column: str,
    factor: float | None,
    joined: bool = True,
) -> None:
    """Draws the curves. With no `factor`, each is divided by its least value."""
    numeric = done[setting].dtype.kind in "if"
    if numeric:
        x = done[setting]
    else:
        x = [literal(str(value).rsplit("/", 1)[-1]) for value in done[setting]]
    for number, (prefix, label) in enumerate((("", "learned"), ("exact_", "exact"))):
        if prefix + column in done:
            scale = factor or 1 / done[prefix + column].min()
            values, errors = (
                done.get(prefix + column + suffix, 0) * scale for suffix in ("", "_sd")
            )
            axis.errorbar(
                x,
                values,
                errors,
                fmt=("o-", "s--")[number] if joined else "os"[number],
                markersize=4,
                color=colour(number),
                label=label,
            )
    unit = {"spacing": " [m]", "radius": " [m]", "concentration": " [%]"}.get(setting, "")
    axis.set_xlabel(literal(setting) + unit)


def _errors(done: pd.DataFrame, setting: str, units: Units, joined: bool) -> Section:
    names = [name for name in MAIN_ERRORS if f"{name}_error" in done]
    figure, axes = panels(len(names))
    for axis, name in zip(axes, names, strict=True):
        factor, label = error_scale(name, units)
        _curves(axis, done, setting, f"{name}_error", factor, joined)
        axis.set_ylabel(f"median error, {label}")
    legend(figure)
    return Section(
        f"Median errors against {setting}",
        "Bars are bootstrap errors. The direction's is the angle ΔΨ to the truth.",
        figure,
    )


def _ranges(done: pd.DataFrame, setting: str, units: Units, relative: bool) -> Section:
    names = [
        column.removesuffix("_iqr")
        for column in done
        if column.endswith("_iqr") and not column.startswith("exact_")
    ]
    figure, axes = panels(len(names))
    for axis, name in zip(axes, names, strict=True):
        _curves(axis, done, setting, f"{name}_iqr", None if relative else units.factor(name))
        axis.set_ylabel(f"Δ{name} ÷ best" if relative else units.label(name, "Δ{}"))
    legend(figure)
    title = "Resolution relative to the best" if relative else "Resolution"
    return Section(
        title, "The 50% inter-quantile range of each residual, with bootstrap errors.", figure
    )


def _acceptance(done: pd.DataFrame, setting: str) -> list[Section]:
    labels = {
        "pass_share": "share over the hit threshold",
        "effective_volume": "effective volume [m³]",
    }
    labels["merit"] = "figure of merit"
    columns = [column for column in labels if column in done and done[column].nunique() > 1]
    figure, axes = panels(len(columns))
    for axis, column in zip(axes, columns, strict=True):
        _curves(axis, done, setting, column, 1.0)
        axis.set(ylabel=labels[column], ylim=(0, None))
    text = (
        "The share is of the test source's events. The effective volume is that share for the same "
        "particles made anywhere in and around the detector, times the volume that they were made "
        "in. The figure of merit is e^−objective, as `rayfree design` has it: it rises with the "
        "volume, and as the errors fall."
    )
    return [Section("Acceptance", text, figure)] if columns else []


def _accuracy_and_speed(done: pd.DataFrame) -> Section:
    figure, (axis,) = panels(1)
    figure.set_size_inches(7, 4.2)
    for trial in done.to_dict("records"):
        point = trial["events_per_second"], 100 * trial["behind"]
        axis.errorbar(
            *point,
            100 * trial["behind_sd"],
            fmt="*" if trial["chosen"] else "o",
            color=colour(trial["chosen"]),
            markersize=13 if trial["chosen"] else 6,
        )
        axis.annotate(str(trial["trial"]), point, xytext=(5, 5), textcoords="offset points")
    axis.set(xlabel="events/s on one worker", ylabel="behind the best [%]")
    axis.margins(0.12)
    return Section(
        "Accuracy against speed",
        "Points carry their trial's number. Trials that ran together shared the machine.",
        figure,
    )
