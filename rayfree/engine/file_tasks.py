"""The inputs of `reconstruct --per-file`, each known by its content and given one output."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from upath import UPath

from rayfree.io.contents import content_digest, size_of
from rayfree.io.data_set_inputs import note_output, output_for
from rayfree.io.storage import in_threads, locate, remove


class Task(NamedTuple):
    """One input."""

    file: str
    truth: str | None
    name: str  # of its output, below the data set's folder
    # These are empty until it is identified, and where a file cannot be read.
    content: str = ""
    truth_content: str = ""
    size: int = 0  # bytes


def identified(folder: UPath, ours: Sequence[Task], everyone: Sequence[Task]) -> list[Task]:
    """Returns one of `ours` for each content, with the name of the output that it has or will have.

    `everyone` includes the inputs of the other shards.
    """
    truth_digest = cache(lambda truth: content_digest(locate(truth)) if truth else "")

    def with_content(task: Task) -> Task:
        path = locate(task.file)
        try:
            return task._replace(
                content=content_digest(path),
                truth_content=truth_digest(task.truth),
                size=size_of(path),
            )
        except OSError:
            return task

    copies: dict[str, list[Task]] = defaultdict(list)
    for task in in_threads(with_content, ours):
        copies[task.content if task.size else task.file].append(task)
    names = {task.name for task in everyone}

    def one_of(same: list[Task]) -> Task:
        task = same[0]
        if not task.size:
            return task
        own_names = {one.name for one in same}
        name = output_for(
            folder, task.content, task.name, lambda name: name in names and name not in own_names
        )
        note_output(folder, task.content, task.name, name)
        for outdated in own_names - {name}:
            remove(folder / outdated)
        return task._replace(name=name)

    return in_threads(one_of, copies.values())
