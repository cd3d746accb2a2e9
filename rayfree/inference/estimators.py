"""The estimators: the likelihood's maximum, and the posterior.

A stranger's has the same two methods.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from rayfree.inference.estimates import Estimates, by_class, class_columns, class_probabilities
from rayfree.inference.maximiser import FINE, log_width
from rayfree.inference.residuals import classifier_evidence, residuals_of
from rayfree.inference.sampler import Sampler, log_posterior
from rayfree.inference.search import Fit, Search, guide_modes
from rayfree.inference.summary import Weighted
from rayfree.likelihood.anchor import Anchor
from rayfree.likelihood.interface import Modes
from rayfree.likelihood.prepared import Prepared
from rayfree.parameters.coordinates import LIMIT_TOLERANCE, excesses
from rayfree.settings import Settings


class Maximum(Settings):
    """The likelihood's maximum, with errors from the Fisher information there."""

    sampled: ClassVar[bool] = False

    def columns(self, searches: Sequence[Search]) -> list[str]:
        return class_columns(searches)

    def estimate(self, searches: Sequence[Search], prepared: Prepared) -> Estimates:
        """`searches` has one entry for each class."""
        return self.of_fits(
            searches, self.fits(searches, prepared, guide_modes(searches, prepared))
        )

    def fits(
        self, searches: Sequence[Search], prepared: Prepared, modes: Sequence[Modes] | None
    ) -> Sequence[Fit]:
        """Each class's. `modes` are the guide's, if there is one."""
        if modes is None:
            return [search.maximise(prepared) for search in searches]
        guided = [
            search.maximise_from(prepared, own) for search, own in zip(searches, modes, strict=True)
        ]
        fits, guide_was_near = zip(*guided, strict=True)
        settings = searches[0].settings
        is_unfinished = [
            _is_unfinished(search, fit) for search, fit in zip(searches, fits, strict=True)
        ]
        needs_search = np.choose(_best_class(fits), is_unfinished | ~np.array(guide_was_near))
        rows = np.flatnonzero(needs_search | (settings.effort > 1))
        if len(rows) and settings.max_steps:
            for search, fit in zip(searches, fits, strict=True):
                fit.best.improve(rows, search.maximise(prepared.take(rows)).best)
        return fits

    def of_fits(self, searches: Sequence[Search], fits: Sequence[Fit]) -> Estimates:
        of_classes = [
            self._of_class(search, fit) for search, fit in zip(searches, fits, strict=True)
        ]
        if not searches[0].hypothesis.classes:
            return of_classes[0]
        evidence = _evidence_at(searches, fits)
        best = _best_class(fits)
        if searches[0].odds.by_classifier:
            best = class_probabilities(searches, evidence).argmax(axis=0)
        status = np.choose(best, [one.status for one in of_classes])
        columns = {}
        for name in of_classes[0].columns:
            columns[name] = np.choose(best, [one.columns[name] for one in of_classes])
        return Estimates(status, columns | by_class(searches, fits, evidence, best))

    def _of_class(self, search: Search, fit: Fit) -> Estimates:
        best = fit.best
        hypothesis = search.hypothesis
        information = best.information
        if anchor := Anchor.of(hypothesis):
            information = information + anchor.pinning(best.state)
        errors = search.space.errors(hypothesis, search.free, best.state, information)
        columns = hypothesis.values(best.state)
        columns |= {
            f"{name}_err": errors.get(name, np.zeros(len(best.nll)))
            for name in hypothesis.parameters
        }
        status = np.where(
            excesses(search.space, best.state) > -10 * LIMIT_TOLERANCE, "at_limit", "ok"
        ).astype(object)
        status[_is_unfinished(search, fit)] = "not_converged"
        return Estimates(status, columns)


class Posterior(Settings):
    """The posterior over all classes, each weighed by its prior probability and its evidence."""

    sampled: ClassVar[bool] = True

    def columns(self, searches: Sequence[Search]) -> list[str]:
        return ["ess", "efficiency", *class_columns(searches)]

    def estimate(self, searches: Sequence[Search], prepared: Prepared) -> Estimates:
        modes = guide_modes(searches, prepared)
        if modes is None:
            return self._searched(searches, prepared)
        samplers = [
            search.sampler_from(prepared, own) for search, own in zip(searches, modes, strict=True)
        ]
        peaks: Sequence[Fit]
        if searches[0].odds.by_classifier:
            peaks = Maximum().fits(searches, prepared, modes)
            evidence = _sample_by(searches, samplers, _evidence_at(searches, peaks))
        else:
            evidence = _sample(searches, samplers, np.zeros((len(searches), len(prepared.events))))
            peaks = [
                search.peak_near(prepared, sampler.best_states())
                for search, sampler in zip(searches, samplers, strict=True)
            ]
        estimates = _over_classes(searches, peaks, samplers, evidence)
        wanted = searches[0].choices.effective_samples
        guide_missed = np.flatnonzero(estimates.columns["ess"] < wanted / 2)
        if not len(guide_missed):
            return estimates
        return estimates.with_rows(
            guide_missed, self._searched(searches, prepared.take(guide_missed))
        )

    def _searched(self, searches: Sequence[Search], prepared: Prepared) -> Estimates:
        fits = [search.maximise(prepared) for search in searches]
        samplers: list[Sampler | None] = []
        evidence = np.zeros((len(searches), len(prepared.events)))
        for number, (search, fit) in enumerate(zip(searches, fits, strict=True)):
            if search.free:
                samplers.append(search.sampler(fit, search.choices.effective_samples))
            else:
                samplers.append(None)
                evidence[number] = laplace_evidence(search, fit)
        if searches[0].odds.by_classifier:
            evidence = _sample_by(searches, samplers, _evidence_at(searches, fits))
        else:
            evidence = _sample(searches, samplers, evidence)
        return _over_classes(searches, fits, samplers, evidence)


