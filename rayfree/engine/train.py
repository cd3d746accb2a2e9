"""The training stage."""

from __future__ import annotations

from typing import Any

from rayfree.analysis.conventions import contradictions
from rayfree.analysis.file_truth import files_of_other_truth
from rayfree.config.job import Job
from rayfree.data.store import EventStore
from rayfree.engine.calibrate import SHARED_SETTINGS, check_calibration
from rayfree.engine.nets import OnEpoch
from rayfree.engine.session import Session
from rayfree.engine.weights import weights_in
from rayfree.errors import InputError
from rayfree.io.outputs import Overwrite, claim
from rayfree.io.storage import PathLike, remove
from rayfree.model.folder import Model
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.training import parents
from rayfree.training.lines import line_contradictions, resolved_hypothesis
from rayfree.training.settings import TrainSettings
from rayfree.training.truth import check_numeric_column, check_trainable


def training_recipe(job: Job) -> dict[str, Any]:
    """All of a job that shapes its model, but for the hardware, so that a run may move."""
    recipe = job.model_dump(mode="json", include={"seed", "hypothesis", "train"})
    for key in ("workers", "gpus", "compiled", "rows_on_device", "check_physics"):
        recipe["train"].pop(key, None)
    # These decide whether the model is portable, and how it is calibrated.
    recipe["test"] = {"detector": job.test.detector is not None}
    recipe["reconstruct"] = job.reconstruct.model_dump(mode="json", include=SHARED_SETTINGS)
    return recipe


def gpus_per_worker(session: Session, settings: TrainSettings) -> float:
    """Refuses a plan that has no room."""
    gpus = session.usable(
        float(session.room(1) >= settings.workers) if settings.gpus is None else settings.gpus
    )
    if gpus:
        session.require(f"training with train.workers = {settings.workers}", settings.workers, gpus)
    session.require(
        f"training with train.workers = {settings.workers}, and a CPU to make pairs,",
        settings.workers + 1,
    )
    return gpus


def check_training(session: Session, job: Job, store: EventStore) -> float:
    """Refuses what cannot be trained. Returns the GPUs for each worker."""
    hypothesis = resolved_hypothesis(store, job.hypothesis)[0]
    check_trainable(store, hypothesis)
    check_calibration(len(store), job.train)
    if job.train.weights:
        check_numeric_column(store, job.train.weights, "train.weights")
        weights_in(store, job.train.weights)
    if job.train.check_physics and (conflicts := _conflicts(store, hypothesis)):
        raise InputError(
            f"{store.path} cannot be trained on: {' '.join(conflicts)} To train anyway, set "
            f"train.check_physics=false."
        )
    return gpus_per_worker(session, job.train)


def _conflicts(store: EventStore, hypothesis: Hypothesis) -> list[str]:
    if hypothesis.light_source.crossing():
        return files_of_other_truth(store) or line_contradictions(store, hypothesis)
    return contradictions(store, hypothesis.parameters)


def going_on_from(parent: Model, job: Job, store: EventStore) -> Job:
    """The job, with the parent's hypothesis and the shapes of its nets."""
    hypothesis = parents.inherited_hypothesis(parent, store, job.hypothesis)
    settings = parents.inherited_settings(parent, job.train, hypothesis)
    return job.model_copy(update={"hypothesis": hypothesis, "train": settings})


def train(
    session: Session,
    job: Job,
    store: EventStore,
    out: PathLike,
    overwrite: Overwrite = False,
    on_epoch: OnEpoch = lambda _: None,
    gpus: float | None = None,
    parent: Model | None = None,
) -> Model:
    """Trains and calibrates, going on from what an earlier run finished.

    `gpus` is from `check_training`. With a `parent`, the job is from `going_on_from`.
    """
    gpus = check_training(session, job, store) if gpus is None else gpus
    recipe = training_recipe(job) | {"events": store.fingerprint}
    recipe |= {"parent": parent.fingerprint} if parent else {}
    with claim(out, "model", recipe, overwrite, session.in_process, is_whole=Model.is_in) as output:
        if not output.done:
            from rayfree.engine.planning import Planner  # torch is slow to import
            from rayfree.engine.training_stages import TrainingStages

            scratch = output.work / "_training"
            planner = Planner(session, job, store, parent, scratch)
            TrainingStages(planner, gpus, on_epoch).model().save(output.work)
            remove(scratch)
    return Model.load(out)
