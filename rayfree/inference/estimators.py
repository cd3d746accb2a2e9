"""The estimators: the likelihood's maximum, and the posterior. A stranger's has the same two methods."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from rayfree.inference import guided, maximum
from rayfree.inference.estimates import Estimates, by_class, class_columns, class_probabilities
from rayfree.inference.posterior import Sampler
from rayfree.inference.search import Fit, Search
from rayfree.inference.summary import Weighted
from rayfree.likelihood.interface import BatchLikelihood, Prepared
from rayfree.parameters.coordinates import LIMIT_TOLERANCE, excesses
from rayfree.settings import Settings


class Maximum(Settings):
    """The likelihood's maximum, with errors from the Fisher information there."""

    sampled: ClassVar[bool] = False

    def columns(self, searches: Sequence[Search]) -> list[str]:
        return class_columns(searches)

    def estimate(self, searches: Sequence[Search], prepared: Prepared) -> Estimates:
        """`searches` has one entry for each class."""
        if not (modes := guided.proposed(searches, prepared)):
            return self.of_fits(searches, [search.maximise(prepared) for search in searches])
        fits, served = zip(
            *(guided.maximise(s, prepared, m) for s, m in zip(searches, modes, strict=True)), strict=True
        )
        found, best = self.of_fits(searches, fits), np.argmin([fit.best.nll for fit in fits], axis=0)
        failed = np.flatnonzero(
            ~np.choose(best, served) | (found.status == "not_converged") | (searches[0].settings.effort > 1)
        )
        if not len(failed) or not searches[0].settings.max_steps:
            return found
        again = [search.maximise(prepared.take(failed)) for search in searches]
        for fit, other in zip(fits, again, strict=True):
            lower = other.best.nll < fit.best.nll[failed]
            for ours, theirs in zip(fit.best[1:], other.best[1:], strict=True):
                ours[failed[lower]] = theirs[lower]
        return self.of_fits(searches, fits)

    def of_fits(self, searches: Sequence[Search], fits: Sequence[Fit]) -> Estimates:
        found = [self._of_class(search, fit) for search, fit in zip(searches, fits, strict=True)]
        if not searches[0].hypothesis.classes:
            return found[0]
        best, rows = np.argmin([fit.best.nll for fit in fits], axis=0), np.arange(len(fits[0].best.nll))
        columns = {name: np.array([one.columns[name] for one in found])[best, rows] for name in found[0].columns}
        evidence = [
            s.log_posterior(fit.bound)(rows, fit.best.state)
            + maximum.log_width(s.space, fit.best)
            - s.log_prior_integral
            for s, fit in zip(searches, fits, strict=True)
        ]
        status = np.array([one.status for one in found])[best, rows]
        return Estimates(status, columns | by_class(searches, fits, np.array(evidence), best))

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
        return ["ess", "efficiency", *class_columns(searches)]

    def estimate(self, searches: Sequence[Search], prepared: Prepared) -> Estimates:
        if not (modes := guided.proposed(searches, prepared)):
            return self._searched(searches, prepared)
        bounds = [search.bind(prepared) for search in searches]
        samplers = [guided.sampler(*parts) for parts in zip(searches, bounds, modes, strict=True)]
        evidence = _run(searches, samplers, bounds, [])
        fits = [guided.peak(s, prepared, bound, one) for s, bound, one in zip(searches, bounds, samplers, strict=True)]
        found = _weighed(searches, fits, samplers, evidence)
        failed = np.flatnonzero(found.columns["ess"] < searches[0].settings.effective_samples / 2)
        return found.with_rows(failed, self._searched(searches, prepared.take(failed))) if len(failed) else found

    def _searched(self, searches: Sequence[Search], prepared: Prepared) -> Estimates:
        fits, wanted = [search.maximise(prepared) for search in searches], searches[0].settings.effective_samples
        samplers = [s.sampler(fit, wanted) if s.free else None for s, fit in zip(searches, fits, strict=True)]
        return _weighed(searches, fits, samplers, _run(searches, samplers, [fit.bound for fit in fits], fits))


def _run(
    searches: Sequence[Search],
    samplers: Sequence[Sampler | None],
    bounds: Sequence[BatchLikelihood],
    fits: Sequence[Fit],
) -> np.ndarray:
    """Draws the samples, and gives each class's evidence (classes, events). A class with no sampler needs its fit."""
    count = len(fits[0].best.nll) if samplers[0] is None else len(samplers[0].samples)
    wanted, several = searches[0].settings.effective_samples, searches[0].hypothesis.classes is not None
    evidence, shares = np.zeros((len(searches), count)), np.ones((len(searches), count))
    # With effective sizes in proportion to the classes' probabilities, the whole has the one that is wanted.
    for stage in (0.1, 0.5, 1) if several else (1,):
        for number, (search, sampler) in enumerate(zip(searches, samplers, strict=True)):
            if sampler:
                sampler.run(_needed(samplers, shares, number, wanted * stage))
            if several and sampler:
                evidence[number] = sampler.log_integrals() - search.log_prior_integral
            elif several:
                point = search.log_posterior(bounds[number])(np.arange(count), fits[number].best.state)
                evidence[number] = point - search.log_prior_integral
        shares = class_probabilities(searches, evidence)
    return evidence


def _needed(samplers: Sequence[Sampler | None], shares: np.ndarray, number: int, wanted: float) -> np.ndarray:
    """One class's effective samples, from 1 / wanted = Σ share² / effective: fewer where others have a surplus."""
    others = [shares[n] ** 2 / (one.effective() + 1e-30) for n, one in enumerate(samplers) if one and n != number]
    room = np.maximum(1 - wanted * sum(others), shares[number])
    return wanted * shares[number] ** 2 / (room + 1e-300)


def _weighed(
    searches: Sequence[Search], fits: Sequence[Fit], samplers: Sequence[Sampler | None], evidence: np.ndarray
) -> Estimates:
    shares, samples, rows = class_probabilities(searches, evidence), [], np.arange(evidence.shape[1])
    for event in rows.tolist():
        parts = [
            sampler.weighted(event, fit.best.state[event]) if sampler else Weighted.at(fit.best.state[event], np.inf)
            for sampler, fit in zip(samplers, fits, strict=True)
        ]
        samples.append(Weighted.mixed(parts, shares[:, event]))
    ess, drawn = np.array([one.effective for one in samples]), sum(one.drawn() for one in samplers if one)
    columns = {"ess": ess, "efficiency": np.minimum(ess / np.maximum(drawn, 1), 1)}
    columns |= by_class(searches, fits, evidence, shares.argmax(axis=0)) if searches[0].hypothesis.classes else {}
    status = np.where(ess >= searches[0].settings.effective_samples / 5, "ok", "not_mixed").astype(object)
    best = np.argmin([fit.best.nll for fit in fits], axis=0)
    return Estimates(status, columns, samples, np.array([fit.best.state for fit in fits])[best, rows])
