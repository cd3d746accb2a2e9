"""A Ray Data source that streams the store as pairs. It is one stream for all epochs, so it starts only once."""

from __future__ import annotations

import time
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import ray
from ray.data import Dataset, Datasource, ReadTask
from ray.data._internal.execution import backpressure_policy
from ray.data.block import BlockMetadata

from rayfree.training.plan import Plan


class PairSource(Datasource):
    def __init__(self, plan: Plan, first_epoch: int) -> None:
        super().__init__()
        self.plan = ray.put(plan)
        self.epochs, self.blocks_per_epoch = range(first_epoch, plan.settings.epochs), plan.blocks_per_epoch
        self.block_bytes = 4 * plan.maker.floats_per_row * plan.steps_per_block * plan.rows_per_step

    def __len__(self) -> int:
        return len(self.epochs) * self.blocks_per_epoch

    def estimate_inmemory_data_size(self) -> int:
        return len(self) * self.block_bytes

    def get_read_tasks(
        self, parallelism: int, per_task_row_limit: Any = None, data_context: Any = None
    ) -> list[ReadTask]:
        metadata = BlockMetadata(num_rows=None, size_bytes=self.block_bytes, input_files=None, exec_stats=None)
        blocks = [(epoch, index) for epoch in self.epochs for index in range(self.blocks_per_epoch)]
        return [ReadTask(partial(_read_block, self.plan, *block), metadata) for block in blocks]


class _RestWhenAhead(backpressure_policy.ResourceBudgetBackpressurePolicy):
    """Ray Data's scheduler never sleeps while it holds work back. That costs a core, unless the policy does."""

    def can_add_input(self, op: Any) -> bool:
        allowed = super().can_add_input(op)
        if not allowed and not op.num_active_tasks() and op.input_dependencies:
            time.sleep(0.05)
        return allowed

    def max_task_output_bytes_to_read(self, op: Any) -> None:
        return None


def pair_dataset(source: PairSource, tasks_at_once: int) -> Dataset:
    dataset = ray.data.read_datasource(source, override_num_blocks=len(source), concurrency=tasks_at_once)
    policies = [backpressure_policy.ConcurrencyCapBackpressurePolicy, _RestWhenAhead]
    dataset.context.set_config(backpressure_policy.ENABLED_BACKPRESSURE_POLICIES_CONFIG_KEY, policies)
    return dataset


@lru_cache(maxsize=1)
def _plan_behind(reference: Any) -> Plan:
    return ray.get(reference)


def _read_block(plan: Any, epoch: int, index: int) -> Iterator[pa.Table]:
    block = _plan_behind(plan).block(epoch, index)
    yield pa.table({net: pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1]) for net, rows in block.items()})


def as_block(table: pa.Table) -> dict[str, np.ndarray]:
    def rows(column: pa.ChunkedArray) -> np.ndarray:
        chunks = [chunk.flatten().to_numpy().reshape(-1, column.type.list_size) for chunk in column.chunks]
        return chunks[0] if len(chunks) == 1 else np.concatenate(chunks)

    return {net: rows(table[net]) for net in table.column_names}
