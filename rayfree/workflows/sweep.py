"""`sweep`: a job over many settings."""

from __future__ import annotations

import json
from functools import partial
from typing import Any

import pandas as pd
import yaml
from upath import UPath

from rayfree.analysis.results import Results
from rayfree.analysis.standings import verdict
from rayfree.analysis.units import Units
from rayfree.config.job import Job, SweepSettings
from rayfree.config.loading import AnyJob, Overrides, load_job
from rayfree.engine.lineage import log_training
from rayfree.engine.progress import console
from rayfree.engine.session import Session
from rayfree.engine.stages import Stages
from rayfree.engine.sweep import Sweep, slots
from rayfree.engine.tracking import Run, tracked
from rayfree.engine.trial import Record, by_content, changed, record_path
from rayfree.errors import InputError, RunError
from rayfree.io.outputs import claim
from rayfree.io.spreadsheets import csv_of
from rayfree.io.storage import PathLike, locate, names_in, remove, write_whole
from rayfree.model.folder import Model
from rayfree.plots.overview import overview
from rayfree.plots.page import write_page
from rayfree.plots.sweep import MAIN_ERRORS, sweep_sections
from rayfree.workflows.inputs import with_store

AS_GOOD = 0.02  # among the trials that tie, the fastest within so much of the best is written out
# A sweep may be run again with others of these. It then keeps what it can.
MAY_CHANGE: Any = {
    "name": True,
    "sweep": {"concurrent", "trials", "over", "seeds", "objective"},
    "test": {"events"},
}


def sweep(
    job: AnyJob,
    out: PathLike,
    *,
    events: PathLike | None = None,
    set: Overrides = (),
    address: str | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Run the job's trials, and compare them. Arguments are as for `run`.

    Leaves `out`/trials.csv, which it also returns, and `out`/report.html. The chosen trial is
    `out`/best.yaml, with its model in `out`/best_model.
    """
    loaded = with_store(load_job(job, set), events)
    settings = loaded.sweep
    folder = locate(out)
    if settings is None:
        raise InputError(f"the job {loaded.name} has no section `sweep`. Use `rayfree run`.")
    recipe = loaded.model_dump(mode="json", exclude=MAY_CHANGE)
    with Session(address, folder) as session:
        at_once = slots(session, loaded, settings)
        Stages(session, changed(loaded, settings.grid()[0]), by_content(folder)).check()
        with (
            claim(folder, "sweep", recipe, overwrite) as output,
            tracked(folder, loaded.name, recipe, folder) as run,
        ):
            for part in ("trials", "stages") if overwrite and not output.resumed else ():
                remove(folder / part)
            on_end = partial(_track, run, loaded, folder)
            on_start = partial(_run_of, run, loaded, folder)
            engine = Sweep(session, loaded, settings, folder, at_once, on_start, on_end)
            records = engine.trials()
            trials = _table(records, engine.compared(records), settings)
            write_whole(folder / "trials.csv", csv_of(trials))

            units = Units(any(record.get("small_units") for record in records))
            swept = list(_short_names(settings).values())
            write_page(folder / "report.html", loaded.name, sweep_sections(trials, swept, units))
            for name in ("trials.csv", "report.html"):
                run.artifact(folder / name)
            if not (trials["status"] == "finished").any():
                raise RunError(f"no trial finished. The first failed because: {trials['cause'][0]}")
            for number in trials.trial[trials.chosen]:
                record = records[number]
                _keep(run, loaded, record, engine.calibrated_model(record), folder)
            run.tags({"rayfree.verdict": verdict(trials)})
    return trials


def _table(records: list[Record], standings: pd.DataFrame, settings: SweepSettings) -> pd.DataFrame:
    names = _short_names(settings)
    trials = pd.DataFrame([_row(number, record, names) for number, record in enumerate(records)])
    trials = trials.join(standings).assign(chosen=False)
    if len(standings):
        leaders = trials[(trials.seeds == trials.seeds.max()) & (trials.standing != "worse")]
        trials.loc[leaders.events_per_second[leaders.behind <= AS_GOOD].idxmax(), "chosen"] = True
    return trials


def _short_names(settings: SweepSettings) -> dict[str, str]:
    """Returns the last name of each setting, or as many names as tell it from the others."""
    parts = {key: key.split(",")[0].strip().split(".") for key in settings.over}
    names = {}
    for key, ours in parts.items():
        unique = (
            n
            for n in range(1, len(ours))
            if sum(other[-n:] == ours[-n:] for other in parts.values()) == 1
        )
        length = next(unique, len(ours))
        names[key] = ".".join(ours[-max(length, 2 if ours[-1] == "epochs" else 1) :])
    return names


def _row(number: int, record: Record, names: dict[str, str]) -> dict[str, Any]:
    if record["status"] == "failed":
        console.print(f"warning: trial {number} failed: {record['cause']}")
    settings = {}
    for key, v in record["changes"].items():
        if isinstance(v, dict | list):
            settings[names[key]] = json.dumps(v)
        else:
            settings[names[key]] = v
    row = {
        "trial": number,
        **settings,
        "status": record["status"],
        "epochs": len(record["history"]),
    }
    row |= {f"{name}_error": float("nan") for name in MAIN_ERRORS} | record["metrics"]
    return row | {name: record.get(name, "") for name in ("model", "results", "cause")}


def _keep(run: Run, job: Job, record: Record, model: UPath, folder: UPath) -> None:
    """Writes out the chosen trial, and names it in the sweep's own run."""
    _write_job(folder / "best.yaml", changed(job, record["changes"]))
    remove(folder / "best_model")
    for name in names_in(model):
        write_whole(folder / "best_model" / name, (model / name).read_bytes())
    if model != folder / record["model"]:
        training = run.child("the chosen trial, calibrated", _settings_of(record), model.name)
        log_training(training, Model.load(model), record["events"])
        training.end()
    run.tags({"rayfree.chosen": json.dumps(record["changes"])})
    run.metrics(record["metrics"])
    run.artifact(folder / "best.yaml")


def _write_job(path: UPath, job: Job) -> None:
    values = job.model_dump(mode="json", exclude_unset=True, exclude={"sweep"})
    write_whole(
        path,
        yaml.safe_dump(
            values, sort_keys=False, default_flow_style=None, allow_unicode=True
        ).encode(),
    )


def _settings_of(record: Record) -> dict[str, Any]:
    return {key.split(",")[0]: value for key, value in record["changes"].items()}


def _name_of(record: Record) -> str:
    return ", ".join(f"{key}={value}" for key, value in _settings_of(record).items())


def _run_of(parent: Run, job: Job, folder: UPath, record: Record) -> Run:
    """Returns a trial's run under the sweep's, which begins when it is first asked for."""
    key = record_path(folder, job, record["changes"]).stem
    return parent.child(_name_of(record), _settings_of(record), key, record["started"])


def _track(parent: Run, job: Job, folder: UPath, record: Record) -> None:
    """Records a trial that has just ended."""
    name = _name_of(record)
    path = record_path(folder, job, record["changes"])
    run = _run_of(parent, job, folder, record)
    for row in record["history"]:
        run.metrics({key: value for key, value in row.items() if key != "epoch"}, int(row["epoch"]))
    run.metrics(record["metrics"], len(record["history"]))
    if record["status"] == "finished":
        log_training(run, Model.load(folder / record["model"]), record["events"])
        page = path.with_suffix(".html")
        write_page(page, name, overview([Results.load(folder / record["results"], "learned")]))
        run.artifact(page)
    run.end({"finished": "FINISHED", "stopped": "KILLED"}.get(record["status"], "FAILED"))
