"""Speed, as ratios to baselines that are timed in the same run, on one core. Run nothing else
meanwhile.

python benchmarks/speed.py RUN [--events FILE] [--only PART...]

RUN is the folder of `rayfree run`, or for the parts `fits` and `size`, of a model.
The events are its test events unless given.
"""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import argparse
import cProfile
import platform
import pstats
import re
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import cycle, pairwise
from pathlib import Path

import numpy as np
import torch

from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.config.loading import load_job
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.data.store import EventStore
from rayfree.engine.reconstruct import reconstruct
from rayfree.engine.session import Session
from rayfree.engine.train import train
from rayfree.errors import InputError
from rayfree.inference.fitter import Fitter
from rayfree.inference.settings import ReconstructSettings
from rayfree.likelihood.prepared import prepare
from rayfree.methods.learned import learned_likelihood
from rayfree.simulators.generator import Generator
from rayfree.training.loop import Training
from rayfree.training.plan import Plan
from rayfree.workflows.inputs import model_at, store_of

BASELINE_CALLS = 1740
BASELINE_BATCH = 12
BASELINE_LAYERS = [12, *[250] * 14, 1]


def seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def surrounded(detector: Detector, count: int) -> Detector:
    """With a grid at its own spacing about it, up to `count` sensors in all."""
    grid = (np.indices((50, 50, 50)).reshape(3, -1).T - 24.5) * detector.pitch
    away = np.linalg.norm(grid, axis=1)
    outside = np.flatnonzero(
        away > np.linalg.norm(detector.position, axis=1).max() + detector.pitch
    )
    added = outside[np.argsort(away[outside])[: max(count - len(detector), 0)]]
    return Detector.of(np.vstack([detector.position, grid[added]]))


