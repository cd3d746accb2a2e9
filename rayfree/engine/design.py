"""A design's restarts on Ray Tune.

Each keeps its progress in a file of its own, and goes on from that.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from upath import UPath

from rayfree.engine.session import Session
from rayfree.errors import RunError
from rayfree.io.storage import read_json, write_json
from rayfree.layouts.constraints import Layouts
from rayfree.layouts.population import Population
from rayfree.model.folder import Model
from rayfree.simulators.settings import SourceSettings


@dataclass(frozen=True, eq=False)
class Restarts:
    """All that a trial needs."""

    model: Model
    layouts: Layouts
    source: SourceSettings
    seed: int
    folder: UPath

    def progress(self, number: int) -> dict[str, Any] | None:
        path = self.folder / f"{number}.json"
        return read_json(path) if path.exists() else None

    def missing(self) -> list[int]:
        settings = self.layouts.settings
        return [
            n
            for n in range(settings.restarts)
            if len((self.progress(n) or {"path": ()})["path"]) < settings.steps
        ]

    def go_on(
        self, number: int, report: Callable[[dict[str, float]], None] = lambda _: None
    ) -> None:
        from rayfree.layouts.descent import descend  # torch is slow to import

        population = Population.of_source(self.model.metadata, self.source)
        for done in descend(
            self.model, self.layouts, population, number, self.seed, self.progress(number)
        ):
            write_json(self.folder / f"{number}.json", done)
            report({"step": len(done["path"]), "objective": done["path"][-1]})


def run_restarts(session: Session, restarts: Restarts) -> list[dict[str, Any]]:
    """Returns each one's progress, finished."""
    total = restarts.layouts.settings.restarts
    missing = restarts.missing()
    if missing and session.in_process:
        for number in missing:
            restarts.go_on(number)
    elif missing:
        session.start()
        session.check_nodes(restarts.folder)
        from rayfree.engine.ray_tune import tune_each

        with session.progress("design", "restarts", total, total - len(missing)) as advance:
            tune_each(session, partial(Restarts.go_on, restarts), missing, advance)
        if left := restarts.missing():
            raise RunError(
                f"restart {left[0]} did not finish (see {session.log_file}). Run the command again "
                f"to go on."
            )
    return [restarts.progress(number) or {} for number in range(total)]
