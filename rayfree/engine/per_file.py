"""Reconstruction file by file: each input is read, fitted and written by one worker, with no
store."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from upath import UPath

from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.data.detector import Detector
from rayfree.data.events import Events, runs
from rayfree.data.exclusions import Exclusions
from rayfree.data.store import EventStore
from rayfree.engine.file_tasks import Task
from rayfree.engine.results import Input, Writer, about_of, deciding_settings, notes_on
from rayfree.engine.session import Session
from rayfree.errors import InputError, warn_once
from rayfree.inference.adaptation import Adaptation
from rayfree.inference.admission import admit_sample, origin_of
from rayfree.inference.fitter import Fitter
from rayfree.inference.settings import ReconstructSettings
from rayfree.io import data_set
from rayfree.io.data_set_columns import unify_columns
from rayfree.io.outputs import FORMAT_VERSIONS, kind_of
from rayfree.io.storage import digest, locate, read_json, require, write_json
from rayfree.readers.geometry import read_geometry
from rayfree.readers.importer import Importer
from rayfree.readers.settings import ImportSettings

# Bytes of input; less is fitted sooner than Ray could start.
LITTLE_WORK = {"mle": 8 << 20, "fast": 8 << 20}
LITTLE_SLOW_WORK = 1 << 20
BYTES_PER_BLOCK = 2 << 20  # small files are handed out together
BYTES_PER_GROUP = 1 << 20  # and their events are fitted together
FILES_PER_GROUP = 5


class OpenFile(NamedTuple):
    """An input whose events are yet to be read."""

    detector: Detector
    first_hits: bool
    hits_asked: str | None
    notes: Iterable[str]  # they grow as its batches are read
    batches: Iterator[Events]


@dataclass(frozen=True, eq=False)
class Production:
    """What all files of a command share. It travels to the workers."""

    choice: LikelihoodChoice
    settings: ReconstructSettings
    reading: ImportSettings  # but for its files and truth
    shares_truth: bool
    limit: int | None  # of each file's events
    folder: UPath

    @cached_property
    def geometry(self) -> Detector | None:
        reading = self.reading
        if not reading.geometry:
            return None
        return read_geometry(reading.geometry, reading.map, reading.units.factor("length"))

    def fitter(self, detector: Detector, first_hits: bool) -> Fitter:
        return self.choice.for_hits(first_hits).fitter(detector, self.settings)

    def opened(self, task: Task) -> OpenFile:
        if kind_of(require(task.file)) == "event store":
            store = EventStore(task.file)
            parts = (_with_source_file(part, task.file) for part in store)
            return OpenFile(store.detector, store.first_hits, store.hits_asked, store.notes, parts)
        files = {"files": (task.file,), "truth": (task.truth,) if task.truth else ()}
        reading = self.reading.model_copy(update=files)
        importer = Importer.plan(reading, False, self.geometry)
        notes: Counter[str] = Counter()
        batches = importer.streamed(self.shares_truth, notes)
        return OpenFile(importer.detector, reading.first_hits, reading.hits, notes, batches)


class Plan(NamedTuple):
    """A production that has passed its checks."""

    production: Production
    origin: dict[str, Any]  # all that decides an output, beside its input
    about: dict[str, Any]
    notes: list[str]

    @classmethod
    def of(cls, production: Production, tasks: Sequence[Task]) -> Plan:
        """Refuses what would fail for every file."""
        choice = production.choice
        reading = production.reading
        detector = production.geometry or choice.own_detector()
        on_cpu = production.settings.model_copy(update={"gpus": 0, "backend": "compiled"})
        fitter = choice.for_hits(reading.first_hits).fitter(detector, on_cpu)
        if fitter.exclusions:
            fitter.exclusions.check(_keys_in(production, tasks, fitter.exclusions), "these files")
        inputs = reading.model_dump(mode="json", exclude={"files", "truth"}, exclude_defaults=True)
        for key in {"geometry", "select"} & set(inputs):
            inputs[key] = digest(require(inputs[key]).read_bytes())
        origin = choice.recipe | {"settings": deciding_settings(production.settings)}
        origin |= {"inputs": inputs, "limit": production.limit}
        origin["recipe"] = digest([origin, FORMAT_VERSIONS["results"]])
        return cls(production, origin, about_of(fitter, choice, 0), list(notes_on(fitter, choice)))


def _keys_in(
    production: Production, tasks: Sequence[Task], exclusions: Exclusions
) -> Iterator[dict[str, np.ndarray]]:
    """Yields what names the events, of each file that the exclusions may be for."""
    for task in tasks:
        if exclusions.may_be_for(task.file) or locate(task.file).is_dir():
            with suppress(InputError):  # a broken file fails by itself
                for events in production.opened(task).batches:
                    yield {**events.columns, "event_id": events.event_id}


def reconstruct_each(
    session: Session, plan: Plan, tasks: Sequence[Task], overwrite: bool
) -> dict[str, Any]:
    """Does those that are new, changed, failed or made otherwise. Returns the summary of all."""
    production = plan.production
    folder = production.folder
    settings = production.settings
    for note in plan.notes:
        session.say(f"note: {note}")
    write_json(folder / "_about.json", plan.about)

    writer = Writer(folder, plan.origin, partial(_FileFits, production), settings)
    inputs = [_input_of(task) for task in tasks]
    made = dict(zip(tasks, writer.provenances(inputs), strict=True))
    due = inputs if overwrite else writer.due(inputs, list(made.values()))

    sizes = np.array([one.source.size for one in due], np.int64)
    is_little = sizes.sum() < LITTLE_WORK.get(settings.estimator, LITTLE_SLOW_WORK)
    workers = 1 if len(due) == 1 or (is_little and not settings.workers) else settings.workers
    session.work_alone_if(workers, settings.gpus)
    if due:
        session.check_nodes(folder, [locate(one.source.file) for one in due if one.source.content])
    with session.progress("reconstruct", "files", len(tasks), len(tasks) - len(due)) as advance:
        groups = [[due[n] for n in rows] for rows in runs(sizes, BYTES_PER_GROUP, FILES_PER_GROUP)]
        writer.write(session, groups, advance, int(sizes.sum() // BYTES_PER_BLOCK))

    made |= zip([one.source for one in due], writer.provenances(due), strict=True)
    unify_columns(folder, [folder / task.name for task in tasks if made[task]])
    failed = {}
    done = []
    for task, provenance in made.items():
        if provenance:
            done.append(provenance)
        else:
            failed[task.file] = read_json(data_set.failure_record(folder, task.name))["cause"]
    return {"files_kept": len(tasks) - len(due)} | data_set.summary_of(done, failed)


def _input_of(task: Task) -> Input:
    origin = {"input": task.file, "truth": task.truth}
    origin |= {"content": task.content, "truth_content": task.truth_content}
    return Input(task.name, origin, task)


class _FileFits:
    """Keeps the fitter from one file to the next, as long as their sensors are the same."""

    def __init__(self, production: Production) -> None:
        self.production = production
        self._last: tuple[Detector, bool, Fitter] | None = None
        self._adapted = lru_cache(maxsize=4)(Adaptation.applied_to)

    def tables(self, inputs: Sequence[Input]) -> list[pa.Table | InputError]:
        tasks = [one.source for one in inputs]
        together = self._fit_together(tasks)
        tables: list[pa.Table | InputError] = []
        for task in tasks:
            try:
                table = together[task] if task in together else self._fit_alone(task)
                tables.append(_with_distinct_ids(table))
            except InputError as error:
                tables.append(error)
        return tables

    def _fit_alone(self, task: Task) -> pa.Table:
        tables = []
        left = self.production.limit or np.iinfo(np.int64).max
        for fitter, events in self._batches(task):
            tables.append(fitter.results(events.take(np.arange(min(len(events), left)))))
            left -= len(tables[-1])
            if not left:
                break
        if not tables:
            raise InputError(f"{task.file} has no events to fit.")
        return pa.concat_tables(tables, promote_options="permissive")

    def _fit_together(self, tasks: Sequence[Task]) -> dict[Task, pa.Table]:
        """Returns the results of those small files whose events can share a batch, which costs less
        for each.

        A file that is at fault is left out, to fail by itself.
        """
        if len(tasks) == 1 or self.production.limit:
            return {}
        alike: dict[Any, dict[Task, Events]] = defaultdict(dict)
        for task in tasks:
            with suppress(InputError):
                batches = list(islice(self._batches(task), 2))
                if len(batches) == 1 and len(batches[0][1]):
                    fitter, events = batches[0]
                    alike[fitter, _columns_of(events)][task] = events
        tables = {}
        for (fitter, _), files in alike.items():
            with suppress(InputError):
                rows = fitter.results(Events.join(list(files.values())))
                for task, events in files.items():
                    tables[task] = rows.slice(0, len(events))
                    rows = rows.slice(len(events))
        return tables

    def _batches(self, task: Task) -> Iterator[tuple[Fitter, Events]]:
        file = self.production.opened(task)
        fitter = self._fitter(file.detector, file.first_hits)
        for number, events in enumerate(file.batches):
            if not number:
                origin = origin_of(task.file, file.hits_asked, file.notes)
                adaptation = admit_sample(fitter, events, origin)
                fitter = self._adapted(adaptation, fitter)
                for note in adaptation.notes:
                    warn_once(f"{task.file}: {note}")
            yield fitter, events

    def _fitter(self, detector: Detector, first_hits: bool) -> Fitter:
        if self._last:
            known, had_first_hits, fitter = self._last
            is_same = known is detector or known.to_json() == detector.to_json()
            if is_same and had_first_hits == first_hits:
                return fitter
        fitter = self.production.fitter(detector, first_hits)
        self._last = detector, first_hits, fitter
        return fitter


def _with_source_file(events: Events, file: str) -> Events:
    """Simulated events have none, and in a data set only that tells two with one id apart."""
    return replace(events, columns={"source_file": np.full(len(events), file)} | events.columns)


def _columns_of(events: Events) -> tuple[Any, ...]:
    """Returns names and types, which must agree for events to be joined unchanged."""
    types = [
        (name, "text" if values.dtype.kind == "U" else values.dtype)
        for name, values in events.columns.items()
    ]
    return (*events.truth, *types)


def _with_distinct_ids(table: pa.Table) -> pa.Table:
    """Numbers the events anew where two have one id, as an import does."""
    if len(np.unique(table["event_id"])) == len(table):
        return table
    return table.set_column(0, "event_id", pa.array(np.arange(len(table))))
