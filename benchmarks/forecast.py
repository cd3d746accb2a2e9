"""Forecasts against the fits of a sweep of layouts.

python benchmarks/forecast.py out/geometry [JOB]

Both are for events of 50 hits or more. The times are those of one core, for as precise a median.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import spearmanr

from rayfree.analysis.results import Results
from rayfree.config.loading import load_job
from rayfree.engine.trial import changed
from rayfree.layouts.forecast import Forecast
from rayfree.layouts.population import Population
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model

LEAST_HITS = 50
HYPOTHESES = 200


def main(folder: Path, name: str = "geometry") -> None:
    job = load_job(name)
    trials = pd.read_csv(folder / "trials.csv")
    model = Model.load(folder / trials.model[0])
    rows = []
    population = Population.of_source(
        model.metadata, job.test.source.model_copy(update={"hits": (LEAST_HITS, np.inf)})
    )
    for changes, path in zip(job.sweep.grid(), trials.results, strict=True):
        likelihood = learned_likelihood(
            model, changed(job, changes).for_test_events().build_detector()
        )
        Forecast.of(likelihood, population, 10)  # compiles
        started = time.process_time()
        expected = Forecast.of(likelihood, population, HYPOTHESES).summary()
        took = time.process_time() - started
        results = Results.load(folder / path)
        bright = replace(results, rows=results.rows[results.rows.n_hits >= LEAST_HITS])
        found = {n: (expected[n], value) for n, value in bright.summary().items() if n in expected}
        print(
            changes, f"{len(bright.rows)} events; {results.seconds / took:.0f} × faster;", end=" "
        )
        print(
            ", ".join(
                f"{n} {ours:.3g} ÷ {fitted:.3g} = {ours / fitted:.2f}"
                for n, (ours, fitted) in found.items()
            )
        )
        rows.append(found)
    for error in rows[0]:
        print(
            f"{error}: rank correlation "
            f"{spearmanr(*np.transpose([row[error] for row in rows]))[0]:.2f}"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
