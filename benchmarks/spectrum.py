"""Posteriors under a prior that the model was not trained with, against the exact likelihood's.

python benchmarks/spectrum.py RUN [EVENTS]

RUN is the folder of `rayfree run sphere` or `quickstart`. New events of its job are weighted to
E⁻³, and both likelihoods get that prior.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import rayfree
from rayfree.analysis.results import Results
from rayfree.analysis.verdict import judge
from rayfree.config.loading import load_job

INDEX = 3.0
SIMULATED_INDEX = {"uniform": 0.0, "log_uniform": 1.0}
LEVELS = (0.5, 0.9)


def main(run: Path, count: int = 6000) -> None:
    job = run / "job.json"
    simulated_index = SIMULATED_INDEX[load_job(job).simulate.source.spectrum]
    quantiles = {}
    with tempfile.TemporaryDirectory() as scratch:
        events = rayfree.simulate(job, Path(scratch, "events"), events=count, seed=2718)
        for label, model in {"learned": run / "model", "exact": "exact"}.items():
            fits = rayfree.reconstruct(
                events,
                model,
                Path(scratch, label),
                job=job,
                estimator="posterior",
                set={"reconstruct.spectrum": INDEX},
            )
            results = Results.load(fits)
            weights = results.rows.true_energy.to_numpy() ** (simulated_index - INDEX)
            results = replace(results, weights=weights)
            quantiles[label] = {
                name: results.quantiles(errors, LEVELS) for name, errors in results.errors().items()
            }
            misses = [
                abs(100 * share - int(level[:-1]))
                for held in judge(results).coverage.values()
                for level, share in held.items()
            ]
            print(f"{label}: weighted coverage is off by up to {max(misses):.1f} points")
    print(f"{count:,} events count as {weights.sum() ** 2 / (weights**2).sum():,.0f}")
    print("learned over exact errors, at the median and the 90th percentile:")
    for name, learned in quantiles["learned"].items():
        print(f"  {name:13}", np.round(learned / quantiles["exact"][name], 2))


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
