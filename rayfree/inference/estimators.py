"""The estimators: the likelihood's maximum, and the posterior. A stranger's has the same two methods."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import softmax

from rayfree.amortised.proposal import Modes
from rayfree.inference import guided, maximum
from rayfree.inference.posterior import Sampler
from rayfree.inference.search import Fit, Search
from rayfree.inference.summary import Weighted
from rayfree.likelihood.interface import BatchLikelihood, Prepared
from rayfree.parameters.coordinates import LIMIT_TOLERANCE, clipped, excesses
from rayfree.settings import Settings

Columns = dict[str, np.ndarray]
FAST_DRAWS = 256


class Estimates(NamedTuple):
    """Of a batch of events. Times count from each event's `time_zero`."""

    status: np.ndarray  # (events,) text
    columns: Columns  # (events,) each: the parameters, their `_err`, and any that `columns` of the estimator names
    samples: Sequence[Weighted] = ()  # of each event's posterior, which then gives the parameters' columns
    maxima: np.ndarray | None = None  # (events, state_size), where those are not the estimates

    def with_rows(self, rows: np.ndarray, other: Estimates) -> Estimates:
        """With those of `other` in place of these rows."""
        samples = list(self.samples)
        for row, found in zip(rows, other.samples, strict=False):
            samples[row] = found
        for ours, theirs in ((self.status, other.status), (self.maxima, other.maxima)):
            if ours is not None:
                ours[rows] = theirs
        for name, values in self.columns.items():
            values[rows] = other.columns[name]
        return self._replace(samples=samples)


def _proposed(searches: Sequence[Search], prepared: Prepared) -> list[Modes] | None:
    """Each search's modes, if all can be guided."""
    proposal = searches[0].likelihood.proposal
    if not (proposal and all(search.can_be_guided for search in searches) and prepared.events.n_hits.all()):
        return None
    every = proposal.modes(prepared.events)
    return [guided.modes_of(search, every) for search in searches]


class Maximum(Settings):
    """The likelihood's maximum, with errors from the Fisher information there."""

    sampled: ClassVar[bool] = False

    def columns(self, searches: Sequence[Search]) -> list[str]:
        return _class_columns(searches)

    def estimate(self, searches: Sequence[Search], prepared: Prepared) -> Estimates:
        """`searches` has one entry for each class."""
        if not (modes := _proposed(searches, prepared)):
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
        return ["ess", "efficiency", *_class_columns(searches)]

    def estimate(self, searches: Sequence[Search], prepared: Prepared) -> Estimates:
        if not (modes := _proposed(searches, prepared)):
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
                sampler.run(wanted * stage * shares[number])
            if several and sampler:
                evidence[number] = sampler.log_integrals() - search.log_prior_integral
            elif several:
                point = search.log_posterior(bounds[number])(np.arange(count), fits[number].best.state)
                evidence[number] = point - search.log_prior_integral
        shares = _probabilities(searches, evidence)
    return evidence


def _weighed(
    searches: Sequence[Search], fits: Sequence[Fit], samplers: Sequence[Sampler | None], evidence: np.ndarray
) -> Estimates:
    shares, samples, rows = _probabilities(searches, evidence), [], np.arange(evidence.shape[1])
    for event in rows.tolist():
        parts = [
            sampler.weighted(event, fit.best.state[event]) if sampler else Weighted.at(fit.best.state[event], np.inf)
            for sampler, fit in zip(samplers, fits, strict=True)
        ]
        samples.append(Weighted.mixed(parts, shares[:, event]))
    ess, drawn = np.array([one.effective for one in samples]), sum(one.drawn() for one in samplers if one)
    columns = {"ess": ess, "efficiency": np.minimum(ess / np.maximum(drawn, 1), 1)}
    columns |= _by_class(searches, fits, evidence, shares.argmax(axis=0)) if searches[0].hypothesis.classes else {}
    status = np.where(ess >= searches[0].settings.effective_samples / 5, "ok", "not_mixed").astype(object)
    best = np.argmin([fit.best.nll for fit in fits], axis=0)
    return Estimates(status, columns, samples, np.array([fit.best.state for fit in fits])[best, rows])


class Fast(Settings):
    """The amortised posterior as it is. The likelihood is not asked, so nothing checks an event."""

    sampled: ClassVar[bool] = True

    def columns(self, searches: Sequence[Search]) -> list[str]:
        classes = searches[0].hypothesis.classes
        return [classes.column, *(f"p_{name}" for name in classes.names)] if classes else []

    def estimate(self, searches: Sequence[Search], prepared: Prepared) -> Estimates:
        lit = prepared.events.n_hits > 0
        modes = _proposed(searches, prepared.take(np.where(lit, np.arange(len(lit)), lit.argmax())))
        if not modes:
            return Posterior().estimate(searches, prepared)
        odds = np.array([one.probability * search.reweighting for search, one in zip(searches, modes, strict=True)])
        shares, count = odds / odds.sum(axis=0), FAST_DRAWS // len(searches)
        drawn = [guided.draws_of(search.space, one, count) for search, one in zip(searches, modes, strict=True)]
        states = np.hstack([clipped(s.space, found) for s, found in zip(searches, drawn, strict=True)])
        samples = [
            Weighted(*parts, np.nan) for parts in zip(states, shares.T.repeat(count, axis=1) / count, strict=True)
        ]
        columns: Columns = {}
        if classes := searches[0].hypothesis.classes:
            columns = {f"p_{name}": np.zeros(len(lit)) for name in classes.names}
            columns |= {f"p_{classes.names[s.number]}": share for s, share in zip(searches, shares, strict=True)}
            columns[classes.column] = np.array([float(s.number) for s in searches])[shares.argmax(axis=0)]
        return Estimates(np.full(len(lit), "ok", object), columns, samples)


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
