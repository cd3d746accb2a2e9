"""The step that turns a fit's settings and its likelihood into the choices that the fit reads."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rayfree.choices import Choice, Chooser
from rayfree.inference.settings import FitSettings
from rayfree.likelihood.interface import Likelihood
from rayfree.likelihood.placement import MANY_SENSORS
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.settings import AUTO

# Nearly independent draws from one good proposal need less of a margin.
EFFECTIVE_SAMPLES = {"guided": 100, "searched": 250, "reweighted": 250, "line": 120}
# The centre of the light can lead a search only below these.
WIDEST_GAP = 0.6  # in pitches
MOST_NOISE = 0.1  # of an event's charge
LEAST_P_VALUE = {"calibrated": 1e-4, "uncalibrated": 1e-10}
UNMEASURED_OUTSIDE_EVIDENCE = 6.0
LEAST_OUTSIDE_EVIDENCE = 3.0  # that flags a fit; with less, its intervals reach outside


@dataclass(frozen=True)
class FitChoices:
    """Nothing in it is `auto`."""

    estimator: str  # that runs: `fast` may give way to `posterior`
    guided: bool
    flat_prior: bool
    effective_samples: int
    wide_below: float  # the charge under which an event gets the wide search
    geometric_median: dict[bool, bool]  # by whether the search is wide
    sharp: bool  # whether estimates lean to the narrowest peak
    least_p_value: float
    most_outside_evidence: float
    record: tuple[Choice, ...]

    @classmethod
    def of(cls, likelihood: Likelihood, settings: FitSettings) -> FitChoices:
        is_learned = isinstance(likelihood, TrainedLikelihood)
        chooser = Chooser(
            likelihood.placement.record if isinstance(likelihood, TrainedLikelihood) else ()
        )

        flat_prior = settings.prior == "flat"
        obstacle = _obstacle_to_guide(likelihood, settings)
        guided = not obstacle
        if is_learned:
            why = obstacle or "the model has an amortised posterior"
            chooser.settle("reconstruct.guided", AUTO, guided, why)
        if flat_prior and guided:
            obstacle = "the amortised posterior knows the training events' prior alone"
        if guided and (likelihood.detector.nuisances or settings.saturation):
            obstacle = "the amortised posterior knows only the detector as it was simulated"
        estimator = settings.estimator
        if estimator == "fast" and obstacle:
            estimator = chooser.settle("reconstruct.estimator", AUTO, "posterior", obstacle)

        kind = "guided" if guided else "searched"
        if settings.spectrum is not None or settings.zenith_flux or settings.prior_function:
            kind = "reweighted"  # the guide knows another prior, and draws less well
        if likelihood.hypothesis.light_source.crossing():
            kind = "line"
        effective_samples = chooser.settle(
            "reconstruct.effective_samples",
            settings.effective_samples,
            EFFECTIVE_SAMPLES[kind],
            f"the usual for a {kind} fit",
        )

        wide_below, why = _wide_below(likelihood)
        shown: bool | str = bool(wide_below)
        if 0 < wide_below < np.inf:
            shown = f"under {wide_below:.0f} p.e."
        chooser.settle("reconstruct.wide_search", settings.wide_search, shown, why)
        if settings.wide_search != AUTO:
            wide_below = np.inf if settings.wide_search else 0.0

        estimate = "geometric_median where the search is wide" if wide_below else "median"
        why = "a posterior with far modes needs the more robust one"
        if _has_peak_on_peak(likelihood):
            estimate = "sharp"
            why = "one class's posterior may be far narrower than another's"
        sharp = (
            chooser.settle("reconstruct.point_estimate", settings.point_estimate, estimate, why)
            == "sharp"
        )
        geometric = {False: False, True: True}
        if settings.point_estimate != AUTO:
            geometric = dict.fromkeys(geometric, settings.point_estimate == "geometric_median")

        least_p_value = 0.0
        most_outside = np.inf
        if isinstance(likelihood, TrainedLikelihood) and settings.goodness:
            least_p_value, most_outside = _limits_of_belief(chooser, likelihood, settings)
        return cls(
            estimator=estimator,
            guided=guided,
            flat_prior=flat_prior,
            effective_samples=effective_samples,
            wide_below=wide_below,
            geometric_median=geometric,
            sharp=sharp,
            least_p_value=least_p_value,
            most_outside_evidence=most_outside,
            record=chooser.record,
        )


def _limits_of_belief(
    chooser: Chooser, likelihood: TrainedLikelihood, settings: FitSettings
) -> tuple[float, float]:
    """The least p-value and the most evidence from outside that a sound fit has."""
    metadata = likelihood.model.metadata
    kind = "calibrated" if metadata.misfits else "uncalibrated"
    least_p_value = chooser.settle(
        "reconstruct.least_p_value",
        settings.least_p_value,
        LEAST_P_VALUE[kind],
        f"the model's p-values are {kind}",
    )
    usual = (UNMEASURED_OUTSIDE_EVIDENCE, "the model has not measured it")
    if metadata.outside_evidence is not None:
        least = max(metadata.outside_evidence, LEAST_OUTSIDE_EVIDENCE)
        usual = (least, "few of the calibration events have more")
    most_outside = chooser.settle(
        "reconstruct.most_outside_evidence", settings.most_outside_evidence, *usual
    )
    return least_p_value, most_outside


def _obstacle_to_guide(likelihood: Likelihood, settings: FitSettings) -> str:
    """Why the amortised posterior cannot serve; empty if it can."""
    if not settings.guided:
        return "the job says so"
    if not likelihood.guide or not isinstance(likelihood, TrainedLikelihood):
        return "the model has no amortised posterior for this detector"
    if likelihood.hypothesis.light_source.crossing() and settings.estimator != "fast":
        return "a line's posterior is far narrower than the amortised one"
    if settings.fix or settings.terms:
        return "the amortised posterior knows nothing of held parameters, or of a user's terms"
    change = likelihood.change_since_training()
    if change > settings.guide_tolerance:
        return (
            f"the sensors differ by {change:.0%} from those that the amortised posterior knows, "
            "by being off or by their efficiency or noise"
        )
    return ""


def _has_peak_on_peak(likelihood: Likelihood) -> bool:
    if not isinstance(likelihood, TrainedLikelihood):
        return False
    metadata = likelihood.model.metadata
    return bool(metadata.classes) and "vertex" in metadata.hidden_kinds


def _wide_below(likelihood: Likelihood) -> tuple[float, str]:
    detector = likelihood.detector
    if not isinstance(likelihood, TrainedLikelihood) or not likelihood.model.metadata.rates:
        return 0.0, "only a model of rates needs it"
    if len(detector) <= MANY_SENSORS:
        return 0.0, "the detector is small"
    nominal = likelihood.placement.nominal
    if nominal.gap > WIDEST_GAP * nominal.pitch:
        return np.inf, "the sensors leave gaps"
    noise = float(likelihood.sensors.noise[detector.on].sum())
    return noise / MOST_NOISE, f"over {MOST_NOISE:.0%} of such an event's charge is noise"
