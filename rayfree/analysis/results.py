"""Reading a result folder in bounded memory, and measuring its errors."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from rayfree.analysis.units import Units
from rayfree.errors import InputError
from rayfree.io.outputs import read_label
from rayfree.io.storage import PathLike, locate, read_json
from rayfree.parameters.hypothesis import ANGLES, travel_direction, unwrapped

MAX_ROWS = 50_000


@dataclass(frozen=True, eq=False)
class Results:
    label: str
    about: dict[str, Any]
    rows: pd.DataFrame  # an even sample of the events that have an estimate
    statuses: Counter[str]  # of all events
    seconds: float  # of one core, over all events

    @classmethod
    def load(cls, path: PathLike, label: str | None = None) -> Results:
        read_label(path, "results")
        folder = locate(path)
        about, files = read_json(folder / "_about.json"), sorted(folder.glob("part-*.parquet"))
        statuses: Counter[str] = Counter()
        frames, seconds, rng = [], 0.0, np.random.default_rng(0)
        for file in files:
            try:
                with file.open("rb") as handle:
                    table = pq.ParquetFile(handle).read()
            except (OSError, ValueError) as error:
                raise InputError(f"{file} is damaged: {error}") from None
            statuses.update(table["status"].to_pylist())
            seconds += float(table.schema.metadata[b"seconds"])
            kept = (rng.random(len(table)) < MAX_ROWS / about["events"]) & np.isfinite(table["nll"].to_numpy())
            frames.append(table.filter(kept).to_pandas())
        if statuses.total() != about["events"]:
            raise InputError(f"{folder} has {statuses.total():,} of its {about['events']:,} rows: a file is missing.")
        return cls(label or folder.name, about, pd.concat(frames, ignore_index=True), statuses, seconds)

    @property
    def free(self) -> list[str]:
        return self.about["free"]

    @property
    def known(self) -> list[str]:
        """The free parameters whose truth is known."""
        return [name for name in self.free if f"true_{name}" in self.rows and self.rows[f"true_{name}"].notna().any()]

    @property
    def units(self) -> Units:
        return Units.for_energies(self.rows.get("energy", np.zeros(0)))

    @property
    def events_per_second(self) -> float:
        return self.statuses.total() / self.seconds

    def residual(self, name: str) -> np.ndarray:
        difference = (self.rows[name] - self.rows[f"true_{name}"]).to_numpy()
        return unwrapped(difference, 0) if name == "azimuth" else difference

    def ranks(self, name: str) -> np.ndarray:
        """The posterior's mass below the truth; for `direction`, within the cone that reaches it."""
        return self.rows[f"{name}_rank"].dropna().to_numpy()

    def pull(self, name: str) -> np.ndarray:
        return self.residual(name) / self.rows[f"{name}_err"].replace(0, np.nan).to_numpy()

    def errors(self) -> dict[str, np.ndarray]:
        """The size of each event's miss: vertex in m, time in ns, direction in rad, energy as |ln E/E_true|."""
        rows, found = self.rows, {}
        if axes := [axis for axis in "xyz" if axis in self.known]:
            found["vertex"] = np.sqrt(sum(self.residual(axis) ** 2 for axis in axes))
        if "t" in self.known:
            found["time"] = abs(self.residual("t"))
        if set(ANGLES) <= set(self.known):
            ours, true = (travel_direction(*(rows[p + name].to_numpy() for name in ANGLES)) for p in ("", "true_"))
            found["direction"] = np.arccos((ours * true).sum(axis=1).clip(-1, 1))
        if "energy" in self.known:
            found["energy"] = abs(
                np.log(rows["energy"] / rows["true_energy"].where(rows["true_energy"] > 0))
            ).to_numpy()
        return found | {
            name: abs(self.residual(name)) for name in self.known if name not in (*"xyzt", *ANGLES, "energy")
        }

    def summary(self) -> dict[str, float]:
        """Median errors, and the health of the fits."""
        found = {f"{name}_error": float(np.nanmedian(errors)) for name, errors in self.errors().items()}
        found["usable_share"] = (self.statuses["ok"] + self.statuses["at_limit"]) / self.statuses.total()
        if "true_nll" in self.rows and self.about["estimator"] == "mle" and len(self.rows):
            found["worse_than_truth_share"] = float((self.rows["nll"] > self.rows["true_nll"] + 1e-3).mean())
        return found | {"events_per_second": self.events_per_second}


def error_scale(name: str, units: Units) -> tuple[float, str]:
    """The factor and the label that an entry of `Results.errors` is shown with."""
    return (100.0, "energy [%]") if name == "energy" else (units.factor(name), units.label(name))


def resolution_table(results: list[Results]) -> list[list[str]]:
    """With a header row."""
    units, errors = results[0].units, [result.errors() for result in results]
    table = [["error", *(f"{result.label}: {what}" for result in results for what in ("median", "90%"))]]
    for name in dict.fromkeys(name for found in errors for name in found):
        factor, label = error_scale(name, units)
        cells = [
            np.nanquantile(found[name], [0.5, 0.9]) * factor if name in found else [np.nan] * 2 for found in errors
        ]
        table.append([label, *(f"{value:.3g}" for pair in cells for value in pair)])
    return table


def robust_width(values: np.ndarray) -> float:
    """Half the central 68% interval: σ for a Gaussian."""
    return float(np.subtract(*np.nanquantile(values, [0.8413, 0.1587])) / 2)
