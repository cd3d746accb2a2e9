"""How much less an event's hits say than if they were independent.

At the truth, a right likelihood's score has the Fisher information as its variance. Hits that share
something which the hypothesis leaves out make it larger. Raising the likelihood to the inverse of
that ratio would restore the identity, but flattens the far modes too much. Its cube root gives the
better estimates, and calibration then mends the intervals.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rayfree.data.store import EventStore
from rayfree.data.truth import labelled
from rayfree.likelihood.prepared import prepare
from rayfree.methods.rates.likelihood import RateLikelihood
from rayfree.model.folder import Model
from rayfree.model.nuisances import scaled_values
from rayfree.settings import AUTO, Auto

EVENTS = 4000
LEAST_EVENTS = 400  # or so bright ones that they have half of the `HITS`
SMALL_STORE = 3000  # events; from so many, those that were trained on serve too
HITS = 2_000_000
GROUPS = 4
# The ratio for independent hits, which is above 1 since the information is itself estimated.
NATURAL = 1.08
MILDNESS = 1 / 3


def with_tempering(model: Model, store: EventStore, given: float | Auto = AUTO) -> Model:
    """Unless it is `given`, it is measured on held-out events, by their number of hits."""
    metadata = model.metadata
    if not metadata.rates:
        return model
    hits, powers = _measured(model, store) if given == AUTO else ((1.0,), (given,))
    knots = [f"{power:.2f} at {count:.0f} hits" for power, count in zip(powers, hits, strict=True)]
    why = ", ".join(knots) or f"under {LEAST_EVENTS} events are held out to measure it on"
    typical = float(np.median(powers)) if powers else 1.0
    rates = metadata.rates.model_copy(update={"tempering_hits": hits, "tempering_powers": powers})
    metadata = metadata.choosing("train.power", given, typical, why)
    return replace(model, metadata=metadata.model_copy(update={"rates": rates}))


def _measured(model: Model, store: EventStore) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Returns numbers of hits, and the power at each."""
    metadata = model.metadata
    hypothesis = metadata.hypothesis
    select = metadata.for_calibration
    if (
        len(store) >= SMALL_STORE
        and len(store) * metadata.validation_share / 2 < 1.2 * LEAST_EVENTS
    ):
        select = metadata.not_for_tests
    events = labelled(store.sample(EVENTS, select, HITS), hypothesis)
    events = events.take(events.n_hits > 2)
    if len(events) < LEAST_EVENTS and len(events.time) < HITS / 2:
        return (), ()
    likelihood = RateLikelihood.as_trained(model)
    prepared = prepare(events, likelihood)
    truth = hypothesis.later(hypothesis.states(events.truth), -prepared.time_zero)
    values = hypothesis.nuisances_of(events.columns, len(events))
    batch = likelihood.bind_at(
        prepared.events, scaled_values(metadata.nuisances, values, len(events))
    )
    at_truth = batch.derivatives(np.arange(len(events)), truth)

    free = [name for name in hypothesis.parameters if name not in metadata.region.constants]
    ratios = at_truth.gradient**2 / (at_truth.information.diagonal(0, 1, 2) + 1e-12)
    ratios = ratios[:, hypothesis.slots(free)].clip(max=25)
    hits = []
    powers = []
    for rows in np.array_split(np.argsort(prepared.events.n_hits, kind="stable"), GROUPS):
        ratio = float(np.median(ratios[rows].mean(axis=0)))
        hits.append(float(np.median(prepared.events.n_hits[rows])))
        powers.append(round(min(NATURAL / ratio, 1) ** MILDNESS, 3))
    return tuple(hits), tuple(powers)
