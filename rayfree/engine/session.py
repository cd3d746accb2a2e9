"""A command's use of Ray: started when first needed, checked before any compute, and given pieces
of work."""

from __future__ import annotations

import os
import shutil
import socket
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from upath import UPath

from rayfree.backends.devices import gpu_fault
from rayfree.engine import resources, start
from rayfree.engine.actors import RETRIES, Actor, Worker, as_task
from rayfree.engine.cores import cores
from rayfree.engine.progress import console, progress
from rayfree.errors import InputError, RunError
from rayfree.io.storage import is_local, make_folder, remove, write_whole
from rayfree.version import __version__

MOST_BLOCKS = 2048
BLOCKS_PER_WORKER = 16


class Session(ExitStack):
    """With `in_process`, as within a sweep's trial, pieces are done one by one here, and nothing is
    printed."""

    def __init__(
        self, address: str | None = None, log_folder: UPath | None = None, in_process: bool = False
    ) -> None:
        super().__init__()
        self.address = address or os.environ.get("RAY_ADDRESS")
        self.in_process = in_process
        self.address = None if self.address == "local" else self.address
        if log_folder and is_local(log_folder):
            self.log_folder = log_folder
        else:
            self.log_folder = UPath(tempfile.gettempdir())
        self.log_file = Path(str(self.log_folder), f"ray-{socket.gethostname()}-{os.getpid()}.log")
        self._needs_no_ray = False
        self._gpu_faults: list[str] | None = None

    def start(self) -> None:
        """Call this before importing Ray's libraries, which read its settings as they load."""
        if not start.is_running():
            make_folder(self.log_folder)
            self.say("" if self.address else "starting Ray")
            self.push(self._drop_log_of_success)
            self.enter_context(start.started(self.address, self.log_file))

    def _drop_log_of_success(self, kind: type[BaseException] | None, *_: Any) -> None:
        if kind is None or issubclass(kind, InputError):
            self.log_file.unlink(missing_ok=True)

    def work_alone_if(self, workers: int | None, gpus: float = 0) -> None:
        """One worker on this machine needs no Ray, so its pieces are done in this process."""
        if not (self.address or gpus):
            by_default = workers is None and not start.is_running()
            is_one = workers == 1 or (by_default and (cores() == 1 or not find_spec("ray")))
            self._needs_no_ray = is_one

    @property
    def is_alone(self) -> bool:
        """Says whether this process does all pieces itself."""
        return self.in_process or self._needs_no_ray

    @property
    def ray(self) -> Any:
        self.start()
        return sys.modules["ray"]

    def progress(
        self, label: str, unit: str, total: int, done: int = 0, detail: Callable[[], str] = str
    ) -> AbstractContextManager[Callable[[int], None]]:
        if self.in_process:
            return nullcontext(lambda _: None)
        return progress(label, unit, total, done, detail)

    def say(self, line: str) -> None:
        if line and not self.in_process:
            console.print(line)

    def resources(self) -> dict[str, float]:
        """Returns what the cluster has, or what a private one would: that needs no start, unless
        there may be GPUs.
        """
        may_have_gpus = shutil.which("nvidia-smi") or shutil.which("rocm-smi")
        if self.address or start.is_running() or (may_have_gpus and not self._needs_no_ray):
            return self.ray.cluster_resources()
        return {"CPU": cores() + start.SPARE_CPUS, "private_cores": cores()}

    def cores(self) -> int:
        available = self.resources()
        return max(int(available.get("private_cores", available.get("CPU", 0))), 1)

    def room(self, gpus: float = 0) -> int:
        """Says how many workers fit, each with a CPU and this share of a GPU."""
        private = "private_cores" in self.resources()
        if private:
            nodes = [self.resources()]
        else:
            nodes = [node["Resources"] for node in self.ray.nodes() if node["Alive"]]
        return resources.room(nodes, 1, gpus)

    def require(self, what: str, workers: int, gpus: float = 0) -> None:
        """Refuses a plan that has no room, once a cluster's autoscaler has had its chance."""
        if gpus > 1:
            raise InputError(
                f"{what} asks for {gpus:g} GPUs each, but a worker uses at most one. Set `gpus` "
                "to 1, and `workers` to the number of GPUs."
            )
        if self.is_alone and not start.is_running() and not gpus and workers == 1:
            return
        private = "private_cores" in self.resources()
        bundles = resources.bundles_of(workers, gpus)
        if self.room(gpus) >= workers or (
            not private
            and resources.grow_cluster(self.ray, bundles, lambda: self.room(gpus) >= workers)
        ):
            return
        if gpus:
            needs = f"{workers * gpus:g} GPUs, as {workers} × {gpus:g} beside a CPU each"
        else:
            needs = f"{workers} CPUs"
        place = "this machine has room for" if private else "the cluster has room for"
        raise InputError(f"{what} needs {needs}, but {place} {self.room(gpus):g}.")

    def holding(self, workers: int, gpus: float) -> AbstractContextManager[None]:
        """Keeps a cluster's autoscaler from letting go of the nodes for these workers."""
        if not self.address:
            return nullcontext()
        self.start()
        return resources.held(resources.bundles_of(workers, gpus))

    def lack(self, gpus: float = 0) -> str:
        """Says what a worker of this size would have to wait for, if anything."""
        free = self.ray.available_resources() if self.address else {"CPU": 1, "GPU": gpus}
        if free.get("GPU", 0) < gpus:
            return "the cluster has no free GPU"
        return "the cluster has no free CPU" if free.get("CPU", 0) < 1 else ""

    def usable(self, gpus: float) -> float:
        """Returns `gpus`; or 0, with a note, if torch cannot compute on some node's."""
        if not gpus or not self.resources().get("GPU"):
            return gpus
        if self._gpu_faults is None:
            probe = self.ray.remote(max_calls=1)(gpu_fault)
            self._gpu_faults = [
                fault for _, fault in self._ask_nodes("GPU", probe, num_gpus=0.01) if fault
            ]
            self.say(
                f"note: the GPUs are not used, since {self._gpu_faults[0]}."
                if self._gpu_faults
                else ""
            )
        return 0 if self._gpu_faults else gpus

    def _ask_nodes(
        self, having: str, question: Any, *arguments: Any, **options: Any
    ) -> list[tuple[str, Any]]:
        """Returns the address and answer of each node that has this resource, but for those that go
        or stay busy.
        """
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        nodes = [
            node for node in self.ray.nodes() if node["Alive"] and node["Resources"].get(having)
        ]
        pins = [NodeAffinitySchedulingStrategy(node["NodeID"], soft=False) for node in nodes]
        asked = [
            question.options(num_cpus=0, scheduling_strategy=pin, **options).remote(*arguments)
            for pin in pins
        ]
        self.ray.wait(asked, num_returns=len(asked), timeout=120)
        errors = self.ray.exceptions
        answers = []
        for node, answer in zip(nodes, asked, strict=True):
            with suppress(
                errors.TaskUnschedulableError,
                errors.NodeDiedError,
                errors.WorkerCrashedError,
                errors.GetTimeoutError,
            ):
                answers.append((node["NodeManagerAddress"], self.ray.get(answer, timeout=0)))
        return answers

    def check_nodes(self, work: UPath, inputs: Sequence[UPath] = ()) -> None:
        """Every node that can take work must see these paths, and run this version."""
        if self.is_alone or "private_cores" in self.resources():
            return

        def look(
            paths: list[str],
        ) -> str | None:  # pickled by value, so that it runs where rayfree is missing
            try:
                import rayfree.io.storage
            except ImportError:
                return "has no rayfree, or an older one"
            if rayfree.version.__version__ != expected:
                return f"runs rayfree {rayfree.version.__version__}, not {expected}"
            unseen = [path for path in paths if not rayfree.io.storage.locate(path).exists()]
            if unseen:
                return f"cannot see {unseen[0].split('/_probe')[0]}. Use a shared disk or a bucket"
            return None

        expected = __version__
        ray = self.ray
        probe = work / f"_probe-{uuid.uuid4().hex}"
        write_whole(probe, b"-")
        try:
            for address, fault in self._ask_nodes(
                "CPU", ray.remote(look), [str(path) for path in (probe, *inputs[:20])]
            ):
                if fault:
                    raise InputError(f"the node {address} {fault}.")
        finally:
            remove(probe)

    def each(
        self,
        make_worker: Callable[[], Worker],
        pieces: Sequence[int],
        advance: Callable[[int], None],
        workers: int | None = None,
        gpus: float = 0,
        most_blocks: int = MOST_BLOCKS,
    ) -> None:
        """Does the pieces in processes each of which makes its worker once.

        A piece may be done twice.
        """
        if not pieces:
            return
        if self.is_alone:
            worker = make_worker()
            for piece in pieces:
                advance(worker(piece))
            return
        ray = self.ray
        first = min(workers or max(min(self.cores(), self.room(gpus)), 1), len(pieces))
        # The driver pays for each block, so in a large job one holds several pieces.
        blocks = min(len(pieces), max(min(most_blocks, MOST_BLOCKS), BLOCKS_PER_WORKER * first))
        work = ray.data.from_arrow(
            [pa.table({"piece": some}) for some in np.array_split(pieces, blocks)]
        )
        is_private = "private_cores" in self.resources()
        if not (workers or gpus):
            # Tasks take what CPUs others leave, and find the last stage's code loaded.
            outcomes = work.map_batches(
                as_task(make_worker),
                batch_size=None,
                num_cpus=1,
                resources={"private_cores": 1} if is_private else {},
                max_retries=RETRIES,
            )
        else:
            pool = ray.data.ActorPoolStrategy(
                min_size=1,
                initial_size=first,
                max_size=first if workers or is_private else blocks,
                max_tasks_in_flight_per_actor=2,
            )
            outcomes = work.map_batches(
                Actor,
                fn_constructor_args=(make_worker,),
                batch_size=None,
                compute=pool,
                num_cpus=1,
                num_gpus=gpus,
                max_task_retries=RETRIES,
            )
        with self.failures_reported():
            for batch in outcomes.iter_batches(batch_size=None, prefetch_batches=0):
                for amount, error, bad_input in zip(
                    batch["amount"], batch["error"], batch["bad_input"], strict=True
                ):
                    if error:
                        raise (InputError if bad_input else RunError)(error)
                    advance(int(amount))

    @contextmanager
    def failures_reported(self) -> Iterator[None]:
        try:
            yield
        except (self.ray.exceptions.RayActorError, self.ray.exceptions.WorkerCrashedError) as error:
            raise RunError(
                f"{1 + RETRIES} workers died on one piece of work. Have they enough memory? See "
                f"{self.log_file}."
            ) from error
        except self.ray.exceptions.RayError as error:
            cause = str(error).strip().splitlines()[-1]
            raise RunError(
                f"a worker failed: {cause} (see {self.log_file}). Run the command again to go on."
            ) from error
