"""The prior before the trigger.

Rates are learned as they were before it, so their prior must be that one too.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import gammainc

from rayfree.data.store import EventStore
from rayfree.methods.rates.likelihood import RateLikelihood
from rayfree.methods.rates.rows import core_pulses
from rayfree.methods.sample import Sample
from rayfree.model.folder import Model
from rayfree.parameters.prior import Prior

SUMMED_SENSORS = 800


def with_prior_before_trigger(model: Model, store: EventStore) -> Model:
    """Finds the π with which π(θ) · P(N ≥ threshold | θ) has the marginals of the events that reach
    the threshold."""
    metadata = model.metadata
    rates = model.metadata.rates
    hypothesis = model.metadata.hypothesis
    if not (rates and rates.threshold):
        return model
    sample = Sample.of(store, hypothesis, metadata.validation_share)
    states = sample.states[core_pulses(sample.events, rates.core)[1] >= rates.threshold]
    core = np.array(rates.core) if rates.core else np.flatnonzero(model.detector.on)
    summed = np.random.default_rng(0).permutation(core)[:SUMMED_SENSORS]
    likelihood = RateLikelihood.as_trained(model)

    def efficiency(of: RateLikelihood, states: np.ndarray) -> np.ndarray:
        return gammainc(rates.threshold, of.total(states, summed) * len(core) / len(summed)) + 1e-3

    learn = partial(Prior.learn, finely=bool(metadata.latent_kinds))
    if not metadata.classes:
        prior = learn(states, metadata.region, hypothesis, partial(efficiency, likelihood))
        return replace(model, metadata=metadata.model_copy(update={"prior": prior}))
    priors = []
    counts = []
    for number, one in enumerate(metadata.classes):
        ours = states[hypothesis.class_of(states) == number]
        passes = partial(efficiency, likelihood.of_class(number))
        priors.append(learn(ours, one.region, hypothesis, passes) if len(ours) else one.prior)
        passed = priors[-1].log_integral(one.region, hypothesis, passes) - priors[-1].log_integral(
            one.region, hypothesis
        )
        counts.append((len(ours) + 1) / np.exp(passed))
    classes = tuple(
        one.model_copy(
            update={"prior": prior, "offset": float(np.log(count / sum(counts) / one.share))}
        )
        for one, prior, count in zip(metadata.classes, priors, counts, strict=True)
    )
    return replace(model, metadata=metadata.model_copy(update={"classes": classes}))
