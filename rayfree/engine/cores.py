"""How many cores this process may use, on a machine that others use too."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# Slurm sets the first, and HTCondor the second.
SCHEDULERS_VARIABLES = ("SLURM_CPUS_PER_TASK", "PYTHON_CPU_COUNT")


def cores() -> int:
    """The least that the scheduler, the CPU affinity and the control groups allow."""
    counts = [len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1]
    given = (os.environ.get(name, "").strip() for name in SCHEDULERS_VARIABLES)
    counts += [int(text) for text in given if text.isdigit() and int(text)]
    counts += quotas(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
    return min(counts)


def quotas(membership: Path, root: Path) -> Iterator[int]:
    """Yields the quotas of this process's control groups and of all above them, in whole cores."""
    lines = membership.read_text().splitlines() if membership.exists() else []
    for line in lines:
        _, controllers, name = line.split(":", 2)
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # no such group here, or it has no limit
                quota, period = map(int, _quota_and_period(root / controllers / group))
                if quota > 0:
                    yield max(math.floor(quota / period), 1)


def _quota_and_period(group: Path) -> list[str]:
    if (group / "cpu.max").exists():  # version 2
        return (group / "cpu.max").read_text().split()
    return [(group / f"cpu.cfs_{name}_us").read_text() for name in ("quota", "period")]
