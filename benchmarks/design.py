"""A design against the best regular grid of the same sensors.

python benchmarks/design.py out/design [EVENTS [JOB]]

Grids are screened by forecast. The best few, the start and the result are judged by exact fits of
fresh events.
"""

import sys
from itertools import product
from multiprocessing import Pool
from pathlib import Path

import numpy as np

from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.config.loading import load_job
from rayfree.data.detector import Detector
from rayfree.layouts.forecast import Forecast, objective_of
from rayfree.layouts.population import Population
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model
from rayfree.readers.geometry import read_geometry
from rayfree.simulators.generator import Generator

BEST_GRIDS = 2


def grids(design):
    rows = max(n for n in range(1, int(design.strings**0.5) + 1) if design.strings % n == 0)
    cells = np.indices((design.strings // rows, rows, design.count)).reshape(3, -1).T
    for across, up in product(
        np.geomspace(0.1, 0.4, 9) * design.bounds.size[0], np.geomspace(0.06, 0.2, 6)
    ):
        steps = across, across, up * design.bounds.size[2]
        position = (cells - cells.mean(axis=0)) * steps
        if (abs(position) <= design.bounds.size).all() and min(steps) >= design.least_distance:
            yield (
                f"grid of {across:.1f} m × {steps[2]:.1f} m",
                Detector.of(position + design.bounds.centre),
            )


def judged(job, detector, count):
    """The objective, and its bootstrap error."""
    job = load_job(job, {"simulate.source": job.design.source.model_dump()})
    rng = np.random.default_rng(99)
    events, tried = Generator(job.simulate, detector, job.hypothesis).generate(count, rng)
    rows = LikelihoodChoice(exact=job).fitter(detector, job.reconstruct).results(events).to_pandas()
    ours = rows
    true = rows.filter(like="true_").rename(columns=lambda name: name[5:])
    misses = {}
    for block in job.hypothesis.blocks:
        misses |= block.miss(ours, true, block.names)
    volume = {"effective_volume": count / tried * job.design.source.volume.volume}
    samples = [np.arange(count), *rng.integers(count, size=(50, count))]
    medians = [
        {f"{n}_error": np.median(np.asarray(v)[some]) for n, v in misses.items()}
        for some in samples
    ]
    first, *others = (objective_of(job.design.weights, found | volume) for found in medians)
    return f"{first:.3f} ± {np.std(others):.3f}; " + ", ".join(
        f"{n} {v:.3g}" for n, v in (medians[0] | volume).items()
    )


def main(folder: Path, count: int, name: str, model: str | None = None) -> None:
    job = load_job(name)
    trained = Model.load(model or folder / "model")
    population = Population.of_source(trained.metadata, job.design.source)

    def expected(detector):
        return objective_of(
            job.design.weights,
            Forecast.of(learned_likelihood(trained, detector), population, 500).summary(),
        )

    layouts = {name: read_geometry(folder / f"{name}.csv") for name in ("start", "geometry")}
    layouts |= dict(sorted(grids(job.design), key=lambda grid: expected(grid[1]))[:BEST_GRIDS])
    with Pool() as pool:
        found = pool.starmap(judged, [(job, detector, count) for detector in layouts.values()])
    for (label, detector), fits in zip(layouts.items(), found, strict=True):
        print(f"{label}: forecast {expected(detector):.3f}; fits {fits}")


if __name__ == "__main__":
    folder, count, *rest = *sys.argv[1:], *["2000", "design"][len(sys.argv) - 2 :]
    main(Path(folder), int(count), *rest)
