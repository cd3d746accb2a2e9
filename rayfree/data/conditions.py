"""How a detector differs from run to run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rayfree.data.detector import Detector
from rayfree.errors import InputError, spelling_in
from rayfree.parameters.hypothesis import OVERALL_NOISE

POSITION = ("x", "y", "z")
DIRECTION = ("dir_x", "dir_y", "dir_z")
NEUTRAL = {"time_offset": 0.0, "efficiency": 1.0, "noise_rate": np.nan}
QUANTITIES = ("on", *POSITION, *DIRECTION, *NEUTRAL)


@dataclass(frozen=True, eq=False)
class Conditions:
    """Changes to a detector's sensors, for each run.

    What a run leaves unsaid stays as it is in `nominal`.
    """

    name: str  # of the table, for errors
    nominal: Detector
    # The events' carried column that picks the run; None where one holds for all.
    column: str | None
    by_time: bool  # each key then holds from its value up to the next one's
    keys: np.ndarray  # (runs,) sorted
    offsets: np.ndarray  # (runs + 1,) into the rows
    sensor: np.ndarray  # (rows,)
    values: Mapping[str, np.ndarray]  # (rows,) for some of QUANTITIES, with NaN for no change
    nuisances: Mapping[str, np.ndarray] = field(default_factory=dict)  # (runs,) each, or NaN

    def detector(self, run: int) -> Detector:
        """`run` is a place among `keys`."""
        rows = slice(self.offsets[run], self.offsets[run + 1])
        nominal = self.nominal

        def changed(name: str, default: object) -> np.ndarray:
            per_sensor = np.array(nominal.each(default), float)
            if name in self.values:
                given = self.values[name][rows]
                per_sensor[self.sensor[rows][~np.isnan(given)]] = given[~np.isnan(given)]
            return per_sensor

        position = np.column_stack(
            [changed(*pair) for pair in zip(POSITION, nominal.position.T, strict=True)]
        )
        direction = np.column_stack(
            [changed(*pair) for pair in zip(DIRECTION, nominal.direction.T, strict=True)]
        )
        own = {name: changed(name, default) for name, default in NEUTRAL.items()}
        on = nominal.on & (changed("on", 1) > 0) & (own["efficiency"] > 0)
        own["efficiency"][~on] = 1
        if not on.any():
            raise InputError(f"{self.name}: in {self.label(run)}, every sensor is off.")
        given = {name: float(values[run]) for name, values in self.nuisances.items()}
        nuisances = {name: value for name, value in given.items() if not np.isnan(value)}
        detector = Detector.of(position, nominal.ids, direction, nominal.kind, on)
        # The job's own values win.
        return replace(detector, nuisances={**nuisances, **nominal.nuisances}, **own)

    @property
    def states_noise(self) -> bool:
        return "noise_rate" in self.values or OVERALL_NOISE in self.nuisances

    def label(self, run: int) -> str:
        if self.column is None:
            return "all runs"
        return f"the {'period from' if self.by_time else 'run'} {self.keys[run]}"

    def runs_of(self, columns: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """Returns each of `count` events' place among `keys`.

        Refuses an event that the table does not cover.
        """
        if self.column is None:
            return np.zeros(count, int)
        column = spelling_in(columns, self.column)
        if column not in columns:
            raise InputError(
                f'{self.name} needs the column "{self.column}", and the events carry '
                f"{', '.join(columns) or 'none'}. "
                "Import it with --carry, or name yours as reconstruct.run_column."
            )
        values = columns[column]
        if (values.dtype.kind == "U") != (self.keys.dtype.kind == "U"):
            run_index = np.array(
                [
                    np.append(np.flatnonzero(self.keys.astype(str) == v), -1)[0]
                    for v in values.astype(str)
                ]
            )
            known = run_index >= 0
        else:
            run_index = np.searchsorted(self.keys, values, "right") - 1
            known = (run_index >= 0) & (
                values == values if self.by_time else self.keys[run_index] == values
            )
        if not known.all():
            what = "nothing for the time" if self.by_time else "no run"
            raise InputError(
                f"{self.name} has {what} {values[~known][0]}, which the events have as "
                f"{self.column}."
            )
        return run_index.astype(int)

    def samples(self) -> Iterator[int]:
        """Yields runs among which each kind of change occurs: a model that can follow these can
        follow all.
        """
        placed = np.hstack([self.nominal.position, self.nominal.direction])[self.sensor].T
        default: dict[str, Any] = {
            "on": 1.0,
            **NEUTRAL,
            **dict(zip(POSITION + DIRECTION, placed, strict=True)),
        }
        for by_run in self.nuisances.values():
            if np.isfinite(by_run).any():
                yield from (int(np.nanargmin(by_run)), int(np.nanargmax(by_run)))
        for name, values in self.values.items() if len(self.sensor) else ():
            change = np.nan_to_num(abs(values - np.nan_to_num(default[name], nan=-1)))
            yield int(np.searchsorted(self.offsets, change.argmax(), "right")) - 1
