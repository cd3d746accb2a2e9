"""Settings that are decided by short trainings, on the validation loss."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rayfree.choices import values_of
from rayfree.model.metadata import Metadata
from rayfree.pieces import Map
from rayfree.settings import AUTO
from rayfree.training.budget import Budget, architecture_of
from rayfree.training.loop import Training, local_epochs
from rayfree.training.plan import Plan

STEPS = 512  # of a trial, or more for a long training:
LENGTH = 1 / 80  # this share of it,
MOST_STEPS = 8192  # up to so many
STEPS_FOR_WIDTH = 2048  # after fewer, a wider net leads only because it learns sooner
WIDTHS = ("train.hitnet.width", "train.chargenet.width")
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


def width_trial(metadata: Metadata, name: str) -> Trial:
    """Returns the trial of a net that is twice as wide. `name` is one of `WIDTHS`."""
    width = values_of(metadata.resolved)[name]
    return Trial(name, width, 2 * width, lambda own, value: own.choosing(name, AUTO, value, ""))


def trial_steps(plan: Plan) -> int:
    """Returns the length of each trial, which follows the training's and so the store's size."""
    steps = plan.on(gpus=0).steps
    return min(int(np.clip(LENGTH * steps, STEPS, MOST_STEPS)), steps // 10)


def after_trials(plan: Plan, trials: Sequence[Trial], map_: Map) -> Plan:
    """Returns the plan with each richer value that gains enough over the plain ones."""
    steps = trial_steps(plan)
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
    plain, *richer = map_(_loss, [_sized(plan, one, short) for one in variants])
    for trial, loss in zip(trials, richer, strict=True):
        value = trial.richer if plain - loss > LEAST_GAIN else trial.plain
        why = (
            f"{str(trial.richer).lower()} gains {plain - loss:.3f} in −log L per hit, and "
            f"{LEAST_GAIN} is needed"
        )
        metadata = trial.apply(metadata, value).choosing(trial.name, AUTO, value, why)
    return _sized(plan, metadata, plan.budget)


def _sized(plan: Plan, metadata: Metadata, budget: Budget) -> Plan:
    architecture = architecture_of(metadata, budget.architecture.noise_is_known)
    return replace(plan, metadata=metadata, budget=replace(budget, architecture=architecture))


def _loss(plan: Plan) -> float:
    (row,) = local_epochs(Training(plan))
    return row["hit_validation_loss"] + row["charge_validation_loss"]
