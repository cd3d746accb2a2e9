"""A flat table, whose columns are found as people spell them, and which can say where a bad value
stands."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from upath import UPath

from rayfree.errors import InputError
from rayfree.io.spreadsheets import unguarded
from rayfree.readers.containers import binary_frames, flat_frame
from rayfree.readers.delimited import plain_name, text_frames
from rayfree.readers.numbers import Mark, as_integers, as_numbers

COARSEST_CLOCK = 1.0  # ns
_ROLES = {
    "hits": (["sensor_id", "time"], []),
    "truth": ([], ["sensor_id"]),
    "geometry": (["x"], ["event_id"]),
}


class Table:
    """`role` is hits, truth or geometry: a mapping such as `truth.x=vx` holds for that table
    alone. The mapping is None for a table that `--map` does not reach."""

    def __init__(
        self,
        frame: pd.DataFrame,
        name: str,
        mapping: Mapping[str, str] | None = None,
        role: str = "",
        unit: str = "row",
        mark: Mark = None,
    ) -> None:
        self.frame = frame
        self.name = name
        self.unit = unit
        self.mark = mark
        self.mapping = _for_role(mapping or {}, role)
        self.can_map = mapping is not None
        self.spellings: dict[str, list[str]] = {}
        for column in frame.columns:
            self.spellings.setdefault(plain_name(column), []).append(column)
        self.used: set[str] = set()

    @classmethod
    def chunks(
        cls,
        path: UPath,
        key: str,
        mapping: Mapping[str, str] | None,
        role: str,
        within: str | None = None,
        aliases: Sequence[str] = (),
        **parquet_options: Any,
    ) -> Iterator[Table]:
        """`key`, or one of its `aliases`, is a column that the table must have.

        `within` names one table of several.
        """

        def suits(columns: list[str]) -> bool:
            table = cls(pd.DataFrame(columns=columns), "", mapping, role)
            needed, barred = _ROLES.get(role, ([], []))
            return table.has(key, *needed) and not any(map(table.has, barred))

        if path.is_dir():
            raise InputError(f"{path} is a folder, where a table is needed.")
        if (frames := binary_frames(path, suits, within, **parquet_options)) is not None:
            return (cls(frame, str(path), mapping, role) for frame in frames)
        mapped_key = _for_role(mapping or {}, role).get(plain_name(key), key).split(",")[0]
        keys = {plain_name(name) for name in (key, *aliases, mapped_key)}
        frames_and_marks = text_frames(path, key, keys, _remedy(key, mapping is not None))
        return (
            cls(frame, str(path), mapping, role, "line", mark) for frame, mark in frames_and_marks
        )

    @classmethod
    def read(
        cls, path: UPath, key: str, mapping: Mapping[str, str] | None, role: str, **options: Any
    ) -> Table:
        first, *rest = cls.chunks(path, key, mapping, role, **options)
        first.frame = pd.concat([table.frame for table in (first, *rest)]) if rest else first.frame
        return first

    @classmethod
    def of_arrow(
        cls, table: pa.Table, name: str, mapping: Mapping[str, str], role: str, first_row: int = 0
    ) -> Table:
        frame = flat_frame(table)
        return cls(frame.set_axis(frame.index + 1 + first_row), name, mapping, role)

    def __len__(self) -> int:
        return len(self.frame)

    def place(self, row: Any) -> str:
        return f"{self.name}, {self.unit} {self.frame.index[int(row)]}"

    def where(self, rows: np.ndarray) -> Table:
        """Returns the table with the rows under this mask, which keep their numbers."""
        mapping = self.mapping if self.can_map else None
        return Table(self.frame[rows], self.name, mapping, "", self.unit, self.mark)

    def is_filled(self, name: str) -> np.ndarray:
        """Says which rows have something in this column, if there is one."""
        if not self.has(name):
            return np.zeros(len(self), bool)
        return (self.raw(name).astype(object).fillna("").astype(str).str.strip() != "").to_numpy()

    def is_mapped(self, name: str) -> bool:
        return (
            plain_name(name) in self.mapping
            and self._spelt(self.mapping[plain_name(name)]) is not None
        )

    def column_of(self, name: str) -> str | None:
        return self._spelt(self.mapping.get(plain_name(name), name)) or self._spelt(name)

    def _spelt(self, name: str) -> str | None:
        spellings = self.spellings.get(plain_name(name), [])
        if len(spellings) > 1 and name not in spellings:
            remedy = f"Say which is {name} with --map." if self.can_map else "Remove one."
            raise InputError(
                f'{self.name} has the columns "{spellings[0]}" and "{spellings[1]}". {remedy}'
            )
        if name in spellings:
            return name
        if spellings:
            return spellings[0]
        return None

    def parts_of(self, name: str) -> list[str]:
        """Returns the columns that together hold `name`."""
        parts = [
            self._spelt(part.strip()) for part in self.mapping.get(plain_name(name), "").split(",")
        ]
        if len(parts) > 1 and all(parts):
            return [part for part in parts if part]
        return [self._needed(name)]

    def has(self, *names: str) -> bool:
        joined = (
            all(map(self._spelt, self.mapping.get(plain_name(name), name).split(",")))
            for name in names
        )
        return all(
            is_joined or self.column_of(name) is not None
            for name, is_joined in zip(names, joined, strict=True)
        )

    def first_of(self, *names: str) -> str | None:
        """Returns the first of these names that the table has."""
        return next((name for name in names if self.has(name)), None)

    def unread(self) -> list[str]:
        """Returns the columns that nothing has asked for yet."""
        return [str(column) for column in self.frame.columns if column not in self.used]

    def _needed(self, name: str) -> str:
        column = self.column_of(name)
        if column is None:
            raise InputError(
                f'{self.name} has no column "{self.mapping.get(plain_name(name), name)}". '
                f"It has {', '.join(map(str, self.frame.columns[:30]))}. "
                + _remedy(name, self.can_map)
            )
        return column

    def raw(self, name: str) -> pd.Series:
        self.used.add(self._needed(name))
        return self.frame[self._needed(name)]

    def numbers(self, name: str) -> np.ndarray:
        """Returns float64, with NaN for an empty cell."""
        values, bad = self._numbers(self.raw(name), name)
        if bad.any():
            raise InputError(
                f'{self.place(bad.argmax())}: {name} is "{self.raw(name).iloc[bad.argmax()]}", not '
                f"a number."
            )
        return values

    def _numbers(self, raw: pd.Series, name: str) -> tuple[np.ndarray, np.ndarray]:
        values, bad, unclear = as_numbers(raw, self.mark)
        if unclear.any() and not bad.any():
            raise InputError(
                f'{self.place(unclear.argmax())}: {name} is "{raw.iloc[unclear.argmax()]}", and '
                f"nothing says whether that comma groups thousands or marks decimals. Save the "
                f"table without a thousands separator."
            )
        return values, bad

    def times(self, name: str, factor: float = 1.0) -> np.ndarray:
        """Returns times in ns, from a column in units of `factor` ns."""
        values = self.numbers(name)
        kind = self.raw(name).dtype
        check_clock(
            values.astype(kind) if kind in (np.float32, np.float16) else values,
            f"{self.name}: {name}",
            factor,
        )
        return values * factor

    def vectors(self, *names: str) -> np.ndarray:
        return np.column_stack([self.numbers(name) for name in names])

    def ids(self, name: str, as_text: bool = False) -> np.ndarray:
        """Returns int64 where all are whole numbers, and otherwise text. Several columns are
        joined.
        """
        parts = [self.column_ids(column, name) for column in self.parts_of(name)]
        return parts[0] if len(parts) == 1 else joined_ids(parts, as_text)

    def column_ids(self, column: str, name: str) -> np.ndarray:
        self.used.add(column)
        raw = self.frame[column]
        if raw.isna().any():
            raise InputError(f"{self.place(raw.isna().argmax())}: {name} is empty.")
        if raw.dtype.kind not in "iufb":  # parsing text is slow, and ids repeat
            codes, distinct = pd.factorize(raw)
            return self._distinct_ids(
                pd.Series(distinct), np.unique(codes, return_index=True)[1], name
            )[codes]
        return self._distinct_ids(raw, np.arange(len(raw)), name)

    def _distinct_ids(self, raw: pd.Series, rows: np.ndarray, name: str) -> np.ndarray:
        grouped = (
            self.mark == ","
            and raw.dtype.kind not in "iufb"
            and raw.astype(str).str.contains(r"\.").any()
        )
        if raw.dtype.kind not in "fb" and not grouped and (whole := as_integers(raw)) is not None:
            return whole
        values, bad, _ = as_numbers(raw, self.mark)
        if not bad.any() and (values == np.round(values)).all():
            rounded = abs(values) >= (2**24 if raw.dtype == np.float32 else 2**53)
            if rounded.any():
                raise InputError(
                    f"{self.place(rows[rounded.argmax()])}: {name} is "
                    f"{raw.iloc[rounded.argmax()]}, too large for a float to hold all its digits, "
                    f"so it may have been rounded. Save it as a whole number."
                )
            return values.astype(np.int64)
        text = raw.astype(str).str.strip()
        # A row of totals.
        if (
            name != "kind"
            and 0 < bad.sum() < len(bad) / 2
            and not text[bad].str.contains(r"\d").any()
        ):
            raise InputError(
                f'{self.place(rows[bad.argmax()])}: {name} is "{text.iloc[bad.argmax()]}", among '
                f"numbers."
            )
        return self._text(text)

    def _text(self, cells: pd.Series) -> np.ndarray:
        return (unguarded(cells) if self.unit == "line" else cells).to_numpy(str)

    def labels(self, name: str) -> np.ndarray:
        """Returns numbers where all are, and otherwise text."""
        return self.column_labels(self._needed(name))

    def column_labels(self, column: str) -> np.ndarray:
        self.used.add(column)
        raw = self.frame[column]
        if raw.dtype.kind in "iub" and not raw.isna().any():
            return as_integers(raw * 1)  # type: ignore[return-value]
        values, bad = self._numbers(raw, column)
        text = raw.dtype.kind != "f" and (
            bad.any() or (abs(values[np.isfinite(values)]) >= 2**53).any()
        )
        if (
            text
            and not bad.any()
            and (whole := as_integers(raw.dropna())) is not None
            and raw.notna().all()
        ):
            return whole
        text = text and (bad.any() or as_integers(raw.dropna()) is not None)
        return self._text(raw.astype(object).fillna("").astype(str).str.strip()) if text else values


def check_clock(times: np.ndarray, what: str, factor: float = 1.0) -> None:
    """Refuses times, in units of `factor` ns, that their type of number has rounded."""
    size = abs(times[np.isfinite(times)])
    if (
        len(size)
        and (step := np.spacing(np.quantile(size, 0.9, method="lower")) * factor) > COARSEST_CLOCK
    ):
        raise InputError(
            f"{what} is about {np.median(size):.3g}, too large for the precision of a {size.dtype} "
            f"number, which rounds it to {step:.3g} ns. Count each event's times from a start of "
            f"its own."
        )


def joined_ids(parts: Sequence[np.ndarray], as_text: bool = False) -> np.ndarray:
    """Up to three small whole numbers become one, as in `compound_ids`.

    Any others are joined as text, by slashes.
    """
    whole = len(parts) <= 3 and all(part.dtype.kind != "U" for part in parts)
    if (
        whole
        and not as_text
        and all(((p >= 0) & (p < (1000 if n else 10**12))).all() for n, p in enumerate(parts))
    ):
        return compound_ids(parts, "")
    return reduce(
        lambda text, part: np.char.add(np.char.add(text, "/"), part), (p.astype(str) for p in parts)
    )


def compound_ids(parts: Sequence[np.ndarray], where: str) -> np.ndarray:
    """String 12, module 34, PMT 5 is 12034005."""
    if len(parts) > 3 or any(part.dtype.kind == "U" for part in parts):
        raise InputError(
            f"{where}: a compound sensor id joins up to three columns of whole numbers."
        )
    if any(((part < 0) | (part > 999)).any() for part in parts[1:]):
        raise InputError(
            f"{where}: all but the first part of a compound sensor id should be within 0 to 999."
        )
    ids = np.zeros(len(parts[0]), np.int64)
    for part, factor in zip(parts, (10**6, 10**3, 1), strict=False):
        ids += part.astype(np.int64) * factor
    return ids


def check_mapping(
    mapping: Mapping[str, str], tables: Iterable[Table], also: Iterable[str] = ()
) -> None:
    """A mistyped column must not pass for an optional one that is absent."""
    known = {name for table in tables for name in table.spellings}
    known |= {plain_name(name) for name in also}
    for name, columns in mapping.items():
        for column in columns.split(","):
            if plain_name(column) not in known and not name.startswith("geometry."):
                raise InputError(
                    f'{name}={columns} is mapped, but no table has a column "{column}".'
                )


def _remedy(name: str, can_map: bool) -> str:
    """Returns what to do about a missing column."""
    return f"Name yours with --map {name}=COLUMN." if can_map else "Give your column that name."


def _for_role(mapping: Mapping[str, str], role: str) -> dict[str, str]:
    general = {plain_name(name): column for name, column in mapping.items() if "." not in name}
    return general | {
        plain_name(n.split(".", 1)[1]): c for n, c in mapping.items() if n.startswith(f"{role}.")
    }
