"""The commands that do one stage each."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.analysis.results import Results
from rayfree.analysis.verdict import uneven_p_values
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.config.loading import AnyJob, Overrides, load_job
from rayfree.data.store import EventStore, read_array
from rayfree.engine import events as event_stages
from rayfree.engine import reconstruct as reconstruct_stage
from rayfree.engine import train as train_stage
from rayfree.engine.lineage import about_store, log_fits, log_training
from rayfree.engine.progress import console
from rayfree.engine.session import Session
from rayfree.engine.tracking import Run, has_server, tracked
from rayfree.errors import InputError
from rayfree.inference.settings import ReconstructSettings
from rayfree.io.outputs import discard
from rayfree.io.storage import PathLike, locate, plain_path, require
from rayfree.model.folder import Model
from rayfree.readers.file_lists import Shard
from rayfree.readers.frames import InMemory, is_in_memory
from rayfree.readers.selection import Selection, read_selection
from rayfree.stages.job import going_on_from, training_recipe
from rayfree.workflows.event_set import EventSet
from rayfree.workflows.inputs import (
    AnyEvents,
    AnyModel,
    Paths,
    as_file,
    choose,
    importer_of,
    is_store,
    model_at,
    name_of,
    refuse_idle,
    store_of,
)
from rayfree.workflows.per_file import reconstruct_files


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
    """Simulate the job's events into the store `out`, and return its path. Other arguments are as
    for `run`.

    Examples:
        >>> store = rayfree.simulate("lighthouse", "flashes", events=50)
        >>> rayfree.info(store)["events"]
        50
    """
    changes = {
        key: value
        for key, value in (("simulate.events", events), ("seed", seed))
        if value is not None
    }
    loaded = load_job(job, set)
    loaded.simulator  # noqa: B018 - refuses a job that has none
    refuse_idle(set, "simulate", ("seed", "detector", "hypothesis", "simulate", "inputs", "sweep"))
    if workers is not None and workers < 1:
        raise InputError(f"--workers is {workers}, and should be 1 or more.")
    with Session(address, locate(out).parent) as session:
        event_stages.simulate(session, load_job(loaded, changes), out, overwrite, workers=workers)
    return plain_path(out)


def import_(
    files: Paths | InMemory,
    out: PathLike,
    *,
    address: str | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Path | UPath:
    """Import files into the store `out`, in m, ns, GeV, came-from radians and photo-electrons.
    Returns its path.

    Args:
        files: Paths, URLs or patterns; or a table of hits, as a frame, a dict of arrays or a record
            array.
        options: Keys of a job's section `inputs`, such as `geometry`, `truth`, `map` and `units`. A
            geometry or a truth may be a frame too.

    Examples:
        >>> store = rayfree.import_("hits.csv", "mine", geometry="sensors.csv", truth="truth.csv")
        >>> rayfree.info(store)["truth"][:7]
        ['x', 'y', 'z', 't', 'azimuth', 'zenith', 'energy']
    """
    with Session(address, locate(out).parent) as session:
        importer = importer_of(session, files, options)
        event_stages.import_files(session, importer, out, overwrite)
    return plain_path(out)


def log_epoch(run: Run, model: Model) -> None:
    """Logs the last row of the model's history."""
    run.metrics(
        {key: value for key, value in model.history[-1].items() if key != "epoch"},
        len(model.history),
    )


def train(
    job: AnyJob,
    events: PathLike | EventSet,
    out: PathLike,
    *,
    parent: AnyModel | None = None,
    set: Overrides = (),
    address: str | None = None,
    overwrite: bool = False,
) -> Path | UPath:
    """Train HitNet and ChargeNet on the store `events`, into the model folder `out`, and return its
    path.

    With a `parent`, it goes on from that model: it adapts it to these events, or adds the job's
    nuisances to it. Other arguments are as for `run`.
    """
    loaded = load_job(job, set)
    start = None if parent is None else model_at(parent)
    folder = locate(out)
    refuse_idle(
        set, "train", ("name", "seed", "hypothesis", "train", "reconstruct", "test.detector")
    )
    if not isinstance(events, EventSet) and not is_store(events):
        if is_in_memory(events) or locate(events).exists():
            raise InputError(
                f"{name_of(events)} is not an event store. Make one of it with `rayfree import`."
            )
        require(events)
    selected = folder.parent / f".{folder.name}.events"  # where every node can see it
    with Session(address, folder.parent) as session:
        if isinstance(events, EventSet):
            session.enter_context(discard(selected))
        store = store_of(session, events, {}, selected)
        if start:
            loaded = going_on_from(start, loaded, store)
        gpus = train_stage.check_training(session, loaded, store)  # before a run is tracked
        settings = training_recipe(loaded) | {"events": str(store.path)}
        with tracked(folder.parent, loaded.name, settings, folder) as run:
            model = train_stage.train(
                session, loaded, store, out, overwrite, partial(log_epoch, run), gpus, start
            )
            log_training(run, model, about_store(store))
            run.artifact(folder)
    return plain_path(out)


