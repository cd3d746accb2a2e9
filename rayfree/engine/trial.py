"""One trial of a sweep: a job with some settings changed, run and measured."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from upath import UPath

from rayfree.analysis.results import Results
from rayfree.analysis.standings import resampled_errors, scores_of
from rayfree.config.job import Job
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.config.loading import load_job
from rayfree.data.events import held_out
from rayfree.data.store import EventStore
from rayfree.engine.lineage import about_store
from rayfree.engine.session import Session
from rayfree.engine.stages import Placer, Stages
from rayfree.inference.contrast import contrast_loss
from rayfree.io.storage import digest, read_json, write_json
from rayfree.layouts.settings import DesignSettings
from rayfree.model.folder import Model
from rayfree.plots.sweep import measured
from rayfree.settings import AUTO
from rayfree.simulators.acceptance import effective_volume
from rayfree.simulators.generator import Generator

CONTRAST_EVENTS = 1000
UNFINISHED = 100.0  # more than any score

Record = dict[str, Any]


def changed(job: Job, changes: dict[str, Any]) -> Job:
    """Returns a trial's own job. It takes a GPU only if asked, or few trials could run at once."""
    trial = load_job(job, {"sweep": None, **changes})
    return load_job(trial, {"train.gpus": trial.train.gpus or 0})


def _as_trial(job: Job, changes: dict[str, Any]) -> Job:
    """Returns a trial's job without a calibration, where that would be of one model among many.

    Errors do not need it, so only the chosen model gets it.
    """
    trial = changed(job, changes)
    trains_each = any(key.startswith("train") for key in changes)
    if trial.train.calibration_events != AUTO or not trains_each:
        return trial
    return load_job(trial, {"train.calibration_events": 0})


def by_content(folder: UPath) -> Placer:
    """Trials that need the same stage find it in the same place."""
    return lambda name, recipe: folder / "stages" / f"{name}-{digest(recipe)}"


def record_path(folder: UPath, job: Job, changes: dict[str, Any]) -> UPath:
    """Names a trial's record by its whole job, so that a sweep that resumes or grows finds it."""
    settings = changed(job, changes).model_dump(mode="json", exclude={"name"})
    return folder / "trials" / f"{digest([changes, settings])}.json"


def run_trial(
    job: Job, changes: dict[str, Any], folder: UPath, report: Callable[[dict[str, float]], None]
) -> None:
    """Keeps a record as it goes, since Tune stops a weak trial from within `report`."""
    path = record_path(folder, job, changes)
    record = new_record(changes)
    if path.exists() and (earlier := read_json(path))["status"] == "running":
        record = earlier | {"changes": changes}
    write_json(path, record)
    try:
        session = Session(log_folder=folder, in_process=True)
        stages = Stages(session, _as_trial(job, changes), by_content(folder))
        store = stages.training_events()
        may_stop = bool(job.sweep and job.sweep.early_stopping)

        def on_epoch(model: Model) -> None:
            score = {"contrast_loss": _contrast(model, store, stages.job)} if may_stop else {}
            known = record["history"][: len(model.history) - 1]
            record["history"] = [*known, *model.history[len(known) : -1], model.history[-1] | score]
            write_json(path, record)
            report({"epoch": len(model.history), "objective": objective_of_record(record, job)})

        model = stages.model(store, on_epoch)
        record["history"] = record["history"] or model.history
        record["model"] = str(stages.model_folder(store).relative_to(folder))
        record["events"] = about_store(store)
        record["metrics"] = _measure(stages, model, stages.test_events(store), record)
        record["status"] = "finished"
    except Exception as error:  # one trial's fault must not end the others
        record |= {
            "status": "failed",
            "cause": " ".join(str(error).split())[:500] or type(error).__name__,
        }
        write_json(path, record)
        raise
    write_json(path, record)
    report({"epoch": len(model.history) + 1, "objective": objective_of_record(record, job)})


def new_record(changes: dict[str, Any]) -> Record:
    """Returns the record of a trial that starts now."""
    record = {"changes": changes, "status": "running", "cause": "", "started": time.time()}
    return record | {"history": [], "metrics": {}}


def objective_of_record(record: Record, job: Job) -> float:
    """Returns what Tune minimises: the score of the fits, or far more while there are none."""
    if record["status"] == "finished":
        return float(np.nan_to_num(scores_of(record, job.sweep_weights)[0], nan=UNFINISHED))
    return objective_of_epoch(record["history"][-1])


def objective_of_epoch(row: dict[str, float]) -> float:
    """Returns the objective of a trial that has got as far as this row of its history."""
    return UNFINISHED + row.get("contrast_loss", 0.0)


def _contrast(model: Model, store: EventStore, job: Job) -> float:
    is_held_out = partial(held_out, share=model.metadata.validation_share)
    events = store.sample(CONTRAST_EVENTS, is_held_out)
    fitter = LikelihoodChoice(model).fitter(
        store.detector, job.reconstruct.model_copy(update={"gpus": 0, "fix": {}})
    )
    return contrast_loss(fitter, events)


def _measure(stages: Stages, model: Model, store: EventStore, record: Record) -> dict[str, float]:
    job = stages.job
    path = stages.results(store, LikelihoodChoice(model))
    results = Results.load(path)
    record |= {
        "results": str(path.relative_to(path.parents[1])),
        "resampled": resampled_errors(results),
        "small_units": results.units.small,
    }
    metrics = measured(results)
    if job.test.exact:
        metrics |= measured(Results.load(stages.results(store, stages.exact(model))), "exact_")
    if job.simulate and not job.test.inputs:
        share = len(store) / store.total("tried")
        tried = store.total("tried")
        metrics |= {
            "pass_share": share,
            "pass_share_sd": float(np.sqrt(share * (1 - share) / tried)),
        }
        if job.simulate.simulator_name != "tank":
            volume = effective_volume(
                Generator(job.for_test_events().simulator, store.detector, job.hypothesis)
            )
            metrics |= dict(zip(("effective_volume", "effective_volume_sd"), volume, strict=True))
            weights = (job.design or DesignSettings()).weights.model_dump()
            metrics["merit"] = float(np.exp(-scores_of(record | {"metrics": metrics}, weights)[0]))
    return metrics
