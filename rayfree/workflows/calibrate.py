"""`calibrate`: each sensor's time offset and efficiency, from events without truth."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.analysis.results import result_tables
from rayfree.calibration.sensors import SensorFit, calibrated_sensors
from rayfree.config.loading import AnyJob, Overrides
from rayfree.data.conditions import DIRECTION, POSITION
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.data.store import EventStore, read_array
from rayfree.engine.reconstruct import reconstruct
from rayfree.engine.session import Session
from rayfree.errors import InputError
from rayfree.inference.fitter import Fitter
from rayfree.io.outputs import discard
from rayfree.io.spreadsheets import csv_of
from rayfree.io.storage import PathLike, output_file, refuse_to_replace, remove, write_whole
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.workflows.inputs import AnyEvents, AnyModel, choose, name_of, store_of

LEAST_EVENTS = 100  # of a run


def calibrate(
    events: AnyEvents,
    model: AnyModel,
    out: PathLike,
    *,
    job: AnyJob | None = None,
    limit: int = 20_000,
    workers: int | None = None,
    set: Overrides = (),
    address: str | None = None,
    overwrite: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Fit each sensor's `time_offset` in ns and `efficiency`, and write them to the CSV file `out`
    as conditions.

    Events that carry a run, or that `reconstruct.conditions` sorts into runs, give a row for each
    sensor in each run. What those conditions already say is kept, or refined. Returns the table.

    Args:
        events: A store, or a file that `import_` reads with these `options`.
        limit: The most events to take from each run.
    """
    choice, settings, _ = choose(model, job, set, estimator="mle", workers=workers, goodness=False)
    file = output_file(out, (".csv",), "conditions.csv")
    refuse_to_replace(file, overwrite)
    imported, fits = (file.parent / f".{file.name}.{what}" for what in ("events", "fits"))
    with Session(address, file.parent) as session, discard(imported):
        store = store_of(session, events, options, imported, choice.model)
        fitter = choice.for_events(store).fitter(
            store.detector, settings.model_copy(update={"gpus": 0})
        )
        if not (
            isinstance(fitter.likelihood, TrainedLikelihood) and fitter.likelihood.knows_charges
        ):
            raise InputError(
                "calibrate needs a model that expects each sensor's charge: rates, or per-sensor "
                "Poisson nets."
            )
        chosen = _by_run(store, fitter, limit)
        select = partial(np.isin, test_elements=chosen["event_id"].to_numpy())
        maxima = _maxima(
            reconstruct(session, store, choice, settings, fits, overwrite, select), fitter
        )
        tables = []
        with session.progress("calibrate", "runs", chosen["run"].nunique()) as advance:
            for run, ours in chosen[chosen["event_id"].isin(maxima.index)].groupby("run"):
                tables.append(_of_run(store, fitter, run, ours, maxima))
                advance(1)
        if not tables:
            raise InputError(f"none of the events of {name_of(events)} can be fitted.")
        table = pd.concat(tables, ignore_index=True).dropna(axis=1, how="all")
        write_whole(file, csv_of(table))
        remove(fits)
    return table


def _by_run(store: EventStore, fitter: Fitter, limit: int) -> pd.DataFrame:
    """The `part`, `event_id` and `run` of the events to use.

    With conditions, a run is a place among their keys.
    """
    conditions = fitter.conditions
    frames = []
    column = conditions.column if conditions else fitter.settings.run_column or "run"
    if fitter.settings.run_column and not store.carried(0, column):
        raise InputError(
            f'reconstruct.run_column: the events carry no column "{column}". Import it with '
            f"--carry."
        )
    for number, part in enumerate(store.parts):
        carried = store.carried(number, column)
        ids = read_array(store.path, part, "event_id")
        if conditions:
            run = conditions.runs_of(carried, len(ids))
        else:
            run = next(iter(carried.values()), np.zeros(len(ids), int))
        frames.append(
            pd.DataFrame({"part": number, "event_id": ids, "run": run}).groupby("run").head(limit)
        )
    chosen = pd.concat(frames).groupby("run").head(limit)
    counts = chosen["run"].value_counts()
    if not len(counts) or counts.min() < LEAST_EVENTS:
        smallest = counts.idxmin() if len(counts) else 0
        where = ""
        if len(counts) > 1:
            where = f" in {conditions.label(smallest)}" if conditions else f" in the run {smallest}"
        raise InputError(
            f"calibrate needs {LEAST_EVENTS} events or more in each run, and has "
            f"{counts.get(smallest, 0)}{where}."
        )
    return chosen


def _maxima(results: UPath, fitter: Fitter) -> pd.DataFrame:
    names = ["event_id", "status", *fitter.hypothesis.truth_names]
    rows = pd.concat(table.select(names).to_pandas() for table in result_tables(results))
    return rows[rows["status"].isin(["ok", "at_limit"])].set_index("event_id")


def _of_run(
    store: EventStore, fitter: Fitter, run: Any, chosen: pd.DataFrame, maxima: pd.DataFrame
) -> pd.DataFrame:
    parts = (store.part(number) for number in chosen["part"].unique())
    events = Events.join([part.take(np.isin(part.event_id, chosen["event_id"])) for part in parts])
    states = fitter.hypothesis.states(
        {name: values.to_numpy() for name, values in maxima.loc[events.event_id].items()}
    )
    conditions = fitter.conditions
    key = {}
    if conditions and conditions.column:
        key = {"start" if conditions.by_time else "run": conditions.keys[run]}
    elif not conditions and store.carried(0, fitter.settings.run_column or "run"):
        key = {"run": run}
    sensor_fit = calibrated_sensors(
        fitter.in_run(int(run)) if conditions else fitter, events, states
    )
    return pd.DataFrame(key | _columns(sensor_fit, store.detector))


def _columns(sensor_fit: SensorFit, nominal: Detector) -> dict[str, np.ndarray]:
    """With whatever else differs from the events' own detector, and empty cells for the rest."""
    detector = sensor_fit.detector
    of_offset, of_efficiency = sensor_fit.errors
    columns = {"sensor_id": detector.ids, "time_offset": detector.time_offset.round(4)}
    columns |= {"efficiency": detector.efficiency.round(5), "time_offset_err": of_offset.round(4)}
    columns |= {
        "efficiency_err": (of_efficiency * detector.efficiency).round(5),
        "hits": sensor_fit.hits,
    }
    now, usual = (np.column_stack([one.position, one.direction]).T for one in (detector, nominal))
    columns |= dict(
        zip(POSITION + DIRECTION, np.where(abs(now - usual) > 1e-9, now, np.nan), strict=True)
    )
    return columns | {
        "on": detector.on.astype(int),
        "noise_rate": detector.each(detector.noise_rate),
    }
