"""A Ray Data source that streams the store as pairs.

It is one stream for all epochs, so it starts only once.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import ray
from ray.data import Dataset, Datasource, ReadTask
from ray.data.block import BlockMetadata

from rayfree.engine.actors import beside_driver
from rayfree.engine.pace import Pace
from rayfree.training.plan import Plan


class PairSource(Datasource):
    """A read task for each block of training rows, from `first_epoch` on."""

    def __init__(self, plan: Plan, first_epoch: int, blocks_ahead: int) -> None:
        super().__init__()
        self.pace = beside_driver(Pace)
        self.ahead = blocks_ahead
        self.plan = ray.put(plan)
        self.epochs = range(first_epoch, plan.budget.epochs)
        self.blocks_per_epoch = plan.blocks_per_epoch
        self.block_bytes = 4 * plan.maker.floats_per_row * plan.steps_per_block * plan.rows_per_step

    def __len__(self) -> int:
        return len(self.epochs) * self.blocks_per_epoch

    def estimate_inmemory_data_size(self) -> int:
        return len(self) * self.block_bytes

    def get_read_tasks(
        self, parallelism: int, per_task_row_limit: Any = None, data_context: Any = None
    ) -> list[ReadTask]:
        metadata = BlockMetadata(
            num_rows=None, size_bytes=self.block_bytes, input_files=None, exec_stats=None
        )
        blocks = [(epoch, index) for epoch in self.epochs for index in range(self.blocks_per_epoch)]
        return [
            ReadTask(
                partial(_read_block, self.plan, *block, self.pace, number - self.ahead), metadata
            )
            for number, block in enumerate(blocks)
        ]


def pair_dataset(source: PairSource, tasks_at_once: int) -> Dataset:
    """Returns the source's blocks, in their order."""
    dataset = ray.data.read_datasource(
        source, override_num_blocks=len(source), concurrency=tasks_at_once
    )
    dataset.context.downstream_capacity_backpressure_ratio = None  # `Pace` sees to that
    return dataset


@lru_cache(maxsize=2)  # two trainings may run side by side
def _plan_behind(reference: Any) -> Plan:
    return ray.get(reference)


def _read_block(plan: Any, epoch: int, index: int, pace: Any, after: int) -> Iterator[pa.Table]:
    if after > 0:
        ray.get(pace.wait_for.remote(after))
    block = _plan_behind(plan).block(epoch, index)
    yield pa.table(
        {
            net: pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])
            for net, rows in block.items()
        }
    )


def as_block(table: pa.Table) -> dict[str, np.ndarray]:
    """Returns each net's rows (n, floats), without a copy where Arrow allows."""

    def rows(column: pa.ChunkedArray) -> np.ndarray:
        chunks = [
            chunk.flatten().to_numpy().reshape(-1, column.type.list_size) for chunk in column.chunks
        ]
        return chunks[0] if len(chunks) == 1 else np.concatenate(chunks)

    return {net: rows(table[net]) for net in table.column_names}
