"""`sweep`: a job over many settings."""

from __future__ import annotations

import json
from typing import Any

import pandas as pd
import yaml
from upath import UPath

from rayfree.analysis.results import Results
from rayfree.analysis.units import Units
from rayfree.config.job import Job, SweepSettings
from rayfree.config.loading import AnyJob, Overrides, load_job
from rayfree.engine.progress import console
from rayfree.engine.session import Session
from rayfree.engine.stages import Stages
from rayfree.engine.sweep import run_sweep, slots
from rayfree.engine.tracking import Run, tracked
from rayfree.engine.trial import Record, by_content, changed
from rayfree.errors import InputError, RunError
from rayfree.io.outputs import claim
from rayfree.io.spreadsheets import csv_of
from rayfree.io.storage import PathLike, locate, remove, write_whole
from rayfree.plots.overview import overview
from rayfree.plots.page import write_page
from rayfree.plots.sweep import MAIN_ERRORS, overall_error, sweep_sections

AS_GOOD = 1.02  # errors within this of the best are a tie, which the faster fit wins


def sweep(
    job: AnyJob,
    out: PathLike,
    *,
    set: Overrides = (),
    address: str | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Run the job's trials.

    Leaves `out`/trials.csv, which it also returns, `out`/report.html and `out`/best.yaml.
    """
    loaded = load_job(job, set)
    folder = locate(out)
    if loaded.sweep is None:
        raise InputError(f"the job {loaded.name} has no section `sweep`. Use `rayfree run`.")
    recipe = loaded.model_dump(
        mode="json", exclude={"name": True, "sweep": {"concurrent", "trials"}}
    )
    with Session(address, folder) as session:
        at_once = slots(session, loaded, loaded.sweep)
        Stages(session, changed(loaded, loaded.sweep.grid()[0]), by_content(folder)).check()
        with (
            claim(folder, "sweep", recipe, overwrite) as output,
            tracked(folder, loaded.name, recipe, folder) as run,
        ):
            for part in ("trials", "stages") if overwrite and not output.resumed else ():
                remove(folder / part)
            records = run_sweep(session, loaded, loaded.sweep, folder, at_once)
            names = _short_names(loaded.sweep)
            trials = pd.DataFrame(
                [_row(number, record, names) for number, record in enumerate(records)]
            )
            best = _winner(trials)
            units = Units(any(record.get("small_units") for record in records))
            write_whole(folder / "trials.csv", csv_of(trials))
            write_page(
                folder / "report.html",
                loaded.name,
                sweep_sections(trials, list(names.values()), units, best),
            )
            if best is not None:
                _write_job(folder / "best.yaml", changed(loaded, records[best]["changes"]))
            for number, record in enumerate(records):
                _track(run, number, record, folder)
            for name in ("trials.csv", "report.html"):
                run.artifact(folder / name)
            if not (trials["status"] == "finished").any():
                raise RunError(f"no trial finished. The first failed because: {trials['cause'][0]}")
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
    return row | {"results": record.get("results", ""), "cause": record["cause"]}


def _winner(trials: pd.DataFrame) -> int | None:
    error = overall_error(trials[trials["status"] == "finished"]).dropna()
    if len(error):
        return int(
            trials["events_per_second"][error.index[error <= AS_GOOD * error.min()]].idxmax()
        )
    return None


def _write_job(path: UPath, job: Job) -> None:
    values = job.model_dump(mode="json", exclude_unset=True, exclude={"sweep"})
    write_whole(
        path,
        yaml.safe_dump(
            values, sort_keys=False, default_flow_style=None, allow_unicode=True
        ).encode(),
    )


def _track(parent: Run, number: int, record: Record, folder: UPath) -> None:
    run = parent.child(
        f"trial {number}", {key.split(",")[0]: value for key, value in record["changes"].items()}
    )
    for row in record["history"]:
        run.metrics({key: value for key, value in row.items() if key != "epoch"}, int(row["epoch"]))
    run.metrics(record["metrics"], len(record["history"]))
    if record["status"] == "finished":
        page = folder / "trials" / f"trial-{number}.html"
        write_page(
            page,
            f"trial {number}: {record['changes']}",
            overview([Results.load(folder / record["results"], "learned")]),
        )
        run.artifact(page)
    run.end({"finished": "FINISHED", "stopped": "KILLED"}.get(record["status"], "FAILED"))
