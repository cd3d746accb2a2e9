"""A flat table of CSV or Parquet, as people really save one, that can say where a bad value stands."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from upath import UPath

from rayfree.errors import InputError
from rayfree.io.text import read_text
from rayfree.readers.nested import unwrapped

MAX_TEXT_BYTES = 2 << 30
_SEPARATORS = (",", ";", "\t", "|", r"\s+")
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none")


def plain_name(name: Any) -> str:
    """`Event ID`, `event-id` and `EventID` are all `eventid`."""
    return re.sub(r"[\s_\-\"'#\ufeff\u200b]+", "", str(name)).lower()


def first_bytes(path: UPath) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


class Table:
    """`role` is hits, truth or geometry: a mapping such as `truth.x=vx` holds for that table alone."""

    def __init__(
        self,
        frame: pd.DataFrame,
        name: str,
        mapping: Mapping[str, str] | None = None,
        role: str = "",
        unit: str = "row",
    ) -> None:
        self.frame, self.name, self.unit = frame, name, unit
        self.mapping = _for_role(mapping or {}, role)
        self.spelling = {plain_name(column): column for column in frame.columns}
        self.used: set[str] = set()

    @classmethod
    def read(cls, path: UPath, key: str, mapping: Mapping[str, str], role: str, **parquet_options: Any) -> Table:
        """`key` is a column that the table must have; it tells the header from a title above it."""
        if path.is_dir():
            raise InputError(f"{path} is a folder, where a table is needed.")
        if first_bytes(path).startswith(b"PAR1"):
            with path.open("rb") as file:
                table = pq.read_table(file, **parquet_options)
            columns = {name: unwrapped(table[name].combine_chunks()) for name in table.column_names}
            return cls.of_arrow(pa.table(columns), str(path), mapping, role)
        keys = {key, _for_role(mapping, role).get(plain_name(key), key).split(",")[0]}
        return cls(_read_csv(path, key, {plain_name(name) for name in keys}), str(path), mapping, role, "line")

    @classmethod
    def of_arrow(cls, table: pa.Table, name: str, mapping: Mapping[str, str], role: str, first_row: int = 0) -> Table:
        flat = table.select([field.name for field in table.schema if not pa.types.is_nested(field.type)])
        frame = flat.replace_schema_metadata().to_pandas()
        return cls(frame.set_axis(frame.index + 1 + first_row), name, mapping, role)

    def __len__(self) -> int:
        return len(self.frame)

    def place(self, row: Any) -> str:
        return f"{self.name}, {self.unit} {self.frame.index[int(row)]}"

    def column_of(self, name: str) -> str | None:
        mapped = self.mapping.get(plain_name(name), name)
        return self.spelling.get(plain_name(mapped), self.spelling.get(plain_name(name)))

    def has(self, *names: str) -> bool:
        return all(self.column_of(name) is not None for name in names)

    def raw(self, name: str) -> pd.Series:
        column = self.column_of(name)
        if column is None:
            raise InputError(
                f'{self.name} has no column "{self.mapping.get(plain_name(name), name)}". '
                f"It has {', '.join(map(str, self.frame.columns[:30]))}. Name yours with --map {name}=COLUMN."
            )
        self.used.add(column)
        return self.frame[column]

    def numbers(self, name: str) -> np.ndarray:
        """float64, with NaN for an empty cell."""
        values, bad = _as_numbers(self.raw(name))
        if bad.any():
            raise InputError(
                f'{self.place(bad.argmax())}: {name} is "{self.raw(name).iloc[bad.argmax()]}", not a number.'
            )
        return values

    def vectors(self, *names: str) -> np.ndarray:
        return np.column_stack([self.numbers(name) for name in names])

    def ids(self, name: str) -> np.ndarray:
        """int64 where all are whole numbers, and otherwise text."""
        parts = self.mapping.get(plain_name(name), "").split(",")
        if len(parts) > 1 and self.has(*parts):
            return compound_ids([self.ids(part) for part in parts], self.name)
        raw = self.raw(name)
        if raw.isna().any():
            raise InputError(f"{self.place(raw.isna().argmax())}: {name} is empty.")
        if raw.dtype.kind in "iu":
            return raw.to_numpy().astype(np.int64)
        values, bad = _as_numbers(raw)
        if not bad.any() and (values == np.round(values)).all() and (abs(values) < 2**53).all():
            return values.astype(np.int64)
        text = raw.astype(str).str.strip()
        if (
            name != "kind" and 0 < bad.sum() < len(bad) / 2 and not text[bad].str.contains(r"\d").any()
        ):  # a row of totals
            raise InputError(f'{self.place(bad.argmax())}: {name} is "{text.iloc[bad.argmax()]}", among numbers.')
        try:
            return text.to_numpy(object).astype(np.int64) if text.str.fullmatch(r"-?\d+").all() else text.to_numpy(str)
        except OverflowError:
            return text.to_numpy(str)

    def labels(self, name: str) -> np.ndarray:
        """Numbers where all are, and otherwise text."""
        raw = self.raw(name)
        if raw.dtype.kind in "iub" and not raw.isna().any():
            return raw.to_numpy().astype(np.int64)
        values, bad = _as_numbers(raw)
        return raw.fillna("").astype(str).str.strip().to_numpy(str) if bad.any() else values


def compound_ids(parts: Sequence[np.ndarray], where: str) -> np.ndarray:
    """String 12, module 34, PMT 5 is 12034005."""
    if len(parts) > 3 or any(part.dtype.kind == "U" for part in parts):
        raise InputError(f"{where}: a compound sensor id joins up to three columns of whole numbers.")
    if any(((part < 0) | (part > 999)).any() for part in parts[1:]):
        raise InputError(f"{where}: all but the first part of a compound sensor id should be within 0 to 999.")
    return sum((part.astype(np.int64) * 1000 ** (2 - n) for n, part in enumerate(parts)), np.zeros(len(parts[0]), int))


def check_mapping(mapping: Mapping[str, str], tables: Iterable[Table], also: Iterable[str] = ()) -> None:
    """A mistyped column must not pass for an optional one that is absent."""
    known = {name for table in tables for name in table.spelling} | {plain_name(name) for name in also}
    for name, columns in mapping.items():
        for column in columns.split(","):
            if plain_name(column) not in known and not name.startswith("geometry."):
                raise InputError(f'{name}={columns} is mapped, but no table has a column "{column}".')


def _for_role(mapping: Mapping[str, str], role: str) -> dict[str, str]:
    general = {plain_name(name): column for name, column in mapping.items() if "." not in name}
    return general | {plain_name(n.split(".", 1)[1]): c for n, c in mapping.items() if n.startswith(f"{role}.")}


def _read_csv(path: UPath, key: str, keys: set[str]) -> pd.DataFrame:
    """Indexed by line number."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over {MAX_TEXT_BYTES >> 30} GiB, the limit for one text table. Split it up.")
    text = read_text(path)
    header, separator, names = _find_header(text, path, key, keys)
    lines = text.split("\n", header + 1)
    body = re.sub(r"(?m)^[ \t]*(#|```).*$", "", "".join(lines[header + 1 :]).replace("\x1a", ""))
    if separator == r"\s+":
        body = re.sub(r"(?m)^[ \t]+", "", body)
    try:
        frame = pd.read_csv(
            io.StringIO("\n" + body),  # an empty first row keeps pandas from taking a long one for an index
            sep=separator,
            names=range(len(names) + 2),
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            dtype={n: str for n, name in enumerate(names) if plain_name(name) in keys},  # a float would round an id
        )
    except pd.errors.ParserError as error:
        line = re.search(r"line (\d+)", str(error))
        where = f"{path}, line {int(line[1]) + header}" if line else str(path)
        raise InputError(f"{where}: does not split into the {len(names)} columns of the header.") from None
    frame = frame.set_axis(frame.index + header + 1)
    key_column = next(n for n, name in enumerate(names) if plain_name(name) in keys)
    frame[key_column] = frame[key_column].str.strip().replace("", None)
    frame = frame.dropna(how="all")
    frame = frame[frame[key_column].str.lower() != names[key_column].lower()]  # files joined by `cat` repeat it
    surplus = frame.iloc[:, len(names) :].notna().any(axis=1)
    if surplus.any():
        raise InputError(f"{path}, line {surplus.idxmax()}: has more than the {len(names)} columns of the header.")
    if len(frame) and not text.endswith("\n") and frame.iloc[:, len(names) - 1].isna().tolist()[-2:] == [False, True]:
        raise InputError(f"{path}, line {frame.index[-1]}: the file ends in the middle of a row. Is it cut off?")
    named = [n for n, name in enumerate(names) if name]
    repeated = pd.Index([plain_name(names[n]) for n in named]).duplicated()
    if repeated.any():
        raise InputError(f'{path}, line {header + 1}: the column "{names[named[repeated.argmax()]]}" is there twice.')
    return frame[named].set_axis([names[n] for n in named], axis=1)


