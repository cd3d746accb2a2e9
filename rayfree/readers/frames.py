"""Events from a frame of hits that is already in memory."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.readers.reading import Hits, Reading
from rayfree.readers.settings import ImportSettings
from rayfree.readers.table import Table

NAME = "the frame of hits"


def events_in(hits: pd.DataFrame, detector: Detector) -> Events:
    """In the order of their ids. Ids that are text are counted from 0, and carried as `source_event_id`."""
    table = Table(hits.reset_index(drop=not any(hits.index.names) or hits.index.name in hits), NAME)
    ids, owner = np.unique(table.ids("event_id"), return_inverse=True)
    charge = table.numbers("charge") if table.has("charge") else None
    found = Hits(owner, table.ids("sensor_id"), table.times("time"), charge, table.place)
    events = Reading(UPath(NAME), ImportSettings(files=(NAME,)), detector, strict=False).events(ids, found, {}, {})
    if ids.dtype.kind == "U":
        return replace(events, event_id=np.arange(len(ids)), columns={"source_event_id": ids})
    return replace(events, columns={})
