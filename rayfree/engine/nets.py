"""Running the training of some nets: on Ray Train, or in one process."""

from __future__ import annotations

import inspect
from functools import partial
from pathlib import Path

from upath import UPath

from rayfree.compiled import numba_folder
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.engine.one_process import trained_here, trained_in_task
from rayfree.engine.session import Session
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
        return partial(trained_here, plan, scratch)
    session.start()
    is_one_local_core = plan.budget.workers == 1 and not (gpus or session.address)
    if isinstance(plan, ProposalPlan) and is_one_local_core:
        # A second run of Ray Train would add eight processes to this machine.
        return trained_in_task(session, plan, scratch)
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


def _mark() -> Path:
    return numba_folder(Path(inspect.getfile(Fitter))) / "fits-compiled"


def compile_fits(model: Model) -> None:
    """Fills the cache during training, so that the first fit on a machine need not wait."""
    _mark().parent.mkdir(parents=True, exist_ok=True)
    _mark().touch()
    for estimator in ("mle", "posterior"):
        settings = ReconstructSettings(estimator=estimator)
        LikelihoodChoice(model).fitter(model.detector, settings).warm_up()
