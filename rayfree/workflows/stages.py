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
from rayfree.io.storage import PathLike, handed_back, locate
from rayfree.model.folder import Model
from rayfree.readers.importer import Importer
from rayfree.readers.selection import Selection, read_selection
from rayfree.workflows.inputs import Paths, choose, import_settings, is_store, store_of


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
    """Simulate the job's events into the store `out`, and return its path. Other arguments are as for `run`.

    Examples:
        >>> store = rayfree.simulate("lighthouse", "flashes", events=50)
        >>> rayfree.info(store)["events"]
        50
    """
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
    """Import files into the store `out`, in m, ns, GeV, came-from radians and photo-electrons. Returns its path.

    Args:
        files: Paths, URLs or patterns.
        options: Keys of a job's section `inputs`, such as `geometry`, `truth`, `map` and `units`.

    Examples:
        >>> store = rayfree.import_("hits.csv", "mine", geometry="sensors.csv", truth="truth.csv")
        >>> rayfree.info(store)["truth"][:7]
        ['x', 'y', 'z', 't', 'azimuth', 'zenith', 'energy']
    """
    importer = Importer.plan(import_settings(files, options))
    with Session(address, locate(out).parent) as session:
        event_stages.import_files(session, importer, out, overwrite)
    return handed_back(out)


def log_epoch(run: Run, model: Model) -> None:
    """The last row of the model's history."""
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
    """Train HitNet and ChargeNet on the store `events`, into the model folder `out`, and return its path.

    Other arguments are as for `run`.
    """
    loaded, folder = load_job(job, set), locate(out)
    if not is_store(events) and locate(events).exists():
        raise InputError(f"{events} is not an event store. Make one of it with `rayfree import`.")
    store = EventStore(events)
    with Session(address, folder.parent) as session:
        gpus = train_stage.check_training(session, loaded, store)  # before a run is tracked
        settings = train_stage.training_recipe(loaded) | {"events": str(store.path)}
        with tracked(folder.parent, loaded.name, settings, folder) as run:
            train_stage.train(session, loaded, store, out, overwrite, partial(log_epoch, run), gpus)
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
    """Fit every event into the folder `out`, which `pandas.read_parquet` opens. Returns its path.

    It has a row for each event, with the parameters and their errors in m, ns, GeV and came-from radians.

    Args:
        events: A store, or a file that `import_` reads with these `options`.
        model: A model folder; or `"exact"`, for the likelihood of the simulator of `job`.
        job: For its simulator and its section `reconstruct`.
        estimator: `"mle"`, `"posterior"` or a plugin.
        fix: Parameters to hold, and their values.
        limit: Only the first so many events.
        select: Only these event ids, or those in this file.

    Examples:
        >>> fits = rayfree.reconstruct("out/quickstart/test_events", "out/quickstart/model", "two", select=[4, 7])
        >>> pandas.read_parquet(fits).event_id.tolist()
        [4, 7]
    """
    choice, settings, _ = choose(model, job, set, estimator=estimator, workers=workers, fix=fix)
    listed, folder = isinstance(select, list | tuple | range | np.ndarray), locate(out)
    chosen = None if select is None else Selection(np.asarray(select, np.int64)) if listed else read_selection(select)  # type: ignore[arg-type]
    imported = folder.parent / f".{folder.name}.events"  # beside the results, where every node can see it
    with Session(address, folder.parent) as session, discard(imported):
        reconstruct_stage.check_room(session, settings)
        store = store_of(session, events, options, imported)
        selection = (
            None if chosen is None else partial(np.isin, test_elements=_selected_ids(store, chosen, str(events)))
        )
        reconstruct_stage.reconstruct(session, store, choice, settings, out, overwrite, selection, limit)
    return handed_back(out)


def _selected_ids(store: EventStore, chosen: Selection, name: str) -> np.ndarray:
    """In the store's own ids, which differ from the source's where an import renumbered them."""
    wanted, renumbered = np.unique(chosen.ids), chosen.of_source and "source_event_id" in store.columns
    key = f"column_{store.columns.index('source_event_id')}" if renumbered else "event_id"
    found, matched = [], []
    for part in store.parts:
        theirs = read_array(store.path, part, key)
        kept = np.isin(theirs, wanted.astype(theirs.dtype.kind) if theirs.dtype.kind == "U" else wanted)
        found.append(read_array(store.path, part, "event_id")[kept])
        matched.append(theirs[kept])
    ids, counts = np.unique(np.concatenate(matched), return_counts=True)
    if (counts > 1).any():
        raise InputError(
            f"the selected id {ids[counts.argmax()]} is ambiguous: {name} has it from several files or runs."
        )
    if 0 < len(ids) < len(wanted):
        console.print(f"warning: {len(wanted) - len(ids):,} of the {len(wanted):,} selected ids are not in {name}.")
    return np.concatenate(found)
