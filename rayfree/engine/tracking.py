"""MLflow, behind one narrow interface.

Only the driver writes, from a thread, and a failure costs only a warning.
"""

from __future__ import annotations

import json
import logging
import math
import os
import re
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from itertools import chain, count
from pathlib import Path
from typing import Any

from upath import UPath

from rayfree.engine.progress import console
from rayfree.io.locks import locked
from rayfree.io.storage import digest, files_under, is_local
from rayfree.settings import AUTO
from rayfree.version import __version__

EXPERIMENT = "rayfree"


def flattened(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Returns nested settings under dotted names."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat |= {prefix + key: value}
    return flat


class _Connection:
    def __init__(self, folder: UPath) -> None:
        self.folder = Path(str(folder)) if is_local(folder) else Path.cwd()
        self.uri = os.environ.get("MLFLOW_TRACKING_URI")
        self.thread = ThreadPoolExecutor(1)
        self.broken = False
        self.client: Any = None

    def later(self, action: Callable[[], None], only: str = "") -> None:
        """A failure ends all tracking, unless `only` names the one thing that is then lost."""

        def guarded() -> None:
            try:
                if not self.broken:
                    self._open()
                    action()
            except Exception as error:  # whatever goes wrong with tracking, the physics goes on
                self.broken = not (only and self.client)
                place = re.sub(r"//[^/]*@", "//", self.uri or str(self.folder))  # less any password
                console.print(
                    f"warning: MLflow at {place} is not recording {only or 'this run'} "
                    f"({type(error).__name__})."
                )

        self.thread.submit(guarded)

    def _open(self) -> None:
        if self.client:
            return
        import mlflow

        logging.getLogger("mlflow").setLevel(logging.ERROR)
        logging.getLogger("urllib3").setLevel(logging.ERROR)
        uri = self.uri or f"sqlite:///{self.folder / 'mlflow.db'}"
        if uri.startswith("sqlite:///"):
            local = Path(uri.removeprefix("sqlite:///")).absolute()
        else:
            local = None
        name = os.environ.get("MLFLOW_EXPERIMENT_NAME", EXPERIMENT)
        # SQLite's schema is made without a lock, and commands that start together would race for
        # it.
        with locked(UPath(local), wait=True) if local else nullcontext():
            client = mlflow.MlflowClient(uri)
            # A deleted experiment keeps its name and takes no runs. It stays deleted, and the next
            # name is used.
            for free in chain([name], (f"{name}-{number}" for number in count(2))):
                existing = client.get_experiment_by_name(free)
                if existing is None or existing.lifecycle_stage == "active":
                    break
            artifacts = (local.parent / "mlflow-artifacts").as_uri() if local else None
            if existing:
                self.experiment = existing.experiment_id
            else:
                self.experiment = client.create_experiment(free, artifacts)
        self.client = client


class Run:
    """`identity` finds the run again when a command resumes."""

    def __init__(
        self,
        connection: _Connection,
        name: str,
        settings: Mapping[str, Any],
        identity: str,
        parent: Run | None = None,
        started: float | None = None,
    ):
        self.connection = connection
        self.identity = identity
        self.id = ""

        def start() -> None:
            client = connection.client
            experiment = connection.experiment
            tags = {"rayfree.identity": identity, "rayfree.version": __version__}
            if parent:
                tags["mlflow.parentRunId"] = parent.id
            if job_id := _ray_job():
                tags["rayfree.ray_job"] = job_id
            earlier = client.search_runs([experiment], f"tags.`rayfree.identity` = '{identity}'")
            start_time = int(1000 * (started or time.time()))
            run = earlier[0] if earlier else client.create_run(experiment, start_time, tags, name)
            self.id = run.info.run_id
            if earlier:
                client.update_run(self.id, status="RUNNING")

        connection.later(start)
        self.params(settings)

    def child(
        self, name: str, settings: Mapping[str, Any], key: str = "", started: float | None = None
    ) -> Run:
        """Returns the run under this one with that name and key. It began at `started`, in s."""
        identity = digest([self.identity, name, key])
        return Run(self.connection, name, settings, identity, self, started)

    def params(self, settings: Mapping[str, Any]) -> None:
        """MLflow never changes a parameter, so one that is `auto` waits for its chosen value."""

        def log() -> None:
            from mlflow.entities import Param

            client = self.connection.client
            known = client.get_run(self.id).data.params
            texts = {_key(key): str(value)[:500] for key, value in flattened(settings).items()}
            new = {key: text for key, text in texts.items() if key not in known and text != AUTO}
            client.log_batch(self.id, params=[Param(*pair) for pair in new.items()])

        self.connection.later(log)

    def tags(self, values: Mapping[str, str]) -> None:
        def log() -> None:
            for key, value in values.items():
                self.connection.client.set_tag(self.id, key, value[:5000])

        self.connection.later(log)

    def data_set(self, about: Mapping[str, Any], context: str) -> None:
        """Records the events with this `path` and `fingerprint` as an input."""

        def log() -> None:
            from mlflow.entities import Dataset, DatasetInput, InputTag

            source = json.dumps({"uri": about["path"]})
            profile = json.dumps({"num_rows": about["events"]})
            name = UPath(about["path"]).name
            events = Dataset(name, about["fingerprint"], "local", source, profile=profile)
            used = DatasetInput(events, [InputTag("mlflow.data.context", context)])
            self.connection.client.log_inputs(self.id, [used])

        self.connection.later(log, only="its data set")

    def metrics(self, values: Mapping[str, Any], step: int = 0) -> None:
        def log() -> None:
            from mlflow.entities import Metric

            numbers = {
                key: value for key, value in values.items() if isinstance(value, int | float)
            }
            now = int(1000 * time.time())
            batch = [
                Metric(_key(key), value, now, step)
                for key, value in numbers.items()
                if math.isfinite(value)
            ]
            self.connection.client.log_batch(self.id, metrics=batch)

        self.connection.later(log)

    def artifact(self, path: UPath) -> None:
        def log() -> None:
            with tempfile.TemporaryDirectory() as folder:
                for name in files_under(path):
                    copy = Path(folder, path.name + name.removeprefix(path.path))
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    path.fs.get_file(name, str(copy))
                self.connection.client.log_artifacts(self.id, folder)

        self.connection.later(log, only=path.name)

    @contextmanager
    def system_metrics(self) -> Iterator[None]:
        """Records the load of this machine during the block."""
        monitors = []

        def start() -> None:
            from mlflow.system_metrics.system_metrics_monitor import SystemMetricsMonitor

            uri = self.connection.client.tracking_uri
            monitors.append(SystemMetricsMonitor(self.id, resume_logging=True, tracking_uri=uri))
            monitors[0].start()

        def finish() -> None:
            for monitor in monitors:
                monitor.finish()

        self.connection.later(start, only="system metrics")
        try:
            yield
        finally:
            self.connection.later(finish, only="system metrics")

    def end(self, status: str = "FINISHED") -> None:
        self.connection.later(lambda: self.connection.client.set_terminated(self.id, status))


def _ray_job() -> str | None:
    """Returns the id under which this command was submitted to a cluster."""
    config = json.loads(os.environ.get("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}"))
    return config.get("metadata", {}).get("job_submission_id")


def has_server() -> bool:
    """Says whether the user has named a place to record in."""
    return bool(os.environ.get("MLFLOW_TRACKING_URI"))


def _key(name: str) -> str:
    return re.sub(r"[^\w.\- ]", "_", name)[:250]


@contextmanager
def tracked(folder: UPath, name: str, settings: Mapping[str, Any], out: UPath) -> Iterator[Run]:
    """Yields a run on the server MLFLOW_TRACKING_URI, or else in `folder`/mlflow.db."""
    connection = _Connection(folder)
    run = Run(connection, name, settings, digest([str(out), settings]))
    try:
        with run.system_metrics():
            yield run
        run.end()
    except BaseException as error:
        run.end("FAILED" if isinstance(error, Exception) else "KILLED")
        raise
    finally:
        connection.thread.shutdown()
