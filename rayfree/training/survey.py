"""The step that turns a job and its training events into a model's metadata, with its choices."""

from __future__ import annotations

import numpy as np

from rayfree.choices import Chooser
from rayfree.data.detector import Detector
from rayfree.data.store import EventStore
from rayfree.errors import InputError
from rayfree.methods.rates.flashes import with_flashes
from rayfree.methods.rates.survey import reasons_for_rates, surveyed_rates
from rayfree.methods.ratios.pairs import SHIFT_IN_TIME_SCALES
from rayfree.methods.sample import SENSOR_RADIUS, WATER_LIGHT_SPEED, Sample, peak_width
from rayfree.model.features import Features
from rayfree.model.hit_sort import HitSort, form_of
from rayfree.model.metadata import Metadata
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.prior import ClassPrior, Prior
from rayfree.parameters.region import Region
from rayfree.parameters.state import State
from rayfree.pieces import Map, one_by_one
from rayfree.training.settings import TrainSettings
from rayfree.training.truth import training_states


def survey(
    store: EventStore, hypothesis: Hypothesis, settings: TrainSettings, map_: Map = one_by_one
) -> Metadata:
    """Makes a model's metadata from training events alone.

    Whatever the job leaves at `auto` is measured and recorded.
    """
    detector = store.detector
    states, skipped = training_states(store, hypothesis, settings.validation_share, map_)
    sample = Sample.of(store, hypothesis, settings.validation_share)
    vertices = State(states).vertex
    reach = max(np.linalg.norm(vertices - sensor, axis=1).max() for sensor in _outermost(detector))

    chooser = Chooser()
    why = "from the parameters that are fitted"
    chooser.settle("hypothesis.source", hypothesis.source, hypothesis.source_name, why)
    light_speed = chooser.measure(
        "train.features.light_speed", settings.features.light_speed, lambda: _light_speed(sample)
    )
    delays = sample.delays(light_speed)

    # The readout is measured for ratios too, since only a plain one allows a slim ChargeNet.
    of_rates = Chooser()
    rates = surveyed_rates(
        sample, delays, detector, float(reach), store.first_hits, settings, of_rates
    )
    reasons = reasons_for_rates(sample, rates, detector, settings)
    method = chooser.settle("train.method", settings.method, *_method(reasons, settings))
    by_rates = method == "rates"
    if hypothesis.light_source.crossing() and not by_rates:
        raise InputError("a line can only be fitted with `train.method: rates`.")
    if hypothesis.nuisances and not by_rates:
        raise InputError("hypothesis.nuisances needs `train.method: rates`.")
    if store.first_hits and not by_rates:
        raise InputError(
            f"{store.path} holds first hits, which only `train.method: rates` can fit."
        )
    if by_rates:
        chooser = Chooser([*chooser.record, *of_rates.record])

    features = _features(sample, light_speed, detector, hypothesis, settings, by_rates, chooser)
    if by_rates:
        rates = with_flashes(rates, sample.events, detector, features, settings, chooser)
        count = chooser.settle(
            "train.time_components", settings.time_components, rates.time_components, "the default"
        )
        rates = rates.model_copy(update={"time_components": count})
    region = Region.around(states, hypothesis, settings.region_shape)
    why = "the least volume that holds the true vertices"
    chooser.settle("train.region_shape", settings.region_shape, region.vertex.kind, why)
    is_plain = not (reasons or by_rates) and _has_few_inputs(features)
    notes = [f"{skipped:,} events lack all or part of their truth, and are left out"]
    return Metadata(
        features=features,
        region=region,
        prior=Prior.learn(states, region, hypothesis),
        reach=float(reach),
        kinds=tuple(detector.kinds),
        validation_share=settings.validation_share,
        store_fingerprint=store.fingerprint,
        first_events=store.first_events(),
        hit_sort=HitSort.of(sample.events, detector.on.sum(), store.hits_asked),
        shuffle="delays" if settings.shuffle == "delays" else "hypotheses",
        rates=rates if by_rates else None,
        slim=is_plain and settings.allows_slim_chargenet,
        classes=_classes(states, hypothesis, settings.region_shape),
        notes=tuple(notes) if skipped else (),
        resolved=chooser.record,
    )


def with_region_of(
    store: EventStore, metadata: Metadata, settings: TrainSettings, map_: Map = one_by_one
) -> Metadata:
    """Returns the metadata with the region and the priors of these events in place of its own."""
    hypothesis = metadata.hypothesis
    states = training_states(store, hypothesis, settings.validation_share, map_)[0]
    region = Region.around(states, hypothesis, settings.region_shape)
    changes = {
        "region": region,
        "prior": Prior.learn(states, region, hypothesis, finely=True),
        "classes": _classes(states, hypothesis, settings.region_shape, finely=True),
    }
    return metadata.model_copy(update=changes)


def _method(reasons: list[str], settings: TrainSettings) -> tuple[str, str]:
    if settings.keys_of_ratios:
        return "ratios", f"the job sets {settings.keys_of_ratios[0]}"
    return "rates", f"for {', '.join(reasons)}" if reasons else "they suit any detector"


