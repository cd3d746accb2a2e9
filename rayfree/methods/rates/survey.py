"""What the training events say of the noise, the readout and the trigger."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rayfree.choices import Chooser
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.errors import InputError
from rayfree.methods.rates.rows import core_pulses
from rayfree.methods.rates.settings import RateSettings
from rayfree.methods.sample import Sample, origin_of_light, peak_width
from rayfree.model.hit_sort import form_of
from rayfree.model.nuisances import Nuisance
from rayfree.model.pulses import Pulses
from rayfree.model.rates import Bursts, Rates
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.settings import AUTO

LARGE_DETECTOR = 500  # sensors; beyond, summing the dark ones in groups pays
LEAST_NOISE = 1e-7  # hits per sensor and event
BURST_KNEE = 3.0  # photons
EARLY_SHARE = 0.08  # of the window, in which noise is counted


def surveyed_rates(
    sample: Sample,
    delays: np.ndarray,
    detector: Detector,
    reach: float,
    first_hits: bool,
    settings: RateSettings,
    chooser: Chooser,
) -> Rates:
    """`delays` are the sample's, behind direct light."""
    events = sample.events
    why = "99.5% of the events' hits span less"
    window = chooser.settle("train.window", settings.window, _window(events), why)

    hits_per_hertz = 1e-9 * window
    early_rate = _noise(delays, window, len(events) * int(detector.on.sum())) / hits_per_hertz
    why = "from the hits before direct light; training refines it"
    noise_rate = chooser.settle("train.noise_rate", settings.noise_rate, early_rate, why)
    noise = max(noise_rate * hits_per_hertz, LEAST_NOISE)

    attenuation = chooser.measure(
        "train.attenuation",
        settings.attenuation,
        lambda: (_attenuation(sample, detector, noise, reach), "as the light falls with distance"),
    )
    core = _core(events, detector, noise, settings, chooser)
    counts = core_pulses(events, core)[1]
    least, few = np.quantile(counts, [0.002, 0.12])
    sure_from = int(min(few, 1.5 * least + 1, least + 3 * np.sqrt(least))) if least >= 2 else 0
    why = f"99.8% of the events have {least:.0f} pulses or more"
    bursts = _bursts(sample, detector, settings, chooser)
    if bursts:
        core = ()
        sure_from = 0
        why = "a source with bursts is learned as the trigger leaves it"
    threshold = chooser.settle("train.trigger", settings.trigger, sure_from, why)
    first_hits = first_hits or form_of(events) == "one"
    given_charge = _given_charge(bool(bursts), first_hits, settings, chooser)
    return Rates(
        attenuation=attenuation,
        window=window,
        noise=noise,
        pulses=_pulses(events, settings, chooser),
        first_hits=first_hits,
        threshold=threshold,
        core=core,
        given_charge=given_charge,
        bursts=bursts,
        nuisances=nuisances_in(sample.nuisances, sample.hypothesis),
    )


def reasons_for_rates(
    sample: Sample, rates: Rates, detector: Detector, settings: RateSettings
) -> list[str]:
    """Returns what the events have that the paper's classifiers get wrong, or are slow at."""
    counts = core_pulses(sample.events, rates.core)[1]
    least = counts.min()
    has_edge = least >= 5 and (counts <= least + 1).mean() > 0.004 and (counts == least).sum() > 10
    holds = {
        "a line": rates.bursts is not None,
        "nuisances": bool(rates.nuisances),
        "noise": rates.noise * detector.on.sum() > 0.05,
        "pulses": rates.pulses != Pulses(),
        "first hits": rates.first_hits,
        "a trigger": has_edge if settings.trigger == AUTO else settings.trigger > 0,
        "bright events": np.median(sample.events.n_hits) > 150,
        "many sensors": detector.on.sum() > LARGE_DETECTOR,
    }
    return [reason for reason in holds if holds[reason]]


def nuisances_in(
    values_of: Mapping[str, np.ndarray], hypothesis: Hypothesis
) -> tuple[Nuisance, ...]:
    """Returns the nuisances, with their ranges among these values."""
    nuisances = []
    for name, values in values_of.items():
        nominal = hypothesis.nuisances[name]
        low = float(values.min())
        high = float(values.max())
        if not (low < high and np.isfinite(high - low)):
            raise InputError(
                f"hypothesis.nuisances: {name} should vary, and be finite. It is {high:g}."
            )
        if not low - (high - low) <= nominal <= high + (high - low) or low > 0 >= nominal:
            raise InputError(
                f"hypothesis.nuisances: {name} is {low:.3g} to {high:.3g}, far from its nominal "
                f"value, {nominal:g}. Give that, as {{{name}: VALUE}}."
            )
        nuisances.append(
            Nuisance(name=name, nominal=nominal, low=min(low, nominal), high=max(high, nominal))
        )
    return tuple(nuisances)


