"""The section of a report on the losses along lines."""

from __future__ import annotations

import numpy as np

from rayfree.analysis.results import Results
from rayfree.methods.rates.losses import LOSSES
from rayfree.plots.page import Section
from rayfree.plots.style import colour, legend, literal, panels

SHOWN = (0.1, 0.5, 0.9, 0.99)  # the quantiles of the deposited energy at which an event is drawn


def loss_sections(results: list[Results]) -> list[Section]:
    """Returns None unless some results are of lines."""
    lines = [
        one for one in results if "loss_step" in one.rows and (one.rows["loss_step"] > 0).any()
    ]
    if not lines:
        return []
    figure, axes = panels(len(SHOWN), 2)
    ranked = lines[0].rows.query("loss_step > 0").sort_values("deposited_energy")
    for axis, level in zip(axes, SHOWN, strict=True):
        event_id = ranked["event_id"].iloc[int(level * len(ranked))]
        for number, result in enumerate(lines):
            for _, row in result.rows[result.rows["event_id"] == event_id].head(1).iterrows():
                edges = row["loss_start"] + row["loss_step"] * np.arange(len(LOSSES) + 1)
                per_metre = row[list(LOSSES)].to_numpy(float) / row["loss_step"]
                axis.stairs(
                    per_metre,
                    edges,
                    baseline=None,
                    color=colour(number),
                    label=literal(result.label),
                )
        axis.set(xlabel="ahead of the vertex [m]", ylabel="loss [GeV/m]", yscale="log")
        axis.set_title(f"event {event_id}: brighter than {level:.0%}")
    legend(figure)
    text = "The fitted losses of four events. Where no sensor sees the line, they are its mean."
    return [Section("Losses along the line", text, figure)]
