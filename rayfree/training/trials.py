"""Settings that are decided by short trainings, on the validation loss."""

from __future__ import annotations

from dataclasses import replace

from rayfree.training.loop import Training, local_epochs
from rayfree.training.plan import Plan

STEPS = 512
LEAST_GAIN = 0.01  # in −log L per hit: less is not worth a model that is tied to one detector


def with_absolute_decided(plan: Plan) -> Plan:
    """Whether the medium varies, or sensors differ, enough for the nets to gain from knowing where they are."""
    settings = plan.settings
    steps = min(STEPS, settings.epochs * settings.steps_per_epoch // 10)
    if not plan.metadata.rates or "absolute" in settings.features.model_fields_set or steps < STEPS / 4:
        return plan
    short = {"epochs": 1, "steps_per_epoch": steps, "workers": 1, "batch_size": 2048, "schedule": "one_cycle"}
    plans, losses = [], []
    for absolute in (False, True):
        features = plan.metadata.features.model_copy(update={"absolute": absolute})
        plans.append(replace(plan, metadata=plan.metadata.model_copy(update={"features": features})))
        (row,) = local_epochs(Training(replace(plans[-1], settings=settings.model_copy(update=short))))
        losses.append(sum(row[f"{term}_validation_loss"] for term in ("hit", "charge")))
    gain = losses[0] - losses[1]
    note = f"absolute positions: {'yes' if gain > LEAST_GAIN else 'no'}, since they gain {gain:.3f} per hit"
    return replace(plan, metadata=plans[gain > LEAST_GAIN].metadata.noting(note))
