"""Training the classifier, on the residuals of the maxima of simulated events."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rayfree.data.events import Events, held_out, runs
from rayfree.inference.classifier import residuals_of
from rayfree.inference.estimators import laplace_evidences, maxima_of
from rayfree.inference.fitter import Fitter
from rayfree.inference.settings import FitSettings
from rayfree.methods.classifier.network import Residuals
from rayfree.methods.classifier.training import trained_classifier
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model


def with_classifier(model: Model, events: Events, seed: int) -> Model:
    """Adds the classifier of maxima, trained on those of these events."""
    metadata = model.metadata
    fitter = Fitter(learned_likelihood(model), FitSettings(estimator="mle", wide_search=False))
    events = events.take(
        ~held_out(events.event_id, metadata.validation_share) & (fitter.screen(events) == "ok")
    )
    batches = []
    for rows in runs(events.n_hits, 200_000, 512):
        problem = fitter.problem(events.take(rows))
        fits = maxima_of(problem)
        batches.append(residuals_of(problem.searches, fits, laplace_evidences(problem, fits)))
    residuals = Residuals(*map(np.concatenate, zip(*batches, strict=True)))
    number = metadata.hypothesis.class_of(metadata.hypothesis.states(events.truth)).astype(np.int64)
    weights = trained_classifier(residuals, number, len(metadata.classes), seed)
    # The offsets so far were for evidences before the trigger.
    classes = tuple(one.model_copy(update={"offset": 0.0}) for one in metadata.classes)
    metadata = metadata.model_copy(update={"classes": classes})
    note = f"classes: told apart by a classifier of the maxima, learned on {len(events):,} events"
    return replace(model, metadata=metadata.noting(note), weights=model.weights | weights)
