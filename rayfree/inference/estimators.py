"""The estimators: the likelihood's maximum, and the posterior. A stranger's has the same two methods."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import softmax

from rayfree.inference import maximum
from rayfree.inference.search import Fit, Search
from rayfree.inference.summary import Weighted
from rayfree.likelihood.interface import Prepared
from rayfree.parameters.coordinates import LIMIT_TOLERANCE, excesses
from rayfree.settings import Settings

Columns = dict[str, np.ndarray]


class Estimates(NamedTuple):
    """Of a batch of events. Times count from each event's `time_zero`."""

    status: np.ndarray  # (events,) text
    columns: Columns  # (events,) each: the parameters, their `_err`, and any that `columns` of the estimator names
    samples: Sequence[Weighted] = ()  # of each event's posterior, which then gives the parameters' columns


class Maximum(Settings):
    """The likelihood's maximum, with errors from the Fisher information there."""

    sampled: ClassVar[bool] = False

    def columns(self, searches: Sequence[Search]) -> list[str]:
        return _class_columns(searches)

    def estimate(self, searches: Sequence[Search], prepared: Prepared) -> Estimates:
        """`searches` has one entry for each class."""
        fits = [search.maximise(prepared) for search in searches]
        found = [self._of_class(search, fit) for search, fit in zip(searches, fits, strict=True)]
        if not searches[0].hypothesis.classes:
            return found[0]
        best, rows = np.argmin([fit.best.nll for fit in fits], axis=0), np.arange(len(prepared.events))
        columns = {name: np.array([one.columns[name] for one in found])[best, rows] for name in found[0].columns}
        evidence = [
            s.log_posterior(fit)(rows, fit.best.state) + maximum.log_width(s.space, fit.best) - s.log_prior_integral
            for s, fit in zip(searches, fits, strict=True)
        ]
        status = np.array([one.status for one in found])[best, rows]
        return Estimates(status, columns | _by_class(searches, fits, np.array(evidence), best))

    def _of_class(self, search: Search, fit: Fit) -> Estimates:
        best, hypothesis = fit.best, search.hypothesis
        errors = search.space.errors(hypothesis, search.free, best.state, best.information)
        columns = hypothesis.values(best.state)
        columns |= {f"{name}_err": errors.get(name, np.zeros(len(best.nll))) for name in hypothesis.parameters}
        status = np.where(excesses(search.space, best.state) > -10 * LIMIT_TOLERANCE, "at_limit", "ok").astype(object)
        flat = ~(best.information != 0).any(axis=(1, 2))  # nothing ever moved it
        status[(flat | ~(best.edm < maximum.FINE)) & bool(search.free)] = "not_converged"
        return Estimates(status, columns)


class Posterior(Settings):
    """The posterior over all classes, each weighed by its prior probability and its evidence."""

    sampled: ClassVar[bool] = True

    def columns(self, searches: Sequence[Search]) -> list[str]:
        return ["ess", *_class_columns(searches)]

    def estimate(self, searches: Sequence[Search], prepared: Prepared) -> Estimates:
        wanted, count = searches[0].settings.effective_samples, len(prepared.events)
        fits = [search.maximise(prepared) for search in searches]
        samplers = [s.sampler(fit, wanted) if s.free else None for s, fit in zip(searches, fits, strict=True)]
        evidence, shares = np.zeros((len(searches), count)), np.ones((len(searches), count))
        several = searches[0].hypothesis.classes is not None
        # With effective sizes in proportion to the classes' probabilities, the whole has the one that is wanted.
        for stage in (0.1, 0.5, 1) if several else (1,):
            for number, (search, fit, sampler) in enumerate(zip(searches, fits, samplers, strict=True)):
                if sampler:
                    sampler.run(wanted * stage * shares[number])
                if several:
                    point = search.log_posterior(fit)(np.arange(count), fit.best.state)
                    evidence[number] = (sampler.log_integrals() if sampler else point) - search.log_prior_integral
            shares = _probabilities(searches, evidence)
        samples = []
        for event in range(count):
            parts = [
                sampler.weighted(event, fit.best.state[event])
                if sampler
                else Weighted.at(fit.best.state[event], np.inf)
                for sampler, fit in zip(samplers, fits, strict=True)
            ]
            samples.append(Weighted.mixed(parts, shares[:, event]))
        columns = {"ess": np.array([one.effective for one in samples])}
        columns |= _by_class(searches, fits, evidence, shares.argmax(axis=0)) if several else {}
        return Estimates(np.where(columns["ess"] >= wanted / 5, "ok", "not_mixed").astype(object), columns, samples)


def _probabilities(searches: Sequence[Search], evidence: np.ndarray) -> np.ndarray:
    priors = np.log([[search.share] for search in searches])
    return softmax(np.nan_to_num(evidence, nan=-1e30, neginf=-1e30) * searches[0].sharpness + priors, axis=0)


def _class_columns(searches: Sequence[Search]) -> list[str]:
    hypothesis = searches[0].hypothesis
    if not hypothesis.classes:
        return []
    names, each = hypothesis.classes.names, ("nll", "log_evidence", *hypothesis.parameters)
    return [hypothesis.classes.column, *(f"p_{n}" for n in names), *(f"{n}_{what}" for n in names for what in each)]


def _by_class(searches: Sequence[Search], fits: Sequence[Fit], evidence: np.ndarray, best: np.ndarray) -> Columns:
    """The best class's number, and each class's probability, maximum and evidence."""
    hypothesis = searches[0].hypothesis
    assert hypothesis.classes
    columns = {hypothesis.classes.column: np.array([float(search.number) for search in searches])[best]}
    columns |= {f"p_{name}": np.zeros(len(best)) for name in hypothesis.classes.names}
    for search, fit, own, share in zip(searches, fits, evidence, _probabilities(searches, evidence), strict=True):
        name = hypothesis.classes.names[search.number]
        values = hypothesis.values(hypothesis.later(fit.best.state, fit.prepared.time_zero))
        columns |= {f"{name}_{key}": v for key, v in (values | {"nll": fit.best.nll, "log_evidence": own}).items()}
        columns[f"p_{name}"] = share
    return columns