def _bursts(
    sample: Sample, detector: Detector, settings: RateSettings, chooser: Chooser
) -> Bursts | None:
    if not sample.hypothesis.light_source.crossing():
        return None
    why = "no one burst can then outweigh the rest of the line"
    knee = chooser.settle("train.burst_knee", settings.burst_knee, BURST_KNEE, why)
    return Bursts(knee=knee, reach=2.5 * max(detector.gap, detector.pitch))


def _given_charge(
    has_bursts: bool, first_hits: bool, settings: RateSettings, chooser: Chooser
) -> bool:
    default = (False, "each pulse has its own time")
    if first_hits:
        default = (True, "a sensor gives one hit for all its photons")
    if has_bursts:
        if not settings.given_charge:
            raise InputError("train.given_charge cannot be false for a line.")
        default = (True, "the source shines in bursts")
    return chooser.settle("train.given_charge", settings.given_charge, *default)


def _window(events: Events) -> float:
    starts = events.offsets[:-1][events.n_hits > 0]
    spans = np.maximum.reduceat(events.time, starts) - np.minimum.reduceat(events.time, starts)
    return max(float(np.quantile(spans, 0.995)), 1.0)


def _noise(delays: np.ndarray, window: float, readouts: int) -> float:
    """Returns a sensor's noise hits in a readout. Only noise comes well before direct light."""
    gap = max(0.04 * window, 5 * peak_width(np.sort(delays)))
    is_early = (delays < -gap) & (delays > -gap - EARLY_SHARE * window)
    return float(is_early.sum() / EARLY_SHARE / readouts)


def _core(
    events: Events, detector: Detector, noise: float, settings: RateSettings, chooser: Chooser
) -> tuple[int, ...]:
    """Returns the rows of the sensors whose pulses count towards the trigger; none for all."""
    sensors = int(detector.on.sum())
    is_bright = np.bincount(events.sensor, minlength=len(detector)) > 3 * noise * len(events)
    noise_would_count = noise * sensors > 1 and 0 < is_bright.sum() < sensors
    which = chooser.settle(
        "train.trigger_sensors",
        settings.trigger_sensors,
        "bright" if noise_would_count else "all",
        f"{is_bright.sum():,} of {sensors:,} sensors see more light than noise",
    )
    return tuple(np.flatnonzero(is_bright).tolist()) if which == "bright" else ()


def _pulses(events: Events, settings: RateSettings, chooser: Chooser) -> Pulses:
    measured = Pulses.measure(events)
    given = settings.pulses
    why = "from the spectrum of charges"
    gain = chooser.settle("train.pulses.gain", given.gain, measured.gain, why)
    smear = chooser.settle("train.pulses.smear", given.smear, measured.smear, why)
    why = "from the gaps between a sensor's pulses"
    merge = chooser.settle("train.pulses.merge", given.merge, measured.merge, why)
    return Pulses(gain=gain, smear=smear, slope=measured.slope, merge=merge)


def _attenuation(sample: Sample, detector: Detector, noise: float, reach: float) -> float:
    """Returns the λ with which e^(−d/λ) / d², or for a line / d, follows the light, out to where it
    drowns in the noise.
    """
    on = detector.position[detector.on]
    radius = 0.1 * detector.pitch
    states = sample.states[: 2_000_000 // len(on) + 1]
    pairs, edges = np.histogram(origin_of_light(sample.hypothesis, states[:, None], on)[0], 100)
    pairs = pairs * len(sample.events) / len(states)
    distance = (edges[1:] + edges[:-1]) / 2
    light = np.histogram(sample.distance, edges)[0] - noise * pairs
    clear = (light > noise * pairs + 20) & (pairs > 0) & (distance > np.median(sample.distance) / 2)
    if clear.sum() < 3:
        return reach + detector.pitch
    spreading = (distance[clear] + radius) ** (
        1 if sample.hypothesis.light_source.crossing() else 2
    )
    slope = np.polyfit(distance[clear], np.log(light[clear] / pairs[clear] * spreading), 1)[0]
    return float(1 / np.clip(-slope, 0.3 / (reach + detector.pitch), 1 / detector.pitch))
