"""The prior of a fit: all that is known of an event before its hits are seen.

It holds the parameters that are fixed, the user's terms, the spectrum and the classes' shares.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from rayfree.errors import InputError, suggestion
from rayfree.inference.prior_change import PriorChange
from rayfree.inference.settings import FitSettings
from rayfree.likelihood.interface import Likelihood
from rayfree.likelihood.terms import Term
from rayfree.parameters.coordinates import held_parameters
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.prior import ClassPrior, Prior, tempered
from rayfree.parameters.region import Region


class TrainedPrior(NamedTuple):
    """This is what a model adds to its likelihood's own prior."""

    change: PriorChange  # from the user's settings and the training's weights
    is_of_particle: bool = False  # whether that is for a latent particle, and not for the light
    has_classifier: bool = False


@dataclass(frozen=True, eq=False)
class PriorOfClass:
    """This is the prior of the light within one class."""

    hypothesis: Hypothesis
    region: Region
    held: Mapping[str, float]
    terms: Mapping[str, Term]
    learned: Prior
    change: PriorChange
    number: int = 0  # the class's place among the hypothesis's
    odds: float = 1.0  # with the offset that calibration measured
    reweighting: float = 1.0  # its share, over its share of the training events

    def log_density(self, states: np.ndarray) -> np.ndarray:
        """Returns ln π of states (…, state_size), but for what the terms hold."""
        total = self.learned.log_density(states, self.region)
        if self.change:
            total = total + self.change.log_ratio(states)
        if self.terms.get("prior") is self.change:
            total = total - self.change.log_users(states)
        return total

    @cached_property
    def log_integral(self) -> float:
        return self.learned.log_integral(self.region, self.hypothesis)


@dataclass(frozen=True, eq=False)
class FitPrior:
    """This is the whole prior. A hypothesis with no classes has one."""

    classes: tuple[PriorOfClass, ...]  # those that the settings leave possible
    change: PriorChange  # of the parameters that results report
    is_constrained: bool  # whether parameters are fixed or terms are added
    by_classifier: bool = False  # whose log-odds then stand in for the evidences
    sharpness: float = 1.0  # of `tempered`
    compression: float = 0.0

    @classmethod
    def of(
        cls, likelihood: Likelihood, settings: FitSettings, trained: TrainedPrior, maximises: bool
    ) -> FitPrior:
        """Makes the prior. A fit that `maximises` follows the user's factors, as one more term."""
        is_constrained = bool(settings.fix or settings.terms)
        of_light = PriorChange(likelihood.hypothesis) if trained.is_of_particle else trained.change

        def within(region: Region, learned: Prior) -> PriorOfClass:
            hypothesis = likelihood.hypothesis
            held = held_parameters(hypothesis, region, settings.fix)
            learned = Prior.power_law(region, 0) if settings.prior == "flat" else learned
            change = of_light.from_prior(learned, region)
            terms = settings.made_terms()
            if maximises and change.is_users:
                terms["prior"] = change
            return PriorOfClass(hypothesis, region, held, terms, learned, change)

        domain = likelihood.domain
        shares = _shares(domain.classes, settings.class_priors)
        if not domain.classes:
            return cls((within(domain.region, domain.prior),), trained.change, is_constrained)

        # The classifier knows only free fits of all classes, and the measured constants are its.
        by_classifier = trained.has_classifier and all(shares) and not is_constrained
        is_measured = by_classifier or not trained.has_classifier
        classes = []
        refusal = InputError("reconstruct.class_priors leaves no class.")
        for number in np.flatnonzero(shares).tolist():
            one = domain.classes[number]
            try:
                prior = within(one.region, one.prior)
            except InputError as error:  # a fixed parameter rules the class out
                refusal = error
                continue
            odds = shares[number] * np.exp(one.offset * is_measured)
            reweighting = shares[number] / one.share
            classes.append(replace(prior, number=number, odds=odds, reweighting=reweighting))
        if not classes:
            raise refusal

        whole = cls(tuple(classes), trained.change, is_constrained, by_classifier)
        if not is_measured:
            return whole
        first = domain.classes[0]
        return replace(whole, sharpness=first.sharpness, compression=first.compression)

    def class_probabilities(self, evidence: np.ndarray) -> np.ndarray:
        """Returns the probabilities (classes, events), from log-evidences of that shape."""
        log_odds = np.log([[one.odds] for one in self.classes])
        return softmax(tempered(evidence, self.sharpness, self.compression) + log_odds, axis=0)

    @property
    def held_by_all(self) -> dict[str, float]:
        """Returns the parameters that every class holds at one value."""
        first, *others = (one.held for one in self.classes)
        return {
            name: value
            for name, value in first.items()
            if all(held.get(name) == value for held in others)
        }


def _shares(classes: tuple[ClassPrior, ...], given: Mapping[str, float]) -> list[float]:
    names = [one.name for one in classes]
    for name in given:
        if name not in names:
            known = suggestion(name, names) if names else "It has none."
            raise InputError(f'reconstruct.class_priors: the model has no class "{name}". {known}')
    return [given.get(one.name, 0.0) if given else one.share for one in classes]
