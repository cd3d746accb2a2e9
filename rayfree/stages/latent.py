"""The step of training that finds where events really shine, and stores them with that as truth."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import safetensors.numpy
from upath import UPath

from rayfree.calibration import latent
from rayfree.calibration.classifier import with_classifier
from rayfree.calibration.latent import LEAST_EXCESS, Light, LightFinder
from rayfree.calibration.particles import with_latent
from rayfree.data.events import Events, runs
from rayfree.data.store import FEW_EVENTS, EventStore, Receipt, write_manifest, write_part
from rayfree.data.truth import labelled
from rayfree.errors import InputError
from rayfree.io.outputs import claim
from rayfree.io.storage import write_whole
from rayfree.model.folder import Model
from rayfree.model.metadata import Metadata
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.pieces import Map
from rayfree.settings import AUTO
from rayfree.training.pilot import Pilot
from rayfree.training.plan import Plan
from rayfree.training.settings import TrainSettings

SETTING = "train.hidden"
MOST_EVENTS = 100_000  # that q learns from; the likelihood learns from all
CLASSIFIER_EVENTS = 30_000
USUAL_HITS = 200  # of an event
LEAST_EVENTS = 1000
LEAST_STEPS = 2000  # of the whole training; a shorter one is a trial
PILOT_STEPS = 1200
EVENTS_PER_PART = 8192
HITS_PER_PART = 2_000_000


@dataclass(frozen=True)
class LatentStage:
    """It keeps its work in `scratch`, so that a resumed run goes on with the same events."""

    map: Map
    store: EventStore
    scratch: UPath
    seed: int

    def decide(self, plan: Plan, settings: TrainSettings) -> Metadata:
        """Returns the plan's metadata with this choice.

        If it is for some kinds, `light_store` then exists.
        """
        metadata = plan.metadata
        given = settings.hidden
        possible = latent.possible_kinds(metadata) if metadata.rates else ()
        for kind in set(() if given == AUTO else given) - set(possible):
            raise InputError(
                f"{SETTING}: the {kind} cannot be latent. That needs `train.method: rates`, all of "
                "its parameters to vary, and for any but the energy, a source that is no line."
            )
        if not metadata.rates:
            return metadata
        is_small = plan.steps < LEAST_STEPS or len(self.store) < LEAST_EVENTS
        if not possible or not given or (given == AUTO and is_small):
            why = f"a test needs {LEAST_EVENTS:,} events and {LEAST_STEPS:,} steps"
            return metadata.choosing(SETTING, given, (), why if possible else "nothing could be")

        events = self._events(metadata.hypothesis, latent.PILOT_EVENTS)
        pilot = _pilot_of(plan)
        model = pilot.trained_on(events)
        excesses = latent.excesses(model, events, self.map)
        needed = latent.needed_kinds(excesses)
        figures = ", ".join(f"{excess:.2f} in {kind}" for kind, excess in excesses.items())
        why = (
            f"the light's shifts from the truth, over their errors, are {figures}; "
            f"{LEAST_EXCESS} is needed"
        )
        metadata = metadata.choosing(SETTING, given, needed, why)
        return self._with_light_found(metadata, pilot, model) if metadata.latent_kinds else metadata

    def inherit(self, plan: Plan) -> Metadata:
        """Acts as `decide`, where a parent model has made the choice."""
        metadata = plan.metadata
        if not metadata.latent_kinds:
            return metadata
        pilot = _pilot_of(plan)
        model = pilot.trained_on(self._events(metadata.hypothesis, latent.PILOT_EVENTS))
        return self._with_light_found(metadata, pilot, model)

    def _with_light_found(self, metadata: Metadata, pilot: Pilot, model: Model) -> Metadata:
        """Finds and keeps each event's light. `model` is the pilot's, as trained at the truth."""
        kinds = metadata.latent_kinds
        events = self._events(metadata.hypothesis, MOST_EVENTS)
        light, finder = latent.light_of(pilot, model, events, kinds, self.seed, self.map)
        with claim(self.scratch / "events", "event store", {}, True, True) as output:
            writer = _LightWriter(self.store, output.work, metadata.hypothesis, self.seed)
            receipts = []
            for number, rows in enumerate(runs(events.n_hits, HITS_PER_PART, EVENTS_PER_PART)):
                name = f"{number:05d}"
                receipts.append(writer.write(name, events.take(rows), light.draws[rows, 0]))
            if _most_of(self.store, MOST_EVENTS) < len(self.store):
                rest = partial(writer.write_rest, finder, events.event_id)
                receipts += filter(None, self.map(rest, range(len(self.store.parts))))
            write_manifest(output.work, self.store.detector, receipts)
        draws = safetensors.numpy.save({"draws": np.ascontiguousarray(light.draws)})
        write_whole(self.scratch / "draws.safetensors", draws)
        return metadata

    def light_store(self, metadata: Metadata) -> EventStore:
        """Returns the events that a likelihood with this metadata is trained on."""
        return EventStore(self.scratch / "events") if metadata.latent_kinds else self.store

    def with_particles(self, model: Model) -> Model:
        """Returns the model with the net that leads from the light to the particle, if they
        differ."""
        if not (kinds := model.metadata.latent_kinds):
            return model
        draws = safetensors.numpy.load((self.scratch / "draws.safetensors").read_bytes())["draws"]
        events = self._events(model.metadata.hypothesis, MOST_EVENTS)
        return with_latent(model, events, Light(kinds, draws), self.seed, self.map)

    def with_classifier(self, model: Model) -> Model:
        """Where latent parameters could take up what tells the classes apart."""
        metadata = model.metadata
        if "vertex" not in metadata.latent_kinds or not metadata.classes:
            return model
        events = self._events(metadata.hypothesis, CLASSIFIER_EVENTS)
        return with_classifier(model, events, self.seed, self.map)

    def _events(self, hypothesis: Hypothesis, count: int) -> Events:
        return _usable(self.store.sample(_most_of(self.store, count)), self.store, hypothesis)


def _most_of(store: EventStore, count: int) -> int:
    """Says how many events a sample may have, which is under `count` if they are bright."""
    affordable = count * USUAL_HITS * len(store) / max(store.total("hits"), 1)
    return int(min(count, max(affordable, FEW_EVENTS)))


def _usable(events: Events, store: EventStore, hypothesis: Hypothesis) -> Events:
    events = labelled(events, hypothesis)
    events = events.keep_hits(store.detector.on[events.sensor] & (events.charge > 0))
    return events.take(events.n_hits > 0).sorted()


@dataclass(frozen=True)
class _LightWriter:
    """It writes parts of events whose truth is their light."""

    store: EventStore
    folder: UPath
    hypothesis: Hypothesis
    seed: int

    def write(self, name: str, events: Events, light: np.ndarray) -> Receipt:
        events = latent.at_light(events, self.hypothesis, light)
        events = replace(events, columns=self.hypothesis.nuisances_of(events.columns, len(events)))
        about = {"first_hits": True} if self.store.first_hits else {}
        return write_part(self.folder, name, events, **about)

    def write_rest(self, finder: LightFinder, written: np.ndarray, number: int) -> Receipt | None:
        """Finds the light of one part of the store, but for the events with the ids `written`."""
        events = _usable(self.store.part(number), self.store, self.hypothesis)
        events = events.take(~np.isin(events.event_id, written))
        if not len(events):
            return None
        light = finder.draw(events, np.random.default_rng([self.seed, 4, number]))
        return self.write(f"rest-{number:05d}", events, light)


def _pilot_of(plan: Plan) -> Pilot:
    return Pilot(plan, min(PILOT_STEPS, max(plan.steps // 4, 1)))
