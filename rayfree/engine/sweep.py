"""Planning a sweep.

A trial's record is a file of its own, so a sweep that was killed or that grows keeps those that
ended.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.analysis.standings import scores_of, standings
from rayfree.choices import values_of
from rayfree.config.job import Job, SweepSettings
from rayfree.engine.session import Session
from rayfree.engine.stages import Stages
from rayfree.engine.train import gpus_per_worker, train
from rayfree.engine.trial import Record, by_content, changed, record_path
from rayfree.io.storage import names_in, read_json
from rayfree.model.folder import Model
from rayfree.training.budget import with_budget

LEADERS = 3  # so many trials are trained again with other seeds
ENDED = ("finished", "stopped")

Changes = dict[str, Any]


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


@dataclass(frozen=True)
class Sweep:
    """`on_start` and `on_end` get each trial's record, as the trial starts and as it ends."""

    session: Session
    job: Job
    settings: SweepSettings
    folder: UPath
    at_once: int
    on_start: Callable[[Record], object]
    on_end: Callable[[Record], None]

    def trials(self) -> list[Record]:
        """Runs the trials that are missing, and returns the record of every trial."""
        settings = self.settings
        self._shared_stages()
        ended = [record for record in self._own_records() if record["status"] in ENDED]
        done = [record["changes"] for record in ended]
        total = settings.trials or len(settings.grid())
        if len(ended) < total:
            missing = [changes for changes in settings.grid() if changes not in done]
            if settings.trials:  # those that were cut short go on, and Optuna draws the rest
                missing = [
                    one["changes"] for one in self._own_records() if one["status"] == "running"
                ]
            self._run("sweep", settings, missing, ended, total)
        return [record for record in self._own_records() if record["status"] != "running"]

    def compared(self, records: list[Record]) -> pd.DataFrame:
        """Trains the leaders again with other seeds. Returns the finished trials' standings."""
        weights = self.job.sweep_weights
        scores = {
            number: scores_of(record, weights)[None]
            for number, record in enumerate(records)
            if record["status"] == "finished"
        }
        scores = {number: own for number, own in scores.items() if np.isfinite(own).all()}
        if not scores:
            return pd.DataFrame()
        leaders = sorted(scores, key=lambda number: scores[number][0, 0])[:LEADERS]
        repeats = {number: self._repeats(records[number]["changes"]) for number in leaders}
        if len(leaders) > 1:
            self._finish([changes for own in repeats.values() for changes in own])
        for number, own in repeats.items():
            again = [self._record_of(changes) for changes in own]
            if all(record["status"] == "finished" for record in again):
                further = [scores_of(record, weights) for record in again]
                scores[number] = np.vstack([scores[number], *further])
        return standings(scores)

    def calibrated_model(self, record: Record) -> UPath:
        """Returns the folder of a trial's model as its own job would train it."""
        stages = Stages(self.session, changed(self.job, record["changes"]), by_content(self.folder))
        store = stages.training_events()
        trained = Model.load(self.folder / record["model"])
        job = stages.job
        budget = with_budget(trained.metadata, job.train, store, job.test.detector is not None)
        if not values_of(budget.resolved)["train.calibration_events"]:
            return self.folder / record["model"]
        out = stages.model_folder(store)
        train(self.session, job, store, out, uncalibrated=trained)
        return out

    def _repeats(self, changes: Changes) -> list[Changes]:
        first = changed(self.job, changes).seed
        return [changes | {"seed": first + step} for step in range(1, self.settings.seeds)]

    def _finish(self, wanted: list[Changes]) -> None:
        """Runs these to their end, with no search and no early stopping."""
        records = [self._record_of(changes) for changes in wanted]
        ended = [record for record in records if record["status"] == "finished"]
        missing = [record["changes"] for record in records if record["status"] != "finished"]
        if missing:
            whole = self.settings.model_copy(update={"trials": None, "early_stopping": False})
            self._run("other seeds", whole, missing, ended, len(wanted))

    def _run(
        self,
        what: str,
        settings: SweepSettings,
        missing: list[Changes],
        ended: list[Record],
        total: int,
    ) -> None:
        self.session.start()
        self.session.check_nodes(self.folder)
        from rayfree.engine.ray_tune import Closer, tune_trials

        job = self.job.model_copy(update={"sweep": settings})
        with self.session.progress(what, "trials", total, len(ended)) as advance:

            def on_end(record: Record) -> None:
                self.on_end(record)
                advance(1)

            closer = Closer(self.on_start, on_end, job, self.folder)
            tune_trials(self.session, job, self.folder, missing, ended, self.at_once, closer)

    def _record_of(self, changes: Changes) -> Record:
        path = record_path(self.folder, self.job, changes)
        record = read_json(path) if path.exists() else {"status": "running"}
        return record | {"changes": changes}

    def _own_records(self) -> list[Record]:
        """Returns them in order. The folder may also have those of other seeds or test events."""
        if not self.settings.trials:
            return [self._record_of(changes) for changes in self.settings.grid()]
        records = []
        for name in names_in(self.folder / "trials"):
            if name.endswith(".json") and name[0] != ".":
                record = read_json(self.folder / "trials" / name)
                is_drawn = self.settings.could_draw(record["changes"])
                if is_drawn and record_path(self.folder, self.job, record["changes"]).name == name:
                    records.append(record)
        return sorted(records, key=lambda record: record.get("started", 0))

    def _shared_stages(self) -> None:
        """What no swept setting touches is done first, with the whole cluster."""
        job = changed(self.job, self.settings.grid()[0])
        stages = Stages(self.session, job, by_content(self.folder))
        keys = self.settings.keys
        if job.for_training() is not job:
            keys = [key.removeprefix("test.").replace("source", "simulate") for key in keys]
        if all(key.startswith(("train.", "test.", "reconstruct.")) for key in keys):
            store = stages.training_events()
            if not any(key.startswith("train.") for key in keys):
                stages.model(store)
