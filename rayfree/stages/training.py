"""A training, as a list of named stages. Each takes the model so far, and gives it with more."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from rayfree.calibration.losses import with_loss_scale
from rayfree.choices import values_of
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.inference.sample_check import FITTED_HITS, cut_off_share
from rayfree.inference.settings import ReconstructSettings
from rayfree.methods.rates.tempering import with_tempering
from rayfree.methods.rates.trigger import with_prior_before_trigger
from rayfree.model.folder import Model
from rayfree.model.metadata import Metadata
from rayfree.settings import AUTO
from rayfree.sources.settings import LINE
from rayfree.stages.calibrate import Calibrator, TooFewFits
from rayfree.stages.planning import Planner
from rayfree.stages.scheduler import OnEpoch, PendingTraining, Scheduler
from rayfree.training.plan import Plan, ProposalPlan

WINDOW_EVENTS = 96
CALIBRATION_STORE = 500_000  # events, among which those to calibrate on are sought
ANNOUNCED = ("train.hidden", "train.given_charge")  # where they are taken

Stage = Callable[[Model], Model]


@dataclass
class TrainingStages:
    """Each stage's model is saved under its name, so that a broken run goes on after the last."""

    scheduler: Scheduler
    planner: Planner
    on_epoch: OnEpoch
    _proposal: PendingTraining | None = None  # its training, if that began beside the likelihood's

    @property
    def after_the_nets(self) -> dict[str, Stage]:
        """Returns the stages that follow the training of the likelihood's nets, in their order."""
        if self.planner.only_nuisances:  # at nominal, all else that the parent has still holds
            return {"parent": self._with_parent, "reference": self._with_reference}
        return {
            "trigger": self._on_a_worker("the prior before the trigger", _with_trigger),
            "tempering": self._on_a_worker("the tempering", _with_tempering),
            "particles": self._on_a_worker("from the light to the particle", _with_particles),
            "proposal": self._with_proposal,
            "classifier": self._on_a_worker("telling the classes apart", _with_classifier),
            "window": self._on_a_worker("the readout window", _with_window),
            **self._calibration,
        }

    @property
    def _calibration(self) -> dict[str, Stage]:
        return {
            "posteriors": self._with_calibrated_posteriors,
            "maxima": self._with_calibrated_maxima,
            "fast": self._with_calibrated_proposal,
            "reference": self._with_reference,
        }

    def model(self) -> Model:
        """Does each stage that no earlier run has finished."""
        model = self._kept("nets", self._trained_nets)
        for name, stage in self.after_the_nets.items():
            model = self._kept(name, partial(stage, model))
        return model

    def calibrated(self, model: Model) -> Model:
        """Does the last stages, for a model whose job had left them out."""
        model = replace(model, metadata=self.planner.budgeted(model.metadata))
        for name, stage in self._calibration.items():
            model = self._kept(name, partial(stage, model))
        return model

    def _kept(self, name: str, make: Callable[[], Model]) -> Model:
        folder = self.planner.scratch / "stages" / name
        if not Model.is_in(folder):
            make().save(folder)
        return Model.read(folder)

    def _trained_nets(self) -> Model:
        planner = self.planner
        is_new = not planner.has_plan
        plan = self.scheduler.run("planning", planner.plan)
        if is_new:
            self._announce(plan.metadata)
        likelihood = self.scheduler.start_training(plan, planner.scratch)
        if not planner.only_nuisances and self.scheduler.has_room_for_two(plan):
            self._proposal = self._begin_proposal(plan.metadata)
        model = likelihood(self.on_epoch)
        for note in model.metadata.notes[len(plan.metadata.notes) :]:
            self.scheduler.say(f"train: {note}.")
        return replace(model, metadata=planner.budgeted(model.metadata))

    def _with_parent(self, model: Model) -> Model:
        assert self.planner.parent
        return replace(model, weights=self.planner.parent.weights | model.weights)

    def _announce(self, metadata: Metadata) -> None:
        say = self.scheduler.say
        if self.planner.only_nuisances:
            say(f"train: {metadata.notes[-1]}.")
            return
        for choice in metadata.resolved:
            if choice.value == LINE or (choice.name in ANNOUNCED and choice.value):
                say(f"train: {choice}.")
            if choice.name == "train.method":
                say(f"train: {choice}. `rayfree info` will list all that was chosen.")
        for note in metadata.notes:
            say(f"train: {note}")

    def _on_a_worker(self, label: str, stage: Callable[[Planner, Model], Model]) -> Stage:
        return lambda model: self.scheduler.run(label, partial(stage, self.planner, model))

    def _begin_proposal(self, metadata: Metadata) -> PendingTraining | None:
        """Returns None where the job wants no proposal net, or none could serve."""
        plan = self.scheduler.run("planning", partial(_proposal_plan, self.planner, metadata))
        if plan is None:
            return None
        return self.scheduler.start_training(plan, self.planner.scratch / "proposal")

    def _with_proposal(self, model: Model) -> Model:
        if not values_of(model.choices)["train.proposal_steps"]:
            return model
        training = self._proposal or self._begin_proposal(model.metadata)
        if training is None:
            why = "it needs four lit sensors, and both angles free or both held"
            return self._with_note(model, f"no proposal net: {why}")
        trained = training(lambda _: None)
        loss = min(row["proposal_validation_loss"] for row in trained.history)
        steps = values_of(trained.choices)["train.proposal_steps"]
        note = f"proposal net: {steps:,} steps, to a validation loss of {loss:.2f}"
        tokens = [one for one in trained.choices if one.name == "train.proposal_tokens"]
        changes = {"proposal": trained.metadata.proposal, "resolved": (*model.choices, *tokens)}
        metadata = model.metadata.model_copy(update=changes).noting(note)
        return replace(model, metadata=metadata, weights=model.weights | trained.weights)

    @property
    def _calibrator(self) -> Calibrator:
        planner = self.planner
        scratch = planner.scratch / "calibration"
        store = planner.store.cut_to(CALIBRATION_STORE)
        return Calibrator(self.scheduler, store, planner.job.reconstruct, scratch)

    def _with_calibrated_posteriors(self, model: Model) -> Model:
        if not (count := _calibration_events(model)):
            return model
        try:
            return self._calibrator.with_posteriors(model, count)
        except TooFewFits as error:
            if self.planner.job.train.calibration_events != AUTO:
                raise
            return self._with_note(model, f"intervals: as they are, since {str(error)[:-1]}")

    def _with_calibrated_maxima(self, model: Model) -> Model:
        if not model.metadata.calibration:
            return model
        return self._calibrator.with_maxima(model, _calibration_events(model))

    def _with_calibrated_proposal(self, model: Model) -> Model:
        if not (model.metadata.calibration and model.metadata.proposal):
            return model
        return self._calibrator.with_fast(model, _calibration_events(model))

    def _with_reference(self, model: Model) -> Model:
        metadata = model.metadata
        is_due = metadata.calibration and (metadata.weights or not metadata.reference)
        if not (is_due or metadata.hypothesis.nuisances):
            return model
        return self._calibrator.with_reference(model, _calibration_events(model))

    def _with_note(self, model: Model, note: str) -> Model:
        self.scheduler.say(f"note: {note}.")
        return replace(model, metadata=model.metadata.noting(note))


