"""A detector that changes, and whether a model describes an event.

python benchmarks/conditions.py sway ORCA_GEO FOLDER
python benchmarks/conditions.py follow ORCA_GEO FOLDER MODEL MODEL_OF_THAT_GEOMETRY
python benchmarks/conditions.py calibrate SPHERE_MODEL FOLDER
python benchmarks/conditions.py p_values MODEL STORE [DELAY]

`sway` writes 20 runs, and the first one's own geometry. STORE holds the model's training events.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import kstest

import rayfree
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.config.loading import load_job
from rayfree.data.events import Events
from rayfree.data.store import EventStore
from rayfree.inference.settings import ReconstructSettings
from rayfree.model.folder import Model
from rayfree.readers.conditions import read_conditions
from rayfree.readers.geometry import geometry_table
from rayfree.simulators.generator import Generator

RUNS = 20
SWAY = 5.0
OFF = 0.1
EVENTS = 1500


def orca(geometry):
    return load_job(Path(__file__).with_name("orca.yaml"), {"detector.file": geometry})


def sway(geometry, folder):
    detector = orca(geometry).build_detector()
    rng = np.random.default_rng(0)
    runs = []
    string = np.unique(detector.ids // 10**6, return_inverse=True)[1]
    x, y, z = detector.position.T
    for run in range(RUNS):
        top = (
            SWAY
            * np.sqrt(rng.random(string.max() + 1))
            * np.exp(2j * np.pi * rng.random(string.max() + 1))
        )
        shift = top[string] * (z - z.min()) / np.ptp(z)
        changes = {"x": x + shift.real, "y": y + shift.imag, "on": (rng.random(len(x)) > OFF) * 1}
        runs.append(pd.DataFrame({"run": run, "sensor_id": detector.ids, **changes}))
    pd.concat(runs).to_csv(f"{folder}/runs.csv", index=False)
    geometry_table(read_conditions(f"{folder}/runs.csv", detector).detector(0)).to_csv(
        f"{folder}/run0.csv", index=False
    )


def errors(model, detector, events, **settings):
    rows = (
        LikelihoodChoice(Model.load(model))
        .fitter(detector, ReconstructSettings(estimator="mle", **settings))
        .results(events)
        .to_pandas()
    )
    true = rows.filter(like="true_").rename(columns=lambda name: name[5:])
    found = {}
    for block in Model.load(model).metadata.hypothesis.blocks:
        found |= block.miss(rows, true, block.names)
    print(
        f"  {Path(model).parent.name}, {settings}: {(rows.nll > rows.true_nll + 0.01).mean():.1%} "
        f"worse than the truth"
    )
    return pd.DataFrame(found).median()


def follow(geometry, folder, model, own):
    job = orca(geometry)
    table = f"{folder}/runs.csv"
    nominal = job.build_detector()
    rng = np.random.default_rng(1)
    first = read_conditions(table, nominal).detector(0)
    events = Generator(job.simulate, first, job.hypothesis).generate(EVENTS, rng)[0]
    events = replace(events, columns={"run": np.zeros(EVENTS, int)})
    best = errors(own, first, events)
    followed = errors(model, nominal, events, conditions=table)
    found = {
        "own model": best,
        "followed ÷ own": followed / best,
        "ignored ÷ own": errors(model, nominal, events) / best,
    }
    job = load_job(job, {"simulate.conditions": table})
    events = Generator(job.simulate, nominal, job.hypothesis).generate(EVENTS, rng)[0]
    print(
        pd.DataFrame(
            found | {"all runs ÷ own": errors(model, nominal, events, conditions=table) / best}
        ).round(3)
    )


def calibrate(model, folder):
    rng = np.random.default_rng(0)
    detector = Model.load(model).detector
    true = pd.DataFrame(
        {
            "time_offset": rng.normal(0, 3, len(detector)),
            "efficiency": rng.uniform(0.8, 1.2, len(detector)),
        }
    )
    true.assign(sensor_id=detector.ids).to_csv(f"{folder}/true.csv", index=False)
    told = {"simulate.conditions": f"{folder}/true.csv"}
    events = rayfree.simulate("sphere", f"{folder}/events", events=20_000, seed=7, set=told)
    found = rayfree.calibrate(events, model, f"{folder}/found.csv", overwrite=True)
    print(f"offsets to {(found.time_offset - true.time_offset).std():.3f} ns,", end=" ")
    print(
        f"efficiencies to {np.log(found.efficiency / true.efficiency).std():.2%}, each about its "
        f"mean"
    )


def p_values(model, store, delay="0"):
    model = Model.load(model)
    store = EventStore(store)
    fitter = LikelihoodChoice(model).fitter(store.detector, ReconstructSettings(estimator="mle"))
    events = store.head(1500, model.metadata.for_tests)
    found = fitter.results(events)["p_value"].to_numpy()
    print(
        f"KS distance {kstest(found, 'uniform').statistic:.3f}; {(found < 0.01).mean():.1%} under "
        f"0.01"
    )
    bright = np.flatnonzero(events.n_hits >= np.quantile(events.n_hits, 2 / 3))[:500]
    one = events.take(bright[0::2][:250])
    other = events.take(bright[1::2][:250])
    for most in {0.0, float(delay)}:
        later = replace(
            other,
            time=other.time + np.random.default_rng(0).uniform(0, most, len(other))[other.owner],
        )
        found = fitter.results(Events.overlaid([one, later]))["p_value"].to_numpy()
        print(
            f"pairs from the brightest third, up to {most:g} ns apart: {(found < 0.01).mean():.1%} "
            f"under 0.01"
        )


if __name__ == "__main__":
    {part.__name__: part for part in (sway, follow, calibrate, p_values)}[sys.argv[1]](
        *sys.argv[2:]
    )
