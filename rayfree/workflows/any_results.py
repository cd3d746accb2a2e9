"""Results in any form: a result folder, a run's folder, a frame, or a file that pandas saved."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from upath import UPath

from rayfree.analysis.results import MAX_ROWS, Results, result_files, result_tables
from rayfree.errors import InputError
from rayfree.io.outputs import kind_of
from rayfree.io.result_files import Provenance, merged, provenance_in, provenance_of, schema_of
from rayfree.io.storage import PathLike, in_threads, locate
from rayfree.readers.frames import InMemory, as_frame, is_in_memory
from rayfree.readers.reading import damage_reported
from rayfree.readers.table import Table

AnyResults = PathLike | InMemory
NEEDED = ("event_id", "status", "n_hits", "charge", "nll")


def folder_of(results: PathLike) -> UPath:
    """A run's folder stands for its results."""
    path = locate(results)
    return path / "results" if kind_of(path) == "run" else path


def tables_of(results: AnyResults) -> Iterator[pa.Table]:
    """Returns every row, a piece at a time."""
    if not is_in_memory(results) and not locate(results).is_file():
        return result_tables(folder_of(results))
    return iter([pa.Table.from_pandas(_frame_of(results), preserve_index=False)])


def provenances_of(results: AnyResults) -> list[Provenance]:
    """Returns what made them: a record for each input. A frame has none."""
    if is_in_memory(results):
        return []
    path = locate(results)
    if not path.is_file():
        return merged(in_threads(provenance_of, result_files(folder_of(results))))
    if path.suffix.lower() != ".parquet":
        return []
    with damage_reported(path):
        return merged(provenance_in(schema_of(path)))


def loaded_results(results: AnyResults, label: str) -> Results:
    """Loads results for a report.

    What a folder records beside its rows is inferred from a table's columns.
    """
    if not is_in_memory(results) and not locate(results).is_file():
        return Results.load(folder_of(results), label)
    frame = _frame_of(results)
    about = _inferred(frame, label)
    rows = frame[frame[about["parameters"][0]].notna()]
    if len(rows) > MAX_ROWS:
        rows = rows.sample(MAX_ROWS, random_state=0)
    return Results(label, about, rows.reset_index(drop=True), Counter(frame["status"]), np.nan)


def _frame_of(results: AnyResults) -> pd.DataFrame:
    if is_in_memory(results):
        name = "the frame of results"
        frame = as_frame(results, name)
    else:
        path = locate(results)
        name = str(path)
        with damage_reported(path):
            table = Table.read(path, "event_id", None, "results")
            columns = {column: table.column_labels(column) for column in table.frame}
            for column in _of_numbers(table):
                if columns[column].dtype.kind not in "iuf":
                    columns[column] = table.numbers(column)  # which names the cell that is none
        frame = pd.DataFrame(columns).rename(columns=lambda column: _usual_name(column, table))
    for column in NEEDED:
        if column not in frame:
            raise InputError(f'{name} has no column "{column}", so it holds no results of rayfree.')
    # A row without a status is no event's. It may be a spreadsheet's total.
    status = frame["status"].fillna("").astype(str).str.strip().str.lower()
    frame = frame.assign(status=status)[~status.isin(("", "nan"))]
    if not len(frame):
        raise InputError(f"{name} has no rows with a status.")
    return frame


def _of_numbers(table: Table) -> list[str]:
    """Returns the columns that every fit fills with numbers."""
    names = {_usual_name(column, table): column for column in table.frame}
    fitted = [name for name in names if f"{name}_err" in names]
    numeric = ["n_hits", "charge", "nll", *fitted, *(f"{name}_err" for name in fitted)]
    return [names[name] for name in numeric if name in names]


def _usual_name(column: str, table: Table) -> str:
    """A spreadsheet may have changed the letter case of every heading."""
    return column if "event_id" in table.frame else column.strip().lower().replace(" ", "_")


def _inferred(frame: pd.DataFrame, label: str) -> dict[str, Any]:
    columns = [str(column) for column in frame.columns]
    parameters = [name for name in columns if f"{name}_err" in frame]
    parameters = [name for name in parameters if not name.startswith(("true_", "input_"))]
    if not parameters:
        raise InputError(f"{label} has no fitted parameter with its error, such as x and x_err.")
    estimator = "mle"
    if "particles" in frame:
        estimator = "particles"
    elif "ess" in frame:
        estimator = "posterior"
    elif f"{parameters[0]}_q16" in frame and "true_nll" not in frame and "p_value" not in frame:
        estimator = "fast"
    # The column of the class stands just before those of the classes' probabilities.
    probabilities = [name for name in columns if name.startswith("p_") and name != "p_value"]
    classes = None
    if len(probabilities) > 1 and estimator != "particles":
        column = columns[columns.index(probabilities[0]) - 1]
        classes = {"column": column, "names": [name[2:] for name in probabilities]}
    return {
        "likelihood": "learned",
        "estimator": estimator,
        "events": len(frame),
        "parameters": parameters,
        "free": [name for name in parameters if (frame[f"{name}_err"] > 0).any()],
        "history": [],
        "classes": classes,
    }
