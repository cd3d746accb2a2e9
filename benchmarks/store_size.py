"""The driver's cost against a store's size: python benchmarks/store_size.py FOLDER

It writes stores of 10⁶ and 10⁷ dim events of the sphere, in which one simulated part is repeated
with new ids, and runs `driver_share.py` on each. They take 4 GB. Both trainings are equally long.
"""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from rayfree.config.loading import load_job
from rayfree.data.store import write_manifest, write_part
from rayfree.io.outputs import claim
from rayfree.simulators.generator import Generator

PART = 8192
JOB = """{
    simulate: {source: {energy: [1, 5]}},
    train: {epochs: 1, steps_per_epoch: 1000, calibration_events: 1000, proposal_steps: 300}
}"""


def write_store(path: Path, events: int) -> None:
    job = load_job(JOB)
    detector = job.build_detector()
    generator = Generator(job.simulate, detector, job.hypothesis)
    part = generator.generate(PART, np.random.default_rng(0))[0]
    with claim(path, "event store", {}) as output:
        if not output.done:
            receipts = []
            for number in range(events // PART):
                renamed = replace(part, event_id=number * PART + np.arange(PART))
                receipts.append(write_part(output.work, f"{number:05d}", renamed))
            write_manifest(output.work, detector, receipts)


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    for events in (10**6, 10**7):
        store = folder / f"events-{events}"
        write_store(store, events)
        print(f"{events:,} events", flush=True)
        script = Path(__file__).with_name("driver_share.py")
        subprocess.run([sys.executable, script, JOB, store, folder / f"model-{events}"], check=True)
