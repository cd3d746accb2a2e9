"""A command's use of Ray: started when first needed, checked before any compute, and given pieces of work."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from upath import UPath

from rayfree.engine import start
from rayfree.engine.progress import console, progress
from rayfree.errors import InputError, RunError
from rayfree.io.outputs import RAY_LOG
from rayfree.io.storage import is_local, make_folder, write_whole
from rayfree.version import __version__

RETRIES = 5

Worker = Callable[[int], int]  # does the piece with this number, and says how far that moves the progress bar


class Session(ExitStack):
    """With `in_process`, as within a sweep's trial, pieces are done one by one here, and nothing is printed."""

    def __init__(self, address: str | None = None, log_folder: UPath | None = None, in_process: bool = False) -> None:
        super().__init__()
        self.address, self.in_process = address or os.environ.get("RAY_ADDRESS"), in_process
        self.address = None if self.address == "local" else self.address
        self.log_folder = log_folder if log_folder and is_local(log_folder) else UPath(tempfile.gettempdir())
        self.log_file = Path(str(self.log_folder), RAY_LOG)

    def start(self) -> None:
        """Call this before importing Ray's libraries, which read its settings as they load."""
        if not start.is_running():
            make_folder(self.log_folder)
            self.enter_context(start.started(self.address, self.log_file))

    @property
    def ray(self) -> Any:
        self.start()
        return sys.modules["ray"]

    def progress(
        self, label: str, unit: str, total: int, done: int = 0
    ) -> AbstractContextManager[Callable[[int], None]]:
        return nullcontext(lambda _: None) if self.in_process else progress(label, unit, total, done)

    def say(self, line: str) -> None:
        if line and not self.in_process:
            console.print(line)

    def resources(self) -> dict[str, float]:
        """What the cluster has, or what a private one would: that needs no start, unless there may be GPUs."""
        if self.address or start.is_running() or shutil.which("nvidia-smi") or shutil.which("rocm-smi"):
            return self.ray.cluster_resources()
        return {"CPU": start.cores() + start.SPARE_CPUS, "private_cores": start.cores()}

    def cores(self) -> int:
        resources = self.resources()
        return max(int(resources.get("private_cores", resources.get("CPU", 0))), 1)

    def require(self, what: str, cpus: float, gpus: float = 0) -> None:
        for unit, needed in (("CPU", cpus), ("GPU", gpus)):
            if needed > self.resources().get(unit, 0):
                place = "this machine has room for" if "private_cores" in self.resources() else "the cluster has"
                raise InputError(f"{what} needs {needed:g} {unit}s, but {place} {self.resources().get(unit, 0):g}.")

    def check_nodes(self, work: UPath, inputs: Sequence[UPath] = ()) -> None:
        """Every node that can take work must see these paths, and run this version."""
        if self.in_process or "private_cores" in self.resources():
            return
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        def look(paths: list[str]) -> str | None:  # pickled by value, so that it runs where rayfree is missing
            try:
                import rayfree.io.storage
            except ImportError:
                return "has no rayfree"
            if rayfree.version.__version__ != expected:
                return f"runs rayfree {rayfree.version.__version__}, not {expected}"
            unseen = [path for path in paths if not rayfree.io.storage.locate(path).exists()]
            return f"cannot see {unseen[0].split('/_probe')[0]}. Use a shared disk or a bucket" if unseen else None

        expected, ray, probe = __version__, self.ray, work / f"_probe-{uuid.uuid4().hex}"
        write_whole(probe, b"-")
        try:
            nodes = [node for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
            pinned = [NodeAffinitySchedulingStrategy(node["NodeID"], soft=False) for node in nodes]
            paths = [str(path) for path in (probe, *inputs[:20])]
            answers = [ray.remote(look).options(num_cpus=0, scheduling_strategy=pin).remote(paths) for pin in pinned]
            for node, answer in zip(nodes, answers, strict=True):
                try:
                    fault = ray.get(answer, timeout=300)
                except (
                    ray.exceptions.TaskUnschedulableError,
                    ray.exceptions.NodeDiedError,
                    ray.exceptions.WorkerCrashedError,
                ):
                    continue  # it has just gone, and takes no work
                if fault:
                    raise InputError(f"the node {node['NodeManagerAddress']} {fault}.")
        finally:
            probe.unlink()

    def each(
        self,
        make_worker: Callable[[], Worker],
        pieces: Sequence[int],
        advance: Callable[[int], None],
        workers: int | None = None,
        gpus: float = 0,
    ) -> None:
        """Do the pieces on a pool of actors, each of which makes its worker once. A piece may be done twice."""
        if not pieces:
            return
        if self.in_process:
            worker = make_worker()
            for piece in pieces:
                advance(worker(piece))
            return
        ray, resources = self.ray, self.resources()
        room = min(self.cores(), int(resources.get("GPU", 0) / gpus) if gpus else sys.maxsize)
        first = min(workers or room, len(pieces))
        most = first if workers or "private_cores" in resources else len(pieces)  # nodes that join are used too
        pool = ray.data.ActorPoolStrategy(
            min_size=1, initial_size=first, max_size=most, max_tasks_in_flight_per_actor=2
        )
        outcomes = ray.data.from_items(
            [{"piece": piece} for piece in pieces], override_num_blocks=len(pieces)
        ).map_batches(
            _Actor,
            fn_constructor_args=(make_worker,),
            batch_size=None,
            compute=pool,
            num_cpus=1,
            num_gpus=gpus,
            max_restarts=RETRIES,
            max_task_retries=RETRIES,
        )
        with self.failures_reported():
            for batch in outcomes.iter_batches(batch_size=None, prefetch_batches=0):
                for amount, error, bad_input in zip(batch["amount"], batch["error"], batch["bad_input"], strict=True):
                    if error:
                        raise (InputError if bad_input else RunError)(error)
                    advance(int(amount))

    @contextmanager
    def failures_reported(self) -> Iterator[None]:
        try:
            yield
        except self.ray.exceptions.RayError as error:
            cause = str(error).strip().splitlines()[-1]
            raise RunError(
                f"a worker failed: {cause} (see {self.log_file}). Run the command again to go on."
            ) from error


class _Actor:
    def __init__(self, make_worker: Callable[[], Worker]) -> None:
        self.make_worker, self.worker = make_worker, None

    def __call__(self, batch: dict[str, np.ndarray]) -> dict[str, list[Any]]:
        """An error that the user should read travels as a value: Ray would wrap it in a traceback."""
        try:
            self.worker = self.worker or self.make_worker()  # type: ignore[assignment]
            amount = sum(self.worker(int(piece)) for piece in batch["piece"])  # type: ignore[misc]
        except (InputError, OSError) as error:
            return {"amount": [0], "error": [str(error)], "bad_input": [isinstance(error, InputError)]}
        return {"amount": [amount], "error": [""], "bad_input": [False]}
