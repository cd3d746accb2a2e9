"""The actors and the tasks that do pieces of work."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

from rayfree.errors import InputError

RETRIES = 5
LONGEST_COURTESY = 60.0  # s; a training that still waits then lacks more than CPUs
# Does the piece with this number, and says how far that moves the progress bar.
Worker = Callable[[int], int]

_actors: dict[str, Actor] = {}  # of this process, for its tasks
_waited_for: set[str] = set()


def beside_driver(kind: type) -> Any:
    """Returns an actor that no worker's death takes with it."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    return ray.remote(num_cpus=0, scheduling_strategy=here)(kind).remote()


class Actor:
    """Makes its worker once, and has it do each piece of a block."""

    def __init__(self, make_worker: Callable[[], Worker], gives_way: bool = False) -> None:
        self.make_worker = make_worker
        self.gives_way = gives_way
        self.worker: Worker | None = None

    def __call__(self, batch: dict[str, np.ndarray]) -> dict[str, list[Any]]:
        """An error that the user should read travels as a value: Ray would wrap it in a
        traceback.
        """
        try:
            self.worker = self.worker or self.make_worker()
            amount = 0
            for piece in batch["piece"]:
                if self.gives_way:
                    _give_way()
                amount += self.worker(int(piece))
        except (InputError, OSError) as error:
            message = error.for_shell if isinstance(error, InputError) else str(error)
            return {"amount": [0], "error": [message], "bad_input": [isinstance(error, InputError)]}
        return {"amount": [amount], "error": [""], "bad_input": [False]}


def as_task(make_worker: Callable[[], Worker]) -> Callable[[dict[str, np.ndarray]], Any]:
    """Returns the actor's work as a function. Unlike an actor, a task holds its CPU only while it
    works, so that jobs take turns."""
    token = uuid.uuid4().hex

    def do_pieces(batch: dict[str, np.ndarray]) -> dict[str, list[Any]]:
        return _actor_of_process(token, make_worker)(batch)

    return do_pieces


def _actor_of_process(token: str, make_worker: Callable[[], Worker]) -> Actor:
    if token not in _actors:
        _actors.clear()
        _actors[token] = Actor(make_worker, gives_way=True)
    return _actors[token]


def _give_way() -> None:
    """Lets a training start that waits for CPUs. Ray would never place it between busy tasks.

    A task that waits gives its CPU back.
    """
    import ray
    from ray.util.placement_group import PlacementGroup, placement_group_table

    for name, group in placement_group_table().items():
        if group["state"] == "PENDING" and name not in _waited_for:
            _waited_for.add(name)
            placed = PlacementGroup(ray.PlacementGroupID.from_hex(name)).ready()
            ray.wait([placed], timeout=LONGEST_COURTESY)
