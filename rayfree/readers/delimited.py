"""Text tables as people really save them, a block of lines at a time."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd
from upath import UPath

from rayfree.errors import InputError
from rayfree.io.text import text_blocks
from rayfree.readers.numbers import Mark, decimal_mark

# From 3.1 on, pandas has only the exact parser.
_EXACT_FLOATS = (
    {"float_precision": "round_trip"}
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    else {}
)
_SEPARATORS = (",", ";", "\t", "|", r"\s+")
# A spreadsheet's error, such as #DIV/0! or #N/A, is a cell and no comment.
_COMMENT = re.compile(r"(?m)^[ \t]*(#(?![A-Z/0]+[!?][,;\t|]|N/A[,;\t|])|```).*$")


def plain_name(name: Any) -> str:
    """`Event ID`, `event-id` and `EventID` are all `eventid`."""
    return re.sub(r"[\s_\-\"'#\ufeff\u200b]+", "", str(name)).lower()


def text_frames(
    path: UPath, key: str, keys: set[str], remedy: str
) -> Iterator[tuple[pd.DataFrame, Mark]]:
    """Frames indexed by line number, each with the decimal mark.

    One of `keys` tells the header from a title. `remedy` ends the error where no line has one.
    """
    blocks = text_blocks(path)
    text = next(blocks, "")
    header, separator, names = _find_header(text, path, key, keys, remedy)
    named = [n for n, name in enumerate(names) if name]
    repeated = pd.Index([names[n] for n in named]).duplicated()
    if repeated.any():
        raise InputError(
            f'{path}, line {header + 1}: the column "{names[named[repeated.argmax()]]}" is there '
            f"twice."
        )
    key_column = next(n for n, name in enumerate(names) if plain_name(name) in keys)
    body: str | None = "".join(text.split("\n", header + 1)[header + 1 :])
    before = header + 1
    mark = None
    while body is not None:
        frame = _parsed(body, separator, len(names), {key_column}, path, before)
        mark = mark or decimal_mark(frame[n] for n in named)
        # A float would round a long id or clock, and read 1.234 wrongly beside decimal commas.
        as_text = {
            n
            for n in named
            if frame[n].dtype.kind == "f" and (mark == "," or frame[n].abs().max() >= 2**53)
        }
        if as_text:
            frame = _parsed(body, separator, len(names), {key_column, *as_text}, path, before)
        frame[key_column] = frame[key_column].str.strip().replace("", None)
        frame = frame.dropna(how="all")
        # Files joined by `cat` repeat it.
        frame = frame[frame[key_column].str.lower() != names[key_column].lower()]
        surplus = frame.iloc[:, len(names) :].notna().any(axis=1)
        if surplus.any():
            raise InputError(
                f"{path}, line {surplus.idxmax()}: has more than the {len(names)} columns of the "
                f"header."
            )
        lacks_last = frame.iloc[:, len(names) - 1].isna().tolist()
        # Where earlier rows leave that cell empty too, it is no sign of a cut.
        if not body.endswith("\n") and lacks_last[-2:] == [False, True] and sum(lacks_last) == 1:
            raise InputError(
                f"{path}, line {frame.index[-1]}: the file ends in the middle of a row. Is it cut "
                f"off?"
            )
        yield (
            frame[named].set_axis([names[n] for n in named], axis=1),
            mark or ("," if separator == ";" else None),
        )
        before = before + body.count("\n")
        body = next(blocks, None)


def _parsed(
    body: str, separator: str, count: int, as_text: set[int], path: UPath, before: int
) -> pd.DataFrame:
    """`before` is the number of lines above the body."""
    if "#" in body or "```" in body or "\x1a" in body:
        body = _COMMENT.sub("", body.replace("\x1a", ""))
    if separator == r"\s+":
        body = re.sub(r"(?m)^[ \t]+", "", body)
    try:
        # An empty first row keeps pandas from taking a long one for an index.
        frame = pd.read_csv(
            io.StringIO("\n" + body),
            sep=separator,
            names=range(count + 2),
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            dtype=dict.fromkeys(as_text, str),
            **_EXACT_FLOATS,
        )
    except pd.errors.ParserError as error:
        line = re.search(r"line (\d+)", str(error))
        where = f"{path}, line {int(line[1]) + before - 1}" if line else str(path)
        raise InputError(
            f"{where}: does not split into the {count} columns of the header."
        ) from None
    return frame.set_axis(frame.index + before)


def _find_header(
    text: str, path: UPath, key: str, keys: set[str], remedy: str
) -> tuple[int, str, list[str]]:
    """Finds the header.

    Of the early lines that name the key, it is the first of those with the most columns that the
    next row shares.
    """
    lines = text[:1_000_000].split("\n")[:200]
    candidates = []

    def split(line: str, separator: str) -> list[str]:
        cells = (
            line.lstrip("# ").split()
            if separator == r"\s+"
            else next(csv.reader([line[:100_000]], delimiter=separator), [])
        )
        return [cell.strip().strip('"#').strip() for cell in cells]

    for number, line in enumerate(lines):
        following = next(
            (later for later in lines[number + 1 :] if later.strip(" \t,;") and later[0] != "#"),
            line,
        )
        for separator in _SEPARATORS:
            names = split(line, separator)
            if keys & {plain_name(name) for name in names}:
                agrees = abs(len(split(following, separator)) - len(names)) <= (separator != r"\s+")
                candidates.append(
                    (agrees, sum(map(bool, names)), -number, -_SEPARATORS.index(separator), names)
                )
    if not candidates:
        first = next((line for line in lines if line.strip()), None)
        seen = "It is empty." if first is None else f'It begins "{first[:80]}". {remedy}'
        raise InputError(f'{path} has no header with a column "{key}". {seen}')
    *_, number, separator_rank, names = max(candidates)
    return -number, _SEPARATORS[-separator_rank], names
