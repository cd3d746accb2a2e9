"""The training stage."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rayfree.config.job import Job
from rayfree.engine.session import Session
from rayfree.events.store import EventStore
from rayfree.likelihood.model import Model
from rayfree.likelihood.plan import Plan, check_trainable
from rayfree.likelihood.settings import TrainSettings
from rayfree.outputs import claim
from rayfree.storage import PathLike

OnEpoch = Callable[[Model], None]  # gets the best model so far, with the history


def training_recipe(job: Job) -> dict[str, Any]:
    """Workers and GPUs are left out, so that a run may resume on other hardware."""
    recipe = job.model_dump(mode="json", include={"seed", "hypothesis", "train"})
    return recipe | {"train": {key: value for key, value in recipe["train"].items() if key not in ("workers", "gpus")}}


def gpus_per_worker(session: Session, settings: TrainSettings) -> float:
    """Refuses a plan that has no room."""
    gpus = float(session.resources().get("GPU", 0) >= settings.workers) if settings.gpus is None else settings.gpus
    what = f"training with train.workers = {settings.workers}, and a CPU to make pairs,"
    session.require(what, settings.workers + 1, gpus * settings.workers)
    return gpus


def train(
    session: Session,
    job: Job,
    store: EventStore,
    out: PathLike,
    overwrite: bool = False,
    on_epoch: OnEpoch = lambda _: None,
) -> Model:
    check_trainable(store, job.hypothesis)
    gpus = gpus_per_worker(session, job.train)
    recipe = training_recipe(job) | {"events": store.fingerprint}
    with claim(out, "model", recipe, overwrite, session.in_process) as output:
        if not output.done:
            plan = Plan.make(store, job.hypothesis, job.train, job.seed)
            if session.in_process and job.train.workers == 1 and not gpus:
                from rayfree.likelihood.training import Training, local_epochs

                training = Training(plan)
                for _ in local_epochs(training):
                    on_epoch(training.model())
                training.model().save(output.work)
            else:
                session.ray  # noqa: B018 - Ray must be started before its libraries are imported
                session.check_nodes(output.work, [store.path])
                from rayfree.engine.ray_train import train_on_ray

                train_on_ray(session, plan, gpus, output.work, on_epoch)
    return Model.load(out)
