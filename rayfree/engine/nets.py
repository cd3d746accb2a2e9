"""Running the training of some nets: on Ray Train, or within a trial's own process."""

from __future__ import annotations

import inspect
from functools import partial
from pathlib import Path

from upath import UPath

from rayfree.compiled import numba_folder
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.engine.progress import waiting
from rayfree.engine.session import Session
from rayfree.engine.tasks import Tasks, outcome_of
from rayfree.inference.fitter import Fitter
from rayfree.inference.settings import ReconstructSettings
from rayfree.model.folder import Model
from rayfree.stages.scheduler import OnEpoch, PendingTraining
from rayfree.training.plan import Plan, ProposalPlan


def start_training(session: Session, plan: Plan, gpus: float, scratch: UPath) -> PendingTraining:
    """Begins a training, which on Ray runs from now on."""
    kept = scratch / "trained"
    if Model.is_in(kept):
        return lambda _: Model.read(kept)
    plan = plan.on(gpus)
    if session.in_process and plan.budget.workers == 1 and not gpus:
        return partial(_trained_here, plan, scratch)
    session.start()
    is_one_local_core = plan.budget.workers == 1 and not (gpus or session.address)
    if isinstance(plan, ProposalPlan) and is_one_local_core:
        return _as_task(session, plan, scratch)
    session.check_nodes(scratch, [plan.root])
    from rayfree.engine.ray_train import RayTraining

    training = RayTraining(session, plan, gpus, scratch)

    def finished(on_epoch: OnEpoch) -> Model:
        def after_epoch(model: Model) -> None:
            is_first = len(model.history) == 1 < plan.budget.epochs
            if is_first and not isinstance(plan, ProposalPlan) and not _mark().exists():
                session.ray.remote(num_cpus=0, max_retries=0)(compile_fits).remote(model)
            on_epoch(model)

        model = training.model(after_epoch)
        model.save(kept)
        return model

    return finished


def has_room_for_two(session: Session, plan: Plan, gpus: float) -> bool:
    """Says whether a second training fits beside this one, each with a CPU that makes its rows."""
    workers = plan.budget.workers
    if session.in_process or session.cores() < 2 * workers:
        return False
    return session.room() >= 2 * (workers + 1) and session.room(gpus) >= 2 * workers


def _as_task(session: Session, plan: Plan, scratch: UPath) -> PendingTraining:
    """Trains in one task. A second run of Ray Train would add eight processes to this machine."""
    work = partial(_trained_here, plan, scratch, lambda _: None)
    (task,) = Tasks(is_private=False).start(lambda _: work(), [None])

    def epochs_done() -> str:
        done = len(_whole_states(plan, scratch))
        return f"{done} of {plan.budget.epochs} epochs are done"

    def finished(_: OnEpoch) -> Model:
        with waiting(plan.label, epochs_done), session.failures_reported():
            return outcome_of(task)

    return finished


def _whole_states(plan: Plan, scratch: UPath) -> list[UPath]:
    folders = (scratch / f"state-{epoch}" for epoch in range(1, plan.budget.epochs + 1))
    return [folder for folder in folders if (folder / "history.json").exists()]


def _trained_here(plan: Plan, scratch: UPath, on_epoch: OnEpoch) -> Model:
    """Goes on from the last epoch that `scratch` has, as Ray Train would."""
    from rayfree.training.loop import Training, local_epochs  # torch is slow to import

    training = Training(plan)
    if whole := _whole_states(plan, scratch):
        training.restore(whole[-1])
    for _ in local_epochs(training):
        training.save(scratch / f"state-{len(training.history)}")
        on_epoch(training.model())
    return training.model()


def _mark() -> Path:
    return numba_folder(Path(inspect.getfile(Fitter))) / "fits-compiled"


def compile_fits(model: Model) -> None:
    """Fills the cache during training, so that the first fit on a machine need not wait."""
    _mark().parent.mkdir(parents=True, exist_ok=True)
    _mark().touch()
    for estimator in ("mle", "posterior"):
        settings = ReconstructSettings(estimator=estimator)
        LikelihoodChoice(model).fitter(model.detector, settings).warm_up()
