"""Running a training's stages in a session."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from upath import UPath

from rayfree.config.job import Job
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.data.store import EventStore, Selection
from rayfree.engine import nets
from rayfree.engine.progress import waiting
from rayfree.engine.reconstruct import reconstruct
from rayfree.engine.session import Session
from rayfree.engine.tasks import Tasks, outcome_of
from rayfree.inference.settings import ReconstructSettings
from rayfree.io.outputs import Overwrite, claim
from rayfree.io.storage import PathLike, remove
from rayfree.model.folder import Model
from rayfree.pieces import Map, Outcome, Piece, one_by_one
from rayfree.stages.job import check_events, training_recipe
from rayfree.stages.scheduler import OnEpoch, PendingTraining
from rayfree.training.plan import Plan
from rayfree.training.settings import TrainSettings


@dataclass(frozen=True)
class SessionScheduler:
    """It runs the work of a training's stages in a session."""

    session: Session
    gpus: float  # for each worker

    def say(self, line: str) -> None:
        self.session.say(line)

    def run(self, stage: str, work: Callable[[], Outcome]) -> Outcome:
        session = self.session
        if session.in_process:
            return work()
        if not session.address:  # on one machine, this process is as good as any
            with waiting(f"train: {stage}"):
                return work()
        session.start()
        with waiting(f"train: {stage}", session.lack), session.failures_reported():
            (task,) = Tasks(is_private=False).start(lambda _: work(), [None])
            return outcome_of(task)

    @property
    def map(self) -> Map:
        if self.session.in_process:
            return one_by_one
        if self.session.address:
            return Tasks(is_private=False)
        return self._on_this_machine if self.session.cores() > 1 else one_by_one

    def _on_this_machine(
        self, function: Callable[[Piece], Outcome], pieces: Sequence[Piece]
    ) -> list[Outcome]:
        if len(pieces) < 2:  # not worth Ray's start
            return one_by_one(function, pieces)
        self.session.start()
        with self.session.failures_reported():
            return Tasks("private_cores" in self.session.resources())(function, pieces)

    def start_training(self, plan: Plan, folder: UPath) -> PendingTraining:
        return nets.start_training(self.session, plan, self.gpus, folder)

    def has_room_for_two(self, plan: Plan) -> bool:
        return nets.has_room_for_two(self.session, plan, self.gpus)

    def fit(
        self,
        store: EventStore,
        model: Model,
        settings: ReconstructSettings,
        select: Selection,
        folder: UPath,
    ) -> UPath:
        return reconstruct(
            self.session, store, LikelihoodChoice(model), settings, folder, False, select
        )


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
    check_events(job, store)
    return gpus_per_worker(session, job.train)


def train(
    session: Session,
    job: Job,
    store: EventStore,
    out: PathLike,
    overwrite: Overwrite = False,
    on_epoch: OnEpoch = lambda _: None,
    gpus: float | None = None,
    parent: Model | None = None,
    uncalibrated: Model | None = None,
) -> Model:
    """Trains and calibrates, going on from what an earlier run finished.

    `gpus` is from `check_training`. With a `parent`, the job is from `going_on_from`.
    `uncalibrated` is the same job's model but for its calibration, which is then all that is done.
    """
    gpus = check_training(session, job, store) if gpus is None else gpus
    recipe = training_recipe(job) | {"events": store.fingerprint}
    recipe |= {"parent": parent.fingerprint} if parent else {}
    with claim(out, "model", recipe, overwrite, session.in_process, is_whole=Model.is_in) as output:
        if not output.done:
            from rayfree.stages.planning import Planner  # torch is slow to import
            from rayfree.stages.training import TrainingStages

            scratch = output.work / "_training"
            if session.address:
                session.check_nodes(output.work, [store.path])
            scheduler = SessionScheduler(session, gpus)
            planner = Planner(scheduler.map, job, store, parent, scratch)
            with session.holding(job.train.workers, gpus):
                stages = TrainingStages(scheduler, planner, on_epoch)
                model = stages.calibrated(uncalibrated) if uncalibrated else stages.model()
            model.save(output.work)
            remove(scratch)
    return Model.load(out)
