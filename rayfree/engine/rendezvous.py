"""How the workers of a training find each other without opening a port to the network.

torch's usual rendezvous store listens on every interface, and asks for no password.
"""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from typing import Any

import ray
import torch.distributed
from ray.train.backend import Backend
from ray.train.torch import TorchConfig


class OnOneMachine(TorchConfig):
    """One worker meets nobody. Several meet through a file."""

    @property
    def backend_cls(self) -> type[Backend]:
        return _ThroughAFile


class _ThroughAFile(Backend):
    share_cuda_visible_devices = True
    folder: str | None = None

    def on_start(self, worker_group: Any, backend_config: Any) -> None:
        workers = len(worker_group)
        if workers == 1:
            return
        self.folder = tempfile.mkdtemp(prefix="rayfree-rendezvous-")
        options = {
            "backend": backend_config.backend,
            "init_method": f"file://{self.folder}/store",
            "world_size": workers,
            "timeout": timedelta(seconds=backend_config.timeout_s),
        }
        join = partial(torch.distributed.init_process_group, **options)
        ranks = range(workers)
        ray.get([worker_group.execute_single_async(n, _as_rank, join, n) for n in ranks])

    def on_shutdown(self, worker_group: Any, backend_config: Any) -> None:
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)


def _as_rank(join: Callable[..., None], rank: int) -> None:
    join(rank=rank)
