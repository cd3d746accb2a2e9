"""One trial of a sweep: a job with some settings changed, run and measured."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from upath import UPath

from rayfree.analysis.results import Results
from rayfree.config.job import Job
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.config.loading import load_job
from rayfree.data.events import held_out
from rayfree.data.store import EventStore
from rayfree.engine.session import Session
from rayfree.engine.stages import Placer, Stages
from rayfree.inference.contrast import contrast_loss
from rayfree.io.storage import digest, write_json
from rayfree.layouts.forecast import objective_of
from rayfree.layouts.settings import DesignSettings
from rayfree.model.folder import Model
from rayfree.plots.sweep import MAIN_ERRORS, measured
from rayfree.simulators.acceptance import effective_volume
from rayfree.simulators.generator import Generator

CONTRAST_EVENTS = 1000

Record = dict[str, Any]


def changed(job: Job, changes: dict[str, Any]) -> Job:
    """Returns a trial's own job. It takes a GPU only if asked, or few trials could run at once."""
    trial = load_job(job, {"sweep": None, **changes})
    return load_job(trial, {"train.gpus": trial.train.gpus or 0})


def by_content(folder: UPath) -> Placer:
    """Trials that need the same stage find it in the same place."""
    return lambda name, recipe: folder / "stages" / f"{name}-{digest(recipe)}"


def record_path(folder: UPath, changes: dict[str, Any]) -> UPath:
    """Names a trial's record by the changes, so that a resumed sweep finds it."""
    return folder / "trials" / f"{digest(changes)}.json"


def run_trial(
    job: Job, changes: dict[str, Any], folder: UPath, report: Callable[[dict[str, float]], None]
) -> None:
    """Keeps a record as it goes, since Tune stops a weak trial from within `report`."""
    record: Record = {
        "changes": changes,
        "status": "running",
        "cause": "",
        "history": [],
        "metrics": {},
    }
    try:
        stages = Stages(
            Session(log_folder=folder, in_process=True), changed(job, changes), by_content(folder)
        )
        store = stages.training_events()
        ranked = bool(job.sweep and (job.sweep.early_stopping or job.sweep.trials))

        def on_epoch(model: Model) -> None:
            score = {"contrast_loss": _contrast(model, store, stages.job)} if ranked else {}
            record["history"].append(model.history[-1] | score)
            write_json(record_path(folder, changes), record)
            report({"epoch": len(model.history), "objective": score.get("contrast_loss", 0.0)})

        model = stages.model(store, on_epoch)
        record["history"] = record["history"] or model.history
        record["metrics"] = _measure(stages, model, stages.test_events(store), record)
        record["metrics"]["contrast_loss"] = _contrast(model, store, stages.job) if ranked else 0.0
        of_nets = job.sweep is None or job.sweep.compares_nets
        if of_nets:
            record["objective"] = record["metrics"]["contrast_loss"]
        else:
            record["objective"] = _mean_log_error(record["metrics"])
        record["status"] = "finished"
    except Exception as error:  # one trial's fault must not end the others
        record |= {
            "status": "failed",
            "cause": " ".join(str(error).split())[:500] or type(error).__name__,
        }
        write_json(record_path(folder, changes), record)
        raise
    write_json(record_path(folder, changes), record)
    report({"epoch": len(model.history) + 1, "objective": record["objective"]})


def _mean_log_error(metrics: dict[str, float]) -> float:
    """The training events' likelihood cannot tell one test detector or source from another, but the
    fits can."""
    errors = [
        metrics[f"{name}_error"] for name in MAIN_ERRORS if metrics.get(f"{name}_error", 0) > 0
    ]
    return float(np.mean(np.log(errors))) if errors else 1e9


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
        source = job.test.source or job.simulate.source
        figures = {name: value for name, value in metrics.items() if not name.startswith("exact_")}
        figures["effective_volume"] = share * source.about(store.detector).volume.volume
        metrics["merit"] = float(
            np.exp(-objective_of((job.design or DesignSettings()).weights, figures))
        )
        if job.simulate.simulator_name != "tank":
            volume = effective_volume(
                Generator(job.for_test_events().simulator, store.detector, job.hypothesis)
            )
            metrics |= dict(zip(("effective_volume", "effective_volume_sd"), volume, strict=True))
    return metrics
