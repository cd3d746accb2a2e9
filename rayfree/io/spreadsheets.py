"""CSV files in which text stays text: a spreadsheet would run a cell that looks like a formula."""

from __future__ import annotations

from typing import Any

import pandas as pd

_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


def csv_of(frame: pd.DataFrame, header: bool = True) -> bytes:
    """Returns the frame as CSV, with an apostrophe before any text that starts like a formula.

    Numbers are as they are.
    """
    guarded = frame.rename(columns=_as_text)
    for place, kind in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            guarded.isetitem(place, frame.iloc[:, place].astype(object).map(_as_text))
    return guarded.to_csv(header=header, index=False).encode()


def unguarded(text: pd.Series) -> pd.Series:
    """Returns cells of a CSV file, without the apostrophe that `csv_of` gave them."""
    return text.str.replace(r"^'(?=[=+\-@])", "", regex=True)


def _as_text(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_SIGNS)
    return f"'{cell}" if is_formula else cell