def _find_header(text: str, path: UPath, key: str, keys: set[str]) -> tuple[int, str, list[str]]:
    """Of the early lines that name the key, the first of those with the most columns that the next row shares."""
    lines, found = text[:1_000_000].split("\n")[:200], []

    def split(line: str, separator: str) -> list[str]:
        cells = (
            line.lstrip("# ").split()
            if separator == r"\s+"
            else next(csv.reader([line[:100_000]], delimiter=separator), [])
        )
        return [cell.strip().strip('"#').strip() for cell in cells]

    for number, line in enumerate(lines):
        following = next((later for later in lines[number + 1 :] if later.strip(" \t,;") and later[0] != "#"), line)
        for separator in _SEPARATORS:
            names = split(line, separator)
            if keys & {plain_name(name) for name in names}:
                agrees = abs(len(split(following, separator)) - len(names)) <= (separator != r"\s+")
                found.append((agrees, sum(map(bool, names)), -number, -_SEPARATORS.index(separator), names))
    if not found:
        first = next((line for line in lines if line.strip()), None)
        seen = "It is empty." if first is None else f'It begins "{first[:80]}". Name yours with --map {key}=COLUMN.'
        raise InputError(f'{path} has no header with a column "{key}". {seen}')
    *_, number, separator_rank, names = max(found)
    return -number, _SEPARATORS[-separator_rank], names


