"""A training, as a list of named stages. Each takes the model so far, and gives it with more."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from rayfree.calibration.losses import with_loss_scale
from rayfree.choices import values_of
from rayfree.engine.calibrate import Calibrator, TooFewFits
from rayfree.engine.nets import Begun, OnEpoch, begun, has_room_for_two
from rayfree.engine.planning import Planner
from rayfree.methods.rates.power import with_power
from rayfree.methods.rates.trigger import with_prior_before_trigger
from rayfree.model.folder import Model
from rayfree.model.metadata import Metadata
from rayfree.settings import AUTO
from rayfree.training.plan import Plan, ProposalPlan

Stage = Callable[[Model], Model]


@dataclass
class TrainingStages:
    """Each stage's model is saved under its name, so that a broken run goes on after the last."""

    planner: Planner
    gpus: float  # for each worker
    on_epoch: OnEpoch
    _proposal: Begun | None = None  # its training, if that began beside the likelihood's

    @property
    def after_the_nets(self) -> dict[str, Stage]:
        """The stages that follow the training of the likelihood's nets, in their order."""
        if self.planner.only_nuisances:  # at nominal, all else that the parent has still holds
            return {"parent": self._with_parent, "reference": self._with_reference}
        return {
            "trigger": self._with_prior_before_trigger,
            "tempering": self._with_tempering,
            "particles": self._with_particles,
            "proposal": self._with_proposal,
            "classifier": self._with_classifier,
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

    def _kept(self, name: str, make: Callable[[], Model]) -> Model:
        folder = self.planner.scratch / "stages" / name
        if not Model.is_in(folder):
            make().save(folder)
        return Model.read(folder)

    def _trained_nets(self) -> Model:
        planner = self.planner
        plan = planner.plan()
        likelihood = begun(planner.session, plan, self.gpus, planner.scratch)
        if not planner.only_nuisances and has_room_for_two(planner.session, plan, self.gpus):
            self._proposal = self._begin_proposal(plan.metadata)
        model = likelihood(self.on_epoch)
        return replace(model, metadata=planner.budgeted(model.metadata))

    def _with_parent(self, model: Model) -> Model:
        assert self.planner.parent
        return replace(model, weights=self.planner.parent.weights | model.weights)

    def _with_prior_before_trigger(self, model: Model) -> Model:
        return with_prior_before_trigger(model, self.planner.hidden.light_store(model.metadata))

    def _with_tempering(self, model: Model) -> Model:
        light = self.planner.hidden.light_store(model.metadata)
        return with_power(model, light, self.planner.job.train.power)

    def _with_particles(self, model: Model) -> Model:
        planner = self.planner
        return with_loss_scale(
            planner.hidden.with_particles(model, planner.job.seed), planner.store
        )

    def _with_classifier(self, model: Model) -> Model:
        return self.planner.hidden.with_class_net(model, self.planner.job.seed)

    def _begin_proposal(self, metadata: Metadata) -> Begun | None:
        """None where the job wants no amortised posterior, or none could serve."""
        planner = self.planner
        job = planner.job
        store = planner.hidden.light_store(metadata)
        of_likelihood = Plan.of(store, metadata, job.train, job.seed)
        plan = ProposalPlan.after(of_likelihood, store, job.train.proposal_tokens)
        if plan is None:
            return None
        return begun(planner.session, plan, self.gpus, planner.scratch / "proposal")

    def _with_proposal(self, model: Model) -> Model:
        if not values_of(model.choices)["train.proposal_steps"]:
            return model
        training = self._proposal or self._begin_proposal(model.metadata)
        if training is None:
            why = "it needs four lit sensors, and both angles free or both held"
            return self._with_note(model, f"no amortised posterior: {why}")
        trained = training(lambda _: None)
        loss = min(row["proposal_validation_loss"] for row in trained.history)
        steps = values_of(trained.choices)["train.proposal_steps"]
        note = f"amortised posterior: {steps:,} steps, to a validation loss of {loss:.2f}"
        tokens = [one for one in trained.choices if one.name == "train.proposal_tokens"]
        changes = {"proposal": trained.metadata.proposal, "resolved": (*model.choices, *tokens)}
        metadata = model.metadata.model_copy(update=changes).noting(note)
        return replace(model, metadata=metadata, weights=model.weights | trained.weights)

    @property
    def _calibrator(self) -> Calibrator:
        planner = self.planner
        scratch = planner.scratch / "calibration"
        return Calibrator(planner.session, planner.store, planner.job.reconstruct, scratch)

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
        if not (model.metadata.calibration or model.metadata.hypothesis.nuisances):
            return model
        return self._calibrator.with_reference(model, _calibration_events(model))

    def _with_note(self, model: Model, note: str) -> Model:
        self.planner.session.say(f"note: {note}.")
        return replace(model, metadata=model.metadata.noting(note))


def _calibration_events(model: Model) -> int:
    return values_of(model.choices)["train.calibration_events"]