def reconstruct(
    events: AnyEvents | Paths,
    model: AnyModel,
    out: PathLike,
    *,
    job: AnyJob | None = None,
    estimator: str | None = None,
    workers: int | None = None,
    fix: Mapping[str, Any] | None = None,
    limit: int | None = None,
    select: PathLike | Sequence[int] | None = None,
    per_file: bool = False,
    shard: str | tuple[int, int] | None = None,
    set: Overrides = (),
    address: str | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Path | UPath:
    """Fit every event into the folder `out`, which `pandas.read_parquet` opens. Returns its path.

    It has a row for each event, with the parameters and their errors in m, ns, GeV and came-from
    radians.

    Args:
        events: A store; a set from `open_events`; or a file or frame that `import_` reads with
            these `options`.
        model: A model folder; a model from `load_model`; or `"exact"`, for the likelihood of the
            simulator of `job`.
        job: For its simulator and its section `reconstruct`.
        estimator: `"mle"`, `"posterior"` or a plugin.
        fix: Parameters to hold, and their values.
        limit: Only the first so many events.
        select: Only these event ids, or those in this file.
        per_file: Take `events` for paths, patterns or `"@list"`, and write one file for each. A
            broken one gets a warning and a record, and `info(out)["failed"]` lists those.
        shard: `"I/N"`, to do only that share of the files. It implies `per_file`.

    Examples:
        >>> events = "out/quickstart/test_events"
        >>> fits = rayfree.reconstruct(events, "out/quickstart/model", "two", select=[4, 7])
        >>> pandas.read_parquet(fits).event_id.tolist()
        [4, 7]
    """
    choice, settings, _ = choose(model, job, set, estimator=estimator, workers=workers, fix=fix)
    choice.refuse_idle_keys(settings)
    folder = locate(out)
    if per_file or shard is not None:
        options["select"] = select
        share = Shard.of(shard)
        with Session(address, folder.parent) as session:
            reconstruct_files(
                session, events, choice, settings, folder, share, limit, overwrite, options
            )
        return plain_path(out)
    if isinstance(events, Sequence) and not isinstance(events, str):
        if len(events) != 1:
            raise InputError(
                "to fit several files, pass --per-file, or import them into one store."
            )
        events = events[0]
    chosen = _selection(select)
    # Beside the results, where every node can see it.
    name = "" if is_store(events) else name_of(events)
    imported = folder.parent / f".{folder.name}.events"
    with Session(address, folder.parent) as session, discard(imported):
        session.work_alone_if(settings.workers, settings.gpus)
        reconstruct_stage.check_room(session, settings)
        store = store_of(session, events, options, imported, choice.model)
        if chosen is None:
            selection = None
        else:
            selection = partial(
                np.isin, test_elements=_selected_ids(store, chosen, name_of(events))
            )
        with _tracked_fits(choice, settings, store, name, folder):
            reconstruct_stage.reconstruct(
                session, store, choice, settings, out, overwrite, selection, limit, name
            )
    if settings.goodness and (how := uneven_p_values(Results.load(out))):
        console.print(
            f"warning: {how}, so the events are not like the simulation. `rayfree validate` on "
            "them names the likely cause."
        )
    return plain_path(out)


@contextmanager
def _tracked_fits(
    choice: LikelihoodChoice,
    settings: ReconstructSettings,
    store: EventStore,
    name: str,
    folder: UPath,
) -> Iterator[None]:
    """Records the fits only on a server, so that no database grows beside every set of results."""
    if not (choice.model and has_server()):
        yield
        return
    recipe = {"reconstruct": settings.model_dump(mode="json"), "model": choice.model.fingerprint}
    with tracked(folder.parent, f"reconstruct {folder.name}", recipe, folder) as run:
        log_fits(run, choice.model, about_store(store) | ({"path": name} if name else {}))
        run.tags({"rayfree.results": str(folder)})
        yield


def _selection(select: Any) -> Selection | None:
    if select is None:
        return None
    if isinstance(select, list | tuple | range | set | np.ndarray | pd.Series | pd.Index):
        return Selection(np.fromiter(select, np.int64))
    with ExitStack() as holder:
        return read_selection(as_file(holder, select, "select") if is_in_memory(select) else select)


def _selected_ids(store: EventStore, chosen: Selection, name: str) -> np.ndarray:
    """Returns the selection in the store's own ids, which differ from the source's where an
    import renumbered them."""
    wanted = np.unique(chosen.ids)
    renumbered = chosen.of_source and "source_event_id" in store.columns
    key = f"column_{store.columns.index('source_event_id')}" if renumbered else "event_id"
    selected_ids = []
    matched = []
    for part in store.parts:
        theirs = read_array(store.path, part, key)
        kept = np.isin(
            theirs, wanted.astype(theirs.dtype.kind) if theirs.dtype.kind == "U" else wanted
        )
        selected_ids.append(read_array(store.path, part, "event_id")[kept])
        matched.append(theirs[kept])
    ids, counts = np.unique(np.concatenate(matched), return_counts=True)
    if (counts > 1).any():
        raise InputError(
            f"the selected id {ids[counts.argmax()]} is ambiguous: {name} has it from several "
            f"files or runs."
        )
    if 0 < len(ids) < len(wanted):
        console.print(
            f"warning: {len(wanted) - len(ids):,} of the {len(wanted):,} selected ids are not in "
            f"{name}."
        )
    return np.concatenate(selected_ids)
