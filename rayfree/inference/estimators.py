"""The two main estimators: the likelihood's maximum, and the posterior."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from rayfree.inference.classifier import classifier_evidence, residuals_of
from rayfree.inference.climb import FOR_MAXIMA, FOR_SAMPLES, Aim
from rayfree.inference.estimates import Estimates, class_columns, class_names
from rayfree.inference.estimator import Estimator
from rayfree.inference.maximiser import FINE, log_width
from rayfree.inference.problem import Problem
from rayfree.inference.sampler import Sampler
from rayfree.inference.search import Fit, Search
from rayfree.inference.weighted import LEAST_SHARE, Weighted
from rayfree.likelihood.anchor import pinned
from rayfree.parameters.coordinates import LIMIT_TOLERANCE, excesses
from rayfree.parameters.hypothesis import Hypothesis

RULED_OUT = 1e-8  # a probability by Laplace, which may be off by a few powers of ten


class Maximum(Estimator):
    """It gives the likelihood's maximum, with errors from the Fisher information there."""

    calibration: ClassVar[str] = "mle"

    def columns(self, hypothesis: Hypothesis) -> list[str]:
        return class_names(hypothesis)

    def estimate(self, problem: Problem) -> Estimates:
        fits = maxima_of(problem)
        gaussians = [_gaussian(*pair) for pair in zip(problem.searches, fits, strict=True)]
        if not problem.hypothesis.classes:
            return gaussians[0]

        evidence = _evidence_at(problem, fits)
        best = best_class(fits)
        if problem.prior.by_classifier:
            best = problem.prior.class_probabilities(evidence).argmax(axis=0)
        status = np.choose(best, [one.status for one in gaussians])
        columns = {}
        for name in gaussians[0].columns:
            columns[name] = np.choose(best, [one.columns[name] for one in gaussians])
        return Estimates(status, columns | class_columns(problem, fits, evidence, best))


class Posterior(Estimator):
    """It gives the posterior over all classes, each weighed by its prior and its evidence."""

    is_sampled: ClassVar[bool] = True
    calibration: ClassVar[str] = "posterior"
    events_at_once: ClassVar[int] = 64
    piece_sizes: ClassVar[tuple[int, int]] = (32, 512)

    def columns(self, hypothesis: Hypothesis) -> list[str]:
        return ["ess", "efficiency", *class_names(hypothesis)]

    def estimate(self, problem: Problem) -> Estimates:
        estimates = _sampled(problem, maxima_of(problem, FOR_SAMPLES))
        missed = np.flatnonzero(estimates.columns["ess"] < problem.choices.effective_samples / 2)
        if not (problem.choices.guided and len(missed)):
            return estimates
        again = problem.take(missed)
        return estimates.with_rows(missed, _sampled(again, _searched_maxima(again)))


def maxima_of(problem: Problem, aim: Aim = FOR_MAXIMA) -> Sequence[Fit]:
    """Finds each class's maxima.

    A track's likelihood has narrow peaks with little mass, which the proposal passes over. Where
    the highest is wanted, only a wide search costs too much to be worth them.
    """
    has_track = any(search.starts.can_stretch for search in problem.searches)
    needs_search = aim.wants_highest and has_track and not problem.wide
    if problem.choices.guided and not needs_search:
        return _guided_maxima(problem, aim)
    return _searched_maxima(problem)


def _searched_maxima(problem: Problem) -> Sequence[Fit]:
    return [search.maximise(problem.prepared) for search in problem.searches]


def _guided_maxima(problem: Problem, aim: Aim) -> Sequence[Fit]:
    """Finds them from the proposal, and by the search where that will not do."""
    searches = problem.searches
    fits = []
    is_doubtful = []
    for search, modes in zip(searches, problem.modes, strict=True):
        fit, was_near = search.maximise_from(problem.prepared, modes, aim)
        fits.append(fit)
        is_doubtful.append(_is_unfinished(search, fit, aim.tolerance) | ~was_near)

    settings = searches[0].settings
    # A constraint can make the best of a peak that the proposal takes for a poor one.
    searches_all = settings.effort > 1 or problem.prior.is_constrained
    rows = np.flatnonzero(np.choose(best_class(fits), is_doubtful) | searches_all)
    if len(rows) and settings.max_steps:
        for search, fit in zip(searches, fits, strict=True):
            fit.best.improve(rows, search.maximise(problem.prepared.take(rows)).best)
    return fits


def best_class(fits: Sequence[Fit]) -> np.ndarray:
    """Returns each event's place among the fits of the classes."""
    return np.argmin([fit.best.nll for fit in fits], axis=0)


def laplace_evidences(problem: Problem, fits: Sequence[Fit]) -> np.ndarray:
    """Returns ln ∫ L π (classes, events) by Laplace's approximation. Time's prior is 1 per ns."""
    evidences = []
    for search, fit in zip(problem.searches, fits, strict=True):
        # A maximum on a limit may lie a rounding error beyond it, where the posterior is zero.
        at_peak = search.log_posterior(fit.batch, slack=np.inf)(fit.best.event, fit.best.state)
        width = log_width(search.space, fit.best) if search.free else 0.0
        evidences.append(at_peak + width - search.prior.log_integral)
    return np.array(evidences)


