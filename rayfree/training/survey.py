"""What the training events say before any net is trained, and the settings that follow from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rayfree.data.detector import Detector
from rayfree.data.events import Events, held_out
from rayfree.data.store import EventStore
from rayfree.errors import InputError
from rayfree.likelihood.features import Features
from rayfree.likelihood.model import Metadata
from rayfree.likelihood.pulses import Pulses
from rayfree.likelihood.sources import Rates
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.prior import ClassPrior, Prior
from rayfree.parameters.region import Region
from rayfree.parameters.state import State
from rayfree.training.pairs import SHIFT_IN_TIME_SCALES
from rayfree.training.rate_rows import core_pulses
from rayfree.training.settings import TrainSettings
from rayfree.training.truth import labelled, training_states

SAMPLED_EVENTS, SAMPLED_HITS, SAMPLED_PARTS = 50_000, 1_500_000, 64
LARGE_DETECTOR = 500  # sensors; beyond, summing the dark ones in groups pays
LEAST_NOISE = 1e-7  # hits per sensor and event


@dataclass(frozen=True, eq=False)
class Sample:
    """Training events from all over the store, with each hit's way from the true vertex."""

    events: Events
    states: np.ndarray
    distance: np.ndarray  # (hits,) m
    flight: np.ndarray  # (hits,) ns since the vertex time

    @classmethod
    def of(cls, store: EventStore, hypothesis: Hypothesis, validation_share: float) -> Sample:
        parts = np.unique(np.linspace(0, len(store.parts) - 1, SAMPLED_PARTS).round().astype(int))
        share = min(SAMPLED_EVENTS / len(store), SAMPLED_HITS / store.total("hits")) * len(store.parts) / len(parts)
        rng, batches = np.random.default_rng(0), []
        for part in parts:
            events = labelled(store.part(part), hypothesis)
            batches.append(
                events.take(~held_out(events.event_id, validation_share) & (rng.random(len(events)) < share))
            )
        events = Events.join(batches)
        events = events.keep_hits(store.detector.on[events.sensor] & (events.charge > 0))
        if not len(events.time):
            raise InputError(f"{store.path} cannot be trained on: none of its training events has a hit.")
        states = hypothesis.states(events.truth)
        distance = np.linalg.norm(store.detector.position[events.sensor] - State(states).vertex[events.owner], axis=1)
        return cls(events, states, distance, events.time - State(states).time[events.owner])

    def delays(self, light_speed: float) -> np.ndarray:
        """Behind direct light from the vertex, in ns."""
        return self.flight - self.distance / light_speed


def survey(store: EventStore, hypothesis: Hypothesis, settings: TrainSettings) -> Metadata:
    """From training events alone. Whatever the job leaves open is measured, and noted in `choices`."""
    (states, skipped), detector = training_states(store, hypothesis, settings.validation_share), store.detector
    sample, given, choices = Sample.of(store, hypothesis, settings.validation_share), settings.features, []
    if skipped:
        choices.append(f"{skipped:,} events lack all or part of their truth, and are left out")
    light_speed = given.light_speed
    if "light_speed" not in given.model_fields_set:
        light_speed = _light_speed(sample, given.light_speed)
        choices.append(f"light speed: {light_speed:.4g} m/ns")
    delays = sample.delays(light_speed)
    reach = max(np.linalg.norm(State(states).vertex - sensor, axis=1).max() for sensor in _outermost(detector))
    rates = _rates(sample, delays, detector, settings, float(reach), store.first_hits)
    reasons = _reasons_for_rates(sample, rates, detector)
    by_rates = settings.method == "rates" or (settings.method == "auto" and reasons and not settings.names_ratios)
    if rates.first_hits and not by_rates:
        raise InputError(f"{store.path} holds first hits, which only `train.method: rates` can fit.")
    if settings.method == "auto" and not settings.names_ratios:
        why = f"rates, for {', '.join(reasons)}" if by_rates else "ratios, for a small detector that counts photons"
        choices.append(f"method: {why}")
    near = sample.distance <= np.quantile(sample.distance, 0.2 if by_rates else 1)
    time_scale = given.time_scale or _peak_width(np.sort(delays[near]))
    spread = 3 * np.sqrt(2) * SHIFT_IN_TIME_SCALES * time_scale  # of the shuffled pairs' delays
    measured = by_rates and "softening" not in given.model_fields_set
    features = Features(
        hypothesis=hypothesis,
        absolute=given.absolute,
        light_speed=light_speed,
        time_scale=time_scale,
        softening=max(given.softening, 0.1 * detector.pitch) if measured else given.softening,
        all_sensor=settings.formulation == "all_sensor",
        charge_is_input=settings.chargenet.loss == "classifier",
        facing=bool(detector.direction.any()),
        delay_range=(float(min(delays.min(), np.quantile(delays, 0.01) - spread / 2)), float(delays.max() + spread)),
    )
    if slim := settings.allows_slim_chargenet and not (reasons or by_rates) and _has_few_inputs(features):
        choices.append("ChargeNet: slim, since it has few inputs")
    region = Region.around(states, hypothesis)
    return Metadata(
        features=features,
        region=region,
        prior=Prior.learn(states, region, hypothesis),
        reach=float(reach),
        kinds=tuple(detector.kinds),
        validation_share=settings.validation_share,
        store_fingerprint=store.fingerprint,
        first_events=store.first_events(),
        shuffle=settings.shuffle,
        rates=rates if by_rates else None,
        slim=slim,
        classes=_classes(states, hypothesis),
        choices=(*choices, *(_described(rates, detector) if by_rates else ())),
    )


