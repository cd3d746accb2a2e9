"""Reconstruction file by file: each input is read, fitted and written by one worker, with no
store."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import Events, runs
from rayfree.data.exclusions import Exclusions
from rayfree.data.store import EventStore
from rayfree.engine.actors import Worker
from rayfree.engine.admission import origin_of
from rayfree.engine.file_tasks import Task
from rayfree.engine.likelihoods import LikelihoodChoice
from rayfree.engine.reconstruct import about_of, deciding_settings, notes_on
from rayfree.engine.session import Session
from rayfree.errors import InputError
from rayfree.inference.fitter import Fitter
from rayfree.inference.sample_check import check_sample
from rayfree.inference.settings import ReconstructSettings
from rayfree.io import data_set
from rayfree.io.data_set_columns import unify_columns
from rayfree.io.outputs import FORMAT_VERSIONS, kind_of
from rayfree.io.result_files import Provenance, provenance_of, write_results
from rayfree.io.storage import digest, in_threads, locate, read_json, remove, require, write_json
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

    outcomes = in_threads(lambda task: provenance_of(folder / task.name), tasks)
    due = [
        n for n in range(len(tasks)) if overwrite or not _is_current(plan, tasks[n], outcomes[n])
    ]
    due_tasks = [tasks[n] for n in due]
    _remove_drafts(folder, due_tasks)
    due_bytes = sum(task.size for task in due_tasks)
    is_little = due_bytes < LITTLE_WORK.get(settings.estimator, LITTLE_SLOW_WORK)
    workers = 1 if len(due) == 1 or (is_little and not settings.workers) else settings.workers
    session.work_alone_if(workers, settings.gpus)
    if due:
        existing = [locate(task.file) for task in due_tasks if task.content]
        session.check_nodes(folder, existing)
    with session.progress("reconstruct", "files", len(tasks), len(tasks) - len(due)) as advance:
        sizes = np.array([task.size for task in due_tasks], np.int64)
        groups = [
            [due_tasks[n] for n in rows] for rows in runs(sizes, BYTES_PER_GROUP, FILES_PER_GROUP)
        ]
        worker = partial(_file_fitter, production, plan.origin, groups)
        blocks = int(due_bytes // BYTES_PER_BLOCK)
        session.each(worker, range(len(groups)), advance, settings.workers, settings.gpus, blocks)

    fresh = in_threads(lambda task: provenance_of(folder / task.name), due_tasks)
    for n, provenance in zip(due, fresh, strict=True):
        outcomes[n] = provenance
    unify_columns(
        folder, [folder / task.name for task, made in zip(tasks, outcomes, strict=True) if made]
    )
    failed = {}
    done = []
    for task, provenance in zip(tasks, outcomes, strict=True):
        if provenance:
            done.append(provenance)
        else:
            failed[task.file] = read_json(data_set.failure_record(folder, task.name))["cause"]
    return {"files_kept": len(tasks) - len(due)} | data_set.summary_of(done, failed)


def _is_current(plan: Plan, task: Task, provenance: Provenance) -> bool:
    made_from = provenance.get("content"), provenance.get("truth_content")
    # An input that was moved to tape since is no reason to drop its results.
    is_same_input = made_from == (task.content, task.truth_content) or not task.content
    return is_same_input and provenance.get("recipe") == plan.origin["recipe"]


def _remove_drafts(folder: UPath, tasks: Sequence[Task]) -> None:
    """What a killed job left of these outputs. Those of other shards may still be in use."""
    ours = {task.name for task in tasks}
    for name in data_set.names_under(folder):
        parent, slash, draft = name.rpartition("/")
        if draft.startswith(".") and parent + slash + draft[1:].rpartition(".")[0] in ours:
            remove(folder / name)


def _file_fitter(
    production: Production, origin: dict[str, Any], groups: Sequence[Sequence[Task]]
) -> Worker:
    fits = _FileFits(production)

    def write_group(number: int) -> int:
        group = groups[number]
        started = time.perf_counter()
        tables = fits.together(group)
        seconds = (time.perf_counter() - started) / len(group)
        for task in group:
            write(task, tables.get(task), seconds)
        return len(group)

    def write(task: Task, table: pa.Table | None, seconds: float) -> None:
        output = production.folder / task.name
        record = data_set.failure_record(production.folder, task.name)
        started = time.perf_counter() - seconds
        own = {"input": task.file, "truth": task.truth}
        own |= {"content": task.content, "truth_content": task.truth_content}
        try:
            table = _with_distinct_ids(fits.of(task) if table is None else table)
        except InputError as error:
            write_json(record, {"input": task.file, "cause": error.for_shell})
            if task.content:  # what stands there is of another input or other settings
                remove(output)
            return
        write_results(output, table, own | origin, time.perf_counter() - started)
        remove(record)

    return write_group


class _FileFits:
    """Keeps the fitter from one file to the next, as long as their sensors are the same."""

    def __init__(self, production: Production) -> None:
        self.production = production
        self._last: tuple[Detector, bool, Fitter] | None = None

    def of(self, task: Task) -> pa.Table:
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

    def together(self, tasks: Sequence[Task]) -> dict[Task, pa.Table]:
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
                check_sample(fitter, events, origin_of(task.file, file.hits_asked, file.notes))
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
    """Names and types, which must agree for events to be joined unchanged."""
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
