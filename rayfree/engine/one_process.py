"""A training on one core that makes its own rows: in this process, or in a task."""

from __future__ import annotations

from upath import UPath

from rayfree.engine.session import Session
from rayfree.engine.tasks import Tasks, outcome_of
from rayfree.io.storage import read_json, write_json
from rayfree.model.folder import Model
from rayfree.stages.scheduler import OnEpoch, PendingTraining
from rayfree.training.plan import Plan

PROGRESS = "progress.json"  # the steps so far, and the loss


def trained_here(plan: Plan, scratch: UPath, on_epoch: OnEpoch = lambda _: None) -> Model:
    """Goes on from the last epoch that `scratch` has, as Ray Train would."""
    from rayfree.training.loop import Training, local_epochs  # torch is slow to import

    training = Training(plan)
    folders = (scratch / f"state-{epoch}" for epoch in range(1, plan.budget.epochs + 1))
    if whole := [folder for folder in folders if (folder / "history.json").exists()]:
        training.restore(whole[-1])
    for _ in local_epochs(training, lambda: write_json(scratch / PROGRESS, training.progress())):
        training.save(scratch / f"state-{len(training.history)}")
        on_epoch(training.model())
    return training.model()


def trained_in_task(session: Session, plan: Plan, scratch: UPath) -> PendingTraining:
    """Begins `trained_here` in a task, which ends with the session at the latest."""
    ray = session.ray
    (task,) = Tasks(is_private=False).start(lambda own: trained_here(own, scratch), [plan])
    session.callback(ray.cancel, task, force=True)
    record = scratch / PROGRESS

    def progress() -> tuple[int, float]:
        return read_json(record) if record.exists() else (0, 0.0)

    def detail() -> str:
        steps, loss = progress()
        return f"loss {loss:.4f}" if steps else "the nets are set up"

    def finished(_: OnEpoch) -> Model:
        shown = 0
        with session.progress(plan.label, "steps", plan.steps, detail=detail) as advance:
            while not ray.wait([task], timeout=0.5)[0]:
                steps = progress()[0]
                advance(steps - shown)
                shown = steps
            with session.failures_reported():
                model = outcome_of(task)
            advance(plan.steps - shown)
        return model

    return finished
