"""The scale of a line's losses: how many GeV its light stands for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rayfree.data.store import EventStore
from rayfree.data.truth import labelled
from rayfree.errors import spelling_in
from rayfree.likelihood.prepared import prepare
from rayfree.methods.rates.likelihood import RateLikelihood
from rayfree.methods.rates.losses import profiles_of
from rayfree.model.folder import Model
from rayfree.parameters.state import State

EVENTS = 3000
COLUMN = "deposited"


def with_loss_scale(model: Model, store: EventStore) -> Model:
    """Scales a line's losses by the truth's deposited energies, or else so that the mean loss
    follows the source's law."""
    metadata = model.metadata
    hypothesis = metadata.hypothesis
    crossing = hypothesis.light_source.crossing()
    if not (metadata.rates and metadata.rates.bursts and crossing):
        return model
    events = labelled(store.sample(EVENTS, hits=2e6), hypothesis)
    likelihood = RateLikelihood.as_trained(model)
    states = hypothesis.states(events.truth)
    profiles = profiles_of(likelihood, prepare(events, likelihood).events, states)
    is_seen = profiles.exposure.sum(axis=1) * profiles.step > 0

    true = events.columns.get(spelling_in(events.columns, COLUMN), np.zeros(len(events)))
    is_known = is_seen & (true > 0) if true.dtype.kind in "fi" else np.zeros(len(events), bool)
    if is_known.any():
        typical_loss = np.median(true[is_known] / profiles.light_length[is_known])
        why = f"the truth's column {COLUMN}"
    else:
        law = crossing.steady_loss + crossing.radiative_loss * np.exp(State(states).log_energy)
        exposure = profiles.exposure[is_seen]
        typical_loss = (
            exposure.sum() / (exposure * (profiles.brightness / law[:, None])[is_seen]).sum()
        )
        why = "the source's steady_loss and radiative_loss"
    bursts = metadata.rates.bursts.model_copy(update={"typical_loss": float(typical_loss)})
    rates = metadata.rates.model_copy(update={"bursts": bursts})
    metadata = metadata.noting(f"losses: their scale is set by {why}")
    return replace(model, metadata=metadata.model_copy(update={"rates": rates}))
