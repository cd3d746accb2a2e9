"""What all figures share: their look, their units, and saving them."""

from __future__ import annotations

import io
from typing import Any

import matplotlib
from matplotlib.figure import Figure

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
PANEL = (3.4, 2.7)  # inches


def colour(number: int) -> str:
    """Returns a colour from a palette that the colour-blind can tell apart."""
    return COLOURS[number % len(COLOURS)]


def literal(text: Any) -> str:
    """Returns a user's text, which matplotlib must not read as a formula or hide for its
    underscore.
    """
    return str(text).replace("$", r"\$").lstrip("_")


def panels(count: int, columns: int = 4, **options: Any) -> tuple[Figure, list[Any]]:
    """Returns a figure, and `count` axes in rows."""
    columns = min(columns, max(count, 1))
    rows = -(-max(count, 1) // columns)
    figure = Figure(
        figsize=(PANEL[0] * max(columns, 1.5), PANEL[1] * rows + 0.3), layout="constrained"
    )
    axes = [figure.add_subplot(rows, columns, number + 1, **options) for number in range(count)]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.2)
    return figure, axes


def legend(figure: Figure) -> None:
    """Draws one legend for all panels, above them."""
    entries = {}
    for axis in figure.axes:
        for handle, label in zip(*axis.get_legend_handles_labels(), strict=True):
            entries[label] = handle
    if entries:
        figure.legend(
            entries.values(),
            entries,
            loc="outside upper center",
            ncols=min(len(entries), 4),
            frameon=False,
        )


def encoded(figure: Figure, format: str = "png") -> bytes:
    """Returns the figure as a file's bytes."""
    file = io.BytesIO()
    with matplotlib.rc_context({"axes.formatter.limits": (-3, 5)}):
        figure.savefig(file, format=format, dpi=100)
    return file.getvalue()
