"""Events as an object: a store, or some of its events."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rayfree.data.events import Events
from rayfree.data.store import EventStore, Selection, write_manifest, write_part
from rayfree.errors import InputError
from rayfree.io.outputs import claim
from rayfree.io.storage import PathLike, digest


class EventSet:
    """Events with their detector.

    Iterating gives sets of a few thousand, each read from disk when it is needed.
    """

    def __init__(
        self, store: EventStore, batches: Callable[[], Iterable[Events]], count: int, keep: Any
    ) -> None:
        self._store = store
        self._batches = batches
        self._count = count
        self._keep = keep
        self.detector = store.detector

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[EventSet]:
        return (self._holding([batch]) for batch in self._batches())

    def __repr__(self) -> str:
        return f"<{len(self):,} events in {len(self.detector):,} sensors>"

    def _holding(self, batches: list[Events]) -> EventSet:
        return EventSet(self._store, lambda: batches, sum(map(len, batches)), self._keep)

    def _selection(self) -> Selection | None:
        """Says which of the store's events these are; None for all."""
        if len(self) == len(self._store):
            return None
        ids = np.concatenate([batch.event_id for batch in self._batches()])
        return partial(np.isin, test_elements=ids)

    def head(self, count: int) -> EventSet:
        """Returns the first `count` events."""
        batches = []
        for batch in self._batches():
            batches.append(batch.take(np.arange(min(len(batch), count))))
            if (count := count - len(batch)) <= 0:
                break
        return self._holding(batches)

    def select(self, event_ids: Iterable[int]) -> EventSet:
        """Returns the events with these ids, in the order of the store."""
        wanted = np.fromiter(event_ids, np.int64)
        batches = [batch.take(np.isin(batch.event_id, wanted)) for batch in self._batches()]
        if len(
            missing := np.setdiff1d(wanted, np.concatenate([batch.event_id for batch in batches]))
        ):
            raise InputError(f"there is no event {missing[0]}.")
        return self._holding(batches)

    def hits(self) -> pd.DataFrame:
        """Returns a row for each hit: `event_id`, `sensor_id`, `time` in ns, and `charge` in
        photo-electrons.
        """
        events = Events.join(list(self._batches()))
        ids = {
            "event_id": events.event_id[events.owner],
            "sensor_id": self.detector.ids[events.sensor],
        }
        return pd.DataFrame(ids | {"time": events.time, "charge": events.charge})

    def truth(self) -> pd.DataFrame:
        """Returns a row for each event: its id, its true parameters in m, ns, GeV and rad, and the
        carried columns.
        """
        frames = (
            pd.DataFrame({"event_id": b.event_id, **b.truth, **b.columns}) for b in self._batches()
        )
        return pd.concat(frames, ignore_index=True)


def stored(events: EventSet, scratch: Callable[[], PathLike]) -> EventStore:
    """Returns the events' own store if they are all of it, or else a new one in the folder from
    `scratch`."""
    whole = events._store
    if len(events) == len(whole):
        return whole
    batches = [batch for batch in events._batches() if len(batch)]
    if not batches:
        raise InputError("the set holds no events.")
    recipe = whole.label["recipe"] | {"selected": digest([b.event_id.tolist() for b in batches])}
    about = {"first_hits": True} if whole.first_hits else {}
    folder = scratch()
    with claim(folder, "event store", recipe, overwrite=True) as output:
        parts = [write_part(output.work, f"{n:05d}", one, **about) for n, one in enumerate(batches)]
        write_manifest(output.work, whole.detector, parts, whole.notes)
    return EventStore(folder)
