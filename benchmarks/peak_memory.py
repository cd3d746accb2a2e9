"""Runs a rayfree command, and prints its time and the peak memory of all its processes together
(Linux).

python benchmarks/peak_memory.py reconstruct EVENTS --model MODEL --out RESULTS
"""

import subprocess
import sys
import time
from contextlib import suppress

import psutil


def proportional_bytes(process: psutil.Process) -> int:
    """Shared pages count once over all who share them."""
    with suppress(psutil.Error):
        return process.memory_full_info().pss
    return 0


def main() -> int:
    started = time.monotonic()
    peak = 0
    command = psutil.Popen([sys.executable, "-m", "rayfree", *sys.argv[1:]])
    while command.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(
                peak, sum(map(proportional_bytes, [command, *command.children(recursive=True)]))
            )
        with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
            command.wait(2)
    print(f"{time.monotonic() - started:.0f} s, peak memory {peak / 1e9:.2f} GB")
    return command.returncode


if __name__ == "__main__":
    sys.exit(main())
