"""The driver's cost for each piece of trivial work: python benchmarks/driver_cost.py [PIECES]

Its processor time, and not the time on the clock, limits how many workers it can feed.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.data.store import EventStore, finished_parts, write_manifest, write_part
from rayfree.engine.session import Session
from rayfree.io.outputs import claim
from rayfree.io.storage import names_in


def report(what: str, count: int, action: Callable[[], object]) -> None:
    started = time.process_time()
    clock = time.perf_counter()
    action()
    used = time.process_time() - started
    memory = psutil.Process().memory_info().rss / 1e9
    print(
        f"{what}: {1e3 * used / count:.3f} ms each; {time.perf_counter() - clock:.0f} s in all; "
        f"{memory:.2f} GB"
    )


def main(pieces: int, folder: UPath) -> None:
    with Session(log_folder=folder) as session:
        # The first warms Ray up; up to 2,048, each piece is a task of its own.
        for count in (10, 1000, pieces):
            report(
                f"handing out {count:,}",
                count,
                partial(session.each, lambda: int, range(count), int),
            )
    names = [f"{number:05d}" for number in range(pieces)]
    one = np.ones(1)
    with claim(folder / "store", "event store", {}) as output:
        receipt = write_part(
            output.work, "first", Events(one.astype(int), np.arange(2), one.astype(int), one, one)
        )
        for name in names:
            Path(output.work, "parts", name).symlink_to("first")
        report("listing", pieces, lambda: names_in(output.work / "parts"))
        report("reading receipts", pieces, lambda: finished_parts(output.work, names))
        receipts = [receipt | {"name": name} for name in names]
        report(
            "writing the manifest",
            pieces,
            lambda: write_manifest(output.work, Detector.of(np.eye(3)), receipts),
        )
    report("opening the store", pieces, lambda: EventStore(folder / "store"))
    print(f"manifest: {(folder / 'store/zarr.json').stat().st_size / 1e6:.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(int(sys.argv[1]) if sys.argv[1:] else 100_000, UPath(scratch))