def _evidence_at(problem: Problem, fits: Sequence[Fit]) -> np.ndarray:
    """Returns the classes' evidences, as far as the maxima tell."""
    evidence = laplace_evidences(problem, fits)
    if problem.prior.by_classifier:
        searches = problem.searches
        return classifier_evidence(searches, residuals_of(searches, fits, evidence))
    return evidence


def _gaussian(search: Search, fit: Fit) -> Estimates:
    best = fit.best
    hypothesis = search.hypothesis
    information = pinned(
        hypothesis, best.state, best.information * search.trust(fit)[:, None, None]
    )
    errors = search.space.errors(hypothesis, search.free, best.state, information)
    columns = hypothesis.values(best.state) | hypothesis.searched_values(best.state)
    for name in hypothesis.parameters:
        columns[f"{name}_err"] = errors.get(name, np.zeros(len(best.nll)))

    is_at_limit = excesses(search.space, best.state) > -10 * LIMIT_TOLERANCE
    status = np.where(is_at_limit, "at_limit", "ok").astype(object)
    status[_is_unfinished(search, fit, FINE)] = "not_converged"
    return Estimates(status, columns)


def _is_unfinished(search: Search, fit: Fit, tolerance: float) -> np.ndarray:
    flat = ~(fit.best.information != 0).any(axis=(1, 2))  # nothing ever moved it
    return (flat | ~(fit.best.edm < tolerance)) & bool(search.free)


def _sampled(problem: Problem, fits: Sequence[Fit]) -> Estimates:
    wanted = problem.choices.effective_samples
    samplers = [
        search.sampler(fit, wanted, problem.seeds) if search.free else None
        for search, fit in zip(problem.searches, fits, strict=True)
    ]
    evidence = (
        _evidence_at(problem, fits) if problem.hypothesis.classes else np.zeros((1, len(problem)))
    )
    if problem.prior.by_classifier or not problem.hypothesis.classes:
        _draw(samplers, problem.prior.class_probabilities(evidence), wanted)
    else:
        evidence = _sampled_evidence(problem, samplers, evidence)
    return _over_classes(problem, fits, samplers, evidence)


def _sampled_evidence(
    problem: Problem, samplers: Sequence[Sampler | None], by_laplace: np.ndarray
) -> np.ndarray:
    """Draws the samples, and returns the evidences (classes, events) that they give.

    The classes' probabilities become clear stage by stage. A class that is ruled out from the
    start, or has no free parameter, keeps Laplace's evidence.
    """
    evidence = by_laplace.copy()
    shares = 1.0 * ~(problem.prior.class_probabilities(evidence) < RULED_OUT)
    for stage in (0.1, 0.5, 1):
        _draw(samplers, shares, stage * problem.choices.effective_samples)
        for own, search, sampler in zip(evidence, problem.searches, samplers, strict=True):
            if sampler:
                is_sampled = sampler.rounds > 0
                own[is_sampled] = sampler.log_integrals()[is_sampled] - search.prior.log_integral
        shares = problem.prior.class_probabilities(evidence)
    return evidence


def _draw(samplers: Sequence[Sampler | None], shares: np.ndarray, wanted: float) -> None:
    """Draws until classes of these probabilities have so many effective samples together."""
    for number, sampler in enumerate(samplers):
        if sampler:
            sampler.run(_needed(samplers, shares, number, wanted))


def _needed(
    samplers: Sequence[Sampler | None], shares: np.ndarray, number: int, wanted: float
) -> np.ndarray:
    """Returns one class's effective samples, from 1 / wanted = Σ share² / effective."""
    others = [
        shares[other] ** 2 / (sampler.effective() + 1e-30) * (shares[other] >= LEAST_SHARE)
        for other, sampler in enumerate(samplers)
        if sampler and other != number
    ]
    room = np.maximum(1 - wanted * sum(others), shares[number])
    is_hopeless = shares[number] < LEAST_SHARE
    return np.where(is_hopeless, 0, wanted * shares[number] ** 2 / (room + 1e-300))


def _over_classes(
    problem: Problem, fits: Sequence[Fit], samplers: Sequence[Sampler | None], evidence: np.ndarray
) -> Estimates:
    shares = problem.prior.class_probabilities(evidence)
    posteriors = []
    for event in range(len(problem)):
        parts = []
        for sampler, fit in zip(samplers, fits, strict=True):
            peak = fit.best.state[event]
            parts.append(sampler.weighted(event, peak) if sampler else Weighted.at(peak, np.inf))
        posteriors.append(Weighted.mixed(parts, shares[:, event]))

    ess = np.array([posterior.effective for posterior in posteriors])
    drawn = sum(sampler.drawn() for sampler in samplers if sampler)
    columns = {"ess": ess, "efficiency": np.minimum(ess / np.maximum(drawn, 1), 1)}
    columns |= class_columns(problem, fits, evidence, shares.argmax(axis=0))
    is_mixed = ess >= problem.choices.effective_samples / 5
    status = np.where(is_mixed, "ok", "not_mixed").astype(object)
    maxima = np.choose(best_class(fits)[:, None], [fit.best.state for fit in fits])
    columns |= problem.hypothesis.searched_values(maxima)
    peaks = np.stack([fit.best.state for fit in fits], axis=1)
    return Estimates(status, columns, posteriors, maxima, peaks)
