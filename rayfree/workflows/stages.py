"""The commands that do one stage each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from upath import UPath

from rayfree.config.loading import AnyJob, Overrides, load_job
from rayfree.data.store import EventStore, read_array
from rayfree.engine import events as event_stages
from rayfree.engine import reconstruct as reconstruct_stage
from rayfree.engine import train as train_stage
from rayfree.engine.progress import console
from rayfree.engine.session import Session
from rayfree.engine.tracking import Run, tracked
from rayfree.errors import InputError
from rayfree.io.outputs import discard
from rayfree.io.storage import PathLike, is_local, locate
from rayfree.likelihood.model import Model
from rayfree.readers.importer import Importer
from rayfree.workflows.inputs import Paths, choose, import_settings, is_store, open_events, read_ids


def handed_back(path: PathLike) -> Path | UPath:
    """A plain `Path` for a disk, which every library takes."""
    return Path(str(locate(path))) if is_local(locate(path)) else locate(path)


def simulate(
    job: AnyJob,
    out: PathLike,
    *,
    events: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    set: Overrides = (),
    address: str | None = None,
    overwrite: bool = False,
) -> Path | UPath:
    """Simulate the job's events into a store."""
    changes = {key: value for key, value in (("simulate.events", events), ("seed", seed)) if value is not None}
    loaded = load_job(job, set)
    loaded.simulator  # noqa: B018 - refuses a job that has none
    if workers is not None and workers < 1:
        raise InputError(f"--workers is {workers}, and should be 1 or more.")
    with Session(address, locate(out).parent) as session:
        event_stages.simulate(session, load_job(loaded, changes), out, overwrite, workers=workers)
    return handed_back(out)


def import_(
    files: Paths, out: PathLike, *, address: str | None = None, overwrite: bool = False, **options: Any
) -> Path | UPath:
    """Import files into a store. `options` are the settings of a job's section `inputs`."""
    importer = Importer.plan(import_settings(files, options))
    with Session(address, locate(out).parent) as session:
        event_stages.import_files(session, importer, out, overwrite)
    return handed_back(out)


def log_epoch(run: Run, model: Model) -> None:
    run.metrics({key: value for key, value in model.history[-1].items() if key != "epoch"}, len(model.history))


def train(
    job: AnyJob,
    events: PathLike,
    out: PathLike,
    *,
    set: Overrides = (),
    address: str | None = None,
    overwrite: bool = False,
) -> Path | UPath:
    """Train HitNet and ChargeNet on a store."""
    loaded, folder = load_job(job, set), locate(out)
    if not is_store(events) and locate(events).exists():
        raise InputError(f"{events} is not an event store. Make one of it with `rayfree import`.")
    store = EventStore(events)
    with Session(address, folder.parent) as session:
        train_stage.check_training(session, loaded, store)  # before a run is tracked
        settings = train_stage.training_recipe(loaded) | {"events": str(store.path)}
        with tracked(folder.parent, loaded.name, settings, folder) as run:
            train_stage.train(session, loaded, store, out, overwrite, partial(log_epoch, run))
            run.artifact(folder)
    return handed_back(out)


def reconstruct(
    events: PathLike,
    model: PathLike,
    out: PathLike,
    *,
    job: AnyJob | None = None,
    estimator: str | None = None,
    workers: int | None = None,
    fix: Mapping[str, Any] | None = None,
    limit: int | None = None,
    select: PathLike | Sequence[int] | None = None,
    set: Overrides = (),
    address: str | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Path | UPath:
    """Fit every event of a store, or of a file that `import_` reads with these `options`."""
    choice, settings, _ = choose(model, job, set, estimator=estimator, workers=workers, fix=fix)
    ids, folder = None if select is None else np.unique(read_ids(select)), locate(out)
    imported = folder.parent / f".{folder.name}.events"  # beside the results, where every node can see it
    with Session(address, folder.parent) as session, discard(imported):
        reconstruct_stage.check_room(session, settings)
        store = open_events(session, events, options, imported)
        if ids is not None:
            found = sum(np.isin(read_array(store.path, part, "event_id"), ids).sum() for part in store.parts)
            if 0 < found < len(ids):
                console.print(f"warning: {len(ids) - found:,} of the {len(ids):,} selected ids are not in {events}.")
        selection = None if ids is None else partial(np.isin, test_elements=ids)
        reconstruct_stage.reconstruct(session, store, choice, settings, out, overwrite, selection, limit)
    return handed_back(out)
