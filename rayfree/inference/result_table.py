"""The table of results, which batches of fits fill in."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from rayfree.data.events import Events
from rayfree.inference.checks import TRUSTED
from rayfree.inference.estimates import Columns


class ResultTable:
    """It has a row for each event. Until that is fitted, its numbers are NaN and its counts 0."""

    def __init__(self, events: Events, numbers: Iterable[str], counts: Iterable[str]) -> None:
        self.events = events
        self.status = np.full(len(events), "ok", object)
        self.columns = {name: np.full(len(events), np.nan) for name in numbers}
        for name in counts:  # a user's parameter may have such a name
            self.columns.setdefault(name, np.zeros(len(events), np.int64))

    def fill(self, rows: np.ndarray, status: np.ndarray, columns: Columns) -> None:
        self.status[rows] = status
        for name in columns.keys() & self.columns.keys():
            self.columns[name][rows] = columns[name]

    def refill(self, rows: np.ndarray, status: np.ndarray, columns: Columns) -> None:
        """Acts as `fill`, for a second fit. An event that either fit distrusts is distrusted."""
        first = self.status[rows]
        self.fill(rows, np.where(np.isin(first, TRUSTED), status, first), columns)

    def to_arrow(self) -> pa.Table:
        """Returns the table. A carried column whose name is taken gets the prefix `input_`."""
        events = self.events
        columns = {"event_id": events.event_id, "status": pa.array(self.status, pa.string())}
        columns |= {"n_hits": events.n_hits, "charge": events.total_charge}
        columns |= self.columns
        columns |= {f"true_{name}": values for name, values in events.truth.items()}
        for name, values in events.columns.items():
            columns[f"input_{name}" if name in columns else name] = values
        return pa.table(columns)
