"""What every route checks of its events before it fits them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from rayfree.data.events import Events
from rayfree.data.exclusions import KEYS, Columns
from rayfree.data.store import EventStore, Selection
from rayfree.inference import sample_check
from rayfree.inference.fitter import Fitter
from rayfree.inference.sample_check import Origin, check_sample
from rayfree.readers.reading import UNREAD_COLUMNS


def admit_store(
    fitter: Fitter, store: EventStore, name: str = "", select: Selection | None = None
) -> None:
    """Refuses events that are unlike the model's, and exclusions that do not name them clearly."""
    origin = origin_of(name or str(store.path), store.hits_asked, store.notes)
    if fitter.exclusions:
        fitter.exclusions.check(_keys_in(store), origin.name)
    check_sample(fitter, store.sample(sample_check.EVENTS, select, sample_check.HITS), origin)


def admit_events(fitter: Fitter, events: Events, origin: Origin) -> None:
    """Acts as `admit_store`, for events in memory."""
    if fitter.exclusions:
        fitter.exclusions.check([{**events.columns, "event_id": events.event_id}], origin.name)
    check_sample(fitter, events, origin)


def origin_of(name: str, hits_asked: str | None, notes: Iterable[str]) -> Origin:
    """Describes a sample, with the columns that an import's notes say were not read."""
    unread = [note for note in notes if note.startswith(UNREAD_COLUMNS)]
    listed = ", ".join(note.removeprefix(UNREAD_COLUMNS).strip(" .") for note in unread)
    return Origin(name, hits_asked, listed)


def _keys_in(store: EventStore) -> Iterator[Columns]:
    for number in range(len(store.parts)):
        columns: dict[str, np.ndarray] = {}
        for key in KEYS:
            columns |= store.carried(number, key)
        yield columns | {"event_id": store.event_ids(number)}
