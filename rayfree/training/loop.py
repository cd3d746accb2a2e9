"""The training loop, as plain torch: it runs with or without Ray."""

from __future__ import annotations

import ctypes
import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor
from upath import UPath

from rayfree.backends import torch_maths
from rayfree.backends.torch_graphs import Compiled, Function
from rayfree.errors import RunError
from rayfree.io.storage import read_json, write_json, write_whole
from rayfree.methods.proposal.nets import ProposalNet
from rayfree.methods.proposal.rows import ProposalRows
from rayfree.methods.rates.nets import RateNets
from rayfree.methods.rates.rows import RateRows
from rayfree.methods.ratios.nets import RatioNets
from rayfree.methods.ratios.pairs import PairMaker
from rayfree.methods.torch_nets import Trainable, for_small_nets
from rayfree.model.folder import Model
from rayfree.settings import AUTO
from rayfree.training.plan import Plan

Block = dict[str, np.ndarray]
WARM_UP = 0.1


def _keep_freed_memory() -> None:
    """glibc hands each step's tensors back to the kernel, and the next step pays for every page
    again."""
    with suppress(OSError, AttributeError, TypeError):  # other C libraries
        for option, size in ((-1, 128 << 20), (-3, 32 << 20)):  # M_TRIM_THRESHOLD, M_MMAP_THRESHOLD
            ctypes.CDLL(None).mallopt(option, size)


def tensors_of(plan: Plan, block: Block, device: torch.device) -> dict[str, Tensor]:
    """Returns the block's rows, which the device completes if they are only picked."""
    tensors = {net: torch.tensor(rows, device=device) for net, rows in block.items()}
    if not plan.rows_on_device:
        return tensors
    return {
        net: torch.stack(list(plan.maker.completed(torch_maths, net, picked.unbind(1))), 1)
        for net, picked in tensors.items()
    }


def _untrained(plan: Plan) -> Trainable:
    """Returns the nets that learn from this plan's rows."""
    sample = tensors_of(plan, plan.block(0, 0), torch.device("cpu"))
    architecture = plan.budget.architecture
    if isinstance(plan.maker, ProposalRows):
        return ProposalNet(plan.maker, sample)
    if isinstance(plan.maker, RateRows):
        return RateNets(plan.maker, architecture, sample, sum(part["hits"] for part in plan.parts))
    assert isinstance(plan.maker, PairMaker)
    shapes = {"hit": architecture.hitnet, "charge": architecture.chargenet}
    kinds = {name: len(plan.metadata.kinds_of(name)) for name in shapes}
    return RatioNets(plan.maker.layouts, shapes, kinds, sample)


