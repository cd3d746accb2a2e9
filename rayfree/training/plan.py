"""What follows from the store and the settings: the model's metadata, and each block of training rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import Events, held_out
from rayfree.data.store import EventStore, Receipt, read_array, read_part, read_truth
from rayfree.errors import InputError
from rayfree.likelihood.features import Features
from rayfree.likelihood.model import Metadata
from rayfree.parameters.hypothesis import INELASTICITY, TIME, VERTEX, Hypothesis
from rayfree.parameters.prior import Prior
from rayfree.parameters.region import Region
from rayfree.training.pairs import SHIFT_IN_TIME_SCALES, PairMaker
from rayfree.training.settings import TrainSettings

MIN_EVENTS = 40
SURVEYED_EVENTS = 200_000
ROWS_PER_BLOCK = 1 << 17
VALIDATION_ROWS = 1 << 18
EVENTS_PER_BLOCK = 16_000
HITS_PER_BLOCK = 4_000_000


@dataclass(frozen=True, eq=False)
class Plan:
    root: UPath
    parts: list[Receipt]
    detector: Detector
    metadata: Metadata
    settings: TrainSettings
    seed: int

    @classmethod
    def make(cls, store: EventStore, hypothesis: Hypothesis, settings: TrainSettings, seed: int) -> Plan:
        """`store` has passed `check_trainable`."""
        return cls(store.path, store.parts, store.detector, _survey(store, hypothesis, settings), settings, seed)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "maker"}  # it holds machine code

    @cached_property
    def maker(self) -> PairMaker:
        return PairMaker(self.metadata.features, self.detector, self.metadata.shuffle)

    @property
    def rows_per_step(self) -> int:
        """A row holds a true and a shuffled pair. Each worker gets the same number."""
        return max(self.settings.batch_size // 2 // self.settings.workers, 1) * self.settings.workers

    @property
    def steps_per_block(self) -> int:
        return max(ROWS_PER_BLOCK // self.rows_per_step, 1)

    @property
    def blocks_per_epoch(self) -> int:
        return -(-self.settings.steps_per_epoch // self.steps_per_block)

    def block(self, epoch: int, index: int) -> dict[str, np.ndarray]:
        """Training rows: the same for the same seed, epoch and index, and otherwise new."""
        steps = min(self.steps_per_block, self.settings.steps_per_epoch - index * self.steps_per_block)
        return self._draw(np.random.default_rng([self.seed, 1, epoch, index]), steps * self.rows_per_step, False)

    def validation_block(self) -> dict[str, np.ndarray]:
        rows = int(np.clip(self.settings.steps_per_epoch * self.rows_per_step, 8192, VALIDATION_ROWS))
        blocks = [self._draw(np.random.default_rng([self.seed, 2, n]), rows // 4, True) for n in range(4)]
        return {net: np.concatenate([block[net] for block in blocks]) for net in blocks[0]}

    def _draw(self, rng: np.random.Generator, count: int, validation: bool) -> dict[str, np.ndarray]:
        batches: list[Events] = []
        use = np.zeros(0, bool)
        for part in rng.permutation(len(self.parts)):
            batches.append(read_part(self.root, self.parts[part]))
            use = np.append(use, held_out(batches[-1].event_id, self.metadata.validation_share) == validation)
            full = len(use) >= EVENTS_PER_BLOCK or sum(len(batch.time) for batch in batches) >= HITS_PER_BLOCK
            if full and use.sum() > 1:
                break
        return self.maker.draw(Events.join(batches).with_truth(self.metadata.hypothesis.extras), use, count, rng)


def check_truth(store: EventStore, hypothesis: Hypothesis, purpose: str) -> None:
    texts = store.parts[0].get("text", [False] * len(store.columns))
    numeric = [name for name, text in zip(store.columns, texts, strict=True) if not text and name in hypothesis.extras]
    missing = [name for name in hypothesis.parameters if name not in (*store.truth, *numeric)]
    if missing:
        hint = " For the vertex time, map a column to t, or set inputs.estimate_time." if missing == ["t"] else ""
        raise InputError(f"{store.path} cannot be {purpose}: its truth lacks {', '.join(missing)}.{hint}")
    needed = {"hit time", "hit charge", *(f"true {name}" for name in hypothesis.parameters)}
    for part in store.parts:
        for what, event in part["first_broken_event"].items():
            if what in needed:
                raise InputError(
                    f"{store.path} cannot be {purpose}: event {event} has a {what} that is NaN or invalid."
                )


def check_trainable(store: EventStore, hypothesis: Hypothesis) -> None:
    check_truth(store, hypothesis, "trained on")
    if len(store) < MIN_EVENTS or not store.total("hits"):
        raise InputError(
            f"{store.path} has {len(store)} events and {store.total('hits')} hits. "
            f"Training needs {MIN_EVENTS} events with hits at the very least, and about 100,000 to be good."
        )


def _survey(store: EventStore, hypothesis: Hypothesis, settings: TrainSettings) -> Metadata:
    """Region, prior and time scale, from training events alone."""
    rng, sample, reserved = np.random.default_rng(0), [], 0
    for part in store.parts:
        ids = read_array(store.path, part, "event_id")
        states = hypothesis.states(read_truth(store.path, part, hypothesis.extras))
        unphysical = ~np.isfinite(states).all(axis=1) | (abs(states[:, INELASTICITY] - 0.5) > 0.5 + 1e-6)
        if unphysical.any():
            raise InputError(
                f"{store.path} cannot be trained on: event {ids[unphysical][0]} has an energy that is not positive, "
                "an inelasticity outside 0 to 1, or a parameter that is NaN."
            )
        validation = held_out(ids, settings.validation_share)
        reserved += validation.sum()
        sample.append(states[~validation & (rng.random(len(ids)) < SURVEYED_EVENTS / len(store))])
    states = np.concatenate(sample)
    if min(reserved, len(states)) < 2:
        raise InputError(f"train.validation_share leaves {reserved} of {len(store)} events for validation.")
    region, detector = Region.around(states, hypothesis), store.detector
    delays = _delays(store, hypothesis, settings)
    time_scale = settings.features.time_scale or _peak_width(delays)
    spread = 3 * np.sqrt(2) * SHIFT_IN_TIME_SCALES * time_scale  # of the shuffled pairs' delays
    features = Features(
        **settings.features.model_dump(exclude={"time_scale"}),
        time_scale=time_scale,
        hypothesis=hypothesis,
        all_sensor=settings.formulation == "all_sensor",
        charge_is_input=settings.chargenet.loss == "classifier",
        facing=bool(detector.direction.any()),
        delay_range=(float(min(delays[0], delays[len(delays) // 100] - spread / 2)), float(delays[-1] + spread)),
    )
    far = max(np.linalg.norm(states[:, VERTEX] - sensor, axis=1).max() for sensor in _outermost(detector))
    return Metadata(
        features=features,
        region=region,
        prior=Prior.learn(states, region, hypothesis),
        reach=float(far),
        kinds=tuple(detector.kinds),
        validation_share=settings.validation_share,
        store_fingerprint=store.fingerprint,
        shuffle=settings.shuffle,
    )


def _outermost(detector: Detector) -> np.ndarray:
    ways = np.random.default_rng(0).normal(size=(3, 32))
    return detector.position[np.unique((detector.position @ ways).argmax(axis=0))]


def _delays(store: EventStore, hypothesis: Hypothesis, settings: TrainSettings) -> np.ndarray:
    """Sorted delays of training hits behind direct light from the vertex, ns."""
    delays = np.zeros(0)
    for events in store:
        events = events.take(~held_out(events.event_id, settings.validation_share)).with_truth(hypothesis.extras)
        states = hypothesis.states(events.truth)[:, : TIME + 1][events.owner]
        distance = np.linalg.norm(store.detector.position[events.sensor] - states[:, VERTEX], axis=1)
        delays = np.append(delays, events.time - states[:, TIME] - distance / settings.features.light_speed)
        if len(delays) > 200_000:
            break
    if not len(delays):
        raise InputError(f"{store.path} cannot be trained on: none of its training events has a hit.")
    return np.sort(delays)


def _peak_width(delays: np.ndarray) -> float:
    """Eight times the shortest span that holds a sixteenth of the hits: 1.25 σ of a Gaussian, and deaf to noise."""
    span = max(len(delays) // 16, 1)
    return float(max(8 * (delays[span:] - delays[:-span]).min(initial=1e3), 0.05))
