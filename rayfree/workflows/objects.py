"""Events and models as objects, for a notebook or another framework's event loop. Nothing here starts Ray."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.data.store import EventStore
from rayfree.engine.likelihoods import LikelihoodChoice
from rayfree.engine.session import Session
from rayfree.errors import InputError
from rayfree.inference.fitter import Fitter
from rayfree.inference.settings import ReconstructSettings
from rayfree.io.storage import PathLike
from rayfree.model.folder import Model
from rayfree.readers.frames import events_in
from rayfree.settings import validated
from rayfree.workflows.inputs import is_store, model_at, store_of


class EventSet:
    """Events with their detector. Iterating gives sets of a few thousand, each read from disk when it is needed."""

    def __init__(self, store: EventStore, batches: Callable[[], Iterable[Events]], count: int, keep: Any) -> None:
        self._store, self._batches, self._count, self._keep = store, batches, count, keep
        self.detector = store.detector

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[EventSet]:
        return (self._holding([batch]) for batch in self._batches())

    def __repr__(self) -> str:
        return f"<{len(self):,} events in {len(self.detector):,} sensors>"

    def _holding(self, batches: list[Events]) -> EventSet:
        return EventSet(self._store, lambda: batches, sum(map(len, batches)), self._keep)

    def head(self, count: int) -> EventSet:
        """The first `count` events."""
        batches = []
        for batch in self._batches():
            batches.append(batch.take(np.arange(min(len(batch), count))))
            if (count := count - len(batch)) <= 0:
                break
        return self._holding(batches)

    def select(self, event_ids: Iterable[int]) -> EventSet:
        """The events with these ids, in the order of the store."""
        wanted = np.fromiter(event_ids, np.int64)
        batches = [batch.take(np.isin(batch.event_id, wanted)) for batch in self._batches()]
        if len(missing := np.setdiff1d(wanted, np.concatenate([batch.event_id for batch in batches]))):
            raise InputError(f"there is no event {missing[0]}.")
        return self._holding(batches)

    def hits(self) -> pd.DataFrame:
        """A row for each hit: `event_id`, `sensor_id`, `time` in ns, and `charge` in photo-electrons."""
        events = Events.join(list(self._batches()))
        ids = {"event_id": events.event_id[events.owner], "sensor_id": self.detector.ids[events.sensor]}
        return pd.DataFrame(ids | {"time": events.time, "charge": events.charge})

    def truth(self) -> pd.DataFrame:
        """A row for each event: its id, its true parameters in m, ns, GeV and rad, and the carried columns."""
        frames = (pd.DataFrame({"event_id": b.event_id, **b.truth, **b.columns}) for b in self._batches())
        return pd.concat(frames, ignore_index=True)


class TrainedModel:
    """A model folder, loaded. `parameters` names what it fits."""

    def __init__(self, model: Model) -> None:
        self._model, self.parameters = model, model.metadata.hypothesis.parameters
        self._fitter = lru_cache(maxsize=4)(self._new_fitter)  # an event loop asks for the same one again and again

    def __repr__(self) -> str:
        return f"<a model of {', '.join(self.parameters)}>"

    def fit(self, events: EventSet | pd.DataFrame | PathLike, **settings: Any) -> pd.DataFrame:
        """The likelihood's maximum: a row for each event, with the columns of `reconstruct`. No file is written.

        Args:
            events: From `open_events`; or the path of a store; or a frame of hits on the model's own sensors, with the
                columns `event_id`, `sensor_id`, `time` in ns, and perhaps `charge` in photo-electrons.
            settings: Keys of a job's section `reconstruct`, such as `fix={"z": 0}`.

        Examples:
            >>> events = rayfree.open_events("out/quickstart/test_events").head(3)
            >>> model = rayfree.load_model("out/quickstart/model")
            >>> model.fit(events, fix={"z": 0}).z.tolist()
            [0.0, 0.0, 0.0]
        """
        chosen = validated(ReconstructSettings, settings, "reconstruct").model_dump_json(exclude_unset=True)
        if isinstance(events, pd.DataFrame):
            batches: Iterable[Events] = [events_in(events, self._model.detector)]
            fitter = self._fitter(self._model.detector, False, chosen)
        else:
            events = events if isinstance(events, EventSet) else open_events(events)
            batches, fitter = events._batches(), self._fitter(events.detector, events._store.first_hits, chosen)
        return pd.concat([fitter.results(batch).to_pandas() for batch in batches], ignore_index=True)

    def posterior(self, events: EventSet | pd.DataFrame | PathLike, **settings: Any) -> pd.DataFrame:
        """As `fit`, but each row has the posterior's estimates, quantiles and cones, in m, ns, GeV and rad.

        Examples:
            >>> hits = rayfree.open_events("out/quickstart/test_events").head(2).hits()
            >>> rows = rayfree.load_model("out/quickstart/model").posterior(hits)
            >>> rows.energy.between(rows.energy_q16, rows.energy_q84).tolist()
            [True, True]
        """
        return self.fit(events, **settings | {"estimator": "posterior"})

    def _new_fitter(self, detector: Detector, first_hits: bool, settings: str) -> Fitter:
        source = LikelihoodChoice(self._model.for_first_hits() if first_hits else self._model)
        return source.fitter(detector, ReconstructSettings.model_validate_json(settings))


def open_events(path: PathLike, **options: Any) -> EventSet:
    """The events of a store; or of any file that `import_` reads with these `options`, kept in a temporary folder.

    Examples:
        >>> events = rayfree.open_events("out/quickstart/test_events")
        >>> events.head(5)
        <5 events in 162 sensors>
        >>> list(events.select([3]).hits())
        ['event_id', 'sensor_id', 'time', 'charge']
    """
    scratch = None if is_store(path) else tempfile.TemporaryDirectory(prefix="rayfree-events-")
    with Session(in_process=True) as session:
        store = store_of(session, path, options, f"{scratch.name}/events" if scratch else None)
    return EventSet(store, lambda: store, len(store), scratch)


def load_model(path: PathLike) -> TrainedModel:
    """The model in a model folder, or in the folder of a `run`.

    Examples:
        >>> rayfree.load_model("out/quickstart/model").parameters[:7]
        ('x', 'y', 'z', 't', 'azimuth', 'zenith', 'energy')
    """
    return TrainedModel(model_at(path))
