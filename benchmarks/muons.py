"""What a very bright muon costs, and whether sky maps hold the true direction.

python benchmarks/muons.py MODEL EVENTS [MAPS]

EVENTS is a store of muons with truth, on which the model was not trained.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import resource
import sys
import time

import numpy as np

import rayfree

PULSES = 100_000
SPREAD = 200.0  # ns; the mean delay of a pulse's copies


def bright_event(model: str, store: str) -> None:
    """The brightest event's pulses, each with later copies of itself."""
    hits = rayfree.open_events(store).hits()
    hits = hits[hits.event_id == hits.event_id.mode()[0]]
    rng = np.random.default_rng(0)
    copies = hits.iloc[rng.integers(len(hits), size=PULSES)]
    copies = copies.assign(time=copies.time + rng.exponential(SPREAD, PULSES))
    loaded = rayfree.load_model(model)
    for estimator in ("mle", "posterior"):
        loaded.fit(hits, estimator=estimator)  # loads the compiled code
        started = time.perf_counter()
        loaded.fit(copies, estimator=estimator)
        seconds = time.perf_counter() - started
        print(
            f"{PULSES:,} pulses on {hits.sensor_id.nunique()} sensors, {estimator}: {seconds:.2f} s"
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts kB
    print(f"the process peaked at {peak:.2f} GB")


def sky_maps(model: str, store: str, count: int) -> None:
    levels = []
    seconds = []
    loaded = rayfree.load_model(model)
    for event in rayfree.open_events(store).truth().event_id[:count]:
        started = time.perf_counter()
        levels.append(rayfree.skymap(store, event, loaded)["truth_level"])
        seconds.append(time.perf_counter() - started)
    for level in (0.5, 0.9):
        held = np.mean(np.array(levels) <= level)
        print(f"the {level:.0%} region holds the truth in {held:.1%} of {len(levels)} maps")
    print(f"a map takes {np.median(seconds):.2f} s, and the slowest {max(seconds):.2f} s")


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    bright_event(*sys.argv[1:3])
    sky_maps(*sys.argv[1:3], int(sys.argv[3]) if sys.argv[3:] else 300)