class Training:
    """The nets, their optimiser, and the best weights so far."""

    def __init__(
        self,
        plan: Plan,
        device: str | torch.device = "cpu",
        wrap: Callable[[Any], torch.nn.Module] = lambda n: n,
    ) -> None:
        """`wrap` may make the nets distributed."""
        self.plan = plan
        self.budget = plan.budget
        self.device = torch.device(device)
        _keep_freed_memory()
        torch.manual_seed(plan.seed)
        self.nets = _untrained(plan)
        if plan.parent:
            self.nets.load(*plan.parent)
        self.nets.to(self.device)
        if self.budget.mixed_precision:
            self.nets.use_mixed_precision()
        self.terms = [name for part in self.nets.parts for name in part]
        self.module = wrap(self.nets)
        is_compiled = self.budget.compiled
        if is_compiled == AUTO:
            # Ratios split each batch by the kind of sensor, into shapes that are never the same.
            has_fixed_shapes = not isinstance(self.nets, RatioNets) or len(plan.metadata.kinds) == 1
            is_compiled = self.device.type == "cuda" and has_fixed_shapes
        self.graphs = Compiled(self.module, self.device) if is_compiled else None
        self.optimiser = torch.optim.Adam(self.nets.parameters(), betas=(0.9, 0.99), fused=True)
        self.validation = plan.validation_block()
        self.history: list[dict[str, float]] = []
        self.best: dict[str, np.ndarray] = {}
        self._steps = 0  # of this epoch,
        self._total = torch.zeros(len(self.terms), device=self.device)  # and their losses

    def progress(self) -> tuple[int, float]:
        """Returns the steps so far, and this epoch's mean loss. It waits for the device."""
        steps = len(self.history) * self.budget.steps_per_epoch + self._steps
        if self._steps or not self.history:
            return steps, self._total.sum().item() / max(self._steps, 1)
        return steps, sum(self.history[-1][f"{name}_training_loss"] for name in self.terms)

    def steps_of(self, blocks: Iterator[Block], workers: int = 1) -> Iterator[dict[str, Tensor]]:
        size = self.plan.rows_per_step // workers
        for block in blocks:
            tensors = tensors_of(self.plan, block, self.device)
            for start in range(0, len(block[self.terms[0]]), size):
                yield {name: rows[start : start + size] for name, rows in tensors.items()}

    def step(self, batch: dict[str, Tensor]) -> Tensor:
        """Takes one of Adam's steps. Gives each term's loss, and never waits for the device."""

        def forward_and_back(nets: Function) -> Tensor:
            self.optimiser.zero_grad()
            losses = nets(batch)
            losses.sum().backward()
            return losses

        losses = self.graphs.run(forward_and_back) if self.graphs else forward_and_back(self.module)
        if largest := self.nets.largest_gradient:
            torch.nn.utils.clip_grad_norm_(self.nets.parameters(), largest, foreach=True)
        self.optimiser.step()
        return losses.detach()

    @for_small_nets()
    def run_epoch(self, steps: Iterator[dict[str, Tensor]]) -> dict[str, float]:
        budget = self.budget
        started = time.perf_counter()
        stalled = self._stalled(len(self.history))
        total = self._total.zero_()
        taken = 0
        for taken, batch in enumerate(islice(steps, budget.steps_per_epoch), 1):
            rate = self._rate(len(self.history) * budget.steps_per_epoch + taken)
            self.optimiser.param_groups[0]["lr"] = rate * (
                1 - taken / budget.steps_per_epoch if stalled else 1
            )
            total += self.step(batch)
            self._steps = taken
        self._steps = 0
        if taken < budget.steps_per_epoch:
            raise RunError(f"the pairs ran out after {taken} of {budget.steps_per_epoch} steps.")
        row = {"epoch": len(self.history) + 1.0}
        row["examples_per_second"] = (
            2 * taken * self.plan.rows_per_step / (time.perf_counter() - started)
        )
        for name, trained, validated in zip(
            self.terms, (total / taken).tolist(), self._validate(), strict=True
        ):
            if not math.isfinite(trained + validated):
                raise RunError(
                    f"the {name} net diverged in epoch {row['epoch']:.0f}. Lower "
                    f"train.learning_rate."
                )
            row |= {f"{name}_training_loss": trained, f"{name}_validation_loss": validated}
        self.history.append(row)
        for part in self.nets.parts:
            if self._best_epoch(part, len(self.history)) == len(self.history):
                for name in part:
                    self.best |= self.nets.export(name)
        return row

    @property
    def finished(self) -> bool:
        return len(self.history) >= self.budget.epochs or self._stalled(len(self.history) - 1)

    def _best_epoch(self, part: tuple[str, ...], epochs: int) -> int:
        losses = [
            sum(row[f"{net}_validation_loss"] for net in part) for row in self.history[:epochs]
        ]
        return 1 + int(np.argmin(losses))

    def _stalled(self, epochs: int) -> bool:
        """Says whether the first so many epochs ended without a gain for any net."""
        patience = self.budget.patience
        return epochs > patience and all(
            epochs - self._best_epoch(p, epochs) >= patience for p in self.nets.parts
        )

    def _rate(self, step: int) -> float:
        budget = self.budget
        if budget.schedule == "constant":
            return budget.learning_rate
        done = step / (budget.epochs * budget.steps_per_epoch + 1)
        return budget.learning_rate * min(done / WARM_UP, 1) * math.cos(0.5 * math.pi * done) ** 2

    @torch.no_grad()
    def _validate(self) -> list[float]:
        self.nets.eval()
        first = self.terms[0]
        losses = [
            self.nets(batch) * len(batch[first]) for batch in self.steps_of(iter([self.validation]))
        ]
        self.nets.train()
        return (torch.stack(losses).double().sum(0) / len(self.validation[first])).tolist()

    def model(self) -> Model:
        """Returns each net as it was in its best epoch."""
        metadata = self.plan.metadata
        if self.graphs and self.graphs.fault:
            metadata = metadata.noting(f"the training step was not compiled: {self.graphs.fault}")
        return Model(metadata, self.plan.detector, self.best, self.history)

    def save(self, folder: UPath) -> None:
        """Keeps all that a later training needs to go on from here. The history goes last."""
        tensors = {f"nets/{name}": value for name, value in self.nets.state_dict().items()}
        tensors |= {f"best/{name}": torch.from_numpy(value) for name, value in self.best.items()}
        for index, moments in self.optimiser.state_dict()["state"].items():
            tensors |= {f"adam{index}/{name}": value for name, value in moments.items()}
        write_whole(folder / "state.safetensors", safetensors.torch.save(tensors))
        write_json(folder / "history.json", self.history)

    def restore(self, folder: UPath) -> None:
        state = (folder / "state.safetensors").read_bytes()
        groups: dict[str, dict[str, Tensor]] = {}
        for key, value in safetensors.torch.load(state).items():
            group, name = key.split("/")
            groups.setdefault(group, {})[name] = value
        self.history = read_json(folder / "history.json")
        self.nets.load_state_dict(groups.pop("nets"))
        self.best = {name: value.numpy() for name, value in groups.pop("best").items()}
        moments = {int(group.removeprefix("adam")): values for group, values in groups.items()}
        self.optimiser.load_state_dict({**self.optimiser.state_dict(), "state": moments})


def local_epochs(
    training: Training, on_block: Callable[[], object] = lambda: None
) -> Iterator[dict[str, float]]:
    """Trains the epochs that are left in this process, and draws the rows between steps."""
    plan = training.plan

    def blocks(epoch: int) -> Iterator[Block]:
        for index in range(plan.blocks_per_epoch):
            on_block()
            yield plan.block(epoch, index)

    while not training.finished:
        yield training.run_epoch(training.steps_of(blocks(len(training.history))))
