"""Training on Ray Train, fed by Ray Data."""

from __future__ import annotations

import os
import re
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import pyarrow.fs
import ray
import ray.train
import ray.train.torch
from upath import UPath

from rayfree.engine import start
from rayfree.engine.actors import RETRIES
from rayfree.engine.datasource import PairSource, as_block, pair_dataset
from rayfree.engine.rendezvous import OnOneMachine
from rayfree.engine.session import Session
from rayfree.errors import InputError, RunError
from rayfree.io.storage import is_local, locate, read_json, remove, write_json
from rayfree.model.folder import Model
from rayfree.training.loop import Block, Training
from rayfree.training.plan import Plan

LONGEST_WAIT = 7 * 24 * 3600  # s, for workers
BLOCKS_AHEAD = 4  # for each worker


class RayTraining:
    """A run that begins at once, beside whatever else runs.

    Checkpoints that an earlier run left in `scratch` are resumed.
    """

    def __init__(self, session: Session, plan: Plan, gpus: float, scratch: UPath) -> None:
        self.session = session
        self.plan = plan
        self.scratch = scratch
        self.kept = self._finished_epochs()
        self.gpus = gpus
        self.trainer, self.pace = _trainer(session, plan, gpus, scratch, self.kept)
        self.detail = ""
        self.failures: list[BaseException] = []
        self.thread = threading.Thread(target=self._fit, daemon=True)
        session.enter_context(start.logs_in(session.log_file))
        session.push(self._wait_if_orphaned)
        self.thread.start()

    def model(self, on_epoch: Callable[[Model], None] = lambda _: None) -> Model:
        """Waits for its end, and shows its progress."""
        shown = self.kept
        plan = self.plan
        per_epoch = plan.budget.steps_per_epoch
        steps = shown * per_epoch
        bar = self.session.progress(plan.label, "steps", plan.steps, steps, lambda: self.detail)
        with bar as advance:
            is_running = True
            while is_running:
                self.thread.join(0.5)
                is_running = self.thread.is_alive()
                for epoch in range(shown + 1, self._finished_epochs() + 1):
                    on_epoch(Model.read(self.scratch / f"epoch-{epoch}"))
                    shown = epoch
                now = max(steps, shown * per_epoch, self._steps())
                advance(now - steps)
                steps = now
            _raise_failure(self.failures, self.scratch, self.session)
        return Model.read(self.scratch / f"epoch-{self._finished_epochs()}")

    def _steps(self) -> int:
        """Returns the steps so far. It notes the loss too, or what the workers wait for."""
        latest = ray.get(self.pace.progress.remote())
        if latest is None:
            lack = self.session.lack(self.gpus)
            self.detail = f"waiting for workers, since {lack}" if lack else "the workers start"
            return 0
        steps, loss = latest
        self.detail = f"loss {loss:.4f}" if steps else "the nets are set up"
        return steps

    def _fit(self) -> None:
        try:
            self.trainer.fit()
        except Exception as error:
            self.failures.append(error)

    def _finished_epochs(self) -> int:
        record = self.scratch / "finished.json"
        return read_json(record) if record.exists() else 0

    def _wait_if_orphaned(self, kind: type[BaseException] | None, *_: Any) -> None:
        """Where another stage failed, it would still write to its folder during the next try."""
        if kind and issubclass(kind, Exception) and self.thread.is_alive():
            self.session.say(f"{self.plan.label}: it is finished first, and kept for the next try.")
            self.thread.join()


def _trainer(
    session: Session, plan: Plan, gpus: float, scratch: UPath, finished_epochs: int
) -> tuple[ray.train.torch.TorchTrainer, Any]:
    """Returns the trainer, and the actor that knows how far it is."""
    budget = plan.budget
    first_epoch = min(finished_epochs, budget.epochs - 1)
    makers = budget.workers * (16 if gpus else 2)
    if not session.address:  # on a cluster, Ray Data uses those that it has CPUs for at any time
        makers = min(max(session.cores() - budget.workers, 1), makers)
    # Ray's own limit is a minute. Another job may hold the GPUs for much longer.
    os.environ.setdefault("RAY_TRAIN_WORKER_GROUP_START_TIMEOUT_S", str(LONGEST_WAIT))
    ahead = BLOCKS_AHEAD * budget.workers + makers
    source = PairSource(plan, first_epoch, ahead)
    options = ray.data.ExecutionOptions(preserve_order=True)
    options.resource_limits = options.resource_limits.copy(
        object_store_memory=source.block_bytes * 4 * ahead
    )
    bucket = None if is_local(scratch) else pyarrow.fs.PyFileSystem(_Literal(scratch.fs))
    is_on_one_machine = budget.workers == 1 or not session.address
    trainer = ray.train.torch.TorchTrainer(
        _worker_loop,
        train_loop_config={
            "plan": source.plan,
            "first_epoch": first_epoch,
            "scratch": scratch,
            "pace": source.pace,
        },
        datasets={"pairs": pair_dataset(source, makers)},
        dataset_config=ray.train.DataConfig(execution_options=options),
        scaling_config=ray.train.ScalingConfig(
            num_workers=budget.workers,
            use_gpu=gpus > 0,
            resources_per_worker={"CPU": 1} | ({"GPU": gpus} if gpus else {}),
        ),
        # NCCL refuses two ranks on one GPU.
        torch_config=(OnOneMachine if is_on_one_machine else ray.train.torch.TorchConfig)(
            backend="gloo" if gpus < 1 else "nccl", timeout_s=300
        ),
        run_config=ray.train.RunConfig(
            name="checkpoints",
            storage_path=scratch.path,
            storage_filesystem=bucket,
            checkpoint_config=ray.train.CheckpointConfig(num_to_keep=2),
            failure_config=ray.train.FailureConfig(
                max_failures=RETRIES, controller_failure_limit=RETRIES
            ),
            callbacks=[_EpochCounter(scratch)],
        ),
    )
    return trainer, source.pace


