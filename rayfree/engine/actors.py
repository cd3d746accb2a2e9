"""The actors that do pieces of work."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rayfree.errors import InputError

RETRIES = 5
# Does the piece with this number, and says how far that moves the progress bar.
Worker = Callable[[int], int]


def beside_driver(kind: type) -> Any:
    """Returns an actor that no worker's death takes with it."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    return ray.remote(num_cpus=0, scheduling_strategy=here)(kind).remote()


class Actor:
    """Makes its worker once, and has it do each piece of a block."""

    def __init__(self, make_worker: Callable[[], Worker]) -> None:
        self.make_worker = make_worker
        self.worker: Worker | None = None

    def __call__(self, batch: dict[str, np.ndarray]) -> dict[str, list[Any]]:
        """An error that the user should read travels as a value: Ray would wrap it in a
        traceback.
        """
        try:
            self.worker = self.worker or self.make_worker()
            amount = sum(self.worker(int(piece)) for piece in batch["piece"])
        except (InputError, OSError) as error:
            message = error.for_shell if isinstance(error, InputError) else str(error)
            return {"amount": [0], "error": [message], "bad_input": [isinstance(error, InputError)]}
        return {"amount": [amount], "error": [""], "bad_input": [False]}
