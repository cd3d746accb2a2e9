"""`calibrate`: the nuisances, and each sensor's offset and efficiency, from events without
truth."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rayfree.analysis.maxima import maxima_in
from rayfree.calibration.nuisances import at_nominal, measured_nuisances, refitted
from rayfree.calibration.sensors import SensorFit, calibrated_sensors
from rayfree.calibration.summary_statistics import Maxima
from rayfree.config.loading import AnyJob, Overrides
from rayfree.data.conditions import DIRECTION, POSITION
from rayfree.data.detector import Detector
from rayfree.data.events import draw_order
from rayfree.data.store import EventStore, read_array
from rayfree.engine.progress import console
from rayfree.engine.reconstruct import reconstruct
from rayfree.engine.session import Session
from rayfree.errors import InputError
from rayfree.inference.fitter import Fitter
from rayfree.io.outputs import discard
from rayfree.io.spreadsheets import csv_of
from rayfree.io.storage import PathLike, output_file, refuse_to_replace, remove, write_whole
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.model.reference import NO_REFERENCE
from rayfree.workflows.inputs import AnyEvents, AnyModel, choose, name_of, store_of

LEAST_EVENTS = 100  # of a run


def calibrate(
    events: AnyEvents,
    model: AnyModel,
    out: PathLike,
    *,
    job: AnyJob | None = None,
    limit: int = 20_000,
    simulated_spectrum: bool = False,
    workers: int | None = None,
    set: Overrides = (),
    address: str | None = None,
    overwrite: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Fit the nuisances, and each sensor's `time_offset` in ns and `efficiency`. Write them to the
    CSV file `out` as conditions.

    Events that carry a run, or that `reconstruct.conditions` sorts into runs, give a row for each
    sensor in each run. What those conditions already say is kept, or refined. Returns the table.

    Args:
        events: A store, or a file that `import_` reads with these `options`.
        limit: The most events to take from each run.
        simulated_spectrum: The events have the simulation's spectrum. Only then can the efficiency
            of all sensors be told from the energy scale.
    """
    choice, settings, _ = choose(
        model, job, set, estimator="mle", workers=workers, goodness=False, of_light=True
    )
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
        if simulated_spectrum and not fitter.likelihood.model.metadata.reference:
            raise InputError(f"--simulated-spectrum: {NO_REFERENCE}")
        chosen = _by_run(store, fitter, limit)
        select = partial(np.isin, test_elements=chosen["event_id"].to_numpy())
        results = reconstruct(session, store, choice, settings, fits, overwrite, select)
        maxima = maxima_in(results, store, fitter.hypothesis)
        run_of = chosen.set_index("event_id").loc[maxima.events.event_id, "run"].to_numpy()
        tables = []
        with session.progress("calibrate", "runs", chosen["run"].nunique()) as advance:
            for run in np.unique(run_of).tolist():
                ours = maxima.take(run_of == run)
                tables.append(_of_run(store, fitter, run, ours, simulated_spectrum))
                advance(1)
        if not tables:
            raise InputError(f"none of the events of {name_of(events)} can be fitted.")
        table = pd.concat(tables, ignore_index=True).dropna(axis=1, how="all")
        write_whole(file, csv_of(table))
        remove(fits)
    return table


def _by_run(store: EventStore, fitter: Fitter, limit: int) -> pd.DataFrame:
    """Returns the `event_id` and `run` of the events to use.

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
        frames.append(_drawn(pd.DataFrame({"event_id": ids, "run": run}), limit))
    chosen = _drawn(pd.concat(frames), limit)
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


def _drawn(events: pd.DataFrame, limit: int) -> pd.DataFrame:
    """Returns an even sample of up to `limit` events from each run."""
    return events.iloc[draw_order(events["event_id"].to_numpy())].groupby("run").head(limit)


def _of_run(
    store: EventStore, fitter: Fitter, run: Any, maxima: Maxima, simulated_spectrum: bool
) -> pd.DataFrame:
    conditions = fitter.conditions
    key = {}
    if conditions and conditions.column:
        key = {"start" if conditions.by_time else "run": conditions.keys[run]}
    elif not conditions and store.carried(0, fitter.settings.run_column or "run"):
        key = {"run": run}
    maxima = maxima._replace(events=fitter.usable(maxima.events))
    fitter = fitter.in_run(int(run)) if conditions else fitter
    assert isinstance(fitter.likelihood, TrainedLikelihood)
    nuisances = dict(fitter.likelihood.detector.nuisances)
    errors = {}
    if reference := fitter.likelihood.model.metadata.reference:
        nominal = at_nominal(fitter)
        of_nominal = refitted(nominal, maxima) if nuisances else maxima
        measured = measured_nuisances(nominal, reference, of_nominal, simulated_spectrum)
        for note in measured.notes:
            console.print(f"note: {note}")
        nuisances |= measured.values
        errors = {f"{name}_err": round(error, 5) for name, error in measured.errors.items()}
        fitter = fitter.on(fitter.likelihood.detector.with_nuisances(nuisances))
        maxima = refitted(fitter, maxima)
    sensor_fit = calibrated_sensors(fitter, *maxima)
    of_run = {name: round(value, 5) for name, value in nuisances.items()} | errors
    return pd.DataFrame(key | _columns(sensor_fit, store.detector) | of_run)


def _columns(sensor_fit: SensorFit, nominal: Detector) -> dict[str, np.ndarray]:
    """Returns the table's columns, with whatever else differs from the events' own detector, and
    empty cells for the rest."""
    detector = sensor_fit.detector
    of_offset, of_efficiency = sensor_fit.errors
    columns = {"sensor_id": detector.ids, "time_offset": detector.time_offset.round(4)}
    columns |= {"efficiency": detector.efficiency.round(5), "time_offset_err": of_offset.round(4)}
    columns |= {
        "efficiency_err": (of_efficiency * detector.efficiency).round(5),
        "hits": sensor_fit.hits,
    }
    now, reference = (
        np.column_stack([one.position, one.direction]).T for one in (detector, nominal)
    )
    columns |= dict(
        zip(POSITION + DIRECTION, np.where(abs(now - reference) > 1e-9, now, np.nan), strict=True)
    )
    return columns | {
        "on": detector.on.astype(int),
        "noise_rate": detector.each(detector.noise_rate),
    }
