"""Reading a result folder in bounded memory, and measuring its errors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from upath import UPath

from rayfree.analysis.units import Units
from rayfree.choices import Choice
from rayfree.data.events import RIVAL
from rayfree.errors import InputError, warn_once
from rayfree.io import data_set
from rayfree.io.outputs import kind_of, read_label
from rayfree.io.result_files import provenance_of, schema_of
from rayfree.io.storage import PathLike, in_threads, locate, names_in, read_json
from rayfree.parameters.blocks import Block, block_with, blocks_of
from rayfree.plugins import SOURCES
from rayfree.resampling import at_even_steps
from rayfree.sources.settings import SourceChoice
from rayfree.sources.source import COMMON, Source

MAX_ROWS = 50_000
MAX_FILES = 2000


def _contents(path: PathLike) -> tuple[dict[str, Any], list[UPath]]:
    folder = locate(path)
    if kind_of(folder) == data_set.KIND:
        return _of_data_set(folder)
    read_label(path, "results")
    files = [folder / name for name in names_in(folder) if name.startswith("part-")]
    return read_json(folder / "_about.json"), files


def _of_data_set(folder: UPath) -> tuple[dict[str, Any], list[UPath]]:
    read_label(folder, data_set.KIND)
    files = data_set.outputs_in(folder)
    provenances = in_threads(provenance_of, files)
    if not files:
        raise InputError(f"{folder} holds no results yet.")
    for file, provenance in zip(files, provenances, strict=True):
        if not provenance:
            raise InputError(f"{file} is damaged. Run the same `reconstruct` again to mend it.")
    if len({provenance["recipe"] for provenance in provenances}) > 1:
        raise InputError(
            f"the files of {folder} were made by different models or settings. Run `reconstruct` "
            "on all their inputs, or delete those that you no longer want."
        )
    if failed := data_set.failures_in(folder):
        warn_once(f"{len(failed):,} input files of {folder} failed, and have no rows.")
    events = data_set.summary_of(provenances, failed)["events"]
    return read_json(folder / "_about.json") | {"events": events}, files


def _table(file: UPath, columns: list[str] | None = None) -> pa.Table:
    try:
        with file.open("rb") as handle:
            parquet = pq.ParquetFile(handle)
            return parquet.read(columns).replace_schema_metadata(parquet.schema_arrow.metadata)
    except (OSError, ValueError) as error:
        raise InputError(f"{file} is damaged: {error}") from None


def _check_whole(path: PathLike, rows: int, about: dict[str, Any]) -> None:
    if rows != about["events"]:
        raise InputError(
            f"{locate(path)} has {rows:,} of its {about['events']:,} rows: a file is missing. "
            "Run the same `reconstruct` again to fit those."
        )


def result_files(path: PathLike) -> list[UPath]:
    """Lists the Parquet files of a result folder or a data set."""
    return _contents(path)[1]


def result_tables(path: PathLike) -> Iterator[pa.Table]:
    """Yields every row of a result folder, a file at a time."""
    about, files = _contents(path)
    rows = 0
    # A data set's files may carry different columns, as those of data and simulation do.
    schemas = in_threads(schema_of, files) if kind_of(locate(path)) == data_set.KIND else []
    whole = pa.unify_schemas(schemas, promote_options="permissive") if schemas else None
    for table in map(_table, files):
        rows += len(table)
        if whole:
            padded = pa.concat_tables([whole.empty_table(), table], promote_options="permissive")
            table = padded.replace_schema_metadata(table.schema.metadata)
        yield table
    _check_whole(path, rows, about)


@dataclass(frozen=True, eq=False)
class Results:
    """A result folder's statuses, and a sample of its rows."""

    label: str
    about: dict[str, Any]
    rows: pd.DataFrame  # an even sample of the events that have an estimate
    statuses: Counter[str]  # of all events
    seconds: float  # of one core, over all events
    weights: np.ndarray | None = None  # of the rows
    repeats: float = 1.0  # how many rows there are for each that counts as independent

    @classmethod
    def load(cls, path: PathLike, label: str | None = None) -> Results:
        about, files = _contents(path)
        folder = locate(path)
        step = len(files) // MAX_FILES + 1  # of the others, only the statuses are read

        def sampled(number: int) -> tuple[Counter[str], float, pa.Table]:
            table = _table(files[number], ["status", "nll"] if number % step else None)
            share = 0 if number % step else step * MAX_ROWS / about["events"]
            kept = np.random.default_rng(number).random(len(table)) < share
            kept &= np.isfinite(
                table[
                    about["parameters"][0] if about["estimator"] == "fast" and share else "nll"
                ].to_numpy()
            )
            return (
                Counter(table["status"].to_pylist()),
                float(table.schema.metadata[b"seconds"]),
                table.filter(kept),
            )

        tables_read = in_threads(sampled, range(len(files)))
        statuses = sum((part[0] for part in tables_read), Counter[str]())
        seconds = sum(part[1] for part in tables_read)
        frames = [part[2].to_pandas() for part in tables_read[::step]]
        _check_whole(path, statuses.total(), about)
        return cls(
            label or folder.name, about, pd.concat(frames, ignore_index=True), statuses, seconds
        )

    @property
    def rival(self) -> Results | None:
        """Returns the estimates of another fit, which events carry as `rival_zenith` and so on."""
        names = [name for name in self.free if RIVAL + name in self.rows]
        if not names or self.rows[RIVAL + names[0]].isna().all():
            return None
        rows = self.rows.assign(**{name: self.rows[RIVAL + name] for name in names})
        label = f"rival of {self.label}"
        return replace(self, label=label, about=self.about | {"free": names}, rows=rows)

    def weighted_by(self, column: str | None) -> Results:
        """Returns the results weighted by the column, or unchanged if there is no such column."""
        if column not in self.rows:
            return self
        weights = self.rows[column].to_numpy(float)
        if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
            raise InputError(
                f"{self.label}: the weights in {column} should be finite, not negative, and not "
                f"all 0."
            )
        return replace(self, weights=weights)

    def resampled(self, count: int | None = None) -> Results:
        """Returns results without weights, in which each row is there about as often as its
        weight says."""
        if self.weights is None:
            return self
        effective = self.weights.sum() ** 2 / (self.weights**2).sum()
        count = count or min(10 * len(self.rows), max(MAX_ROWS, len(self.rows)))
        rows = self.rows.iloc[at_even_steps(self.weights, count, 0.5)].reset_index(drop=True)
        return replace(self, rows=rows, weights=None, repeats=count / effective)

    def quantiles(self, values: np.ndarray, levels: Any, rows: Any = True) -> Any:
        """Returns the weighted quantiles of a value, among the rows of the mask `rows` that have
        one."""
        rows = rows & np.isfinite(values) & (True if self.weights is None else self.weights > 0)
        if not rows.any():
            return np.full(np.shape(levels), np.nan)
        if self.weights is None:
            return np.quantile(values[rows], levels)
        return np.quantile(values[rows], levels, weights=self.weights[rows], method="inverted_cdf")

    @property
    def free(self) -> list[str]:
        return self.about["free"]

    @property
    def blocks(self) -> list[Block]:
        scalars = tuple(name for name in self.about["parameters"] if name not in COMMON)
        return list(blocks_of(scalars))

    @property
    def source(self) -> Source:
        """Returns the source of the fits, or a plain one where its plugin is not installed here."""
        named = self.about.get("source", {})
        try:
            for name in np.atleast_1d(named.get("source", [])).tolist():
                SOURCES.check_saved(name, self.label)
            return SourceChoice(**named).light_source
        except ValueError:
            return Source()

    @property
    def choices(self) -> list[Choice]:
        """Returns what the data decided, in training and in these fits."""
        return [Choice(**choice) for choice in self.about.get("choices", [])]

    @property
    def known(self) -> list[str]:
        """Returns the free parameters whose truth is known."""
        return [
            name
            for name in self.free
            if f"true_{name}" in self.rows and self.rows[f"true_{name}"].notna().any()
        ]

    @property
    def units(self) -> Units:
        return Units.for_energies(self.rows.get("energy", np.zeros(0)), self.source)

    @property
    def events_per_second(self) -> float:
        return self.statuses.total() / self.seconds

    def residual(self, name: str) -> np.ndarray:
        ours, true = (self.rows[prefix + name].to_numpy() for prefix in ("", "true_"))
        return block_with(name, self.blocks).residual(name, ours, true)

    def ranks(self, name: str) -> np.ndarray:
        """Returns the posterior's mass below the truth; for `direction`, within the cone that
        reaches it.
        """
        return self.rows[f"{name}_rank"].dropna().to_numpy()

    def pull(self, name: str) -> np.ndarray:
        return self.residual(name) / self.rows[f"{name}_err"].replace(0, np.nan).to_numpy()

    def errors(self) -> dict[str, np.ndarray]:
        """Returns the size of each event's miss: vertex in m, time in ns, direction in rad, energy
        as |ln E/E_true|.
        """
        ours, true = (
            {name: self.rows[prefix + name].to_numpy() for name in self.known}
            for prefix in ("", "true_")
        )
        by_name: dict[str, np.ndarray] = {}
        for block in self.blocks:
            known = [name for name in block.names if name in ours]
            by_name |= block.miss(ours, true, known) if known else {}
        return self.source.errors(by_name, ours, true)

    def summary(self) -> dict[str, float]:
        """Returns median errors, and the health of the fits."""
        figures = {
            f"{name}_error": float(self.quantiles(errors, 0.5))
            for name, errors in self.errors().items()
        }
        figures["usable_share"] = (
            self.statuses["ok"] + self.statuses["at_limit"]
        ) / self.statuses.total()
        if "true_nll" in self.rows and self.about["estimator"] == "mle" and len(self.rows):
            figures["worse_than_truth_share"] = float(
                (self.rows["nll"] > self.rows["true_nll"] + 1e-3).mean()
            )
        return figures | {"events_per_second": self.events_per_second}


def error_scale(name: str, units: Units) -> tuple[float, str]:
    """Returns the factor and the label that an entry of `Results.errors` is shown with."""
    return (100.0, "energy [%]") if name == "energy" else (units.factor(name), units.label(name))


def resolution_table(results: list[Results]) -> list[list[str]]:
    """Returns the resolutions as text, with a header row."""
    units = results[0].units
    errors = [result.errors() for result in results]
    table = [
        ["error", *(f"{result.label}: {what}" for result in results for what in ("median", "90%"))]
    ]
    for name in dict.fromkeys(name for own_errors in errors for name in own_errors):
        factor, label = error_scale(name, units)
        cells = []
        for result, own_errors in zip(results, errors, strict=True):
            if name in own_errors:
                cells.append(result.quantiles(own_errors[name], [0.5, 0.9]) * factor)
            else:
                cells.append([np.nan] * 2)
        table.append([label, *(f"{value:.3g}" for pair in cells for value in pair)])
    return table


def robust_width(values: np.ndarray) -> float:
    """Returns half the central 68% interval: σ for a Gaussian."""
    return float(np.subtract(*np.nanquantile(values, [0.8413, 0.1587])) / 2)
