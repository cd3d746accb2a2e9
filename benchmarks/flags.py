"""The share of events whose status says not to believe them, by what is wrong with them.

python benchmarks/flags.py MODEL

MODEL is that of the job quickstart.
"""

import sys

import numpy as np

from rayfree.config.loading import load_job
from rayfree.data.events import Events
from rayfree.inference.fitter import Fitter
from rayfree.inference.settings import FitSettings
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model
from rayfree.simulators.generator import Generator

DETECTOR = load_job("quickstart").build_detector()
ESTIMATORS = ("mle", "posterior", "fast")


def simulated(count, **source):
    job = load_job("quickstart", {f"simulate.source.{key}": source[key] for key in source})
    generator = Generator(job.simulate, DETECTOR, job.hypothesis)
    return generator.generate(count, np.random.default_rng(2026))[0]


def outside(count):
    events = simulated(3 * count, size=[18] * 3, contained=False)
    radius = np.linalg.norm([events.truth[axis] for axis in "xyz"], axis=0)
    return events.take(np.flatnonzero(radius > 12)[:count])


def noise(count, hits, window):
    rng = np.random.default_rng(0)
    total = count * hits
    sensor = rng.integers(len(DETECTOR), size=total, dtype=np.int32)
    offsets = hits * np.arange(count + 1)
    return Events(np.arange(count), offsets, sensor, rng.uniform(0, window, total), np.ones(total))


def main(model):
    likelihood = learned_likelihood(Model.load(model))
    samples = {
        "sound": simulated(1500),
        "12 to 18 m out": outside(400),
        "120 GeV": simulated(100, energy=[120, 120], contained=False, hits=[3, 100_000]),
        "30 noise hits in 1 µs": noise(200, 30, 1000),
        "30 noise hits in 200 ns": noise(200, 30, 200),
    }
    print(f"{'':24}", *(f"{name:>10}" for name in ESTIMATORS))
    fitters = [Fitter(likelihood, FitSettings(estimator=name)) for name in ESTIMATORS]
    for name, events in samples.items():
        statuses = [fitter.results(events)["status"].to_pylist() for fitter in fitters]
        shares = [1 - np.isin(status, ("ok", "at_limit")).mean() for status in statuses]
        print(f"{name:24}", *(f"{share:10.1%}" for share in shares))


if __name__ == "__main__":
    main(sys.argv[1])
