"""The `reading` that a reader is handed: it can also make events of plain tables in memory."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from rayfree.data.events import Events
from rayfree.readers.plain import events_of
from rayfree.readers.reading import Reading
from rayfree.readers.table import Table


class PluginReading(Reading):
    """One file on its way in."""

    def tables(self, hits: pd.DataFrame, truth: pd.DataFrame | None = None) -> Iterator[Events]:
        """Returns events from frames with the columns of plain tables.

        It is all that a simple reader needs.
        """

        def table(frame: pd.DataFrame, role: str) -> list[Table]:
            return [
                Table(
                    frame.set_axis(range(1, len(frame) + 1)),
                    f"{self.path}, {role}",
                    self.settings.map,
                    role,
                )
            ]

        return events_of(
            self, table(hits, "hits"), None if truth is None else table(truth, "truth")
        )
