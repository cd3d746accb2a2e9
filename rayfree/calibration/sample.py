"""Which of the training store's events a model is calibrated on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from rayfree.data.events import draw_order
from rayfree.data.store import EventStore, read_array
from rayfree.errors import spelling_in
from rayfree.model.metadata import Metadata
from rayfree.resampling import at_even_steps


@dataclass(frozen=True, eq=False)
class CalibrationSample:
    """It is a sample of events in which light ones are drawn by their weight, and all heavy ones
    are taken."""

    event_id: np.ndarray
    nuisances: dict[str, tuple[float, float]]  # the ranges to marginalise them over, if they vary
    column: str | None = None  # of the weights
    heavy_from: float = 0.0

    @classmethod
    def of(cls, store: EventStore, metadata: Metadata, count: int) -> CalibrationSample:
        """Takes held-out events, and for a small store the training events too."""
        events = _events(store, metadata)
        is_small = count > len(store) * metadata.validation_share / 2
        select = metadata.not_for_tests if is_small else metadata.for_calibration
        events = events[select(events["event_id"].to_numpy())]
        ranges = {one.name: (one.low, one.high) for one in metadata.nuisances}
        if events["is_nominal"].sum() >= count / 2:
            events = events[events["is_nominal"]]
            ranges = {}
        # Held-out events come first.
        events = events.iloc[
            np.argsort(~metadata.for_calibration(events["event_id"].to_numpy()), kind="stable")
        ]
        return cls._drawn(
            events, ranges, metadata.weights and spelling_in(store.columns, metadata.weights), count
        )

    @classmethod
    def for_reference(cls, store: EventStore, metadata: Metadata, count: int) -> CalibrationSample:
        """Returns a sample in which events with varied nuisances come first, since they show
        what each does."""
        events = _events(store, metadata)
        events = events[metadata.not_for_tests(events["event_id"].to_numpy())]
        if not metadata.weights:
            return cls(events.sort_values("is_nominal", kind="stable")["event_id"].to_numpy(), {})
        picked = at_even_steps(
            events["weight"].to_numpy(), min(count, _effective(events["weight"])), 0.5
        )
        return cls(events["event_id"].to_numpy()[np.unique(picked)], {})

    @classmethod
    def _drawn(
        cls,
        events: pd.DataFrame,
        ranges: dict[str, tuple[float, float]],
        column: str | None,
        count: int,
    ) -> CalibrationSample:
        event_id = events["event_id"].to_numpy()
        if not column:
            return cls(event_id, ranges)
        # Priority sampling (Duffield et al. 2007).
        priority = events["weight"].to_numpy() / (1 - np.random.default_rng(0).random(len(events)))
        heavy_from = np.sort(np.append(priority, 0))[::-1][min(count, len(events))]
        return cls(event_id[priority > heavy_from], ranges, column, float(heavy_from))

    def first(self, count: int) -> Callable[[np.ndarray], np.ndarray]:
        """Returns a selection of event ids."""
        return partial(np.isin, test_elements=self.event_id[:count])

    def resampled(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Draws as many of these rows as they are worth, each by the weight that it still has."""
        if not self.column:
            return rows
        weights = np.maximum(rows[self.column].to_numpy(float), self.heavy_from)
        return rows.iloc[at_even_steps(weights, _effective(weights), 0.5)]


def _effective(weights: np.ndarray | pd.Series) -> int:
    return int(weights.sum() ** 2 / (weights**2).sum())


def _events(store: EventStore, metadata: Metadata) -> pd.DataFrame:
    """Returns each event's `event_id` and `weight`, and whether it `is_nominal`, shuffled."""
    hypothesis = metadata.hypothesis
    frames = []
    for number, part in enumerate(store.parts):
        columns: dict[str, np.ndarray] = {}
        for name in hypothesis.nuisances:
            columns |= store.carried(number, name)
        is_nominal = np.ones(part["events"], bool)
        for name, values in hypothesis.nuisances_of(columns, part["events"]).items():
            is_nominal &= np.isclose(values, hypothesis.nuisances[name])
        weight = next(iter(store.carried(number, metadata.weights).values()), 1.0)
        frame = {
            "event_id": read_array(store.path, part, "event_id"),
            "is_nominal": is_nominal,
            "weight": 1.0 * weight,
        }
        frames.append(pd.DataFrame(frame))
    events = pd.concat(frames, ignore_index=True)
    return events.iloc[draw_order(events["event_id"].to_numpy())]
