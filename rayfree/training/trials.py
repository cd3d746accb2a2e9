"""Settings that are decided by short trainings, on the validation loss."""

from __future__ import annotations

from dataclasses import replace

from rayfree.model.metadata import Metadata
from rayfree.settings import AUTO
from rayfree.training.loop import Training, local_epochs
from rayfree.training.plan import Plan

STEPS = 512
LEAST_GAIN = 0.01  # in −log L per hit: less is not worth a model that is tied to one detector


def with_absolute_decided(plan: Plan) -> Plan:
    """Says whether the medium varies, or sensors differ, enough for the nets to gain from knowing
    where they are.
    """
    steps = min(STEPS, plan.steps // 10)
    if not plan.metadata.rates or steps < STEPS / 4:
        return plan
    short = replace(
        plan.budget,
        epochs=1,
        steps_per_epoch=steps,
        workers=1,
        batch_size=2048,
        schedule="one_cycle",
    )
    losses = {}
    for absolute in (False, True):
        trial = replace(plan, metadata=_with_absolute(plan.metadata, absolute), budget=short)
        (row,) = local_epochs(Training(trial))
        losses[absolute] = row["hit_validation_loss"] + row["charge_validation_loss"]
    gain = losses[False] - losses[True]
    absolute = gain > LEAST_GAIN
    why = f"they gain {gain:.3f} in −log L per hit, and {LEAST_GAIN} is needed"
    metadata = plan.metadata.choosing("train.features.absolute", AUTO, absolute, why)
    return replace(plan, metadata=_with_absolute(metadata, absolute))


def _with_absolute(metadata: Metadata, absolute: bool) -> Metadata:
    features = metadata.features.model_copy(update={"absolute": absolute})
    return metadata.model_copy(update={"features": features})
