"""Numbers as spreadsheets and other locales write them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd

Mark = Literal[".", ","] | None  # before the decimals; None where nothing in the table says
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "<na>")
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:MARK\d{3})+"
_COMMAS = _GROUPED.replace("MARK", ",")
_POINTS = _GROUPED.replace("MARK", r"\.")


def _text(raw: pd.Series) -> pd.Series:
    text = raw.astype(object).where(raw.notna(), "").astype(str).str.strip().str.replace("−", "-")
    return text.str.replace("(?<=\\d)[ '’\u202f_](?=\\d{3})", "", regex=True)


def decimal_mark(columns: Iterable[pd.Series]) -> Mark:
    """Tells the decimal mark from any number that can be read only one way.

    1,234 and 1.234 alone do not tell.
    """
    point = False
    for raw in columns:
        if raw.dtype.kind == "f":
            point |= bool((raw.dropna() % 1 != 0).any())
        elif raw.dtype.kind not in "iub":
            text = _text(raw.iloc[:: len(raw) // 20_000 + 1])
            if (
                text.str.fullmatch(r"(?i)[-+]?[\d.]*,\d+(e[-+]?\d+)?")
                & ~text.str.fullmatch(_COMMAS)
            ).any():
                return ","
            point |= bool(text.str.fullmatch(r"[-+]?([\d,]*\.\d+|\d{1,3}(,\d{3}){2,})").any())
    return "." if point else None


def as_numbers(raw: pd.Series, mark: Mark) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the values, which cells hold something that is no number, and which could be read in
    two ways.
    """
    nothing = np.zeros(len(raw), bool)
    if raw.dtype.kind in "fiub":
        return raw.to_numpy(float, na_value=np.nan), nothing, nothing
    text = _text(raw)
    mark = mark if mark == "," else decimal_mark([raw]) or mark
    grouped = text.str.fullmatch(_COMMAS + r"(\.\d*)?")
    if mark == ",":
        points = text.str.fullmatch(_POINTS + r"(,\d*)?")
        # Else this column has decimal points.
        if not (text.str.contains(".", regex=False) & ~points).any():
            text = text.str.replace(".", "")
        text = text.str.replace(",", ".")
    else:
        text = text.where(~grouped, text.str.replace(",", ""))
    number = text.str.fullmatch(r"(?i)[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)").to_numpy(
        bool
    )
    values = text.where(number, "nan").to_numpy(object).astype(float)
    return (
        values,
        ~number & ~text.str.lower().isin(_MISSING).to_numpy(bool),
        grouped.to_numpy(bool) & (mark is None),
    )


def as_integers(raw: pd.Series) -> np.ndarray | None:
    """Returns whole numbers exactly, however large: as int64, or as text beyond that.

    None unless every cell is written as a whole number.
    """
    text = raw if raw.dtype.kind in "iu" else _text(raw).str.replace(r"\.0+$", "", regex=True)
    if raw.dtype.kind not in "iu" and not text.str.fullmatch(r"[-+]?\d+").all():
        return None
    if raw.dtype.kind in "iu":
        whole = text.to_numpy()
    else:
        whole = np.array([int(cell) for cell in text], object)
    if len(whole) and not -(2**63) <= whole.min() <= whole.max() < 2**63:
        return whole.astype(str)
    return whole.astype(np.int64)
