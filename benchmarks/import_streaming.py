"""Time and memory of an import at two sizes: python benchmarks/import_streaming.py [EVENTS]"""

import os
import subprocess
import sys
import tempfile
from contextlib import chdir

WRITE = """
import sys
import numpy as np, pandas as pd
events, rng = int(sys.argv[1]), np.random.default_rng(0)
owner = rng.integers(events, size=100 * events)  # in no order, which is the hardest
time = rng.integers(1000, size=len(owner)) / 4
hits = pd.DataFrame({"event_id": owner, "sensor_id": owner * 7 % 100, "time": time})
hits.to_parquet("hits.parquet")
import pyarrow.csv, pyarrow.parquet
pyarrow.csv.write_csv(pyarrow.parquet.read_table("hits.parquet"), "hits.csv")
pd.DataFrame({"event_id": range(events), "energy": 1.0}).to_parquet("truth.parquet")
sensors = pd.DataFrame({"sensor_id": range(100), "x": range(100), "y": 0, "z": 0})
sensors.to_csv("sensors.csv", index=False)
"""


def measured(file: str) -> tuple[float, float]:
    """Seconds of processor time, and the peak of memory in GB."""
    command = [
        "-m",
        "rayfree",
        "import",
        file,
        "--truth",
        "truth.parquet",
        "--geometry",
        "sensors.csv",
    ]
    child = subprocess.Popen(
        [sys.executable, *command, "--out", f"{file}.store"], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


def main(events: int) -> None:
    found: dict[str, list[tuple[float, float]]] = {"hits.parquet": [], "hits.csv": []}
    for count in (events, 10 * events):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            subprocess.run([sys.executable, "-c", WRITE, str(count)], check=True)
            for file, runs in found.items():
                runs.append(measured(file))
    for file, ((time_1, peak_1), (time_10, peak_10)) in found.items():
        print(f"{file}, {100 * events:,} hits: {time_1:.1f} s, {peak_1:.2f} GB", end="; ")
        print(
            f"ten times as many: {time_10 / time_1:.1f} × the time, {peak_10 / peak_1:.2f} × the "
            f"memory"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 40_000)
