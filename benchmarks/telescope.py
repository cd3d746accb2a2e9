"""The telescope simulator's speed, and its light beside ppc's: python benchmarks/telescope.py MUONS

MUONS is the folder of the sample of docs/muons.md. Its muons are simulated again, in ice of the
mean optics. Each is given the energy that it has on average at its closest point.
"""

import resource
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import rayfree
from rayfree.config.loading import load_job
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.parameters.state import State
from rayfree.simulators.generator import Generator

JOB = load_job(
    {
        "hypothesis": {"source": "line"},
        "simulate": {"telescope": {"medium": "ice", "sensor": "icecube", "noise_rate": 0}},
    }
)
EDGES = np.array([20, 40, 60, 90, 130, 180])  # m from the line; nearer, ppc's sensors are too large
LATENESS = 2.95  # ns for each m from the line, of direct light
LAST_DELAY = 1500.0  # ns; later hits are mostly noise or afterpulses
EVENTS = 2000


def by_distance(events: Events, states: np.ndarray, position: np.ndarray) -> pd.DataFrame:
    """Returns the share of the sensors that are lit, and their first hits' median delay."""
    lit = events.sorted().by_sensor()[0]
    line = State(states[lit.owner])
    offset = position[lit.sensor] - line.vertex
    along = (offset * line.direction).sum(axis=1)
    distance = np.sqrt((offset**2).sum(axis=1) - along**2)
    delay = lit.time - line.time - along / 0.2998 - LATENESS * distance
    hits = pd.DataFrame({"distance": pd.cut(distance, EDGES), "delay": delay})
    groups = hits[hits.delay.between(-50, LAST_DELAY)].groupby("distance", observed=False).delay
    return pd.DataFrame({"lit": groups.size() / len(events), "delay": groups.median()})


def beside_ppc(folder: Path) -> pd.DataFrame:
    opened = rayfree.open_events(
        folder / "train_hits.parquet",
        geometry=folder / "sensors.csv",
        truth=folder / "train_truth.parquet",
    )
    generator = Generator(JOB.simulate, opened.detector, JOB.hypothesis)
    theirs = opened._store.head(EVENTS)
    entered = generator.hypothesis.states(theirs.truth)
    states = generator.hypothesis.anchored(entered)
    flown = np.linalg.norm(State(states).vertex - State(entered).vertex, axis=1)
    energy = (theirs.truth["energy"] + 650) * np.exp(-3.2e-4 * flown) - 650
    State(states).log_energy = np.log(energy.clip(1))
    kept = np.flatnonzero(energy > 200)
    ours = generator.light(states[kept], np.inf, np.random.default_rng(0))
    tables = [
        by_distance(replace(events, truth={}), states[kept], opened.detector.position)
        for events in (theirs.take(kept), ours)
    ]
    return pd.concat(tables, axis=1, keys=["ppc", "rayfree"])


def events_a_second(energy: float, count: int) -> float:
    """Times muons in strings like those of ARCA's first 21, with 31 PMTs in a module."""
    strings = {"layout": "strings", "strings": 21, "string_spacing": 52, "count": 18, "spacing": 36}
    centres = load_job({"detector": strings}).build_detector().position
    facing = np.random.default_rng(0).normal(size=(31 * len(centres), 3))
    facing /= np.linalg.norm(facing, axis=1, keepdims=True)
    detector = Detector.of(centres.repeat(31, axis=0) + 0.2 * facing, direction=facing)
    source = {"shape": "cylinder", "margin": 50, "energy": [energy] * 2, "hits": [1, 1e7]}
    job = load_job(
        JOB,
        {
            "simulate.telescope": {"medium": "arca", "sensor": "km3net", "noise_rate": None},
            "simulate.source": source,
        },
    )
    generator = Generator(job.simulate, detector, job.hypothesis)
    generator.generate(1, np.random.default_rng(0))
    started = time.process_time()
    tried = generator.generate(count, np.random.default_rng(1))[1]
    return tried / (time.process_time() - started)


if __name__ == "__main__":
    for energy, count in ((1e3, 1000), (1e5, 500), (1e9, 40)):
        print(f"{energy:g} GeV: {events_a_second(energy, count):.0f} muons a second")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")
    print(beside_ppc(Path(sys.argv[1])).round(1))
