"""The one way in which results are written and resumed.

An input is a piece of a store, or a user's file. Each gets one file of results, which appears whole
or not at all, and says itself what made it. So to resume is to fit the inputs whose files are
missing or say something else, and no event is lost or doubled.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import pyarrow as pa
from upath import UPath

from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.engine.actors import Worker
from rayfree.engine.session import MOST_BLOCKS, Session
from rayfree.errors import InputError
from rayfree.inference.fitter import Fitter
from rayfree.inference.settings import ReconstructSettings
from rayfree.io import data_set
from rayfree.io.result_files import Provenance, provenance_of, write_results
from rayfree.io.storage import in_threads, remove, write_json
from rayfree.readers.conditions import fingerprint_of


class Input(NamedTuple):
    """These are the events of one file of results."""

    name: str  # of that file, below the folder
    origin: dict[str, Any]  # for its provenance, with the `content` of the events
    source: Any  # from which a worker reads them
    amount: int = 1  # by which they move the progress bar

    def has_results(self, provenance: Provenance, recipe: str) -> bool:
        """Says whether a file with this provenance holds these events' results by this recipe."""
        contents = [key for key in self.origin if key.endswith("content")]
        is_same = all(provenance.get(key) == self.origin[key] for key in contents)
        # An input that was moved to tape since is no reason to drop its results.
        return (is_same or not self.origin["content"]) and provenance.get("recipe") == recipe


class Fits(Protocol):
    """It fits inputs in one worker."""

    def tables(self, inputs: Sequence[Input]) -> list[pa.Table | InputError]:
        """Returns each input's results, or the cause for which it alone failed."""


@dataclass(frozen=True)
class Writer:
    """It writes into one folder, and travels to the workers."""

    folder: UPath
    origin: dict[str, Any]  # that all files share, with the digest `recipe` of all of it
    make_fits: Callable[[], Fits]
    settings: ReconstructSettings

    def provenances(self, inputs: Sequence[Input]) -> list[Provenance]:
        """Returns what each input's file says of itself. That is empty where there is none."""
        return in_threads(lambda one: provenance_of(self.folder / one.name), inputs)

    def due(self, inputs: Sequence[Input], provenances: Sequence[Provenance]) -> list[Input]:
        """Returns the inputs whose files are missing, or were made otherwise."""
        pairs = zip(inputs, provenances, strict=True)
        return [one for one, made in pairs if not one.has_results(made, self.origin["recipe"])]

    def write(
        self,
        session: Session,
        groups: Sequence[Sequence[Input]],
        advance: Callable[[int], None],
        most_blocks: int = MOST_BLOCKS,
    ) -> None:
        """Fits and writes these inputs. Those of a group go to one worker together."""
        self._remove_drafts({one.name for group in groups for one in group})
        workers = self.settings.workers
        make_worker = partial(self._worker, groups)
        session.each(
            make_worker, range(len(groups)), advance, workers, self.settings.gpus, most_blocks
        )

    def _remove_drafts(self, names: set[str]) -> None:
        """Removes what a killed job left of these files. Other shards' drafts may be in use."""
        for name in data_set.names_under(self.folder):
            parent, slash, draft = name.rpartition("/")
            if draft.startswith(".") and parent + slash + draft[1:].rpartition(".")[0] in names:
                remove(self.folder / name)

    def _worker(self, groups: Sequence[Sequence[Input]]) -> Worker:
        fits = self.make_fits()

        def write_group(number: int) -> int:
            group = groups[number]
            started = time.perf_counter()
            tables = fits.tables(group)
            seconds = (time.perf_counter() - started) / len(group)
            for one, table in zip(group, tables, strict=True):
                self._write_one(one, table, seconds)
            return sum(one.amount for one in group)

        return write_group

    def _write_one(self, one: Input, table: pa.Table | InputError, seconds: float) -> None:
        failure = data_set.failure_record(self.folder, one.name)
        if isinstance(table, InputError):
            write_json(failure, {"input": one.origin["input"], "cause": table.for_shell})
            if one.origin["content"]:  # what stands there is of another input or other settings
                remove(self.folder / one.name)
            return
        write_results(self.folder / one.name, table, one.origin | self.origin, seconds)
        remove(failure)


def deciding_settings(settings: ReconstructSettings) -> dict[str, Any]:
    """Returns the settings that decide the rows, with each table known by its content."""
    values = settings.model_dump(mode="json", exclude={"workers", "gpus", "backend"})
    return values | {key: fingerprint_of(table) for key, table in settings.tables.items()}


def about_of(fitter: Fitter, choice: LikelihoodChoice, events: int) -> dict[str, Any]:
    """Returns what the rows alone do not say."""
    hypothesis = fitter.hypothesis
    model = None if choice.exact else choice.model
    choices = [*(model.choices if model else ()), *fitter.choices.record]
    return {
        "likelihood": choice.label,
        "estimator": fitter.settings.estimator,
        "events": events,
        "parameters": hypothesis.parameters,
        "free": fitter.free,
        "history": model.history if model else [],
        "classes": hypothesis.classes and hypothesis.classes.model_dump(),
        "source": hypothesis.model_dump(mode="json", exclude={"classes"}),
        "choices": [one.model_dump(mode="json") for one in choices],
    }


def notes_on(fitter: Fitter, choice: LikelihoodChoice) -> Iterator[str]:
    """Yields those of the fit's choices that the user would not expect."""
    for one in fitter.choices.record:
        if one.name == "reconstruct.region" and one.value == "detector" and not choice.source:
            yield f"fits take a flat prior within a box about these sensors, since {one.why}."
        if one.name == "reconstruct.estimator":
            yield f"the full posterior is sampled in place of `fast`, since {one.why}."
        if one.name == "reconstruct.fix":
            yield f"it is {one.value} that is held, since {one.why}."
