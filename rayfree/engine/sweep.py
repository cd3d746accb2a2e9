"""Sweeps on Ray Tune. A trial's record is a file of its own, so a sweep that was killed keeps those that ended."""

from __future__ import annotations

import itertools
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

from upath import UPath

from rayfree.config.job import Distribution, Job, SweepSettings
from rayfree.engine import start
from rayfree.engine.session import Session
from rayfree.engine.stages import Stages
from rayfree.engine.train import gpus_per_worker
from rayfree.engine.trial import by_content, changed, record_path, run_trial
from rayfree.errors import InputError
from rayfree.storage import read_json, write_json

Record = dict[str, Any]


def grid(sweep: SweepSettings) -> list[dict[str, Any]]:
    """Every combination; of a distribution, its two ends."""
    choices = [[v.low, v.high] if isinstance(v, Distribution) else v for v in sweep.over.values()]
    combinations = itertools.islice(itertools.product(*choices), 10_000)
    return list({str(values): dict(zip(sweep.over, values, strict=True)) for values in combinations}.values())


def slots(session: Session, job: Job, sweep: SweepSettings) -> int:
    """How many trials run at once. Tune reserves only a trial's own CPU, so more than fit would wait for ever."""
    cpus = gpus = 0.0
    for trial in (changed(job, changes) for changes in grid(sweep)[:100]):
        for_training = gpus_per_worker(session, trial.train) * trial.train.workers
        cpus = max(cpus, trial.train.workers + 2 if trial.train.workers > 1 or for_training else 1)
        gpus = max(gpus, for_training + trial.reconstruct.gpus)
    count = sweep.concurrent or 1
    session.require(f"a sweep with {count} trial(s) at once", count * cpus, count * gpus)
    room = min(
        session.cores(), session.resources()["CPU"] // cpus, session.resources().get("GPU", 0) // gpus if gpus else 1e9
    )
    return sweep.concurrent or int(room)


def run_sweep(session: Session, job: Job, sweep: SweepSettings, folder: UPath) -> list[Record]:
    at_once = slots(session, job, sweep)
    _shared_stages(Stages(session, changed(job, grid(sweep)[0]), by_content(folder)), sweep)
    ended = [r for r in _records(folder) if r["status"] in ("finished", "stopped")]
    missing = [changes for changes in grid(sweep) if changes not in [record["changes"] for record in ended]]
    left = sweep.trials - len(ended) if sweep.trials else len(missing)
    if left > 0:
        session.check_nodes(folder)
        with session.progress("sweep", "trials", len(ended) + left, len(ended)) as advance:
            _tune(session, job, sweep, folder, ended, missing, left, at_once, advance)
    order = grid(sweep)
    records = [record for record in _records(folder) if record["status"] != "running"]
    return sorted(records, key=lambda r: r["number"] if sweep.trials else order.index(r["changes"]))


def _records(folder: UPath) -> list[Record]:
    return [{"number": 1e9} | read_json(path) for path in sorted((folder / "trials").glob("[!.]*.json"))]


def _shared_stages(stages: Stages, sweep: SweepSettings) -> None:
    """What no swept setting touches is done first, with the whole cluster."""
    job, keys = stages.job, [key.strip() for keys in sweep.over for key in keys.split(",")]
    if job.for_training() is not job:
        keys = [key.removeprefix("test.").replace("source", "simulate") for key in keys]
    if all(key.startswith(("train.", "test.", "reconstruct.")) for key in keys):
        store = stages.training_events()
        if not any(key.startswith("train.") for key in keys):
            stages.model(store)


def _tune(
    session: Session,
    job: Job,
    sweep: SweepSettings,
    folder: UPath,
    ended: list[Record],
    missing: list[dict[str, Any]],
    count: int,
    at_once: int,
    advance: Callable[[int], None],
) -> None:
    session.ray  # noqa: B018 - Ray must be started before its libraries are imported
    from ray import tune

    class Closer(tune.Callback):
        """Settles the record of a trial that could not: Tune stopped it, or its process died."""

        def on_trial_complete(self, iteration: int, trials: list[Any], trial: Any, **_: Any) -> None:
            self.close(trials, trial, {"status": "stopped"})

        def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **_: Any) -> None:
            self.close(trials, trial, {"status": "failed", "cause": str(trial.get_error()).strip().splitlines()[-1]})

        def close(self, trials: list[Any], trial: Any, ending: Record) -> None:
            changes = _changes(sweep, trial.config)
            path = record_path(folder, changes)
            record = (
                read_json(path) if path.exists() else {"status": "running", "cause": "", "history": [], "metrics": {}}
            )
            record |= {"changes": changes, "number": len(ended) + trials.index(trial)}
            write_json(path, record | (ending if record["status"] == "running" else {}))
            advance(1)

    def trial(config: dict[str, Any]) -> None:
        run_trial(job, _changes(sweep, config), folder, tune.report)

    space, search = {"changes": tune.grid_search(missing)}, None
    if sweep.trials:
        space, search = {}, _optuna(sweep, job.seed, ended)
    epochs = max(changed(job, changes).train.epochs for changes in grid(sweep)[:100])
    stopper = partial(
        tune.schedulers.ASHAScheduler, "epoch", max_t=epochs + 2, grace_period=max(epochs // 4, 1), reduction_factor=2
    )
    quiet = {
        "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
        "TUNE_DISABLE_SIGINT_HANDLER": "1",
        "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    }
    with tempfile.TemporaryDirectory() as scratch, start.logs_in(session.log_file), start.environment(quiet):
        tune.Tuner(
            tune.with_resources(trial, {"cpu": 1, "gpu": job.reconstruct.gpus}),
            param_space=space,
            tune_config=tune.TuneConfig(
                metric="contrast_loss",
                mode="min",
                search_alg=search,
                scheduler=stopper() if sweep.early_stopping else None,
                num_samples=count if search else 1,
                max_concurrent_trials=at_once,
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                storage_path=scratch, verbose=0, callbacks=[Closer()], failure_config=tune.FailureConfig(1)
            ),
        ).fit()


def _changes(sweep: SweepSettings, config: dict[str, Any]) -> dict[str, Any]:
    """Optuna picks a list's entry by its number, since an entry may be a whole section."""
    if "changes" in config:
        return config["changes"]
    return {key: values[config[key]] if isinstance(values, list) else config[key] for key, values in sweep.over.items()}


def _optuna(sweep: SweepSettings, seed: int, ended: list[Record]) -> Any:
    import optuna
    from optuna import distributions
    from ray.tune.search.optuna import OptunaSearch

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
    if all(isinstance(values, list) for values in sweep.over.values()) and len(grid(sweep)) <= (sweep.trials or 0):
        raise InputError(
            f"sweep.trials is {sweep.trials}, but there are just {len(grid(sweep))} combinations. Leave it out."
        )
    sampler = optuna.samplers.TPESampler(seed=(seed + len(ended)) % 2**32, n_startup_trials=6)
    search = OptunaSearch(space, "contrast_loss", "min", sampler=sampler)
    for record in ended:
        point = {
            k: v.index(record["changes"][k]) if isinstance(v, list) else record["changes"][k]
            for k, v in sweep.over.items()
        }
        search.add_evaluated_point(
            point, ({"contrast_loss": 1e9} | record["history"][-1] | record["metrics"])["contrast_loss"]
        )
    return search
