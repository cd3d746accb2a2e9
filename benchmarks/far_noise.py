"""Whether noise hits far in time from an event pull its fit.

python benchmarks/far_noise.py RUN [EVENTS]

RUN is the folder of `rayfree run benchmarks/orca.yaml`. Its test events are fitted again with more
noise hits, on random sensors. Shifts are from the fit without them, as shares of that fit's median
error.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.config.loading import load_job
from rayfree.data.events import Events, offsets_of
from rayfree.data.store import EventStore
from rayfree.model.folder import Model
from rayfree.parameters.state import State

ADDED_HITS = 10
SPANS = {
    "0.3 to 0.8 µs early": (-800, -300),
    "1.9 to 2.4 µs late": (1900, 2400),
    "20 to 50 µs late": (20e3, 50e3),
}


def with_noise(
    events: Events, sensors: int, span: tuple[float, float], rng: np.random.Generator
) -> Events:
    owner = np.repeat(np.arange(len(events)), ADDED_HITS)
    added = {"sensor": rng.integers(sensors, size=len(owner)), "charge": np.ones(len(owner))}
    added["time"] = events.truth["t"][owner] + rng.uniform(*span, len(owner))
    hits = {
        name: np.insert(getattr(events, name), events.offsets[owner], values)
        for name, values in added.items()
    }
    return replace(events, offsets=offsets_of(events.n_hits + ADDED_HITS), **hits)


def distances(a: np.ndarray, b: np.ndarray) -> dict[str, float]:
    found = {
        "vertex": np.linalg.norm(State(a - b).vertex, axis=1),
        "time": abs(State(a - b).time),
        "direction": np.arccos(State(a * b).direction.sum(axis=1).clip(-1, 1)),
        "energy": abs(State(a - b).log_energy),
    }
    return {name: float(np.nanmedian(values)) for name, values in found.items()}


def main(run: Path, count: int = 200) -> None:
    store = EventStore(run / "test_events")
    rng = np.random.default_rng(0)
    fitter = LikelihoodChoice(Model.load(run / "model")).fitter(
        store.detector, load_job(run / "job.json").reconstruct
    )

    def fitted(events: Events) -> np.ndarray:
        return fitter.hypothesis.states(fitter.results(events).to_pandas())

    events = store.head(count)
    plain = fitted(events)
    truth = fitter.hypothesis.states(events.truth)
    errors = distances(plain, truth)
    for label, span in SPANS.items():
        noisy = fitted(with_noise(events, len(store.detector), span, rng))
        for what, other in (("shift", plain), ("error", truth)):
            shares = ", ".join(
                f"{name} {value / errors[name]:.2f}"
                for name, value in distances(noisy, other).items()
            )
            print(f"{ADDED_HITS} hits {label}: median {what}: {shares}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:])) if len(sys.argv) in (2, 3) else sys.exit(
        __doc__
    )
