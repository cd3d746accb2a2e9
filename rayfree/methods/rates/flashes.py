"""Measuring how one flash's hits are spread in time, by which later flashes are told from it."""

from __future__ import annotations

import numpy as np

from rayfree.choices import Chooser
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.errors import InputError
from rayfree.likelihood.flashes import delay_bins, in_later_flashes, prompt_charge
from rayfree.methods.rates.settings import RateSettings
from rayfree.model.features import Features
from rayfree.model.flashes import Flashes
from rayfree.model.rates import Rates

BIN_WIDTH = 4.0  # in widths of the prompt peak
MOST_BINS = 256
LEAST_PROMPT = 0.5  # of a typical event's charge; with less, a point does not time its light
DIM_SHARE = 0.005
ROUNDS = 2


def with_flashes(
    rates: Rates,
    events: Events,
    detector: Detector,
    features: Features,
    settings: RateSettings,
    chooser: Chooser,
) -> Rates:
    """Returns the rates with what tells later flashes apart, if those are to be left out."""
    flashes, why = _measured(events, detector, features, rates)
    if settings.first_flash is True and not flashes:
        raise InputError(f"train.first_flash cannot be true, since {why}.")
    is_taken = chooser.settle("train.first_flash", settings.first_flash, bool(flashes), why)
    return rates.model_copy(update={"flashes": flashes}) if is_taken else rates


def _measured(
    events: Events, detector: Detector, features: Features, rates: Rates
) -> tuple[Flashes | None, str]:
    """Returns None where later flashes cannot be told from an event's own light, and says why."""
    if not features.hypothesis.light_source.is_point:
        return None, "the source is no point, so its own light may come late"

    events = events.sorted()
    bin_width = BIN_WIDTH * features.time_scale
    flashes = Flashes(
        light_speed=features.light_speed,
        bin_width=bin_width,
        noise=rates.noise * detector.on.sum() * bin_width / rates.window,
        tail=(0.0,),
        dimmest=float(events.total_charge.max()),  # so that no earlier flash is sought yet
    )
    prompt = prompt_charge(events, delay_bins(events, detector.position, flashes))
    share = np.median(prompt / events.total_charge.clip(1e-9))
    if share < LEAST_PROMPT:
        return None, f"only {share:.0%} of the light is prompt"

    flashes = flashes.model_copy(update={"dimmest": _dimmest(prompt, flashes)})
    bins = delay_bins(events, detector.position, flashes)
    prompt = prompt_charge(events, bins)
    count = int(np.clip(rates.window / bin_width, 1, MOST_BINS))
    is_single = np.ones(len(events), bool)
    for _ in range(ROUNDS):
        is_counted = is_single[events.owner] & (bins >= 0) & (bins < count)
        hits = np.bincount(bins[is_counted], minlength=count) - flashes.noise * is_single.sum()
        tail = hits.clip(0) / max(prompt[is_single].sum(), 1e-9)
        flashes = flashes.model_copy(update={"tail": tuple(tail.round(6).tolist())})
        is_later = in_later_flashes(events, detector.position, flashes)
        is_single = np.bincount(events.owner, is_later, len(events)) == 0
    later = 1 - is_single.mean()
    return flashes, f"{share:.0%} of the light is prompt, and {later:.1%} have a later flash"


def _dimmest(prompt: np.ndarray, flashes: Flashes) -> float:
    """Returns the charge of a dim event's prompt light, or one that noise alone never gives."""
    return float(max(0.5 * np.quantile(prompt, DIM_SHARE), 12 * flashes.noise + 12))
