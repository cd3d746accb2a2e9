"""Trials on Ray Tune: a sweep's, and a design's restarts."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import optuna
from optuna import distributions
from ray import tune
from ray.tune.search.optuna import OptunaSearch
from upath import UPath

from rayfree.config.job import Job, SweepSettings
from rayfree.engine import start
from rayfree.engine.session import Session
from rayfree.engine.train import gpus_per_worker
from rayfree.engine.trial import (
    Record,
    changed,
    new_record,
    objective_of_epoch,
    objective_of_record,
    record_path,
    run_trial,
)
from rayfree.io.storage import read_json, write_json

_QUIET = (
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS",
    "TUNE_DISABLE_SIGINT_HANDLER",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING",
)


def tune_trials(
    session: Session,
    job: Job,
    folder: UPath,
    missing: list[dict[str, Any]],
    ended: list[Record],
    at_once: int,
    closer: Closer,
) -> None:
    """Runs the `missing` changes. Optuna draws more, until enough trials have `ended`."""
    sweep = job.sweep
    assert sweep
    trainings = [changed(job, changes).train for changes in sweep.grid()[:100]]
    epochs = max(training.epochs for training in trainings)
    # A stopped trial's Ray Train run ends only with the trial's process, so that must not be used
    # again.
    plain = not any(
        training.workers > 1 or gpus_per_worker(session, training) for training in trainings
    )
    stopper = _Stopper(ended, epochs)
    _fit(
        session,
        tune.with_resources(
            partial(_trial, job=job, sweep=sweep, folder=folder),
            {"cpu": 1, "gpu": job.reconstruct.gpus},
        ),
        {} if sweep.trials else {"changes": tune.grid_search(missing)},
        closer,
        search_alg=_optuna(job, sweep, missing, ended) if sweep.trials else None,
        scheduler=stopper if sweep.early_stopping else None,
        num_samples=sweep.trials - len(ended) if sweep.trials else 1,
        max_concurrent_trials=at_once,
        reuse_actors=plain,
    )


class _Stopper(tune.schedulers.ASHAScheduler):
    """It stops weak trials, knowing those that ended in earlier runs too."""

    def __init__(self, ended: list[Record], epochs: int) -> None:
        grace = max(epochs // 4, 1)
        super().__init__("epoch", max_t=epochs + 2, grace_period=grace, reduction_factor=2)
        self.histories = [record["history"] for record in ended]

    def set_search_properties(self, metric: str | None, mode: str | None, **spec: Any) -> bool:
        is_set = super().set_search_properties(metric, mode, **spec)
        for number, history in enumerate(self.histories):
            trial: Any = SimpleNamespace(trial_id=f"earlier-{number}")
            self.on_trial_add(None, trial)
            for row in history:
                result = {"epoch": row["epoch"], "objective": objective_of_epoch(row)}
                self.on_trial_result(None, trial, result)
        return is_set


def tune_each(
    session: Session, work: Callable[..., None], numbers: list[int], advance: Callable[[int], None]
) -> None:
    """Runs a trial on one CPU for each number, which calls `work(number, report)`."""
    trial = tune.with_parameters(_numbered, work=work)
    space = {"number": tune.grid_search(numbers)}
    _fit(
        session,
        trial,
        space,
        _Counter(advance),
        max_concurrent_trials=session.cores(),
        reuse_actors=True,
    )


def _numbered(config: dict[str, Any], work: Callable[..., None]) -> None:
    work(config["number"], tune.report)


def _fit(
    session: Session, trial: Any, space: dict[str, Any], callback: tune.Callback, **options: Any
) -> None:
    with (
        tempfile.TemporaryDirectory() as scratch,
        start.logs_in(session.log_file),
        session.log_file.open("a", encoding="utf-8") as log,
        redirect_stdout(log),
        patch.dict(os.environ, dict.fromkeys(_QUIET, "1")),
    ):
        tune.Tuner(
            trial,
            param_space=space,
            tune_config=tune.TuneConfig(
                metric="objective",
                mode="min",
                trial_dirname_creator=lambda trial: trial.trial_id,
                **options,
            ),
            run_config=tune.RunConfig(
                name="trials",
                storage_path=scratch,
                verbose=0,
                callbacks=[callback],
                failure_config=tune.FailureConfig(max_failures=1),
            ),
        ).fit()


class _Callback(tune.Callback):
    def __getstate__(self) -> dict[str, Any]:
        # Tune pickles its callbacks for a way of resuming that we do not use; a progress bar cannot
        # be.
        return {}


@dataclass(eq=False)
class _Counter(_Callback):
    advance: Callable[[int], None]

    def on_trial_complete(self, iteration: int, trials: list[Any], trial: Any, **_: Any) -> None:
        self.advance(1)


def _trial(config: dict[str, Any], job: Job, sweep: SweepSettings, folder: UPath) -> None:
    run_trial(job, _changes(sweep, config), folder, tune.report)


@dataclass(eq=False)
class Closer(_Callback):
    """Settles the record of a trial that could not: Tune stopped it, or its process died."""

    on_start: Callable[[Record], object]
    on_end: Callable[[Record], None]
    job: Job
    folder: UPath

    def on_trial_start(self, iteration: int, trials: list[Any], trial: Any, **_: Any) -> None:
        assert self.job.sweep
        self.on_start(new_record(_changes(self.job.sweep, trial.config)))

    def on_trial_complete(self, iteration: int, trials: list[Any], trial: Any, **_: Any) -> None:
        self._close(trial, {"status": "stopped"})

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **_: Any) -> None:
        cause = str(trial.get_error()).strip().splitlines()[-1]
        self._close(trial, {"status": "failed", "cause": cause})

    def _close(self, trial: Any, ending: Record) -> None:
        assert self.job.sweep
        changes = _changes(self.job.sweep, trial.config)
        path = record_path(self.folder, self.job, changes)
        record = read_json(path) if path.exists() else new_record(changes)
        if record["status"] == "running":
            record |= ending
            write_json(path, record)
        self.on_end(record)


def _changes(sweep: SweepSettings, config: dict[str, Any]) -> dict[str, Any]:
    """Optuna picks a list's entry by its number, since an entry may be a whole section."""
    if "changes" in config:
        return config["changes"]
    return {
        key: values[config[key]] if isinstance(values, list) else config[key]
        for key, values in sweep.over.items()
    }


def _optuna(
    job: Job, sweep: SweepSettings, first: list[dict[str, Any]], ended: list[Record]
) -> Any:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space: dict[str, Any] = {}
    for key, values in sweep.over.items():
        if isinstance(values, list):
            space[key] = distributions.CategoricalDistribution(range(len(values)))
        elif values.distribution == "integer":
            space[key] = distributions.IntDistribution(int(values.low), int(values.high))
        else:
            space[key] = distributions.FloatDistribution(
                values.low, values.high, log=values.distribution == "log_uniform"
            )
    sampler = optuna.samplers.TPESampler(seed=(job.seed + len(ended)) % 2**32, n_startup_trials=6)
    points = [_point(sweep, changes) for changes in first]
    search = OptunaSearch(space, "objective", "min", points_to_evaluate=points, sampler=sampler)
    for record in ended:
        point = _point(sweep, record["changes"])
        search.add_evaluated_point(point, objective_of_record(record, job))
    return search


def _point(sweep: SweepSettings, changes: dict[str, Any]) -> dict[str, Any]:
    """Returns the inverse of `_changes`."""
    return {
        key: values.index(changes[key]) if isinstance(values, list) else changes[key]
        for key, values in sweep.over.items()
    }
