"""Functions as Ray's tasks. A task that waits for others gives its CPU back meanwhile."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from rayfree.engine.actors import RETRIES
from rayfree.errors import InputError, RunError
from rayfree.pieces import Outcome, Piece, one_by_one


@dataclass(frozen=True)
class Tasks:
    """This is a `Map` on the Ray that is running."""

    is_private: bool  # a private Ray has more CPUs on its books than the machine has cores

    def __call__(
        self, function: Callable[[Piece], Outcome], pieces: Sequence[Piece]
    ) -> list[Outcome]:
        if len(pieces) < 2:
            return one_by_one(function, pieces)
        return [outcome_of(task) for task in self.start(function, pieces)]

    def start(self, function: Callable[[Any], Any], pieces: Sequence[Any]) -> list[Any]:
        """Returns a task for each piece."""
        import ray

        # Ray's own way would make arrays read-only, for which numba compiles everything anew.
        dumps = ray.cloudpickle.dumps
        shared = ray.put(dumps(function))
        resources = {"private_cores": 1} if self.is_private else {}
        task = ray.remote(num_cpus=1, resources=resources, max_retries=RETRIES)(_done)
        return [task.remote(shared, dumps(piece)) for piece in pieces]


def outcome_of(task: Any) -> Any:
    """Waits for a task, and raises the error that it has for the user, if any."""
    import ray

    outcome, error = pickle.loads(ray.get(task))
    if error:
        raise error
    return outcome


def _done(function: bytes, piece: bytes) -> bytes:
    """An error that the user should read travels as a value: Ray would wrap it in a traceback."""
    import ray

    try:
        return ray.cloudpickle.dumps((_loaded(function)(pickle.loads(piece)), None))
    except (InputError, RunError, OSError) as error:
        return pickle.dumps((None, error))


@lru_cache(maxsize=1)
def _loaded(function: bytes) -> Callable[[Any], Any]:
    """Returns the same object for each piece, so that what it has made for one serves the next."""
    return pickle.loads(function)
