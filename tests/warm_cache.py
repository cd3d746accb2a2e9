"""Compiles what every fit needs into the cache, so that test processes do not all do so at once."""

from pathlib import Path

from rayfree.engine.likelihoods import LikelihoodSource
from rayfree.inference.settings import ReconstructSettings
from rayfree.likelihood.model import Model

if __name__ == "__main__":
    model = Model.load(Path(__file__).parent / "data/format-3/model")
    for estimator in ("mle", "posterior"):
        LikelihoodSource(model).fitter(model.detector, ReconstructSettings(estimator=estimator)).warm_up()
