"""The first step of training: from a job and its events to the plan of the likelihood's nets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from upath import UPath

from rayfree.config.job import Job
from rayfree.data.store import EventStore
from rayfree.io.storage import read_json, write_json
from rayfree.model.folder import Model
from rayfree.model.metadata import Metadata
from rayfree.pieces import Map
from rayfree.settings import AUTO
from rayfree.sources.settings import LINE
from rayfree.stages.latent import LatentStage
from rayfree.stages.weights import Weighted, weighted
from rayfree.training import parents
from rayfree.training.budget import most_epochs, stages_left_out, with_budget
from rayfree.training.lines import resolved_hypothesis
from rayfree.training.plan import Parent, Plan
from rayfree.training.survey import survey, with_region_of
from rayfree.training.trials import (
    ABSOLUTE,
    STEPS_FOR_WIDTH,
    TIME_COMPONENTS,
    WIDTHS,
    Trial,
    after_trials,
    trial_steps,
    width_trial,
)


@dataclass(frozen=True, eq=False)
class Planner:
    """Its work is kept in `scratch`, so that a resumed run makes the same choices on any
    hardware."""

    map: Map
    job: Job
    store: EventStore
    parent: Model | None
    scratch: UPath

    @property
    def only_nuisances(self) -> bool:
        return self.parent is not None and parents.adds_nuisances(self.parent, self.job.hypothesis)

    @cached_property
    def weighted(self) -> Weighted | None:
        job = self.job
        if not job.train.weights:
            return None
        hypothesis = resolved_hypothesis(self.store, job.hypothesis)[0]
        folder = self.scratch / "weighted"
        return weighted(self.store, hypothesis, job.train.weights, folder, job.seed, self.map)

    @cached_property
    def latent(self) -> LatentStage:
        store = self.weighted.store if self.weighted else self.store
        return LatentStage(self.map, store, self.scratch / "latent", self.job.seed)

    def budgeted(self, metadata: Metadata) -> Metadata:
        """Returns the metadata with the length of each stage."""
        budgeted = with_budget(
            metadata, self.job.train, self.store, self.job.test.detector is not None
        )
        if not self.only_nuisances:
            return budgeted
        # The parent's later stages are kept, and so is their record.
        resolved = {one.name: one for one in (*budgeted.resolved, *metadata.resolved)}
        return metadata.model_copy(update={"resolved": tuple(resolved.values())})

    @property
    def has_plan(self) -> bool:
        """Says whether an earlier run has made the plan."""
        return (self.scratch / "plan.json").exists()

    def plan(self) -> Plan:
        kept = self.scratch / "plan.json"
        if self.has_plan:
            return self._plan_of(self.budgeted(Metadata(**read_json(kept))))
        if self.parent and self.only_nuisances:
            metadata = self.budgeted(
                parents.with_nuisances_added(self.parent, self.latent.store, self.job.hypothesis)
            )
            metadata = self.latent.inherit(self._plan_of(metadata, self.latent.store))
        else:
            metadata = self._surveyed()
        write_json(kept, metadata.model_dump(mode="json"))
        return self._plan_of(metadata)

    def _plan_of(self, metadata: Metadata, store: EventStore | None = None) -> Plan:
        plan = Plan.of(
            store or self.latent.light_store(metadata), metadata, self.job.train, self.job.seed
        )
        if self.parent:
            return replace(plan, parent=Parent(self.parent.weights, self.only_nuisances))
        return plan

    def _surveyed(self) -> Metadata:
        job = self.job
        store = self.latent.store
        hypothesis, why_a_line = resolved_hypothesis(store, job.hypothesis)
        metadata = self.budgeted(survey(store, hypothesis, job.train, self.map))
        if why_a_line:
            metadata = metadata.choosing("hypothesis.source", AUTO, LINE, why_a_line)
        if self.parent:
            metadata = parents.with_inherited_inputs(metadata, self.parent)
        if self.weighted:
            of_store = {
                "store_fingerprint": self.store.fingerprint,
                "first_events": self.store.first_events(),
            }
            of_weights = {"weights": job.train.weights, "weight_by_energy": self.weighted.by_energy}
            metadata = metadata.model_copy(update=of_store | of_weights)

        plan = self._plan_of(metadata, store)
        metadata = self.latent.decide(after_trials(plan, self._trials(plan), self.map), job.train)
        if metadata.latent_kinds:
            metadata = with_region_of(
                self.latent.light_store(metadata), metadata, job.train, self.map
            )
        epochs = most_epochs(metadata, job.train, store.total("hits"))
        if epochs < job.train.epochs:
            metadata = metadata.noting(
                f"only {epochs} of the epochs are trained, or the nets would learn so few hits by "
                "heart. A train.patience as large as train.epochs lifts that."
            )
        for sentence in stages_left_out(metadata.resolved):
            metadata = metadata.noting(sentence)
        return metadata

    def _trials(self, plan: Plan) -> list[Trial]:
        """Returns the trials of what is left to the data."""
        settings = self.job.train
        trials = []
        # Another geometry needs a portable model.
        if settings.features.absolute == AUTO and not self.job.test.detector:
            trials.append(ABSOLUTE)
        if settings.time_components == AUTO and not self.parent:
            trials.append(TIME_COMPONENTS)
        if trial_steps(plan) >= STEPS_FOR_WIDTH and not self.parent:
            for name, net in zip(WIDTHS, (settings.hitnet, settings.chargenet), strict=True):
                if net.width == AUTO:
                    trials.append(width_trial(plan.metadata, name))
        return trials