def _has_few_inputs(features: Features) -> bool:
    """Whether the nets see nothing but one sensor's place and time, relative to a standard source."""
    further = features.hypothesis.extras or features.hypothesis.classes
    return not (features.all_sensor or features.charge_is_input or features.facing or features.absolute or further)


def _classes(states: np.ndarray, hypothesis: Hypothesis) -> tuple[ClassPrior, ...]:
    found = []
    for number, name in enumerate(hypothesis.classes.names if hypothesis.classes else ()):
        ours = states[hypothesis.class_of(states) == number]
        region = Region.around(ours, hypothesis)
        prior = Prior.learn(ours, region, hypothesis)
        found.append(ClassPrior(name=name, share=len(ours) / len(states), region=region, prior=prior))
    return tuple(found)


def _light_speed(sample: Sample, usual: float) -> float:
    """The speed that makes the prompt peak sharpest, if it does clearly better than the usual one."""
    step = len(sample.flight) // 100_000 + 1
    speeds = np.append(np.arange(0.15, 0.3, 0.002), usual)
    widths = [_peak_width(np.sort(sample.flight[::step] - sample.distance[::step] / speed)) for speed in speeds]
    clear = len(sample.flight) >= 20_000 and min(widths) < 0.85 * widths[-1]
    return round(float(speeds[np.argmin(widths)]), 4) if clear else usual


def _peak_width(delays: np.ndarray) -> float:
    """Eight times the shortest span that holds a sixteenth of the hits: 1.25 σ of a Gaussian, and deaf to noise."""
    span = max(len(delays) // 16, 1)
    return float(max(8 * (delays[span:] - delays[:-span]).min(initial=1e3), 0.05))


def _outermost(detector: Detector) -> np.ndarray:
    ways = np.random.default_rng(0).normal(size=(3, 32))
    return detector.position[np.unique((detector.position @ ways).argmax(axis=0))]


def _rates(
    sample: Sample, delays: np.ndarray, detector: Detector, settings: TrainSettings, reach: float, first_hits: bool
) -> Rates:
    events, sensors = sample.events, int(detector.on.sum())
    starts = events.offsets[:-1][events.n_hits > 0]
    spans = np.maximum.reduceat(events.time, starts) - np.minimum.reduceat(events.time, starts)
    window = settings.window or max(float(np.quantile(spans, 0.995)), 1.0)
    # Only noise comes well before direct light could.
    gap = max(0.04 * window, 5 * _peak_width(np.sort(delays)))
    noise = ((delays < -gap) & (delays > -gap - 0.08 * window)).sum() / 0.08 / len(events) / sensors
    noise = max(noise if settings.noise_rate is None else settings.noise_rate * 1e-9 * window, LEAST_NOISE)
    bright = np.bincount(events.sensor, minlength=len(detector)) > 3 * noise * len(events)
    noisy = noise * sensors > 1 and 0 < bright.sum() < sensors
    core = tuple(np.flatnonzero(bright).tolist()) if noisy else ()
    least, few = np.quantile(core_pulses(events, core)[1], [0.002, 0.12])
    return Rates(
        attenuation=_attenuation(sample, detector, noise, reach),
        window=window,
        noise=noise,
        pulses=Pulses.measure(events),
        first_hits=first_hits,
        threshold=int(min(few, 1.5 * least + 1)) if least >= 2 else 0,
        core=core,
    )


def _attenuation(sample: Sample, detector: Detector, noise: float, reach: float) -> float:
    """The λ with which e^(−d/λ) / d² follows the light, out to where it drowns in the noise."""
    on, radius = detector.position[detector.on], 0.1 * detector.pitch
    vertices = State(sample.states).vertex[: 2_000_000 // len(on) + 1]
    pairs, edges = np.histogram(np.linalg.norm(vertices[:, None] - on, axis=2), 100)
    pairs, distance = pairs * len(sample.events) / len(vertices), (edges[1:] + edges[:-1]) / 2
    light = np.histogram(sample.distance, edges)[0] - noise * pairs
    clear = (light > noise * pairs + 20) & (pairs > 0) & (distance > np.median(sample.distance) / 2)
    if clear.sum() < 3:
        return reach + detector.pitch
    slope = np.polyfit(distance[clear], np.log(light[clear] / pairs[clear] * (distance[clear] + radius) ** 2), 1)[0]
    return float(1 / np.clip(-slope, 0.3 / (reach + detector.pitch), 1 / detector.pitch))


def _reasons_for_rates(sample: Sample, rates: Rates, detector: Detector) -> list[str]:
    """What the events have that the paper's classifiers get wrong, or are slow at."""
    count = core_pulses(sample.events, rates.core)[1]
    edge = count.min() >= 5 and (count <= count.min() + 1).mean() > 0.004 and (count == count.min()).sum() > 10
    found = {
        "noise": rates.noise * detector.on.sum() > 0.05,
        "pulses": rates.pulses != Pulses(),
        "first hits": rates.first_hits,
        "a trigger": edge,
        "bright events": np.median(sample.events.n_hits) > 150,
        "many sensors": detector.on.sum() > LARGE_DETECTOR,
    }
    return [reason for reason, holds in found.items() if holds]


def _described(rates: Rates, detector: Detector) -> list[str]:
    pulses, lines = rates.pulses, [f"readout window: {rates.window:.4g} ns"]
    if pulses.smear:
        lines.append(f"a photon's charge: {pulses.gain:.2f} ± {pulses.smear:.2f}")
    if pulses.merge:
        lines.append(f"pulses merge photons within {pulses.merge:.3g} ns")
    if rates.threshold:
        sensors = len(rates.core) or detector.on.sum()
        lines.append(f"any trigger is taken to be sure from {rates.threshold} pulses on {sensors:,} sensors")
    return lines
