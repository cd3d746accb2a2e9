"""Settings that are decided by short trainings, on the validation loss."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from rayfree.model.metadata import Metadata
from rayfree.pieces import Map
from rayfree.settings import AUTO
from rayfree.training.loop import Training, local_epochs
from rayfree.training.plan import Plan

STEPS = 512
LEAST_GAIN = 0.01  # in −log L per hit: less is not worth slower fits, or a tie to one detector


class Trial(NamedTuple):
    """This is a setting of rates that has a plain value, and a richer one that may gain."""

    name: str
    plain: Any
    richer: Any
    apply: Callable[[Metadata, Any], Metadata]


def _with_absolute(metadata: Metadata, absolute: bool) -> Metadata:
    features = metadata.features.model_copy(update={"absolute": absolute})
    return metadata.model_copy(update={"features": features})


def _with_time_components(metadata: Metadata, count: int) -> Metadata:
    assert metadata.rates
    rates = metadata.rates.model_copy(update={"time_components": count})
    return metadata.model_copy(update={"rates": rates})


# The nets gain from knowing where they are if the medium varies, or sensors differ.
ABSOLUTE = Trial("train.features.absolute", False, True, _with_absolute)
TIME_COMPONENTS = Trial("train.time_components", 3, 6, _with_time_components)


def after_trials(plan: Plan, trials: Sequence[Trial], map_: Map) -> Plan:
    """Returns the plan with each richer value that gains enough over the plain ones."""
    steps = min(STEPS, plan.steps // 10)
    if not (trials and plan.metadata.rates) or steps < STEPS / 4:
        return plan
    short = replace(
        plan.budget,
        epochs=1,
        steps_per_epoch=steps,
        workers=1,
        batch_size=2048,
        schedule="one_cycle",
    )
    metadata = plan.metadata
    for trial in trials:
        metadata = trial.apply(metadata, trial.plain)
    variants = [metadata, *(trial.apply(metadata, trial.richer) for trial in trials)]
    plain, *richer = map_(_loss, [replace(plan, metadata=one, budget=short) for one in variants])
    for trial, loss in zip(trials, richer, strict=True):
        value = trial.richer if plain - loss > LEAST_GAIN else trial.plain
        why = (
            f"{str(trial.richer).lower()} gains {plain - loss:.3f} in −log L per hit, and "
            f"{LEAST_GAIN} is needed"
        )
        metadata = trial.apply(metadata, value).choosing(trial.name, AUTO, value, why)
    return replace(plan, metadata=metadata)


def _loss(plan: Plan) -> float:
    (row,) = local_epochs(Training(plan))
    return row["hit_validation_loss"] + row["charge_validation_loss"]
