"""Planning a sweep.

A trial's record is a file of its own, so a sweep that was killed keeps those that ended.
"""

from __future__ import annotations

from upath import UPath

from rayfree.config.job import Job, SweepSettings
from rayfree.engine.session import Session
from rayfree.engine.stages import Stages
from rayfree.engine.train import gpus_per_worker
from rayfree.engine.trial import Record, by_content, changed
from rayfree.io.storage import names_in, read_json


def slots(session: Session, job: Job, sweep: SweepSettings) -> int:
    """Says how many trials run at once.

    Tune reserves only a trial's own CPU, so more than fit would wait for ever.
    """
    cpus = 1
    count = sweep.concurrent or 1
    room = session.cores()
    for trial in (changed(job, changes) for changes in sweep.grid()[:100]):
        gpus = gpus_per_worker(session, trial.train)
        workers = trial.train.workers
        cpus = max(cpus, workers + 2 if workers > 1 or gpus else 1)
        if share := max(gpus, trial.reconstruct.gpus):
            each = workers * bool(gpus) + bool(trial.reconstruct.gpus)
            session.require(f"a sweep with {count} trial(s) at once", count * each, share)
            room = min(room, session.room(share) // each)
    session.require(f"a sweep with {count} trial(s) at once", count * cpus)
    return sweep.concurrent or max(min(room, session.room() // cpus), 1)


def run_sweep(
    session: Session, job: Job, sweep: SweepSettings, folder: UPath, at_once: int
) -> list[Record]:
    """Returns the record of every trial."""
    _shared_stages(Stages(session, changed(job, sweep.grid()[0]), by_content(folder)), sweep)
    ended = [r for r in _records(folder) if r["status"] in ("finished", "stopped")]
    total = sweep.trials or len(sweep.grid())
    if len(ended) < total:
        session.start()
        session.check_nodes(folder)
        from rayfree.engine.ray_tune import tune_trials

        with session.progress("sweep", "trials", total, len(ended)) as advance:
            tune_trials(session, job, sweep, folder, ended, at_once, advance)
    order = sweep.grid()
    records = [record for record in _records(folder) if record["status"] != "running"]
    return sorted(records, key=lambda r: r["number"] if sweep.trials else order.index(r["changes"]))


def _records(folder: UPath) -> list[Record]:
    names = [
        name for name in names_in(folder / "trials") if name.endswith(".json") and name[0] != "."
    ]
    return [{"number": 1e9} | read_json(folder / "trials" / name) for name in names]


def _shared_stages(stages: Stages, sweep: SweepSettings) -> None:
    """What no swept setting touches is done first, with the whole cluster."""
    job = stages.job
    keys = [key.strip() for keys in sweep.over for key in keys.split(",")]
    if job.for_training() is not job:
        keys = [key.removeprefix("test.").replace("source", "simulate") for key in keys]
    if all(key.startswith(("train.", "test.", "reconstruct.")) for key in keys):
        store = stages.training_events()
        if not any(key.startswith("train.") for key in keys):
            stages.model(store)
