"""The figures behind a verdict on events without truth."""

from __future__ import annotations

import numpy as np

from rayfree.calibration.agreement import SIGMAS, Agreement
from rayfree.calibration.summary_statistics import BINS
from rayfree.model.reference import Bins
from rayfree.plots.page import Section
from rayfree.plots.style import colour, panels

PROFILES = {
    "charge by distance": "more charge",
    "delay by distance": "longer delays",
    "arrival by distance": "later light",
    "charge by depth": "more charge",
    "delay by depth": "longer delays",
}


def agreement_sections(agreement: Agreement, bins: Bins) -> list[Section]:
    """Compares data with the simulation by distance and depth, and by sensor."""
    sigmas = agreement.excess.sigmas
    shown = [name for name in PROFILES if f"{name} 0" in sigmas]
    figure, axes = panels(len(shown), 3)
    for axis, name in zip(axes, shown, strict=True):
        kind = name.split()[-1]
        axis.axhspan(-3, 3, color="0.92")
        axis.errorbar(
            range(BINS), [sigmas[f"{name} {n}"] for n in range(BINS)], 1, fmt="o", color=colour(0)
        )
        axis.set_xticks(np.arange(BINS - 1) + 0.5, [f"{edge:.3g}" for edge in getattr(bins, kind)])
        axis.set(
            xlabel=f"{'z' if kind == 'depth' else kind} [m]",
            ylabel=f"{PROFILES[name]} than simulated [σ]",
        )
    table = [["", "these events less simulated ones [σ]"]]
    table += [
        [name, f"{value:+.1f}"]
        for name, value in sigmas.items()
        if not name[-1].isdigit() or "score" in name
    ]
    text = (
        "At each event's maximum, against simulated events of the same fitted energy and "
        f"place. One figure alone is a fault from {SIGMAS} σ."
    )
    sections = [Section("Against the simulation", text, figure, table)]
    if agreement.sensors.empty:
        return sections
    figure, (axis,) = panels(1)
    seen, expected = (agreement.sensors[name].clip(lower=0.3) for name in ("seen", "expected"))
    axis.loglog(expected, seen, ".", color=colour(0), markersize=3, rasterized=True)
    axis.axline((1, 1), (10, 10), color="0.6", linewidth=1)
    axis.set(xlabel="photons expected", ylabel="photons seen")
    return [
        *sections,
        Section(
            "By sensor",
            "A hot sensor lies far above the line, and a dead one at the bottom.",
            figure,
        ),
    ]
