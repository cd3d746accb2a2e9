"""Tests of the truth against the light, for conventions and units that were misread.

Only a clear fault is named.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rayfree.analysis.file_truth import files_of_other_truth
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.data.store import EventStore
from rayfree.parameters.angles import ANGLES, travel_direction
from rayfree.sources.settings import STANDARD_PARAMETERS
from rayfree.sources.vectors import VACUUM_LIGHT_SPEED
from rayfree.training.lines import REVERSED

EVENTS = 3000
HITS = 1_500_000
PARTS = 6
SENSORS = 1000
# to see a fault; and to say that a relation is missing
LEAST_EVENTS = 100
LEAST_TO_MISS = 300
SIGMAS = 6.0
LIGHT_SPEED = 0.22  # m/ns, as in water and ice
_LENGTHS = (
    "Say what the files hold with --unit length=cm or mm, and --unit time=…; geometry and truth "
    "share the unit."
)
_CLOCK = (
    "Either the true t is on another clock than the hits: map the right column to t, or drop it "
    f"and use --estimate-time; or a unit is wrong. {_LENGTHS}"
)


def contradictions(store: EventStore, parameters: Sequence[str] = STANDARD_PARAMETERS) -> list[str]:
    """Returns a sentence for each fault among these parameters, with its likely cause and the
    setting that mends it.
    """
    detector = store.detector
    if len(detector) > 8 and detector.pitch > 400:
        return [
            f"Neighbouring sensors are {detector.pitch:,.0f} m apart, so lengths are not in "
            f"metres. {_LENGTHS}"
        ]
    if mixed_up := files_of_other_truth(store):
        return mixed_up
    names = [name for name in store.truth if name in parameters]
    events = _sample(store, names)
    if len(events) < LEAST_EVENTS or not set("xyz") <= set(names):
        return []
    light = _Light(events, detector)
    for test in (light.association, light.timing, light.direction, light.brightness):
        if faults := test():  # a first fault explains the others
            return faults
    return []


def _sample(store: EventStore, names: Sequence[str]) -> Events:
    batches = []
    parts = np.unique(np.linspace(0, len(store.parts) - 1, PARTS).round().astype(int))
    for events in map(store.part, parts):
        events = events.keep_hits(
            np.isfinite(events.time) & (events.charge > 0) & store.detector.on[events.sensor]
        )
        rows = np.flatnonzero(
            np.all(
                [events.n_hits > 0, *(np.isfinite(events.truth[name]) for name in names)], axis=0
            )
        )
        most = min(
            EVENTS, max(HITS * len(events) // (len(events.time) + 1), 2 * LEAST_TO_MISS)
        ) // len(parts)
        events = events.take(rows[:: len(rows) // most + 1])
        batches.append(
            replace(events, truth={name: events.truth[name] for name in names}, columns={})
        )
    return Events.join(batches)


def _sigmas(a: np.ndarray, b: np.ndarray) -> float:
    """Returns the significance of their rank correlation."""
    if np.ptp(a) and np.ptp(b):
        return float(pd.Series(a).rank().corr(pd.Series(b).rank()) * np.sqrt(len(a)))
    return 0.0


class _Light:
    def __init__(self, events: Events, detector: Detector) -> None:
        self.events = events
        self.detector = detector
        self.truth = events.truth
        self.vertex = np.column_stack([events.truth[axis] for axis in "xyz"])
        self.place = detector.position[events.sensor]
        self.offset = self.place - self.vertex[events.owner]
        self.distance = np.linalg.norm(self.offset, axis=1) + 1e-9
        self.weight = np.sqrt(events.charge)

    def _mean(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return np.bincount(self.events.owner, weight * values) / np.bincount(
            self.events.owner, weight
        )

    def _prompt(self, vertex: np.ndarray) -> np.ndarray:
        """Returns how much of each event's light comes near this vertex, and soon after direct
        light would."""
        owner = self.events.owner
        distance = np.linalg.norm(self.place - vertex[self.events.owner], axis=1)
        if "t" in self.truth:
            delay = self.events.time - self.truth["t"][owner] - distance / LIGHT_SPEED
        else:
            delay = 0 * distance
        return np.bincount(
            owner, self.weight * (abs(delay - 50) < 100) / (distance + self.detector.pitch) ** 2
        )

    def association(self) -> list[str]:
        """Says whether truth and hits are of the same events, in the same axes."""
        centres = [self._mean(self.place[:, axis], self.weight) for axis in range(3)]
        follows = [_sigmas(centre, self.vertex[:, axis]) for axis, centre in enumerate(centres)]
        if min(follows) < -2 * SIGMAS:
            axis = "xyz"[int(np.argmin(follows))]
            return [
                f"The light moves against the true {axis}: that axis has opposite signs in the "
                f"truth and the geometry."
            ]
        spreads = [
            centre.std() / self.vertex[:, axis].std()
            for axis, centre in enumerate(centres)
            if follows[axis] > SIGMAS
        ]
        if spreads and min(spreads) > 8:
            return [
                f"The light moves {min(spreads):.0f} times as far as the true vertex, "
                f"so their lengths differ in unit. {_LENGTHS}"
            ]
        gain = np.log(self._prompt(self.vertex) + 1e-30) - np.log(
            self._prompt(np.roll(self.vertex, 7, axis=0)) + 1e-30
        )
        signs = [*follows, np.sign(gain).sum() / np.sqrt(len(gain))]
        signs.append(
            abs(_sigmas(self.events.total_charge, self.truth["energy"]))
            if "energy" in self.truth
            else 0
        )
        if (
            len(gain) >= LEAST_TO_MISS
            and len(np.unique(self.vertex, axis=0)) > len(gain) / 2
            and max(signs) < 4
        ):
            return [
                "Neither the place, the time nor the amount of light follows the truth, so truth "
                "and hits are not of the same events. Check how they are joined: --map event_id=… "
                "names the columns."
            ]
        return []

    def timing(self) -> list[str]:
        if "t" not in self.truth:
            return []
        flight = self.events.time - self.truth["t"][self.events.owner]
        starts = self.events.offsets[:-1]
        delay = flight - self.distance / LIGHT_SPEED
        before, after = ((abs(delay - middle) < 75).sum() for middle in (-100, 50))
        early = flight < 0.9 * self.distance / VACUUM_LIGHT_SPEED - 30
        if early.mean() > 0.75 and after < before + SIGMAS * np.sqrt(before + after):
            return [
                f"{early.mean():.0%} of the hits come sooner than light could from the true "
                f"vertex. {_CLOCK}"
            ]
        soonest = np.minimum.reduceat(abs(delay), starts)
        crossing = np.ptp(self.detector.position, axis=0).max() / LIGHT_SPEED
        if np.quantile(soonest, 0.1) > 400 or np.quantile(soonest, 0.3) > 2 * crossing + 5:
            return [
                f"No light comes within {np.median(soonest):,.0f} ns of direct light from the true "
                f"vertex. {_CLOCK}"
            ]
        return []

    def direction(self) -> list[str]:
        """Light runs ahead of the vertex, by more than that of a source with no direction would in
        this detector."""
        if not set(ANGLES) <= set(self.truth):
            return []
        travel = travel_direction(self.truth["azimuth"], self.truth["zenith"])
        pitch = self.detector.pitch
        on = (
            np.random.default_rng(0)
            .permutation(self.detector.position[self.detector.on])[:SENSORS]
            .astype(np.float32)
        )
        offset = on - self.vertex[:, None].astype(np.float32)
        distance = np.linalg.norm(offset, axis=2) + 0.1 * pitch
        plain = [
            np.einsum("es,esk->ek", w / w.sum(axis=1, keepdims=True) / distance, offset)
            for w in (distance**-2, distance**-3)
        ]
        weight = self.weight / (1 + (self.distance / np.quantile(self.distance, 0.5)) ** 2)
        along = []
        for axis in range(3):
            seen = self._mean(self.offset[:, axis] / self.distance, weight)
            known = np.column_stack(
                [np.ones(len(seen)), self.vertex[:, axis], *(p[:, axis] for p in plain)]
            )
            rest = [v - known @ np.linalg.lstsq(known, v)[0] for v in (seen, travel[:, axis])]
            along.append(_sigmas(*rest) if travel[:, axis].std() > 0.1 else 0.0)
        level = (along[0] + along[1]) / np.sqrt(2)
        upright = along[2]
        if sum(along) / np.sqrt(3) < -SIGMAS and max(level, upright) < 3:
            return [REVERSED]
        if min(level, upright) < -SIGMAS:
            if level < upright:
                wrong = "azimuth is turned by π (for NuBench, use --option turn_azimuth=true)"
            else:
                wrong = "zenith is counted from the other pole"
            return [
                f"The light runs against one part of the true direction, which is reversed: the "
                f"{wrong}."
            ]
        return []

    def brightness(self) -> list[str]:
        if (
            "energy" in self.truth
            and not 1e-6
            < (ratio := np.median(self.events.total_charge / abs(self.truth["energy"])))
            < 2e7
        ):
            return [
                f"Events have {ratio:.2g} photo-electrons per GeV, so a unit is wrong. Use --unit "
                f"energy=… or charge=…."
            ]
        return []
