"""The reconstruction stage: fixed runs of events, each to a file of a fixed name, so none is lost
or doubled."""

from __future__ import annotations

import time
from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import groupby
from typing import Any

import numpy as np
from upath import UPath

from rayfree.data.store import EventStore, Selection, read_array, read_part
from rayfree.engine.actors import Worker
from rayfree.engine.admission import admit_store
from rayfree.engine.likelihoods import LikelihoodChoice
from rayfree.engine.session import Session
from rayfree.errors import InputError
from rayfree.inference.fitter import Fitter
from rayfree.inference.settings import ReconstructSettings
from rayfree.io.outputs import Overwrite, claim
from rayfree.io.result_files import write_results
from rayfree.io.storage import (
    PathLike,
    digest,
    locate,
    names_in,
    write_json,
    write_whole,
)
from rayfree.readers.conditions import fingerprint_of

# events; a small job is cut finer, to fill its workers.
PIECE_SIZES = {
    "mle": (256, 4096),
    "posterior": (32, 512),
    "particles": (32, 512),
    "fast": (4096, 16384),
}

Piece = tuple[int, range | np.ndarray]  # a part of the store, and rows of it


def check_room(session: Session, settings: ReconstructSettings) -> ReconstructSettings:
    """The settings, without GPUs that torch cannot use."""
    workers = settings.workers or 1
    gpus = session.usable(settings.gpus)
    session.require(f"reconstruction with {workers} worker(s)", workers, gpus)
    return settings.model_copy(update={"gpus": gpus})


def reconstruct(
    session: Session,
    store: EventStore,
    choice: LikelihoodChoice,
    settings: ReconstructSettings,
    out: PathLike,
    overwrite: Overwrite = False,
    select: Selection | None = None,
    limit: int | None = None,
    name: str = "",
) -> UPath:
    """Fits the first `limit` of the events whose ids `select` picks.

    `name` is that of the input, where the store is only a passing copy of it.
    """
    settings = check_room(session, settings)
    choice = choice.for_events(store)
    fitter = choice.fitter(
        store.detector, settings.model_copy(update={"gpus": 0, "backend": "compiled"})
    )
    pieces = _pieces(store, settings, select, limit)
    total = sum(len(rows) for _, rows in pieces)
    chosen: int | str = total
    if select:
        chosen = digest([[part, np.asarray(rows).tolist()] for part, rows in pieces])
    recipe = {"events": store.fingerprint, "selected": chosen, **choice.recipe}
    recipe["reconstruct"] = deciding_settings(settings)
    if conditions := fitter.conditions:
        for part, own in groupby(pieces, key=lambda piece: piece[0]):
            rows = np.concatenate([rows for _, rows in own]) if limit or select else slice(None)
            columns = {
                name: values[rows]
                for name, values in store.carried(part, conditions.column).items()
            }
            conditions.runs_of(columns or dict.fromkeys(store.columns, np.zeros(0)), 0)
    admit_store(fitter, store, name, select)
    for note in notes_on(fitter, choice):
        session.say(f"note: {note}")
    origin = {"input": name or str(store.path), **choice.recipe, "settings": recipe["reconstruct"]}
    is_whole = partial(_is_whole, len(pieces))
    with claim(out, "results", recipe, overwrite, session.in_process, is_whole=is_whole) as output:
        if output.mends:
            for part_name in _part_names(output.path):
                write_whole(output.work / part_name, (output.path / part_name).read_bytes())
        if not output.done:
            present = set(_part_names(output.work))
            missing = [number for number in range(len(pieces)) if _file_name(number) not in present]
            files = [locate(table) for table in settings.tables.values() if isinstance(table, str)]
            session.check_nodes(output.work, [store.path, *files])
            done = total - sum(len(pieces[number][1]) for number in missing)
            with session.progress("reconstruct", "events", total, done) as advance:
                worker = partial(
                    _reconstructor, store, choice, settings, pieces, output.work, origin
                )
                session.each(worker, missing, advance, settings.workers, settings.gpus)
            write_json(output.work / "_about.json", about_of(fitter, choice, total))
    return locate(out)


def deciding_settings(settings: ReconstructSettings) -> dict[str, Any]:
    """The settings that decide the rows, with each table known by its content."""
    values = settings.model_dump(mode="json", exclude={"workers", "gpus", "backend"})
    return values | {key: fingerprint_of(table) for key, table in settings.tables.items()}


def about_of(fitter: Fitter, choice: LikelihoodChoice, events: int) -> dict[str, Any]:
    """What the rows alone do not say."""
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
    """What the user would otherwise not know of."""
    if fitter.particle_posterior and (
        held := sorted(set(fitter.particle_posterior.names) & set(fitter.settings.fix))
    ):
        yield f"this model has hidden parameters, so it is the light's {held[0]} that is held."
    for one in fitter.choices.record:
        if one.name == "reconstruct.region" and one.value == "detector" and not choice.source:
            yield f"fits take a flat prior within a box about these sensors, since {one.why}."
        if one.name == "reconstruct.estimator":
            yield f"the full posterior is sampled in place of `fast`, since {one.why}."


def _part_names(folder: UPath) -> list[str]:
    return [name for name in names_in(folder) if name.startswith("part-")]


def _is_whole(pieces: int, folder: UPath) -> bool:
    return len(_part_names(folder)) == pieces and (folder / "_about.json").exists()


def _file_name(number: int) -> str:
    return f"part-{number:07d}.parquet"


def _pieces(
    store: EventStore, settings: ReconstructSettings, select: Selection | None, limit: int | None
) -> list[Piece]:
    if limit is not None and limit < 1:
        raise InputError(f"--limit is {limit}, and should be 1 or more.")
    chosen: list[Piece] = []
    left = limit or len(store)
    for number, part in enumerate(store.parts):
        if left:
            rows: range | np.ndarray = range(part["events"])
            if select:
                rows = np.flatnonzero(select(read_array(store.path, part, "event_id")))
            chosen.append((number, rows[:left]))
            left -= len(chosen[-1][1])
    total = sum(len(rows) for _, rows in chosen)
    if not total:
        raise InputError(f"no event of {store.path} is selected.")
    least, most = PIECE_SIZES.get(settings.estimator, PIECE_SIZES["mle"])
    size = min(max(total // 64 // least, 1) * least, most)
    return [
        (number, rows[start : start + size])
        for number, rows in chosen
        for start in range(0, len(rows), size)
    ]


def _reconstructor(
    store: EventStore,
    choice: LikelihoodChoice,
    settings: ReconstructSettings,
    pieces: list[Piece],
    folder: UPath,
    origin: dict[str, Any],
) -> Worker:
    fitter = choice.fitter(store.detector, settings)
    fitter.warm_up()
    part_of = lru_cache(maxsize=1)(lambda number: read_part(store.path, store.parts[number]))

    def write(number: int) -> int:
        started = time.perf_counter()
        part, rows = pieces[number]
        table = fitter.results(part_of(part).take(np.asarray(rows)))
        write_results(folder / _file_name(number), table, origin, time.perf_counter() - started)
        return len(table)

    return write
