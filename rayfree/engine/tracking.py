"""MLflow, behind one narrow interface.

Only the driver writes, from a thread, and a failure costs only a warning.
"""

from __future__ import annotations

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
    ):
        self.connection = connection
        self.identity = identity
        self.id = ""

        def start() -> None:
            from mlflow.entities import Param

            client = connection.client
            experiment = connection.experiment
            tags = {"rayfree.identity": identity} | (
                {"mlflow.parentRunId": parent.id} if parent else {}
            )
            earlier = client.search_runs([experiment], f"tags.`rayfree.identity` = '{identity}'")
            self.id = (
                earlier[0] if earlier else client.create_run(experiment, tags=tags, run_name=name)
            ).info.run_id
            params = [
                Param(_key(key), str(value)[:500]) for key, value in flattened(settings).items()
            ]
            client.log_batch(
                self.id,
                params=[p for p in params if not earlier or p.key not in earlier[0].data.params],
            )

        connection.later(start)

    def child(self, name: str, settings: Mapping[str, Any]) -> Run:
        return Run(self.connection, name, settings, digest([self.identity, name]), self)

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

    def end(self, status: str = "FINISHED") -> None:
        self.connection.later(lambda: self.connection.client.set_terminated(self.id, status))


def _key(name: str) -> str:
    return re.sub(r"[^\w.\- ]", "_", name)[:250]


@contextmanager
def tracked(folder: UPath, name: str, settings: Mapping[str, Any], out: UPath) -> Iterator[Run]:
    """Yields a run on the server MLFLOW_TRACKING_URI, or else in `folder`/mlflow.db."""
    connection = _Connection(folder)
    run = Run(connection, name, settings, digest([str(out), settings]))
    try:
        yield run
        run.end()
    except BaseException as error:
        run.end("FAILED" if isinstance(error, Exception) else "KILLED")
        raise
    finally:
        connection.thread.shutdown()
