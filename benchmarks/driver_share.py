"""The driver's share of a training: python benchmarks/driver_share.py JOB STORE OUT [KEY=VALUE]...

It trains on a head with no CPUs and two nodes, all on this host, and prints the driver's processor
time against that of all their processes, and its peak memory. The host must be otherwise idle.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import psutil

import rayfree

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from clusters import two_nodes


def busy_seconds() -> float:
    times = psutil.cpu_times()
    return times.user + times.nice + times.system


def measured(job: str, store: str, out: str, changes: list[str], address: str) -> dict[str, float]:
    """Trains, and returns the figures. `nets` is the time of the driver's wait for those."""
    # Ray reads its settings as it is imported, and those keep the nodes on loopback.
    from rayfree.engine.ray_train import RayTraining

    waits = []
    wait = RayTraining.model

    def timed_wait(*arguments):
        started = time.perf_counter()
        model = wait(*arguments)
        waits.append(time.perf_counter() - started)
        return model

    RayTraining.model = timed_wait
    before = time.perf_counter(), time.process_time(), busy_seconds()
    rayfree.train(job, store, out, set=changes, address=address)
    after = time.perf_counter(), time.process_time(), busy_seconds()
    seconds, driver, every = (end - start for start, end in zip(before, after, strict=True))
    return {
        "seconds": seconds,
        "seconds outside the nets' training": seconds - sum(waits),
        "processor seconds of the driver": driver,
        "its share of all, in %": 100 * driver / every,
        "its peak memory in MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
    }


if __name__ == "__main__":
    job, store, out, *changes = sys.argv[1:]
    with (
        tempfile.TemporaryDirectory() as folder,
        two_nodes(f"sqlite:///{folder}/mlflow.db", with_dashboard=False, megabytes=1500) as cluster,
    ):
        for name, value in measured(job, store, out, changes, cluster.address).items():
            print(f"{name}: {value:.1f}")
