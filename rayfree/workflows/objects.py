"""Events and models as objects, for a notebook or another framework's event loop.

Nothing here starts Ray.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from upath import UPath

from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.engine.session import Session
from rayfree.errors import InputError
from rayfree.inference.admission import admit_events, admit_store, origin_of
from rayfree.inference.fitter import Fitter
from rayfree.inference.sample_check import Origin
from rayfree.inference.settings import ReconstructSettings
from rayfree.model.folder import Model
from rayfree.readers.arrays import one_event, sensor_ids
from rayfree.readers.conditions import fingerprint_of
from rayfree.readers.frames import events_in, is_in_memory
from rayfree.settings import validated
from rayfree.workflows.event_set import EventSet
from rayfree.workflows.inputs import (
    AnyEvents,
    AnyModel,
    LoadedModel,
    adapted,
    is_store,
    model_at,
    model_folder,
    refuse_file_options,
    store_of,
)

MAXIMUM = ReconstructSettings(estimator="mle")


class TrainedModel(LoadedModel):
    """A model folder, loaded. `parameters` names what it fits."""

    def __init__(self, model: Model, folder: UPath) -> None:
        super().__init__(model, folder)
        self.parameters = model.metadata.hypothesis.parameters
        # An event loop asks for the same ones again and again.
        self._fitter = lru_cache(maxsize=4)(self._new_fitter)

    def __repr__(self) -> str:
        return f"<a model of {', '.join(self.parameters)}>"

    def fit(self, events: AnyEvents, **settings: Any) -> pd.DataFrame:
        """Returns the likelihood's maximum: a row for each event, with the columns of
        `reconstruct`. No file is written.

        Args:
            events: From `open_events`; or the path of a store; or a table of hits on the model's
                own sensors. That is a frame, a dict of arrays or a record array, with `event_id`,
                `sensor_id`, `time` in ns, and perhaps `charge` in photo-electrons, `run` and
                `event_time`.
            settings: Keys of a job's section `reconstruct`, such as `fix={"z": 0}`.

        Examples:
            >>> events = rayfree.open_events("out/quickstart/test_events").head(3)
            >>> model = rayfree.load_model("out/quickstart/model")
            >>> model.fit(events, fix={"z": 0}).z.tolist()
            [0.0, 0.0, 0.0]
        """
        chosen = self._checked(settings)
        batches: Iterable[Events]
        if is_in_memory(events):
            detector = self._model.detector
            table, notes = events_in(events, detector, (chosen.run_column or "event_time",))
            batches = [table]
            fitter = self._fitter_for(detector, False, chosen)
            adaptation = admit_events(fitter, table, origin_of("this table", None, notes))
        else:
            opened = open_events(events)
            batches = opened._batches()
            fitter = self._fitter_for(opened.detector, opened._store.first_hits, chosen)
            adaptation = admit_store(fitter, opened._store, select=opened._selection())
        fitter = adapted(fitter, adaptation)
        frames = [fitter.results(batch).to_pandas() for batch in batches]
        rows = pd.concat(frames, ignore_index=True)
        rows.attrs["choices"] = [str(choice) for choice in fitter.choices.record]
        return rows

    def posterior(self, events: AnyEvents, **settings: Any) -> pd.DataFrame:
        """Acts as `fit`, but each row has the posterior's estimates, quantiles and cones, in m, ns,
        GeV and rad.

        Examples:
            >>> hits = rayfree.open_events("out/quickstart/test_events").head(2).hits()
            >>> rows = rayfree.load_model("out/quickstart/model").posterior(hits)
            >>> rows.energy.between(rows.energy_q16, rows.energy_q84).tolist()
            [True, True]
        """
        settings = {"estimator": "posterior"} | settings
        chosen = validated(ReconstructSettings, settings, "reconstruct")
        if not chosen.is_sampled:
            raise InputError(
                f'the estimator "{chosen.estimator}" gives no posterior. Use `fit` for it.'
            )
        return self.fit(events, **settings)

    def fit_event(
        self,
        sensor_id: ArrayLike,
        time: ArrayLike,
        charge: ArrayLike | None = None,
        *,
        sensors_off: ArrayLike = (),
        **settings: Any,
    ) -> dict[str, Any]:
        """Returns one event's row of results, for the event loop of another framework.

        It starts no process or thread, prints nothing, and works on after a `fork`.

        Args:
            sensor_id: Of each hit, among the model's own sensors.
            time: Of each hit, in ns.
            charge: Of each hit, in photo-electrons. By default it is 1.
            sensors_off: The ids of the sensors to leave out of this event.
            settings: Keys of a job's section `reconstruct`, such as `estimator="posterior"`.

        Examples:
            >>> hits = rayfree.open_events("out/quickstart/test_events").select([1]).hits()
            >>> model = rayfree.load_model("out/quickstart/model")
            >>> fit = model.fit_event(hits.sensor_id, hits.time, hits.charge, sensors_off=[3, 17])
            >>> fit["n_hits"] == len(hits) and fit["energy"] > 0
            True
        """
        chosen = self._checked(settings)
        detector = self._model.detector
        event = one_event(detector, sensor_id, time, charge)
        off = sensor_ids(sensors_off, "sensors_off")
        if len(off):
            is_off = detector.on & ~detector.without(off.tolist()).on
            event = event.with_dead([np.flatnonzero(is_off).tolist()])
        fitter = self._fitter_for(detector, False, chosen)
        admit_events(fitter, event, Origin("this event"))
        row = fitter.results(event).to_pydict()
        return {name: values[0] for name, values in row.items() if name != "event_id"}

    def _checked(self, settings: dict[str, Any]) -> ReconstructSettings:
        if not settings:
            return MAXIMUM
        chosen = validated(ReconstructSettings, {"estimator": "mle"} | settings, "reconstruct")
        if (chosen.workers or 1) > 1:
            raise InputError("a model object fits in this process. For workers, use `reconstruct`.")
        LikelihoodChoice(self._model).refuse_idle_keys(chosen)
        return chosen

    def _fitter_for(
        self, detector: Detector, first_hits: bool, chosen: ReconstructSettings
    ) -> Fitter:
        # Tables are read against the sensors that are on. Otherwise one fitter serves every list.
        left_out = set() if chosen.tables else {"sensors_off"}
        settings = chosen.model_dump_json(exclude_unset=True, exclude=left_out)
        contents = "".join(map(fingerprint_of, chosen.tables.values()))
        fitter = self._fitter(detector, first_hits, settings, contents)
        if left_out and chosen.sensors_off:
            return fitter.on(fitter.likelihood.detector.without(chosen.sensors_off))
        return fitter

    def _new_fitter(
        self, detector: Detector, first_hits: bool, settings: str, _contents: str
    ) -> Fitter:
        """The fingerprint of the tables keeps an edited file from getting an earlier fitter."""
        choice = LikelihoodChoice(self._model.for_first_hits() if first_hits else self._model)
        return choice.fitter(detector, ReconstructSettings.model_validate_json(settings))


def open_events(path: AnyEvents, **options: Any) -> EventSet:
    """Returns the events of a store; or of any file or frame that `import_` reads with these
    `options`, kept in a temporary folder.

    Examples:
        >>> events = rayfree.open_events("out/quickstart/test_events")
        >>> events.head(5)
        <5 events in 162 sensors>
        >>> list(events.select([3]).hits())
        ['event_id', 'sensor_id', 'time', 'charge']
    """
    if isinstance(path, EventSet):
        refuse_file_options(options, "these events are read already")
        return path
    scratch = None if is_store(path) else tempfile.TemporaryDirectory(prefix="rayfree-events-")
    with Session(in_process=True) as session:
        store = store_of(session, path, options, f"{scratch.name}/events" if scratch else None)
    return EventSet(store, lambda: store, len(store), scratch)


def load_model(path: AnyModel) -> TrainedModel:
    """Returns the model in a model folder, or in the folder of a `run`.

    Examples:
        >>> rayfree.load_model("out/quickstart/model").parameters[:7]
        ('x', 'y', 'z', 't', 'azimuth', 'zenith', 'energy')
    """
    return TrainedModel(model_at(path), model_folder(path))
