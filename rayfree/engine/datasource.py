"""A Ray Data source that streams the store as pairs. It is one stream for all epochs, so it starts only once."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import ray
from ray.data import Datasource, ReadTask
from ray.data.block import BlockMetadata

from rayfree.likelihood.plan import Plan


class PairSource(Datasource):
    def __init__(self, plan: Plan, first_epoch: int) -> None:
        super().__init__()
        self.plan = ray.put(plan)
        self.epochs, self.blocks_per_epoch = range(first_epoch, plan.settings.epochs), plan.blocks_per_epoch
        floats = sum(2 * layout.relative + layout.marginal + 2 for layout in plan.maker.layouts.values())
        self.block_bytes = 4 * floats * plan.steps_per_block * plan.rows_per_step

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
