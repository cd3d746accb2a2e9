"""What a cluster has room for, node by node, and asking its autoscaler for more."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

# s for an autoscaler to begin launching, and for its nodes to come up
NOTICE = 20
ARRIVAL = 1800

Node = Mapping[str, float]

_held: list[list[dict[str, float]]] = []  # each request to the autoscaler replaces the last


def room(nodes: Iterable[Node], cpus: float, gpus: float) -> int:
    """Says how many workers of this size fit.

    A worker cannot span nodes, nor a share of a GPU two devices.
    """

    def on(node: Node) -> float:
        devices = int(node.get("GPU", 0))
        if not gpus:
            by_gpus = float("inf")
        elif gpus <= 1:
            by_gpus = devices * int(1 / gpus + 1e-9)
        else:
            by_gpus = devices // gpus
        return min(node.get("CPU", 0) // cpus if cpus else float("inf"), by_gpus)

    return int(sum(map(on, nodes)))


def grow_cluster(ray: Any, bundles: list[dict[str, float]], fits: Callable[[], bool]) -> bool:
    """Asks for these, and waits while an autoscaler is launching nodes.

    A fixed cluster launches none.
    """
    started = active = time.monotonic()
    with held(bundles):
        while not fits():
            active = time.monotonic() if _is_launching(ray) else active
            if time.monotonic() > min(active + NOTICE, started + ARRIVAL):
                return False
            time.sleep(0.5)
    return True


def bundles_of(workers: int, gpus: float) -> list[dict[str, float]]:
    """Returns what so many workers need."""
    return [{"CPU": 1.0} | ({"GPU": gpus} if gpus else {})] * min(workers, 10_000)


@contextmanager
def held(bundles: list[dict[str, float]]) -> Iterator[None]:
    """Has an autoscaler keep room for these during the block."""
    from ray.autoscaler.sdk import request_resources

    _held.append(bundles)
    request_resources(bundles=[bundle for some in _held for bundle in some])
    try:
        yield
    finally:
        _held.pop()
        request_resources(bundles=[bundle for some in _held for bundle in some])


def _is_launching(ray: Any) -> bool:
    """Ray has two autoscalers, and each reports in its own way."""
    with suppress(Exception):
        from ray.experimental.internal_kv import _internal_kv_get

        report = json.loads(_internal_kv_get("__autoscaling_status"))["autoscaler_report"]
        if report["pending_nodes"] or any(report["pending_launches"].values()):
            return True
    with suppress(Exception):
        from ray.autoscaler.v2.sdk import get_cluster_status

        status = get_cluster_status(ray.get_runtime_context().gcs_address, timeout=5)
        return bool(status.pending_launches or status.pending_nodes)
    return False