def _features(
    sample: Sample,
    light_speed: float,
    detector: Detector,
    hypothesis: Hypothesis,
    settings: TrainSettings,
    by_rates: bool,
    chooser: Chooser,
) -> Features:
    given = settings.features
    delays = sample.delays(light_speed)
    # A line's nets learn the time of each sensor's first hit alone.
    is_timed = sample.is_first | (not hypothesis.light_source.crossing())
    nearest = np.quantile(sample.distance[is_timed], 0.2 if by_rates else 1)
    is_near = is_timed & (sample.distance <= nearest)
    time_scale = chooser.settle(
        "train.features.time_scale",
        given.time_scale,
        peak_width(np.sort(delays[is_near])),
        "the width of the prompt peak",
    )
    softening = (SENSOR_RADIUS, "about a sensor's radius")
    if by_rates and 0.1 * detector.pitch > SENSOR_RADIUS:
        softening = (0.1 * detector.pitch, "a tenth of the distance between sensors")
    why = "a model without them serves other layouts too"
    absolute = chooser.settle("train.features.absolute", given.absolute, False, why)
    if not by_rates:
        why = "the more accurate choice"
        chooser.settle("train.formulation", settings.formulation, "per_sensor", why)
        chooser.settle("train.shuffle", settings.shuffle, "hypotheses", "the paper's choice")
        chooser.settle("train.chargenet.loss", settings.chargenet.loss, "poisson", why)

    shuffled_spread = 3 * np.sqrt(2) * SHIFT_IN_TIME_SCALES * time_scale
    earliest = min(delays.min(), np.quantile(delays, 0.01) - shuffled_spread / 2)
    return Features(
        hypothesis=hypothesis,
        absolute=absolute,
        light_speed=light_speed,
        time_scale=time_scale,
        softening=chooser.settle("train.features.softening", given.softening, *softening),
        all_sensor=settings.formulation == "all_sensor",
        charge_is_input=settings.chargenet.loss == "classifier",
        facing=bool(detector.direction.any()),
        delay_range=(float(earliest), float(delays.max() + shuffled_spread)),
    )


def _has_few_inputs(features: Features) -> bool:
    """Says whether the nets see nothing but one sensor's place and time, relative to our own
    source.
    """
    hypothesis = features.hypothesis
    if hypothesis.extras or hypothesis.classes or not hypothesis.has_builtin_source:
        return False
    per_sensor_poisson = not (features.all_sensor or features.charge_is_input)
    return per_sensor_poisson and not (features.facing or features.absolute)


def _classes(
    states: np.ndarray, hypothesis: Hypothesis, shape: str, finely: bool = False
) -> tuple[ClassPrior, ...]:
    priors = []
    for number, name in enumerate(hypothesis.classes.names if hypothesis.classes else ()):
        ours = states[hypothesis.class_of(states) == number]
        region = Region.around(ours, hypothesis, shape)
        prior = Prior.learn(ours, region, hypothesis, finely=finely)
        priors.append(
            ClassPrior(name=name, share=len(ours) / len(states), region=region, prior=prior)
        )
    return tuple(priors)


def _light_speed(sample: Sample) -> tuple[float, str]:
    """Returns the speed that makes the prompt peak sharpest, if it does clearly better than
    water's.
    """
    step = len(sample.flight) // 100_000 + 1
    flight = sample.flight[::step]
    distance = sample.distance[::step]
    speeds = np.append(np.arange(0.15, 0.3, 0.002), WATER_LIGHT_SPEED)
    widths = [peak_width(np.sort(flight - distance / speed)) for speed in speeds]
    if len(sample.flight) >= 20_000 and min(widths) < 0.85 * widths[-1]:
        return round(float(speeds[np.argmin(widths)]), 4), "it makes the prompt peak sharpest"
    if len(sample.flight) >= 20_000 and (speed := _agreed_speed(sample)):
        return speed, "it makes the prompt peak sharpest, in both halves of the events"
    return WATER_LIGHT_SPEED, "no other speed makes the prompt peak clearly sharper"


def _agreed_speed(sample: Sample) -> float | None:
    """Returns the speed of light for first photons, which have hardly scattered.

    Where flights are short, their peak widens little at a wrong speed, so a parabola finds the
    best.
    """
    if form_of(sample.events) != "one":
        return None
    speeds = np.linspace(0.19, 0.25, 13)
    best = []
    for half in (0, 1):
        hits = np.flatnonzero(sample.events.owner % 2 == half)[:400_000]
        widths = [
            peak_width(np.sort(sample.flight[hits] - sample.distance[hits] / v)) for v in speeds
        ]
        curvature, slope, _ = np.polyfit(1 / speeds, widths, 2)
        best.append(-2 * curvature / slope if curvature > 0 else np.nan)
    is_clear = 4 * max(np.ptp(best), 0.002) < abs(np.mean(best) - WATER_LIGHT_SPEED)
    return round(float(np.mean(best)), 4) if is_clear and speeds[0] < best[0] < speeds[-1] else None


def _outermost(detector: Detector) -> np.ndarray:
    ways = np.random.default_rng(0).normal(size=(3, 32))
    return detector.position[np.unique((detector.position @ ways).argmax(axis=0))]