def _raise_failure(failures: list[BaseException], scratch: UPath, session: Session) -> None:
    if (scratch / "refusal.json").exists():
        refusal = read_json(scratch / "refusal.json")
        (scratch / "refusal.json").unlink()
        raise (InputError if refusal["bad_input"] else RunError)(refusal["message"])
    if failures:
        cause = str(failures[0]).strip().splitlines()[-1]
        raise RunError(
            f"training failed: {cause} (see {session.log_file}). Run the command again to go on."
        )


class _Literal(pyarrow.fs.FSSpecHandler):
    """Deletes a path as it is written, where fsspec would take it for a pattern."""

    def delete_dir(self, path: str) -> None:
        remove(locate(self.fs.unstrip_protocol(path)))

    delete_file = delete_dir


class _EpochCounter(ray.train.UserCallback):
    """Runs once a checkpoint is safe, so the count is never ahead of the checkpoints."""

    def __init__(self, scratch: UPath) -> None:
        self.scratch = scratch

    def after_report(
        self, run_context: Any, metrics: list[dict[str, Any]], checkpoint: Any
    ) -> None:
        write_json(self.scratch / "finished.json", int(metrics[0]["epoch"]))


def _worker_loop(config: dict[str, Any]) -> None:
    try:
        _train(ray.get(config["plan"]), config["first_epoch"], config["scratch"], config["pace"])
    except Exception as error:  # trying again cures neither a damaged store nor a diverged net
        bad_input = re.search(r"InputError: (.*)", f"{type(error).__name__}: {error}")
        if not (bad_input or isinstance(error, RunError)):
            raise
        refusal = {
            "message": bad_input[1] if bad_input else str(error),
            "bad_input": bool(bad_input),
        }
        write_json(config["scratch"] / "refusal.json", refusal)
        if bad_input and ray.train.get_context().get_world_size() > 1:
            raise  # the others would wait for this worker


def _train(plan: Plan, first_epoch: int, scratch: UPath, pace: Any) -> None:
    context = ray.train.get_context()
    budget = plan.budget
    workers = context.get_world_size()
    leads = context.get_world_rank() == 0
    if leads:
        pace.note_used.remote(0, 0, 0.0)
    distributed = {
        "move_to_device": False,
        "parallel_strategy_kwargs": {"broadcast_buffers": False},
    }
    batches = ray.train.get_dataset_shard("pairs").iter_batches(
        batch_size=plan.steps_per_block * plan.rows_per_step // workers, batch_format="pyarrow"
    )
    training = Training(
        plan,
        ray.train.torch.get_device(),
        lambda nets: ray.train.torch.prepare_model(nets, **distributed),
    )
    if checkpoint := ray.train.get_checkpoint():
        with checkpoint.as_directory() as folder:
            training.restore(UPath(folder))

    def blocks() -> Iterator[Block]:
        used = 0.0
        for batch in batches:
            used += (
                len(batch)
                * workers
                / (budget.steps_per_epoch * plan.rows_per_step)
                * plan.blocks_per_epoch
            )
            if leads:
                pace.note_used.remote(int(used), *training.progress())
            yield as_block(batch)

    steps = training.steps_of(blocks(), workers)
    # After a failure within this run, the stream starts anew where the run did.
    deque(islice(steps, (len(training.history) - first_epoch) * budget.steps_per_epoch), maxlen=0)
    while not training.finished:
        row = training.run_epoch(steps)
        with tempfile.TemporaryDirectory() as folder:
            if leads:
                training.model().save(scratch / f"epoch-{len(training.history)}")
                training.save(UPath(folder))
            ray.train.report(row, ray.train.Checkpoint.from_directory(folder) if leads else None)
    if len(training.history) == budget.epochs:  # else it stopped early, and Ray ends the stream
        deque(steps, maxlen=0)
