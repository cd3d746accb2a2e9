"""Events with their maxima, for what is measured on many fits."""

from __future__ import annotations

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.analysis.results import result_tables
from rayfree.calibration.summary_statistics import Maxima
from rayfree.data.events import Events
from rayfree.data.store import EventStore, read_array
from rayfree.inference.latent import light_column
from rayfree.parameters.hypothesis import Hypothesis

# Every fit that came to an end counts, believed or not.
FINISHED = ("ok", "at_limit", "poor_fit", "outside_training", "noise")


def maxima_in(results: UPath, store: EventStore, hypothesis: Hypothesis) -> Maxima:
    """Returns the light's maxima, from the `results` of some of this store's events."""
    names = ["event_id", "status", *hypothesis.truth_names, *hypothesis.searched]
    frames = []
    for table in result_tables(results):
        of_light = [light_column(n) if light_column(n) in table.column_names else n for n in names]
        frames.append(table.select(of_light).rename_columns(names).to_pandas())
    rows = pd.concat(frames)
    rows = rows[rows["status"].isin(FINISHED)].set_index("event_id")
    batches = []
    for number, part in enumerate(store.parts):
        is_fitted = np.isin(read_array(store.path, part, "event_id"), rows.index)
        if is_fitted.any() or not number:
            batches.append(store.part(number).take(is_fitted))
    events = Events.join(batches)
    values = {name: column.to_numpy() for name, column in rows.loc[events.event_id].items()}
    return Maxima(events, hypothesis.states(values))
