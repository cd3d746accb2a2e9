"""What follows from the store and the settings: the model's metadata, and each block of training
rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from upath import UPath

from rayfree.choices import values_of
from rayfree.data.detector import Detector
from rayfree.data.events import Events, held_out
from rayfree.data.store import EventStore, Receipt, read_part
from rayfree.data.truth import labelled
from rayfree.methods.interface import RowMaker
from rayfree.methods.proposal.rows import ProposalRows, encoding_of
from rayfree.methods.rates.rows import RateRows
from rayfree.methods.ratios.pairs import PairMaker
from rayfree.model.metadata import Metadata
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.settings import AUTO, Auto
from rayfree.training.budget import EVENTS_PER_PROPOSAL_STEP, Budget, most_epochs, with_budget
from rayfree.training.settings import TrainSettings
from rayfree.training.survey import survey

ROWS_PER_BLOCK = 1 << 17
PICKS_PER_BLOCK = 1 << 19  # a device takes more rows from each reading of the store
VALIDATION_ROWS = 1 << 18
EVENTS_PER_BLOCK = 16_000
FEW_PARTS = 32
EVENTS_KEPT = 100_000
FEW_EVENTS = 500  # that a block's rows come from, however bright they are
HITS_PER_BLOCK = 4_000_000
PROPOSAL_STEPS_PER_EPOCH = 2000


class Parent(NamedTuple):
    """A model whose weights a training goes on from."""

    weights: dict[str, np.ndarray]
    only_nuisances: bool  # whether all other weights stay as they are


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a worker needs to make any block of rows."""

    root: UPath
    parts: list[Receipt]
    detector: Detector
    metadata: Metadata
    budget: Budget
    seed: int
    parent: Parent | None = field(default=None, kw_only=True)
    rows_on_device: bool = field(default=False, kw_only=True)  # blocks are then only picked
    label: ClassVar[str] = "train"

    @classmethod
    def make(
        cls, store: EventStore, hypothesis: Hypothesis, settings: TrainSettings, seed: int
    ) -> Plan:
        """`store` has passed `check_trainable`."""
        metadata = with_budget(survey(store, hypothesis, settings), settings, store)
        return cls.of(store, metadata, settings, seed)

    @classmethod
    def of(cls, store: EventStore, metadata: Metadata, settings: TrainSettings, seed: int) -> Plan:
        """`metadata` comes from `with_budget`."""
        epochs = most_epochs(metadata, settings, store.total("hits"))
        budget = replace(Budget.of(metadata, settings), epochs=epochs)
        return cls(store.path, store.parts, store.detector, metadata, budget, seed)

    def on(self, gpus: float) -> Plan:
        """Returns the plan for workers with so many GPUs each."""
        asked = self.budget.rows_on_device
        plan = replace(self, rows_on_device=gpus > 0 if asked == AUTO else bool(asked))
        plan = plan._for_whole_store()
        if self.budget.workers == 1 or not (gpus and self.budget.has_default_batch):
            return plan
        budget = plan.budget.for_all_workers()
        note = (
            f"for {budget.workers} workers, an epoch has {budget.steps_per_epoch:,} steps of "
            f"{budget.batch_size:,} examples, at a learning rate of {budget.learning_rate:.2g}"
        )
        return replace(plan, budget=budget, metadata=plan.metadata.noting(note))

    def _for_whole_store(self) -> Plan:
        """Returns the plan with epochs that are long enough for every part to be read."""
        blocks = -(-len(self.parts) // (self._parts_per_block * self.budget.epochs))
        if not self.budget.has_default_steps or blocks <= self.blocks_per_epoch:
            return self
        budget = replace(self.budget, steps_per_epoch=blocks * self.steps_per_block)
        note = f"to read the whole store, an epoch has {budget.steps_per_epoch:,} steps"
        return replace(self, budget=budget, metadata=self.metadata.noting(note))

    @cached_property
    def _parts_per_block(self) -> int:
        events, hits = (sum(part[key] for part in self.parts) for key in ("events", "hits"))
        share = min(EVENTS_PER_BLOCK / events, HITS_PER_BLOCK / max(hits, 1), 1)
        return math.ceil(share * len(self.parts))

    def parts_from(self, block: int) -> np.ndarray | None:
        """Returns the parts in the order in which this block reads them. It takes the first few.

        Blocks walk through the store, in another order each time, so that none is left unread.
        It is None for so few parts that chance sees to that, and mixes them better.
        """
        if len(self.parts) <= FEW_PARTS:
            return None
        walk, step = divmod(block, -(-len(self.parts) // self._parts_per_block))
        order = np.random.default_rng([self.seed, 3, walk]).permutation(len(self.parts))
        return np.roll(order, -step * self._parts_per_block)

    def __getstate__(self) -> dict[str, Any]:
        # One holds machine code, and the other is quickly read again.
        return {
            name: value for name, value in self.__dict__.items() if name not in ("maker", "_whole")
        }

    @cached_property
    def maker(self) -> RowMaker:
        if self.metadata.rates:
            return RateRows(self.metadata.features, self.metadata.rates, self.detector)
        return PairMaker(self.metadata.features, self.detector, self.metadata.shuffle)

    @property
    def rows_per_step(self) -> int:
        """A row holds a true and a shuffled pair. Each worker gets the same number."""
        return max(self.budget.batch_size // 2 // self.budget.workers, 1) * self.budget.workers

    @property
    def steps_per_block(self) -> int:
        rows = PICKS_PER_BLOCK if self.rows_on_device else ROWS_PER_BLOCK
        return max(rows // self.rows_per_step, 1)

    @property
    def steps(self) -> int:
        return self.budget.epochs * self.budget.steps_per_epoch

    @property
    def blocks_per_epoch(self) -> int:
        return -(-self.budget.steps_per_epoch // self.steps_per_block)

    def block(self, epoch: int, index: int) -> dict[str, np.ndarray]:
        """Returns training rows: the same for the same seed, epoch and index, and otherwise new."""
        steps = min(
            self.steps_per_block, self.budget.steps_per_epoch - index * self.steps_per_block
        )
        rng = np.random.default_rng([self.seed, 1, epoch, index])
        order = self.parts_from(epoch * self.blocks_per_epoch + index)
        return self._draw(rng, steps * self.rows_per_step, False, order)

    def validation_block(self) -> dict[str, np.ndarray]:
        rows = int(np.clip(self.budget.steps_per_epoch * self.rows_per_step, 8192, VALIDATION_ROWS))
        blocks = [
            self._draw(np.random.default_rng([self.seed, 2, n]), rows // 4, True) for n in range(4)
        ]
        return {net: np.concatenate([block[net] for block in blocks]) for net in blocks[0]}

    @cached_property
    def _whole(self) -> Events | None:
        """Returns all events, if they are few enough to keep."""
        events, hits = (sum(part[key] for part in self.parts) for key in ("events", "hits"))
        if events > EVENTS_KEPT or hits > HITS_PER_BLOCK:
            return None
        hypothesis = self.metadata.hypothesis
        parts = [labelled(read_part(self.root, part), hypothesis) for part in self.parts]
        return Events.join(parts).sorted()

    def _is_for(self, event_id: np.ndarray, validation: bool) -> np.ndarray:
        """Picks the events to train on, or to validate on."""
        if not validation:
            return ~held_out(event_id, self.metadata.validation_share)
        return self.metadata.for_validation(event_id, sum(part["events"] for part in self.parts))

    def _draw(
        self,
        rng: np.random.Generator,
        count: int,
        validation: bool,
        order: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        """Draws rows from the first parts in this `order`, or in a random one."""
        complete = not self.rows_on_device
        if self.metadata.rates and self._whole:
            use = self._is_for(self._whole.event_id, validation)
            return self.maker.draw(self._whole, use, count, rng, complete)
        batches: list[Events] = []
        use = np.zeros(0, bool)
        for part in rng.permutation(len(self.parts)) if order is None else order:
            batches.append(
                labelled(read_part(self.root, self.parts[part]), self.metadata.hypothesis)
            )
            use = np.append(use, self._is_for(batches[-1].event_id, validation))
            hits = sum(len(batch.time) for batch in batches)
            is_full = len(use) >= EVENTS_PER_BLOCK or hits >= HITS_PER_BLOCK
            if is_full and len(batches) >= self._parts_per_block and use.sum() > 1:
                break
        events = Events.join(batches)
        # Many parts are read for their mix, but to make rows costs by the hits that are taken.
        share = self.maker.hits_per_row * count / max(events.n_hits[use].sum(), 1)
        if share < 1:
            dropped = rng.permutation(np.flatnonzero(use))[
                max(int(share * use.sum()), FEW_EVENTS) :
            ]
            use[dropped] = False
        return self.maker.draw(events, use, count, rng, complete)


class ProposalPlan(Plan):
    """It is the plan for the proposal net, whose rows are whole events."""

    label = "proposal net"

    @classmethod
    def after(cls, plan: Plan, store: EventStore, tokens: int | Auto = AUTO) -> ProposalPlan | None:
        """Returns None where the job wants none, or it could not serve."""
        metadata = plan.metadata
        steps = values_of(metadata.resolved)["train.proposal_steps"]
        if not steps:
            return None
        events = labelled(store.sample(4000, hits=1e6), metadata.hypothesis)
        encoding = encoding_of(metadata, store.detector, events) if len(events) else None
        if encoding is None:
            return None
        why = "by the number of sensors that events light"
        metadata = metadata.choosing("train.proposal_tokens", tokens, encoding.tokens, why)
        if tokens != AUTO:
            encoding = encoding.model_copy(update={"tokens": tokens})
        metadata = metadata.model_copy(update={"proposal": encoding})
        epochs = -(-steps // PROPOSAL_STEPS_PER_EPOCH)
        budget = replace(
            plan.budget,
            epochs=epochs,
            steps_per_epoch=steps // epochs,
            patience=epochs,
            schedule="one_cycle",
            batch_size=2 * EVENTS_PER_PROPOSAL_STEP,
            learning_rate=3e-3,
        )
        return cls(plan.root, plan.parts, plan.detector, metadata, budget, plan.seed)

    def on(self, gpus: float) -> Plan:
        """Returns the plan as it is, since its rows are whole as they are picked."""
        return self

    @cached_property
    def maker(self) -> ProposalRows:
        return ProposalRows(self.metadata, self.detector)

    @property
    def steps_per_block(self) -> int:
        return max(EVENTS_PER_BLOCK * 3 // 4 // self.rows_per_step, 1)

    def validation_block(self) -> dict[str, np.ndarray]:
        return self._draw(np.random.default_rng([self.seed, 2]), 2048, True)
