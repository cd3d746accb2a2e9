"""Two cores against one: python benchmarks/two_cores.py JOB STORE OUT [KEY=VALUE]...

It trains the same job into OUT/1 and OUT/2, with all processes held to so many cores (Linux).
The host must be otherwise idle, and the cache of compiled code filled.
"""

import os
import subprocess
import sys
import time
from functools import partial


def seconds_on(count: int, job: str, store: str, out: str, changes: list[str]) -> float:
    cores = sorted(os.sched_getaffinity(0))[:count]
    command = [sys.executable, "-m", "rayfree", "train", job, "--events", store]
    command += ["--out", f"{out}/{count}", "--overwrite", *(f"--set={one}" for one in changes)]
    started = time.perf_counter()
    subprocess.run(command, check=True, preexec_fn=partial(os.sched_setaffinity, 0, cores))
    return time.perf_counter() - started


if __name__ == "__main__":
    job, store, out, *changes = sys.argv[1:]
    two, one = (seconds_on(count, job, store, out, changes) for count in (2, 1))
    print(f"{one:.0f} s on one core and {two:.0f} s on two, which is {one / two:.2f} times as fast")