def _as_numbers(raw: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The values, and which cells hold something that is no number."""
    if raw.dtype.kind in "fiub":
        return raw.to_numpy(float, na_value=np.nan), np.zeros(len(raw), bool)
    text = raw.fillna("").astype(str).str.strip().str.replace("−", "-")
    text = text.str.replace("(?<=\\d)[ '’\u202f](?=\\d{3})", "", regex=True)
    with_comma = text[text.str.contains(",", regex=False)]
    if len(with_comma):
        grouped = with_comma.str.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?").all()
        if grouped and (text.str.contains(".", regex=False).any() or (with_comma.str.count(",") > 1).any()):
            text = text.str.replace(",", "")
        else:  # a decimal comma, perhaps with points between the thousands
            points_group = text.str.fullmatch(r"[-+]?\d{1,3}(\.\d{3})+,\d*")
            if points_group.any():
                points_group |= text.str.fullmatch(r"[-+]?\d{1,3}(\.\d{3})+")
            text = text.where(~points_group, text.str.replace(".", "")).str.replace(",", ".")
    number = text.str.fullmatch(r"(?i)[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)").to_numpy(bool)
    values = text.where(number, "nan").to_numpy(object).astype(float)
    return values, ~number & ~text.str.lower().isin(_MISSING).to_numpy(bool)