def _is_unfinished(search: Search, fit: Fit) -> np.ndarray:
    flat = ~(fit.best.information != 0).any(axis=(1, 2))  # nothing ever moved it
    return (flat | ~(fit.best.edm < FINE)) & bool(search.free)


def laplace_evidences(searches: Sequence[Search], fits: Sequence[Fit]) -> np.ndarray:
    """(classes, events)."""
    return np.array([laplace_evidence(*pair) for pair in zip(searches, fits, strict=True)])


def _evidence_at(searches: Sequence[Search], fits: Sequence[Fit]) -> np.ndarray:
    """Returns the classes' evidences, as far as the maxima tell."""
    evidence = laplace_evidences(searches, fits)
    if searches[0].odds.by_classifier:
        return classifier_evidence(searches, residuals_of(searches, fits, evidence))
    return evidence


def laplace_evidence(search: Search, fit: Fit) -> np.ndarray:
    """ln ∫ L π of each event, by Laplace's approximation. Time's flat prior is 1 per ns."""
    # A maximum on a limit may lie a rounding error beyond it, where the posterior is zero.
    log_density = log_posterior(
        fit.batch, search.likelihood.domain.region, search.prior, search.space, slack=np.inf
    )
    at_peak = log_density(fit.best.event, fit.best.state)
    width = log_width(search.space, fit.best) if search.free else 0.0
    return at_peak + width - search.log_prior_integral()


def _best_class(fits: Sequence[Fit]) -> np.ndarray:
    """Each event's place among the fits of the classes."""
    return np.argmin([fit.best.nll for fit in fits], axis=0)


def _sample(
    searches: Sequence[Search], samplers: Sequence[Sampler | None], evidence: np.ndarray
) -> np.ndarray:
    """Draws the samples. Fills the rows of `evidence` (classes, events) that have a sampler."""
    wanted = searches[0].choices.effective_samples
    has_classes = searches[0].hypothesis.classes is not None
    shares = np.ones_like(evidence)
    # With effective sizes in proportion to the classes' probabilities, the whole has the one that
    # is wanted. Those probabilities become clear stage by stage.
    for stage in (0.1, 0.5, 1) if has_classes else (1,):
        for number, (search, sampler) in enumerate(zip(searches, samplers, strict=True)):
            if sampler is None:
                continue
            sampler.run(_needed(samplers, shares, number, wanted * stage))
            if has_classes:
                evidence[number] = sampler.log_integrals() - search.log_prior_integral()
        shares = class_probabilities(searches, evidence)
    return evidence


def _sample_by(
    searches: Sequence[Search], samplers: Sequence[Sampler | None], evidence: np.ndarray
) -> np.ndarray:
    """Acts as `_sample`, where the evidence is known beforehand."""
    shares = class_probabilities(searches, evidence)
    for number, sampler in enumerate(samplers):
        if sampler:
            sampler.run(_needed(samplers, shares, number, searches[0].choices.effective_samples))
    return evidence


def _needed(
    samplers: Sequence[Sampler | None], shares: np.ndarray, number: int, wanted: float
) -> np.ndarray:
    """One class's effective samples, from 1 / wanted = Σ share² / effective."""
    others = [
        shares[other] ** 2 / (sampler.effective() + 1e-30)
        for other, sampler in enumerate(samplers)
        if sampler and other != number
    ]
    room = np.maximum(1 - wanted * sum(others), shares[number])
    return wanted * shares[number] ** 2 / (room + 1e-300)


def _over_classes(
    searches: Sequence[Search],
    fits: Sequence[Fit],
    samplers: Sequence[Sampler | None],
    evidence: np.ndarray,
) -> Estimates:
    shares = class_probabilities(searches, evidence)
    posteriors = []
    for event in range(evidence.shape[1]):
        parts = []
        for sampler, fit in zip(samplers, fits, strict=True):
            peak = fit.best.state[event]
            parts.append(sampler.weighted(event, peak) if sampler else Weighted.at(peak, np.inf))
        posteriors.append(Weighted.mixed(parts, shares[:, event]))

    ess = np.array([posterior.effective for posterior in posteriors])
    drawn = sum(sampler.drawn() for sampler in samplers if sampler)
    columns = {"ess": ess, "efficiency": np.minimum(ess / np.maximum(drawn, 1), 1)}
    if searches[0].hypothesis.classes:
        columns |= by_class(searches, fits, evidence, shares.argmax(axis=0))
    is_mixed = ess >= searches[0].choices.effective_samples / 5
    status = np.where(is_mixed, "ok", "not_mixed").astype(object)
    maxima = np.choose(_best_class(fits)[:, None], [fit.best.state for fit in fits])
    return Estimates(status, columns, posteriors, maxima)
