"""How much less an event's hits say than if they were independent.

At the truth, a right likelihood's score has the Fisher information as its variance. Hits that share something which the
hypothesis leaves out make it larger. Raising the likelihood to the inverse of that ratio restores the identity.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rayfree.backends.kernel import CompiledBackend
from rayfree.data.events import Events
from rayfree.data.store import EventStore
from rayfree.likelihood.interface import prepare
from rayfree.likelihood.model import Model
from rayfree.likelihood.rates import RateLikelihood
from rayfree.training.truth import labelled

EVENTS, LEAST_EVENTS, HITS, GROUPS = 4000, 400, 2_000_000, 4
NATURAL = 1.08  # the ratio for independent hits, which is above 1 since the information is itself estimated


def with_power(model: Model, store: EventStore) -> Model:
    """Measured on held-out events, in groups by their number of hits."""
    metadata, hypothesis = model.metadata, model.metadata.hypothesis
    batches: list[Events] = []
    for events in store if metadata.rates else ():
        batches.append(
            labelled(events.take(metadata.for_calibration(events.event_id) & (events.n_hits > 2)), hypothesis)
        )
        if sum(map(len, batches)) >= EVENTS or sum(len(batch.time) for batch in batches) >= HITS:
            break
    if not metadata.rates or sum(map(len, batches)) < LEAST_EVENTS:
        return model
    events, likelihood = Events.join(batches), RateLikelihood(model, None, CompiledBackend)
    prepared = prepare(events, likelihood)
    truth = hypothesis.later(hypothesis.states(events.truth), -prepared.time_zero)
    _, gradient, information = likelihood.bind(prepared.events).derivatives(np.arange(len(events)), truth)
    slots = hypothesis.slots([name for name in hypothesis.parameters if name not in metadata.region.constants])
    ratios = (gradient**2 / (information.diagonal(0, 1, 2) + 1e-12))[:, slots].clip(max=25)
    groups = np.array_split(np.argsort(prepared.events.n_hits, kind="stable"), GROUPS)
    hits = tuple(float(np.median(prepared.events.n_hits[rows])) for rows in groups)
    powers = tuple(round(min(NATURAL / float(np.median(ratios[rows].mean(axis=0))), 1), 3) for rows in groups)
    said = ", ".join(f"{power:.2f} at {count:.0f} hits" for power, count in zip(powers, hits, strict=True))
    changes = {"rates": metadata.rates.model_copy(update={"power_hits": hits, "powers": powers})}
    return replace(model, metadata=metadata.noting(f"the likelihood's power: {said}").model_copy(update=changes))
