"""Reconstruction of a store, whose inputs are fixed runs of its events."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import groupby

import numpy as np
import pyarrow as pa
from upath import UPath

from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.data.store import EventStore, Selection, read_array, read_part
from rayfree.engine.results import Input, Writer, about_of, deciding_settings, notes_on
from rayfree.engine.session import Session
from rayfree.errors import InputError
from rayfree.inference.adaptation import Adaptation
from rayfree.inference.admission import admit_store
from rayfree.inference.settings import ReconstructSettings
from rayfree.io.outputs import Overwrite, claim
from rayfree.io.storage import (
    PathLike,
    digest,
    locate,
    names_in,
    write_json,
    write_whole,
)

Piece = tuple[int, range | np.ndarray]  # a part of the store, and rows of it


def check_room(session: Session, settings: ReconstructSettings) -> ReconstructSettings:
    """Returns the settings, without GPUs that torch cannot use."""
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
    pieces = _pieces(store, fitter.estimator.piece_sizes, select, limit)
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
    adaptation = admit_store(fitter, store, name, select)
    fitter = adaptation.applied_to(fitter)
    for note in (*notes_on(fitter, choice), *adaptation.notes):
        session.say(f"note: {note}")
    origin = {**choice.recipe, "settings": recipe["reconstruct"], "recipe": digest(recipe)}
    of_store = {"input": name or str(store.path), "content": store.fingerprint}
    inputs = [
        Input(f"part-{number:07d}.parquet", of_store, piece, len(piece[1]))
        for number, piece in enumerate(pieces)
    ]

    is_whole = partial(_is_whole, len(pieces))
    with claim(out, "results", recipe, overwrite, session.in_process, is_whole=is_whole) as output:
        if output.mends:
            for part_name in _part_names(output.path):
                write_whole(output.work / part_name, (output.path / part_name).read_bytes())
        if not output.done:
            tables = [locate(table) for table in settings.tables.values() if isinstance(table, str)]
            session.check_nodes(output.work, [store.path, *tables])
            writer = Writer(
                output.work,
                origin,
                partial(_StoreFits, store, choice, settings, adaptation),
                settings,
            )
            due = writer.due(inputs, writer.provenances(inputs))
            done = total - sum(one.amount for one in due)
            with session.progress("reconstruct", "events", total, done) as advance:
                writer.write(session, [[one] for one in due], advance)
            write_json(output.work / "_about.json", about_of(fitter, choice, total))
    return locate(out)


def _part_names(folder: UPath) -> list[str]:
    return [name for name in names_in(folder) if name.startswith("part-")]


def _is_whole(pieces: int, folder: UPath) -> bool:
    return len(_part_names(folder)) == pieces and (folder / "_about.json").exists()


def _pieces(
    store: EventStore, sizes: tuple[int, int], select: Selection | None, limit: int | None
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
    least, most = sizes  # a small job is cut finer, to fill its workers
    size = min(max(total // 64 // least, 1) * least, most)
    return [
        (number, rows[start : start + size])
        for number, rows in chosen
        for start in range(0, len(rows), size)
    ]


class _StoreFits:
    """It fits pieces of a store. A fault in one is the store's, and ends the command."""

    def __init__(
        self,
        store: EventStore,
        choice: LikelihoodChoice,
        settings: ReconstructSettings,
        adaptation: Adaptation,
    ) -> None:
        self.fitter = adaptation.applied_to(choice.fitter(store.detector, settings))
        self.fitter.warm_up()
        self.part = lru_cache(maxsize=1)(lambda number: read_part(store.path, store.parts[number]))

    def tables(self, inputs: Sequence[Input]) -> list[pa.Table | InputError]:
        pieces = (one.source for one in inputs)
        return [
            self.fitter.results(self.part(part).take(np.asarray(rows))) for part, rows in pieces
        ]
