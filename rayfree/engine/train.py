"""The training stage."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from upath import UPath

from rayfree.analysis.conventions import contradictions
from rayfree.compiled import numba_folder
from rayfree.config.job import Job
from rayfree.data.store import EventStore
from rayfree.engine.calibrate import TooFewFits, calibrated, calibration_events, check_calibration
from rayfree.engine.likelihoods import LikelihoodSource
from rayfree.engine.session import Session
from rayfree.errors import InputError
from rayfree.inference.settings import ReconstructSettings
from rayfree.io.outputs import Overwrite, claim
from rayfree.io.storage import PathLike, read_json, remove, write_json
from rayfree.likelihood.model import Metadata, Model
from rayfree.training.plan import Plan, ProposalPlan
from rayfree.training.power import with_power
from rayfree.training.settings import TrainSettings
from rayfree.training.trigger import with_prior_before_trigger
from rayfree.training.truth import check_trainable

OnEpoch = Callable[[Model], None]  # gets the best model so far, with the history


def training_recipe(job: Job) -> dict[str, Any]:
    """Workers and GPUs are left out, so that a run may resume on other hardware."""
    recipe = job.model_dump(mode="json", include={"seed", "hypothesis", "train"})
    return recipe | {
        "train": {
            key: value for key, value in recipe["train"].items() if key not in ("workers", "gpus", "check_physics")
        }
    }


def gpus_per_worker(session: Session, settings: TrainSettings) -> float:
    """Refuses a plan that has no room."""
    gpus = session.usable(float(session.room(1) >= settings.workers) if settings.gpus is None else settings.gpus)
    if gpus:
        session.require(f"training with train.workers = {settings.workers}", settings.workers, gpus)
    session.require(f"training with train.workers = {settings.workers}, and a CPU to make pairs,", settings.workers + 1)
    return gpus


def check_training(session: Session, job: Job, store: EventStore) -> float:
    """Refuses what cannot be trained. Returns the GPUs for each worker."""
    check_trainable(store, job.hypothesis)
    check_calibration(len(store), job.train)
    if job.train.check_physics and (found := contradictions(store, job.hypothesis.parameters)):
        raise InputError(
            f"{store.path} cannot be trained on: {' '.join(found)} To train anyway, set train.check_physics=false."
        )
    return gpus_per_worker(session, job.train)


def train(
    session: Session,
    job: Job,
    store: EventStore,
    out: PathLike,
    overwrite: Overwrite = False,
    on_epoch: OnEpoch = lambda _: None,
    gpus: float | None = None,
) -> Model:
    """Trains and calibrates, going on from what an earlier run finished. `gpus` is from `check_training`."""
    gpus = check_training(session, job, store) if gpus is None else gpus
    recipe = training_recipe(job) | {"events": store.fingerprint}
    with claim(out, "model", recipe, overwrite, session.in_process) as output:
        if not output.done:
            work, scratch = output.work, output.work / "_training"
            if not Model.is_in(work):  # else an earlier run got as far as calibration
                trained = _trained(session, _plan(session, job, store, scratch), gpus, scratch, on_epoch)
                with_power(with_prior_before_trigger(trained, store), store).save(work)
            model = _with_proposal(session, job, Model.read(work), store, gpus, scratch / "proposal")
            _calibrated(session, job, model, store, scratch / "calibration").save(work)
            remove(scratch)
    return Model.load(out)


def _with_proposal(session: Session, job: Job, model: Model, store: EventStore, gpus: float, scratch: UPath) -> Model:
    """It holds for the training detector alone, so a job that fits another goes without."""
    if model.metadata.proposal or (job.test.detector and model.metadata.portable and not job.train.proposal_steps):
        return model
    if not (plan := ProposalPlan.after(Plan.of(store, model.metadata, job.train, job.seed), store)):
        return model
    if not Model.is_in(scratch / "trained"):
        _trained(session, plan, gpus, scratch, lambda _: None).save(scratch / "trained")
    trained = Model.read(scratch / "trained")
    loss = min(row["proposal_validation_loss"] for row in trained.history)
    metadata = trained.metadata.noting(f"amortised posterior: {plan.steps:,} steps, to a validation loss of {loss:.2f}")
    return replace(model, metadata=metadata, weights=model.weights | trained.weights)


def _calibrated(session: Session, job: Job, model: Model, store: EventStore, scratch: UPath) -> Model:
    """Unless the job asks for it, not where the factors would be of another geometry than the fits, or too vague."""
    count, asked = calibration_events(model, store, job.train), job.train.calibration_events is not None
    elsewhere = job.test.detector is not None and model.metadata.portable
    if not count or model.metadata.widening or (elsewhere and not asked):
        return model
    try:
        return calibrated(session, model, store, count, job.reconstruct, scratch)
    except TooFewFits as error:
        if asked:
            raise
        return replace(model, metadata=model.metadata.noting(f"intervals: as they are, since {str(error)[:-1]}"))


def _plan(session: Session, job: Job, store: EventStore, scratch: UPath) -> Plan:
    """Kept beside the checkpoints, so that a resumed run makes the same choices on any hardware."""
    from rayfree.training.trials import with_absolute_decided  # torch is slow to import

    if (scratch / "plan.json").exists():
        return Plan.of(store, Metadata(**read_json(scratch / "plan.json")), job.train, job.seed)
    plan = Plan.make(store, job.hypothesis, job.train, job.seed)
    plan = plan if job.test.detector else with_absolute_decided(plan)  # another geometry needs a portable model
    write_json(scratch / "plan.json", plan.metadata.model_dump(mode="json"))
    session.say(f"train: {'; '.join(plan.metadata.choices)}" if plan.metadata.choices else "")
    return plan


def _trained(session: Session, plan: Plan, gpus: float, scratch: UPath, on_epoch: OnEpoch) -> Model:
    if session.in_process and plan.settings.workers == 1 and not gpus:
        from rayfree.training.loop import Training, local_epochs

        training = Training(plan)
        for _ in local_epochs(training):
            on_epoch(training.model())
        return training.model()
    session.start()
    session.check_nodes(scratch, [plan.root])
    from rayfree.engine.ray_train import train_on_ray

    def after_epoch(model: Model) -> None:
        if len(model.history) == 1 < plan.settings.epochs and not plan.metadata.proposal and not _mark().exists():
            session.ray.remote(num_cpus=0, max_retries=0)(compile_fits).remote(model)
        on_epoch(model)

    return train_on_ray(session, plan, gpus, scratch, after_epoch)


def _mark() -> Path:
    return numba_folder("inference") / "fits-compiled"


def compile_fits(model: Model) -> None:
    """Fills the cache while training leaves a core idle, so that the first fit on a machine need not wait."""
    _mark().parent.mkdir(parents=True, exist_ok=True)
    _mark().touch()
    for estimator in ("mle", "posterior"):
        LikelihoodSource(model).fitter(model.detector, ReconstructSettings(estimator=estimator)).warm_up()
