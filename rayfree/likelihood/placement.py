"""How a model is set to work on a detector: what that leaves to choose, and what is refused."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import PositiveFloat

from rayfree.choices import Choice, Chooser
from rayfree.data.detector import Detector
from rayfree.errors import InputError
from rayfree.likelihood.groups import DARK_ROWS
from rayfree.likelihood.interface import Domain, Timing
from rayfree.model.folder import Model
from rayfree.model.metadata import Metadata
from rayfree.parameters.prior import Prior
from rayfree.parameters.region import Region
from rayfree.parameters.shape import Shape
from rayfree.settings import AUTO, Auto, Settings

MANY_SENSORS = 2 * DARK_ROWS
NO_DEAD_SENSORS = (
    "the model does not suit the events' detector: other sensors are switched off, which only "
    "per-sensor nets can follow."
)


class PlacementSettings(Settings):
    """The keys of `reconstruct` that shape the likelihood itself."""

    region: Literal["auto", "trained", "detector"] = AUTO
    """Where fits may go: the `trained` region with its prior, or a box about the `detector` with
    a flat one. `auto` takes the box in a geometry that the model was not trained in."""
    dark_groups: bool | Auto = AUTO
    """Sum dark sensors far from the light in groups. `auto` does so for rates, and for per-sensor
    ratios in over 320 sensors."""
    time_span: PositiveFloat | Auto = AUTO
    """Hits further than this from an event's median hit are left out, in ns. `auto` takes the
    most by which two hits of a training event could differ."""
    saturation: PositiveFloat | None = None
    """The most charge that a sensor reports in an event, in photo-electrons. One that has so much
    is taken to have seen at least that."""


@dataclass(frozen=True, eq=False)
class Placement:
    """Resolved once for a model and a detector. A run's conditions do not change it."""

    nominal: Detector
    elsewhere: bool  # whether it is not the training detector, nor nearly so
    domain: Domain
    timing: Timing
    dark_groups: bool
    kind_number: np.ndarray  # (sensors,) each one's place among the model's kinds
    nearest: np.ndarray  # (sensors,) the most similar sensor of the training detector
    record: tuple[Choice, ...]
    saturation: float | None = None  # p.e.

    @classmethod
    def of(cls, model: Model, detector: Detector, settings: PlacementSettings) -> Placement:
        metadata = model.metadata
        chooser = Chooser()
        elsewhere = is_another_geometry(model, detector) and not model.detector.is_near(detector)
        region = chooser.settle(
            "reconstruct.region",
            settings.region,
            "detector" if elsewhere else "trained",
            f"the sensors are {'not ' if elsewhere else ''}those of the training",
        )
        domain = Domain(metadata.region, metadata.prior, metadata.classes)
        if region == "detector":
            domain = _domain_about(detector, metadata)

        if metadata.features.all_sensor and settings.dark_groups is True:
            raise InputError("reconstruct.dark_groups: all-sensor nets have no sum over sensors.")
        if settings.saturation and (
            metadata.features.all_sensor or metadata.features.charge_is_input
        ):
            raise InputError(
                "reconstruct.saturation needs a model that expects each sensor's charge."
            )
        many = len(detector) > MANY_SENSORS and not metadata.features.all_sensor
        dark_groups = chooser.settle(
            "reconstruct.dark_groups",
            settings.dark_groups,
            bool(metadata.rates) or many,
            "for a model of rates" if metadata.rates else f"for {len(detector):,} sensors",
        )
        trained = timing_of(metadata)
        why = "no two hits of a training event are further apart"
        span = chooser.settle("reconstruct.time_span", settings.time_span, trained.span, why)
        timing = replace(trained, span=span)

        kind_number = np.zeros(len(detector), int)
        for number, kind in enumerate(metadata.kinds):
            kind_number[detector.kind == kind] = number
        nearest = model.detector.nearest(detector)
        record = chooser.record
        return cls(
            detector,
            elsewhere,
            domain,
            timing,
            dark_groups,
            kind_number,
            nearest,
            record,
            settings.saturation,
        )


def timing_of(metadata: Metadata) -> Timing:
    """Returns the timing of a model's training events."""
    features = metadata.features
    grain = 2 ** np.floor(np.log2(features.time_scale / 128))
    span = float(np.ptp(features.delay_range)) + metadata.reach / features.light_speed
    flashes = None
    if metadata.rates:
        span = 2 * metadata.rates.window
        flashes = metadata.rates.flashes
    return Timing(features.light_speed, features.time_scale, grain, span, flashes)


def _domain_about(detector: Detector, metadata: Metadata) -> Domain:
    region = _region_about(detector, metadata.region)
    prior = Prior.power_law(region, 0)
    classes = tuple(
        one.model_copy(update={"region": _region_about(detector, one.region), "prior": prior})
        for one in metadata.classes
    )
    return Domain(region, prior, classes, metadata.reach)


def is_another_geometry(model: Model, detector: Detector) -> bool:
    """Says whether this is another geometry than the model's.

    Refuses one that the model cannot serve.
    """
    metadata = model.metadata
    difference = model.detector.difference(detector)
    refusal = "the model does not suit the events' detector"
    if difference and not metadata.portable:
        if metadata.features.all_sensor:
            why = "all-sensor nets hold"
        else:
            why = "a model with absolute positions holds"
        raise InputError(
            f"{refusal} ({difference}): {why} only for the detector of the training events."
        )
    if (
        metadata.features.all_sensor
        and (model.detector.on[model.detector.nearest(detector)] != detector.on).any()
    ):
        raise InputError(NO_DEAD_SENSORS)
    unknown = set(detector.kinds) - set(metadata.kinds)
    if unknown and len(metadata.kinds) + len(detector.kinds) > 2:
        raise InputError(
            f"{refusal}: it has nets for {', '.join(metadata.kinds)}, but none for "
            f'"{min(unknown)}".'
        )
    if detector.direction.any() != metadata.features.facing:
        raise InputError(
            f"{refusal}: the sensors of one face a direction, and those of the other do not."
        )
    on = detector.position[detector.on]
    radius = np.linalg.norm(on - (on.min(axis=0) + on.max(axis=0)) / 2, axis=1).max()
    if difference and radius > metadata.reach:
        raise InputError(
            f"{refusal} ({difference}): it was trained out to {metadata.reach:.3g} m from a "
            f"sensor, and these lie up to {radius:.3g} m from their middle."
        )
    return difference is not None


def _region_about(detector: Detector, trained: Region) -> Region:
    """Says where to look in a geometry that the model never saw: the sensors' box, and a quarter of
    its size beyond.
    """
    low = detector.position.min(axis=0)
    high = detector.position.max(axis=0)
    half = (high - low) / 2 + max((high - low).max() / 4, 1.0)
    box = Shape(centre=tuple((low + high) / 2), half=tuple(half), round=(False,) * 3)
    return trained.model_copy(update={"vertex": box, "far_end": None})
