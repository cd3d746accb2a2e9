"""Two cascades against one, learned and exact.

python benchmarks/particles.py MODEL ORCA_GEO [EVENTS]

MODEL is that of benchmarks/orca.yaml. The exact likelihood gets the same photons unmerged, and the
same search.
"""

import sys
from pathlib import Path

import numpy as np

from rayfree.analysis.classes import Outcomes
from rayfree.config.loading import load_job
from rayfree.inference.fitter import Fitter
from rayfree.inference.settings import FitSettings
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model
from rayfree.simulators.exact import ExactLikelihood
from rayfree.simulators.generator import Generator

CASCADE = {"simulate.source.inelasticity": 1, "simulate.source.energy": [40, 100]}
PAIR = {"simulate.source.particles": {"distance": [30, 100], "energy_share": [0.3, 0.5]}}
HELD = {"inelasticity": 1, "azimuth": 0, "zenith": 0}


def fitted(likelihood, job, changes, count, **settings):
    job = load_job(job, changes)
    events = Generator(job.simulate, likelihood.detector, job.hypothesis).generate(
        count, np.random.default_rng(5)
    )[0]
    return (
        Fitter(likelihood, FitSettings(estimator="particles", wide_search=True, **settings))
        .results(events)
        .to_pandas()
    )


def vertex_misses(rows):
    ours, true = (
        np.array([[rows[f"{p}{a}_{n}of2"] for a in "xyz"] for n in (1, 2)]) for p in ("", "true_")
    )
    straight, crossed = (np.linalg.norm(ours - order, axis=1) for order in (true, true[::-1]))
    return np.where(straight.sum(axis=0) < crossed.sum(axis=0), straight, crossed)


def main(model: str, geometry: str, count: str = "300") -> None:
    job = load_job(Path(__file__).with_name("orca.yaml"), {"detector.file": geometry})
    learned = learned_likelihood(Model.load(model))
    exact = ExactLikelihood(job.simulate, learned.detector, job.hypothesis)
    for label, likelihood, readout in (
        ("learned", learned, {}),
        ("exact", exact, {"simulate.readout.merge": 0}),
    ):
        one, two = (
            fitted(likelihood, job, CASCADE | readout | more, int(count), fix=HELD)
            for more in ({}, PAIR)
        )
        odds = np.concatenate([rows.log_evidence_2 - rows.log_evidence_1 for rows in (one, two)])
        auc = Outcomes(np.nan_to_num(odds), np.arange(len(odds)) >= len(one)).auc
        print(
            f"{label}: AUC {auc:.3f}; median vertex error {np.nanmedian(vertex_misses(two)):.2f} "
            f"m;",
            end=" ",
        )
        print(
            f"taken for two: {(two.particles == 2).mean():.1%} of pairs, "
            f"{(one.particles == 2).mean():.1%} of singles"
        )
    print(
        f"single tracks taken for two: "
        f"{(fitted(learned, job, {}, int(count)).particles == 2).mean():.1%}"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
