"""How much less an event's hits say than if they were independent.

At the truth, a right likelihood's score has the Fisher information as its variance. Hits that share something which the
hypothesis leaves out make it larger. Raising the likelihood to the inverse of that ratio would restore the identity,
but flattens the far modes too much. Its cube root gives the better estimates, and calibration then mends the intervals.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rayfree.backends.kernel import CompiledBackend
from rayfree.data.store import EventStore
from rayfree.likelihood.interface import prepare
from rayfree.likelihood.model import Model
from rayfree.likelihood.rates import RateLikelihood
from rayfree.training.truth import labelled

EVENTS, LEAST_EVENTS, HITS, GROUPS = 4000, 400, 2_000_000, 4
NATURAL = 1.08  # the ratio for independent hits, which is above 1 since the information is itself estimated
MILDNESS = 1 / 3


def with_power(model: Model, store: EventStore) -> Model:
    """Measured on held-out events, in groups by their number of hits."""
    metadata, hypothesis = model.metadata, model.metadata.hypothesis
    if not metadata.rates:
        return model
    events = labelled(store.head(EVENTS, metadata.for_calibration, HITS), hypothesis)
    events, likelihood = events.take(events.n_hits > 2), RateLikelihood(model, None, CompiledBackend)
    if len(events) < LEAST_EVENTS:
        return model
    prepared = prepare(events, likelihood)
    truth = hypothesis.later(hypothesis.states(events.truth), -prepared.time_zero)
    _, gradient, information = likelihood.bind(prepared.events).derivatives(np.arange(len(events)), truth)
    slots = hypothesis.slots([name for name in hypothesis.parameters if name not in metadata.region.constants])
    ratios = (gradient**2 / (information.diagonal(0, 1, 2) + 1e-12))[:, slots].clip(max=25)
    groups = np.array_split(np.argsort(prepared.events.n_hits, kind="stable"), GROUPS)
    hits = tuple(float(np.median(prepared.events.n_hits[rows])) for rows in groups)
    powers = tuple(
        round(min(NATURAL / float(np.median(ratios[rows].mean(axis=0))), 1) ** MILDNESS, 3) for rows in groups
    )
    said = ", ".join(f"{power:.2f} at {count:.0f} hits" for power, count in zip(powers, hits, strict=True))
    changes = {"rates": metadata.rates.model_copy(update={"power_hits": hits, "powers": powers})}
    return replace(model, metadata=metadata.noting(f"the likelihood's power: {said}").model_copy(update=changes))
