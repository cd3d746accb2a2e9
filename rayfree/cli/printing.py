"""What commands print to standard output."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any


def table(rows: Sequence[Sequence[str]]) -> None:
    """Prints a table with the first column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        print(
            first.ljust(widths[0]),
            *(cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True)),
            sep="  ",
        )


def facts(values: Mapping[str, Any]) -> None:
    """Prints a line for each value that is not empty, then choices, notes and warnings."""
    from rayfree.choices import Choice

    for name, value in values.items():
        if name not in ("recipe", "choices", "notes", "warnings") and value not in ([], {}, None):
            print(f"{name.replace('_', ' '):22} {_text(value)}")
    for choice in values.get("choices", ()):
        print(f"choice: {Choice(**choice)}")
    for note in values.get("notes", ()):
        print(f"note: {note}")
    for warning in values.get("warnings", ()):
        print(f"warning: {warning}")


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name} {_text(inner)}" for name, inner in value.items())
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    if isinstance(value, float):
        return f"{value:.7g}"
    if type(value) is int:
        return f"{value:,}"
    return str(value)


def resolutions(paths: Mapping[str, Any]) -> None:
    """Prints the resolutions of those of these result folders that exist."""
    from rayfree.analysis.results import Results, resolution_table

    results = [Results.load(path, label) for label, path in paths.items() if path.exists()]
    if results[0].known:
        table(resolution_table(results))
    for result in results:
        counts = ", ".join(f"{count:,} {status}" for status, count in result.statuses.most_common())
        print(f"{result.label}: {counts}; {result.events_per_second:,.1f} events/s on one worker")


def production(folder: Any, shard: str | None) -> int:
    """Returns the summary of a shard of a data set. Returns how many of its files failed."""
    from rayfree.io.storage import locate, read_json
    from rayfree.readers.file_lists import Shard
    from rayfree.workflows.per_file import summary_file

    summary = read_json(summary_file(locate(folder), Shard.of(shard)))
    facts({name: value for name, value in summary.items() if name != "failed"})
    return summary["files_failed"]


def figures(columns: Mapping[str, Mapping[str, float]]) -> None:
    """Prints the figures of forecasts and their checks, side by side."""
    from rayfree.analysis.units import Units
    from rayfree.plots.design import figures_table

    table(figures_table(columns, Units(False)))


def announce(line: str) -> None:
    """Prints a line for someone who watches, since the libraries take some seconds to load."""
    if sys.stderr.isatty():
        print(line, file=sys.stderr)


def trials(rows: Any, folder: str) -> None:
    """Prints a sweep's trials with their units, and which of them lead."""
    from rayfree.analysis.results import Results
    from rayfree.analysis.standings import verdict
    from rayfree.plots.sweep import trial_table

    results = rows.results[rows.status == "finished"].iloc[0]
    swept = list(rows.columns[1 : rows.columns.get_loc("status")])
    table(trial_table(rows.assign(cause=""), swept, Results.load(f"{folder}/{results}").units))
    print(verdict(rows))
    for number in rows.trial[rows.chosen]:
        print(f"trial {number} is written out as {folder}/best.yaml and {folder}/best_model")
