"""What every route checks and learns of its events before it fits them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from rayfree.data.events import Events, draw_order
from rayfree.data.exclusions import KEYS, Columns
from rayfree.data.store import EventStore, Selection
from rayfree.inference import sample_check
from rayfree.inference.adaptation import Adaptation
from rayfree.inference.fitter import Fitter
from rayfree.inference.sample_check import FIRST_FITTED, CutShort, Origin, check_form, check_sample
from rayfree.inference.sample_survey import dead_sensors, with_noise, with_window
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.readers.reading import UNREAD_COLUMNS

EVENTS = 5000  # that are looked at; a dead sensor shows only among many
HITS = 2_000_000


def admit_store(
    fitter: Fitter, store: EventStore, name: str = "", select: Selection | None = None
) -> Adaptation:
    """Refuses events that are unlike the model's, and exclusions that do not name them clearly.

    Returns what their fits must allow for. All events of the store have a say in that.
    """
    origin = origin_of(name or str(store.path), store.hits_asked, store.notes)
    if fitter.exclusions:
        fitter.exclusions.check(_keys_in(store), origin.name)
    if not _looks_at_hits(fitter):
        return Adaptation()
    sample = store.sample(EVENTS, hits=HITS)
    chosen = store.sample(sample_check.EVENTS, select, sample_check.HITS) if select else sample
    return admit_sample(fitter, sample, origin, chosen)


def admit_events(fitter: Fitter, events: Events, origin: Origin) -> Adaptation:
    """Acts as `admit_store`, for events in memory."""
    if fitter.exclusions:
        fitter.exclusions.check([{**events.columns, "event_id": events.event_id}], origin.name)
    return admit_sample(fitter, events, origin)


def admit_sample(
    fitter: Fitter, sample: Events, origin: Origin, chosen: Events | None = None
) -> Adaptation:
    """Adapts to the `sample`, and checks those of its events that are `chosen` to be fitted."""
    chosen = sample if chosen is None else chosen
    check_form(fitter, chosen, origin)
    found = Adaptation()
    adapts = fitter.settings.adapt and _looks_at_hits(fitter) and len(sample) >= FIRST_FITTED
    if adapts:
        sample = sample.take(draw_order(sample.event_id)[:EVENTS])
        found = with_noise(dead_sensors(fitter, sample), fitter, sample)
    try:
        check_sample(found.applied_to(fitter), chosen, origin)
    except CutShort:
        if not (adapts and fitter.likelihood.follows_gaps) or fitter.settings.window:
            raise
        found = with_window(found, sample)
        check_sample(found.applied_to(fitter), chosen, origin)
    return found


def _looks_at_hits(fitter: Fitter) -> bool:
    is_learned = isinstance(fitter.likelihood, TrainedLikelihood)
    return is_learned and (fitter.settings.adapt or not fitter.settings.any_hits)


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
