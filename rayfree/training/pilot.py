"""Short trainings on events in memory, each of which goes on from the last."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

from rayfree.data.events import Events
from rayfree.model.folder import Model
from rayfree.training.loop import Training, local_epochs
from rayfree.training.plan import Plan

BATCH_SIZE = 2048


@dataclass(frozen=True, eq=False)
class _PlanInMemory(Plan):
    events: Events

    @property
    def _whole(self) -> Events:  # type: ignore[override]
        return self.events


class Pilot:
    """The nets of a plan."""

    def __init__(self, plan: Plan, steps: int) -> None:
        budget = replace(
            plan.budget,
            epochs=1,
            steps_per_epoch=steps,
            workers=1,
            compiled=False,
            batch_size=BATCH_SIZE,
            schedule="one_cycle",
        )
        self.plan: dict[str, Any] = {
            field.name: getattr(plan, field.name) for field in fields(plan)
        } | {"budget": budget}
        self.last: Training | None = None

    def trained_on(self, events: Events) -> Model:
        """`events` have their whole truth."""
        training = Training(_PlanInMemory(**self.plan, events=events))
        if self.last:
            training.nets.load_state_dict(self.last.nets.state_dict())
        list(local_epochs(training))
        self.last = training
        self.plan["seed"] += 1
        return training.model()
