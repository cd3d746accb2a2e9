"""The training stage."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from upath import UPath

from rayfree.analysis.conventions import contradictions
from rayfree.calibration.losses import with_loss_scale
from rayfree.choices import values_of
from rayfree.compiled import numba_folder
from rayfree.config.job import Job
from rayfree.data.store import EventStore
from rayfree.engine.calibrate import TooFewFits, calibrated, check_calibration, with_usual
from rayfree.engine.likelihoods import LikelihoodChoice
from rayfree.engine.session import Session
from rayfree.engine.weights import weights_in
from rayfree.errors import InputError
from rayfree.inference.fitter import Fitter
from rayfree.inference.settings import ReconstructSettings
from rayfree.io.outputs import Overwrite, claim, kind_of
from rayfree.io.storage import PathLike, locate, remove
from rayfree.methods.rates.power import with_power
from rayfree.methods.rates.trigger import with_prior_before_trigger
from rayfree.model.folder import Model
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.settings import AUTO
from rayfree.training import parents
from rayfree.training.lines import line_contradictions, resolved_hypothesis
from rayfree.training.plan import Plan, ProposalPlan
from rayfree.training.settings import TrainSettings
from rayfree.training.truth import check_numeric_column, check_trainable

if TYPE_CHECKING:
    from rayfree.engine.planning import Planner

OnEpoch = Callable[[Model], None]  # gets the best model so far, with the history


def training_recipe(job: Job) -> dict[str, Any]:
    """Workers and GPUs are left out, so that a run may resume on other hardware."""
    recipe = job.model_dump(mode="json", include={"seed", "hypothesis", "train"})
    for key in ("workers", "gpus", "check_physics"):
        recipe["train"].pop(key, None)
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
    if hypothesis.light_source.passage():
        return line_contradictions(store, hypothesis)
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
    resolved = {} if overwrite else _resolved_at(locate(out), job.train)
    with claim(
        out, "model", recipe, overwrite, session.in_process, resolved=resolved, is_whole=Model.is_in
    ) as output:
        if not output.done:
            from rayfree.engine.planning import Planner  # torch is slow to import

            planner = Planner(session, job, store, parent, output.work / "_training")
            _fill(planner, output.work, gpus, on_epoch)
    return Model.load(out)


def _fill(planner: Planner, work: UPath, gpus: float, on_epoch: OnEpoch) -> None:
    session = planner.session
    job = planner.job
    store = planner.store
    scratch = planner.scratch
    if not Model.is_in(work):  # else an earlier run got as far as calibration
        _likelihood(planner, gpus, on_epoch).save(work)
    model = Model.read(work)
    model = replace(model, metadata=planner.budgeted(model.metadata))
    count = values_of(model.metadata.resolved)["train.calibration_events"]
    if not planner.only_nuisances:
        if not model.metadata.proposal:
            light = planner.hidden.light_store(model.metadata)
            model = _with_proposal(session, job, model, light, gpus, scratch / "proposal")
        if not model.metadata.widening:
            model = planner.hidden.with_class_net(model, job.seed)
        if count and not model.metadata.widening:
            model = _calibrated(session, job, model, store, count, scratch / "calibration")
    if not model.metadata.usual and (
        model.metadata.widening or model.metadata.hypothesis.nuisances
    ):
        model = with_usual(session, model, store, count, job.reconstruct, scratch / "usual")
    model.save(work)
    remove(scratch)


def _likelihood(planner: Planner, gpus: float, on_epoch: OnEpoch) -> Model:
    """Its nets, and all that is measured with them before any event is fitted."""
    job = planner.job
    model = _trained(planner.session, planner.plan(), gpus, planner.scratch, on_epoch)
    if planner.parent and planner.only_nuisances:
        return replace(model, weights=planner.parent.weights | model.weights)
    light = planner.hidden.light_store(model.metadata)
    model = with_prior_before_trigger(model, light)
    model = with_power(model, light, job.train.power)
    return with_loss_scale(planner.hidden.with_particles(model, job.seed), planner.store)


def _resolved_at(path: UPath, settings: TrainSettings) -> dict[str, Any]:
    """The choices of a finished model that a job may spell out and still ask for that model."""
    if kind_of(path) != "model" or not Model.is_in(path):
        return {}
    model = Model.load(path)
    resolved = values_of(model.choices)
    # These are learned further, or vary with the event, unless the job gives them.
    for name in ("train.noise_rate", "train.power"):
        resolved.pop(name, None)
    # To give one size of a slim ChargeNet takes the other back to the usual.
    if model.metadata.slim and AUTO in (settings.chargenet.depth, settings.chargenet.width):
        resolved |= {"train.chargenet.depth": "slim", "train.chargenet.width": "slim"}
    if model.metadata.rates:
        for name in ("train.formulation", "train.shuffle", "train.chargenet.loss"):
            if name in settings.keys_of_ratios and settings.method == AUTO:
                resolved[name] = "for rates"
            else:
                resolved[name] = None
    return {name: value for name, value in resolved.items() if value is not None}


def _with_proposal(
    session: Session, job: Job, model: Model, store: EventStore, gpus: float, scratch: UPath
) -> Model:
    of_likelihood = Plan.of(store, model.metadata, job.train, job.seed)
    plan = ProposalPlan.after(of_likelihood, store, job.train.proposal_tokens)
    if plan is None:
        if not values_of(model.metadata.resolved)["train.proposal_steps"]:
            return model
        note = (
            "no amortised posterior: it needs four lit sensors, and both angles free or both held"
        )
        session.say(f"note: {note}.")
        return replace(model, metadata=model.metadata.noting(note))
    if not Model.is_in(scratch / "trained"):
        _trained(session, plan, gpus, scratch, lambda _: None).save(scratch / "trained")
    trained = Model.read(scratch / "trained")
    loss = min(row["proposal_validation_loss"] for row in trained.history)
    note = f"amortised posterior: {plan.steps:,} steps, to a validation loss of {loss:.2f}"
    metadata = trained.metadata.noting(note)
    return replace(model, metadata=metadata, weights=model.weights | trained.weights)


def _calibrated(
    session: Session, job: Job, model: Model, store: EventStore, count: int, scratch: UPath
) -> Model:
    try:
        return calibrated(session, model, store, count, job.reconstruct, scratch)
    except TooFewFits as error:
        if job.train.calibration_events != AUTO:
            raise
        note = f"intervals: as they are, since {str(error)[:-1]}"
        session.say(f"note: {note}.")
        return replace(model, metadata=model.metadata.noting(note))


def _trained(session: Session, plan: Plan, gpus: float, scratch: UPath, on_epoch: OnEpoch) -> Model:
    if session.in_process and plan.budget.workers == 1 and not gpus:
        from rayfree.training.loop import Training, local_epochs

        training = Training(plan)
        for _ in local_epochs(training):
            on_epoch(training.model())
        return training.model()
    session.start()
    session.check_nodes(scratch, [plan.root])
    from rayfree.engine.ray_train import train_on_ray

    def after_epoch(model: Model) -> None:
        if (
            len(model.history) == 1 < plan.budget.epochs
            and not isinstance(plan, ProposalPlan)
            and not _mark().exists()
        ):
            session.ray.remote(num_cpus=0, max_retries=0)(compile_fits).remote(model)
        on_epoch(model)

    return train_on_ray(session, plan, gpus, scratch, after_epoch)


def _mark() -> Path:
    return numba_folder(Path(inspect.getfile(Fitter))) / "fits-compiled"


def compile_fits(model: Model) -> None:
    """Fills the cache while training leaves a core idle, so that the first fit on a machine need
    not wait."""
    _mark().parent.mkdir(parents=True, exist_ok=True)
    _mark().touch()
    for estimator in ("mle", "posterior"):
        LikelihoodChoice(model).fitter(
            model.detector, ReconstructSettings(estimator=estimator)
        ).warm_up()
