"""What a training takes from its job, and what it refuses before any compute."""

from __future__ import annotations

from typing import Any

from rayfree.analysis.conventions import contradictions
from rayfree.analysis.file_truth import files_of_other_truth
from rayfree.config.job import Job
from rayfree.data.store import EventStore
from rayfree.errors import InputError
from rayfree.model.folder import Model
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.stages.calibrate import SHARED_SETTINGS, check_calibration
from rayfree.stages.weights import surveyed_weights
from rayfree.training import parents
from rayfree.training.lines import line_contradictions, resolved_hypothesis
from rayfree.training.truth import check_numeric_column, check_trainable


def training_recipe(job: Job) -> dict[str, Any]:
    """Returns all of a job that shapes its model, but for the hardware, so that a run may move."""
    recipe = job.model_dump(mode="json", include={"seed", "hypothesis", "train"})
    for key in ("workers", "gpus", "compiled", "rows_on_device", "check_physics"):
        recipe["train"].pop(key, None)
    # These decide whether the model is portable, and how it is calibrated.
    recipe["test"] = {"detector": job.test.detector is not None}
    recipe["reconstruct"] = job.reconstruct.model_dump(mode="json", include=SHARED_SETTINGS)
    return recipe


def check_events(job: Job, store: EventStore) -> None:
    """Refuses events that this job cannot be trained on."""
    hypothesis = resolved_hypothesis(store, job.hypothesis)[0]
    check_trainable(store, hypothesis)
    check_calibration(len(store), job.train)
    if job.train.weights:
        check_numeric_column(store, job.train.weights, "train.weights")
        surveyed_weights(store, job.train.weights)
    if job.train.check_physics and (conflicts := _conflicts(store, hypothesis)):
        raise InputError(
            f"{store.path} cannot be trained on: {' '.join(conflicts)} To train anyway, set "
            f"train.check_physics=false."
        )


def _conflicts(store: EventStore, hypothesis: Hypothesis) -> list[str]:
    if hypothesis.light_source.crossing():
        return files_of_other_truth(store) or line_contradictions(store, hypothesis)
    return contradictions(store, hypothesis.parameters)


def going_on_from(parent: Model, job: Job, store: EventStore) -> Job:
    """Returns the job, with the parent's hypothesis and the shapes of its nets."""
    hypothesis = parents.inherited_hypothesis(parent, store, job.hypothesis)
    settings = parents.inherited_settings(parent, job.train, hypothesis)
    return job.model_copy(update={"hypothesis": hypothesis, "train": settings})
