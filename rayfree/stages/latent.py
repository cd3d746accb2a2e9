"""The step of training that finds where events really shine, and stores them with that as truth."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import safetensors.numpy
from upath import UPath

from rayfree.calibration import latent
from rayfree.calibration.classifier import with_classifier
from rayfree.calibration.latent import LEAST_EXCESS, Light
from rayfree.calibration.particles import with_latent
from rayfree.data.events import Events, runs
from rayfree.data.store import EventStore, write_manifest, write_part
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
MOST_EVENTS = 100_000
CLASSIFIER_EVENTS = 30_000
MOST_HITS = 20_000_000
LEAST_EVENTS = 1000
LEAST_STEPS = 2000  # of the whole training; a shorter one is a trial
PILOT_STEPS = 1200
EVENTS_PER_PART = 8192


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
        light = latent.light_of(pilot, model, events, kinds, self.seed, self.map)
        self._keep(events, light, metadata)
        if len(self.store) < 1.05 * len(events):
            return metadata
        return metadata.noting(f"with latent parameters, {len(events):,} events are trained on")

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
        events = labelled(
            self.store.sample(count, hits=MOST_HITS * count / MOST_EVENTS), hypothesis
        )
        events = events.keep_hits(self.store.detector.on[events.sensor] & (events.charge > 0))
        return events.take(events.n_hits > 0).sorted()

    def _keep(self, events: Events, light: Light, metadata: Metadata) -> None:
        hypothesis = metadata.hypothesis
        events = latent.at_light(events, hypothesis, light.draws[:, 0])
        events = replace(events, columns=hypothesis.nuisances_of(events.columns, len(events)))
        about = {"first_hits": True} if self.store.first_hits else {}
        with claim(self.scratch / "events", "event store", {}, True, True) as output:
            parts = runs(np.ones(len(events), int), EVENTS_PER_PART, EVENTS_PER_PART)
            receipts = [
                write_part(output.work, f"{number:05d}", events.take(rows), **about)
                for number, rows in enumerate(parts)
            ]
            write_manifest(output.work, self.store.detector, receipts)
        draws = safetensors.numpy.save({"draws": np.ascontiguousarray(light.draws)})
        write_whole(self.scratch / "draws.safetensors", draws)


def _pilot_of(plan: Plan) -> Pilot:
    return Pilot(plan, min(PILOT_STEPS, max(plan.steps // 4, 1)))
