"""Training the classifier, on the residuals of the maxima of simulated events."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from rayfree.calibration.workers import fitter_of, pieces_of
from rayfree.data.events import Events, held_out
from rayfree.inference.classifier import residuals_of
from rayfree.inference.climb import FOR_SAMPLES
from rayfree.inference.estimators import laplace_evidences, maxima_of
from rayfree.methods.classifier.network import MEMBERS, Residuals
from rayfree.methods.classifier.training import trained_member
from rayfree.model.folder import Model
from rayfree.pieces import Map

TESTED_EVENTS = 400
FEW_MISTAKES = 0.03  # of which a classifier would see too few to learn from
EVENTS_AT_ONCE = 256


def with_classifier(model: Model, events: Events, seed: int, map_: Map) -> Model:
    """Adds a classifier of maxima, unless the classes' evidences tell them apart as they are."""
    metadata = model.metadata
    is_fitted = fitter_of(model).screen(events) == "ok"
    events = events.take(~held_out(events.event_id, metadata.validation_share) & is_fitted)
    number = metadata.hypothesis.class_of(metadata.hypothesis.states(events.truth)).astype(np.int64)
    pieces = pieces_of(events, EVENTS_AT_ONCE)
    first = sum(rows[0] < TESTED_EVENTS for rows in pieces)
    fit = partial(_residuals, model)
    parts = map_(fit, [events.take(rows) for rows in pieces[:first]])

    best = np.concatenate([best for _, best in parts])
    mistaken = np.mean(best != number[: len(best)])
    if mistaken < FEW_MISTAKES:
        note = f"classes: their evidences mistake {mistaken:.1%}, so there is no classifier"
        return replace(model, metadata=metadata.noting(note))

    parts += map_(fit, [events.take(rows) for rows in pieces[first:]])
    residuals = Residuals(*map(np.concatenate, zip(*(part for part, _ in parts), strict=True)))
    train = partial(trained_member, residuals, number, len(metadata.classes), seed)
    weights = dict(model.weights)
    for of_member in map_(train, range(MEMBERS)):
        weights |= of_member
    # The offsets so far were for evidences before the trigger.
    classes = tuple(one.model_copy(update={"offset": 0.0}) for one in metadata.classes)
    metadata = metadata.model_copy(update={"classes": classes})
    note = f"classes: told apart by a classifier of the maxima, learned on {len(events):,} events"
    return replace(model, metadata=metadata.noting(note), weights=weights)


def _residuals(model: Model, events: Events) -> tuple[Residuals, np.ndarray]:
    """Returns the classifier's inputs, and the class that each event's evidences favour."""
    problem = fitter_of(model).problem(events)
    fits = maxima_of(problem, FOR_SAMPLES)
    evidence = laplace_evidences(problem, fits)
    best = problem.prior.class_probabilities(evidence).argmax(axis=0)
    return residuals_of(problem.searches, fits, evidence), best