def _with_trigger(planner: Planner, model: Model) -> Model:
    return with_prior_before_trigger(model, planner.latent.light_store(model.metadata))


def _with_tempering(planner: Planner, model: Model) -> Model:
    light = planner.latent.light_store(model.metadata)
    return with_tempering(model, light, planner.job.train.power)


def _with_particles(planner: Planner, model: Model) -> Model:
    return with_loss_scale(planner.latent.with_particles(model), planner.store)


def _with_classifier(planner: Planner, model: Model) -> Model:
    return planner.latent.with_classifier(model)


def _with_window(planner: Planner, model: Model) -> Model:
    """Notes how often the model's own events look as if their readout were cut short."""
    store = planner.store
    fitter = LikelihoodChoice(model).fitter(store.detector, ReconstructSettings(estimator="mle"))
    share = cut_off_share(fitter, store.sample(WINDOW_EVENTS, hits=FITTED_HITS))
    hit_sort = model.metadata.hit_sort.model_copy(update={"cut_off_share": share})
    return replace(model, metadata=model.metadata.model_copy(update={"hit_sort": hit_sort}))


def _proposal_plan(planner: Planner, metadata: Metadata) -> ProposalPlan | None:
    job = planner.job
    store = planner.latent.light_store(metadata)
    of_likelihood = Plan.of(store, metadata, job.train, job.seed)
    return ProposalPlan.after(of_likelihood, store, job.train.proposal_tokens)


def _calibration_events(model: Model) -> int:
    return values_of(model.choices)["train.calibration_events"]