class Benchmark:
    def __init__(self, run: Path, events: str | None, session: Session, scratch: Path) -> None:
        self.run = run
        self.session = session
        self.scratch = scratch
        self.model = model_at(run)
        self.store = store_of(session, events or run / "test_events", {}, scratch / "events")
        self.events = self.store.head(2000)

    @cached_property
    def job(self):
        return load_job(self.run / "job.json")

    def fitter(self, estimator: str = "mle", **settings: object) -> Fitter:
        fitter = LikelihoodChoice(self.model).fitter(
            self.store.detector, ReconstructSettings(estimator=estimator, **settings)
        )
        fitter.warm_up()
        return fitter

    @cached_property
    def paper_net(self) -> torch.nn.Module:
        layers = [
            part
            for pair in pairwise(BASELINE_LAYERS)
            for part in (torch.nn.Linear(*pair), torch.nn.SiLU())
        ]
        return torch.nn.Sequential(*layers[:-1])

    @torch.no_grad()
    def baseline(self, share: float) -> float:
        """Seconds for an event of the mean size with the paper's recipe, hits only, from this share
        of its calls."""
        rows = torch.randn(BASELINE_BATCH * round(self.events.n_hits.mean()), BASELINE_LAYERS[0])
        batches = round(share * BASELINE_CALLS / BASELINE_BATCH)
        self.paper_net(rows)
        return (
            seconds(lambda: [self.paper_net(rows) for _ in range(batches)])
            / batches
            * BASELINE_CALLS
            / BASELINE_BATCH
        )

    def fits(self) -> None:
        """Turn about with the baseline, so that a machine whose speed drifts is fair to both."""
        for estimator, count in (("mle", 2000), ("posterior", 300), ("fast", 2000)):
            fitter = self.fitter(estimator=estimator)
            ours = 0.0
            theirs = []
            count = min(count, len(self.events))
            # What only some events need is compiled late.
            fitter.results(self.events.take(np.arange(32)))
            for rows in np.array_split(np.arange(count), 5):
                theirs.append(self.baseline(0.2))
                ours += seconds(lambda: fitter.results(self.events.take(rows))) / count  # noqa: B023
            base = np.mean(theirs)
            print(
                f"{estimator}: {1e3 * ours:.2f} ms an event; baseline {base:.2f} s; "
                f"{base / ours:,.0f} ×"
            )

    def kernel(self) -> None:
        fitter = self.fitter()
        events = self.events
        fit = fitter.searches[0].maximise(prepare(events, fitter.likelihood))
        square = torch.randn(1024, 1024)
        weights = {
            net: sum(w.size for w, _ in self.model.layers(net, 0)) for net in ("hit", "charge")
        }
        charge_rows = len(events) * (
            1 if self.model.metadata.features.all_sensor else len(self.store.detector)
        )
        # Forward and back.
        flop = 4 * (weights["hit"] * len(events.time) + weights["charge"] * charge_rows)
        call = min(
            seconds(lambda: fit.batch.derivatives(fit.best.event, fit.best.state)) for _ in range(8)
        )
        peak = 2 * 1024**3 / min(seconds(lambda: square @ square) for _ in range(20))
        print(
            f"kernel: {1e6 * call / len(events):.0f} µs a gradient; {flop / call / 1e9:.0f} "
            f"GFLOP/s in the layers, ",
            end="",
        )
        print(f"{flop / call / peak:.0%} of a matrix multiply's {peak / 1e9:.0f}")
        profile = cProfile.Profile()
        profile.runcall(fitter.results, events)
        statistics = pstats.Stats(profile).get_stats_profile()
        parts = {
            "kernel": "_call",
            "optimiser steps": "propose",
            "proposal net": "modes",
            "p-value": "goodness",
            "search outside": "outside_evidence",
            "sorting hits": "prepare",
            "packing rows": "bind",
        }
        shares = {
            part: statistics.func_profiles[name].cumtime / statistics.total_tt
            for part, name in parts.items()
            if name in statistics.func_profiles
        }
        print(
            "a fit's time:",
            ", ".join(
                f"{part} {share:.0%}"
                for part, share in (shares | {"rest": 1 - sum(shares.values())}).items()
            ),
        )

    def samplers(self) -> None:
        fitter = self.fitter(estimator="posterior")
        rates = []
        for event in (self.events.take(np.array([row])) for row in range(5)):
            started = time.perf_counter()
            effective = fitter.results(event)["ess"][0].as_py()
            rates.append(effective / (time.perf_counter() - started))
        print(f"effective samples/s: {np.median(rates):,.0f}")

    def simulator(self) -> None:
        generator = Generator(self.job.simulator, self.model.detector, self.job.hypothesis)
        rng = np.random.default_rng(0)
        generator.generate(10, rng)
        print(
            f"simulator: "
            f"{8 * 8192 / seconds(lambda: [generator.generate(8192, rng) for _ in range(8)]):,.0f} "
            f"events/s"
        )

    def scaling(self) -> None:
        def measure(label: str, fitter: Fitter, events: Events) -> None:
            fitter.warm_up()
            took = seconds(lambda: fitter.results(events)) / len(events)
            tracemalloc.start()
            fitter.results(events.take(np.array([0])))
            print(
                f"{label}: {1e3 * took:,.1f} ms an event; "
                f"{tracemalloc.get_traced_memory()[1] / 2**20:.2f} MB for one"
            )
            tracemalloc.stop()

        rng = np.random.default_rng(0)
        some = self.events.take(np.argsort(abs(self.events.n_hits - 100))[:40])
        # Each hit again, at a slightly other time and with a share of its charge.
        for factor in (1, 10, 100, 1000):
            events = some.take(np.arange(40 if factor < 100 else 10))
            sensor, times, charge = (
                np.repeat(column, factor) for column in (events.sensor, events.time, events.charge)
            )
            times = times + rng.normal(size=len(times))
            events = replace(
                events,
                offsets=events.offsets * factor,
                sensor=sensor,
                time=times,
                charge=charge / factor,
            )
            fitter = self.fitter()
            # With the usual grain, most of the copies would be merged again.
            placement = fitter.likelihood.placement
            placement = replace(placement, timing=replace(placement.timing, grain=2.0**-20))
            fitter = Fitter(replace(fitter.likelihood, placement=placement), fitter.settings)
            measure(f"{100 * factor:,} hits, 162 sensors", fitter, events)

    def size(self) -> None:
        """Needs a portable model that was trained out to 80 m, such as that of `geometry`."""
        some = self.events.take(np.argsort(abs(self.events.n_hits - 100))[:100])
        for count in (0, 5292, 50_000):
            detector = surrounded(self.store.detector, count)
            try:
                fitter = Fitter(
                    learned_likelihood(self.model, detector),
                    ReconstructSettings(estimator="mle", guided=False),
                )
            except InputError as error:
                print(f"not timed: {error}")
                return
            fitter.results(some.take(np.arange(8)))  # compiles
            took = seconds(lambda: fitter.results(some)) / len(some)  # noqa: B023
            print(f"100 hits, {len(detector):,} sensors, no proposal: {1e3 * took:.1f} ms an event")

    def command(self) -> None:
        """From the first result file to the last, so that start-up is left out."""
        store = EventStore(self.run / "events")
        fitter = self.fitter()
        count = 4096
        events = store.head(count)
        bare = seconds(lambda: fitter.results(events.take(np.arange(0, count, 2))))
        reconstruct(
            self.session,
            store,
            LikelihoodChoice(self.model),
            ReconstructSettings(estimator="mle", workers=1),
            self.scratch / "out",
            limit=count,
        )
        bare += seconds(lambda: fitter.results(events.take(np.arange(1, count, 2))))
        stamps = sorted(file.stat().st_mtime for file in (self.scratch / "out").glob("part-*"))
        took = (stamps[-1] - stamps[0]) * len(stamps) / (len(stamps) - 1)
        print(f"reconstruct: {count / took:.0f} events/s, {bare / took:.0%} of the bare fitter's")

    def feeding(self) -> None:
        job = load_job(self.job, {"train.epochs": 3, "train.steps_per_epoch": 1024})
        store = EventStore(self.run / "events")
        training = Training(Plan.make(store, job.hypothesis, job.train, 0))
        steps = training.steps_of(cycle([training.plan.block(0, index) for index in range(4)]))
        memory = [training.run_epoch(steps)["examples_per_second"]]
        streamed = np.mean(
            [
                row["examples_per_second"]
                for row in train(self.session, job, store, self.scratch / "model").history[1:]
            ]
        )
        memory.append(training.run_epoch(steps)["examples_per_second"])
        print(
            f"fed by Ray Data: {streamed:,.0f} examples/s, {streamed / np.mean(memory):.0%} of "
            f"that from memory"
        )


def main() -> None:
    parts = ["fits", "kernel", "samplers", "simulator", "scaling", "size", "command", "feeding"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("run", type=Path)
    parser.add_argument("--events")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", info)
    cpu = name[1] if name else platform.processor()
    print(f"{cpu}, {torch.backends.cpu.get_cpu_capability()}, {os.cpu_count()} cores")
    with tempfile.TemporaryDirectory() as scratch, Session() as session:
        benchmark = Benchmark(arguments.run.absolute(), arguments.events, session, Path(scratch))
        for part in arguments.only:
            getattr(benchmark, part)()


if __name__ == "__main__":
    main()
