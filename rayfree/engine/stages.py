"""A job's stages in a row, as `run` and each trial of a sweep take them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from upath import UPath

from rayfree.config.job import Job
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.data.store import EventStore
from rayfree.engine import events
from rayfree.engine.reconstruct import check_room, reconstruct
from rayfree.engine.session import Session
from rayfree.engine.train import gpus_per_worker, train
from rayfree.errors import InputError
from rayfree.io.outputs import Overwrite, kind_of
from rayfree.io.storage import locate
from rayfree.model.folder import Model
from rayfree.readers.importer import Importer
from rayfree.readers.settings import ImportSettings
from rayfree.simulators.generator import Generator
from rayfree.stages.calibrate import check_calibration
from rayfree.stages.job import training_recipe
from rayfree.stages.scheduler import OnEpoch
from rayfree.training.truth import MIN_EVENTS

# The folder for a stage, from its name and what decides its content.
Placer = Callable[[str, Any], UPath]


@dataclass
class Stages:
    """Each stage is skipped where its place already holds its result."""

    session: Session
    job: Job
    place: Placer
    overwrite: Overwrite = False
    # Planning one may read every pulse.
    _importers: dict[str, Importer] = field(default_factory=dict)

    def check(self) -> None:
        """Whatever can be refused before any compute."""
        job = self.job
        if not (job.simulate or job.inputs):
            raise InputError(
                f"the job {job.name} has no events: give it a section `simulate` or `inputs`."
            )
        if job.simulate and job.simulate.events < MIN_EVENTS:
            raise InputError(
                f"simulate.events is {job.simulate.events}; training needs {MIN_EVENTS} at the "
                f"very least."
            )
        if job.simulate:
            check_calibration(job.simulate.events, job.train)
        gpus_per_worker(self.session, job.train)
        check_room(self.session, job.reconstruct)
        job.reconstruct.check_plugins()
        for part in (job.for_training(), job.for_test_events()) if job.simulate else ():
            Generator(part.simulator, part.build_detector(), job.hypothesis).check()
        for name, inputs in (("events", job.inputs), ("test_events", job.test.inputs)):
            if inputs and _store_among(inputs) is None:
                self._importer(name, inputs)

    def training_events(self) -> EventStore:
        if self.job.inputs:
            return self._imported("events", self.job.inputs)
        return self._simulated("events", self.job.for_training(), events.TRAINING_EVENTS)

    def model_folder(self, store: EventStore) -> UPath:
        return self.place("model", [training_recipe(self.job), store.fingerprint])

    def model(self, store: EventStore, on_epoch: OnEpoch = lambda _: None) -> Model:
        return train(
            self.session, self.job, store, self.model_folder(store), self.overwrite, on_epoch
        )

    def test_events(self, training_events: EventStore) -> EventStore:
        if self.job.test.inputs:
            return self._imported("test_events", self.job.test.inputs)
        if self.job.simulate:
            return self._simulated("test_events", self.job.for_test_events(), events.TEST_EVENTS)
        return training_events

    def exact(self, model: Model) -> LikelihoodChoice:
        return LikelihoodChoice(model if self.job.test.detector else None, self.job.for_training())

    def results(self, store: EventStore, choice: LikelihoodChoice) -> UPath:
        job = self.job
        select = None
        if choice.model and not (job.simulate or job.test.inputs):
            select = store.sampling(job.test.events, choice.model.metadata.for_tests)
        if job.test.source_as_prior and job.simulate:
            choice = replace(choice, source=job.test.source or job.simulate.source)
        name = "results_exact" if choice.exact else "results"
        out = self.place(
            name, [store.fingerprint, choice.recipe, job.reconstruct.model_dump(), job.test.events]
        )
        return reconstruct(
            self.session, store, choice, job.reconstruct, out, self.overwrite, select
        )

    def _simulated(self, name: str, job: Job, stream: int) -> EventStore:
        return events.simulate(
            self.session,
            job,
            self.place(name, events.simulation_recipe(job, stream)),
            self.overwrite,
            stream,
        )

    def _importer(self, name: str, settings: ImportSettings) -> Importer:
        if name not in self._importers:
            self._importers[name] = Importer.plan(settings, strict=name == "events")
        return self._importers[name]

    def _imported(self, name: str, settings: ImportSettings) -> EventStore:
        if (store := _store_among(settings)) is not None:
            return store
        importer = self._importer(name, settings)
        return events.import_files(
            self.session, importer, self.place(name, importer.recipe), self.overwrite
        )


def _store_among(settings: ImportSettings) -> EventStore | None:
    """Opens the inputs where they are one store, which needs no import."""
    if len(settings.files) > 1 or kind_of(locate(settings.files[0])) != "event store":
        return None
    if idle := sorted(settings.model_fields_set - {"files"}):
        raise InputError(f"{settings.files[0]} is a store, on which `{idle[0]}` has no effect.")
    return EventStore(locate(settings.files[0]))
