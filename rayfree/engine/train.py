"""The training stage."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from upath import UPath

from rayfree.analysis.conventions import contradictions
from rayfree.calibration.losses import with_loss_scale
from rayfree.choices import values_of
from rayfree.config.job import Job
from rayfree.data.store import EventStore
from rayfree.engine.calibrate import TooFewFits, calibrated, check_calibration, with_usual
from rayfree.engine.nets import Begun, OnEpoch, begun, has_room_for_two
from rayfree.engine.session import Session
from rayfree.engine.weights import weights_in
from rayfree.errors import InputError
from rayfree.io.outputs import Overwrite, claim, kind_of
from rayfree.io.storage import PathLike, locate, remove
from rayfree.methods.rates.power import with_power
from rayfree.methods.rates.trigger import with_prior_before_trigger
from rayfree.model.folder import Model
from rayfree.model.metadata import Metadata
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.settings import AUTO
from rayfree.training import parents
from rayfree.training.lines import line_contradictions, resolved_hypothesis
from rayfree.training.plan import Plan, ProposalPlan
from rayfree.training.settings import TrainSettings
from rayfree.training.truth import check_numeric_column, check_trainable

if TYPE_CHECKING:
    from rayfree.engine.planning import Planner


def training_recipe(job: Job) -> dict[str, Any]:
    """Workers and GPUs are left out, so that a run may resume on other hardware."""
    recipe = job.model_dump(mode="json", include={"seed", "hypothesis", "train"})
    for key in ("workers", "gpus", "compiled", "rows_on_device", "check_physics"):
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
    proposal = None
    if not Model.is_in(work):  # else an earlier run got as far as calibration
        plan = planner.plan()
        likelihood = begun(session, plan, gpus, scratch)
        if not planner.only_nuisances and has_room_for_two(session, plan, gpus):
            proposal = _begun_proposal(planner, plan.metadata, gpus)
        _with_measures(planner, likelihood(on_epoch)).save(work)
    model = Model.read(work)
    model = replace(model, metadata=planner.budgeted(model.metadata))
    count = values_of(model.metadata.resolved)["train.calibration_events"]
    if not planner.only_nuisances:
        if not model.metadata.proposal:
            proposal = proposal or _begun_proposal(planner, model.metadata, gpus)
            model = _with_proposal(session, model, proposal and proposal(lambda _: None))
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


def _with_measures(planner: Planner, model: Model) -> Model:
    """With all that is measured with its nets before any event is fitted."""
    job = planner.job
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


def _begun_proposal(planner: Planner, metadata: Metadata, gpus: float) -> Begun | None:
    """None where the job wants no amortised posterior, or none could serve."""
    job = planner.job
    store = planner.hidden.light_store(metadata)
    of_likelihood = Plan.of(store, metadata, job.train, job.seed)
    plan = ProposalPlan.after(of_likelihood, store, job.train.proposal_tokens)
    if plan is None:
        return None
    return begun(planner.session, plan, gpus, planner.scratch / "proposal")


def _with_proposal(session: Session, model: Model, trained: Model | None) -> Model:
    if trained is None:
        if not values_of(model.metadata.resolved)["train.proposal_steps"]:
            return model
        note = (
            "no amortised posterior: it needs four lit sensors, and both angles free or both held"
        )
        session.say(f"note: {note}.")
        return replace(model, metadata=model.metadata.noting(note))
    loss = min(row["proposal_validation_loss"] for row in trained.history)
    steps = values_of(trained.choices)["train.proposal_steps"]
    note = f"amortised posterior: {steps:,} steps, to a validation loss of {loss:.2f}"
    tokens = [one for one in trained.metadata.resolved if one.name == "train.proposal_tokens"]
    changes = {
        "proposal": trained.metadata.proposal,
        "resolved": (*model.metadata.resolved, *tokens),
    }
    metadata = model.metadata.model_copy(update=changes).noting(note)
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
