"""The step that settles what a fit's settings leave at `auto`, and keeps the record."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rayfree.choices import GIVEN, Choice, Chooser
from rayfree.inference.search import Search
from rayfree.inference.settings import FitSettings
from rayfree.settings import AUTO

# Nearly independent draws from one good proposal need less of a margin.
GUIDED_SAMPLES = 80


class Advice(NamedTuple):
    """This is what a model says of its fits. The defaults are those of an exact likelihood."""

    record: tuple[Choice, ...] = ()  # of what it has settled itself
    wide_below: float = 0.0  # the charge under which an event should get the wide search
    why_wide: str = "the likelihood is exact"
    has_peak_on_peak: bool = False  # whether one class's posterior may be far the narrowest


@dataclass(frozen=True)
class FitChoices:
    """Nothing in it is `auto`."""

    guided: bool
    effective_samples: int
    has_enough_samples: bool  # for the calibration to hold
    wide_below: float
    estimate: str  # the point estimate, or `auto` for one that follows the search
    record: tuple[Choice, ...]

    @classmethod
    def of(cls, searches: tuple[Search, ...], settings: FitSettings, advice: Advice) -> FitChoices:
        chooser = Chooser(advice.record)
        obstacle = _obstacle_to_guidance(searches, settings)
        why = obstacle or "the model has a proposal net"
        if not obstacle:
            why += ", though a track's maximum gets the search unless that is wide"
        guided = chooser.settle("reconstruct.guided", AUTO, not obstacle, why)

        enough = searches[0].effective_samples
        why = "the default where the proposal net does not know the posterior"
        if guided and not (settings.changes_prior or settings.fix or settings.terms):
            enough = GUIDED_SAMPLES
            why = "the default for a guided fit"
        name = "reconstruct.effective_samples"
        samples = chooser.settle(name, settings.effective_samples, enough, why)

        wide_below = advice.wide_below
        shown = f"under {wide_below:.0f} p.e." if 0 < wide_below < np.inf else bool(wide_below)
        chooser.settle("reconstruct.wide_search", settings.wide_search, shown, advice.why_wide)
        if settings.wide_search != AUTO:
            wide_below = np.inf if settings.wide_search else 0.0

        estimate: str = settings.point_estimate
        shown = "geometric_median where the search is wide" if wide_below else "median"
        why = "a posterior with far modes needs the more robust one"
        if advice.has_peak_on_peak and estimate == AUTO:
            estimate = shown = "sharp"
            why = "one class's posterior may be far narrower than another's"
        chooser.settle("reconstruct.point_estimate", settings.point_estimate, shown, why)

        has_enough = samples >= min(enough, GUIDED_SAMPLES)
        return cls(guided, samples, has_enough, wide_below, estimate, chooser.record)

    def point_estimate(self, wide: bool) -> str:
        """Returns the point estimate of events that get the wide search, or do not."""
        if self.estimate != AUTO:
            return self.estimate
        return "geometric_median" if wide else "median"


def _obstacle_to_guidance(searches: tuple[Search, ...], settings: FitSettings) -> str:
    """Says why fits cannot start from the proposal. It is empty if they can."""
    if not settings.guided:
        return GIVEN
    if not searches[0].likelihood.proposal:
        return "there is no proposal net for this detector"
    if not all(search.follows_proposal for search in searches):
        return "this source's posterior is far narrower than the proposal net's"
    if not all(search.free for search in searches):
        return "every parameter is held"
    return ""
