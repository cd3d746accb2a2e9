"""What several commands take: events in any form, a choice of likelihood, and lists of ids."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import pyarrow as pa
from upath import UPath

from rayfree.config.job import Job
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.config.loading import AnyJob, Overrides, load_job, parsed
from rayfree.config.overrides import paths_in
from rayfree.data.detector import Detector
from rayfree.data.store import EventStore
from rayfree.engine.events import import_files
from rayfree.engine.registry import fetched, is_registered
from rayfree.engine.session import Session
from rayfree.errors import InputError, suggestion, warn_once
from rayfree.inference.adaptation import Adaptation
from rayfree.inference.fitter import Fitter
from rayfree.inference.settings import ReconstructSettings
from rayfree.io.outputs import kind_of
from rayfree.io.storage import PathLike, digest, locate, require
from rayfree.model.folder import Model
from rayfree.readers.delimited import plain_name
from rayfree.readers.frames import InMemory, as_frame, is_in_memory
from rayfree.readers.importer import Importer
from rayfree.readers.settings import ImportSettings
from rayfree.settings import validated
from rayfree.workflows.event_set import EventSet, stored


class LoadedModel:
    """A model in memory, with the folder that it came from. It serves wherever that path does."""

    def __init__(self, model: Model, folder: UPath) -> None:
        self._model = model
        self._folder = folder

    def __fspath__(self) -> str:
        return str(self._folder)


Paths = PathLike | Sequence[PathLike]
AnyEvents = PathLike | EventSet | InMemory
AnyModel = PathLike | LoadedModel


def texts(paths: Paths | None) -> list[str]:
    """Returns one path, several or none, as a list."""
    if paths is None:
        return []
    if isinstance(paths, list | tuple):
        return [str(path) for path in paths]
    return [str(paths)]


def importer_of(
    holder: ExitStack,
    files: Paths | InMemory,
    options: Mapping[str, Any],
    strict: bool = True,
    detector: Detector | None = None,
) -> Importer:
    """Plans an import from a command's options, of which the empty ones are left out.

    Tables in memory last as long as `holder`. Hits in memory are on `detector`, unless the options
    have a geometry.
    """
    given = given_options(options)
    if is_in_memory(files):
        columns = as_frame(files, "the table of hits").columns
        timed = [name for name in columns if plain_name(name) == "eventtime"]
        given["carry"] = [*texts(given.get("carry")), *timed]
    if "geometry" in given or not is_in_memory(files):
        detector = None
    given["files"] = files
    for name in {"files", "truth", "geometry", "select"} & set(given):
        tables = given[name] if isinstance(given[name], list | tuple) else [given[name]]
        paths = [_path_of(holder, one, name) for one in tables]
        given[name] = paths if name in ("files", "truth") else paths[0]
    return Importer.plan(validated(ImportSettings, given, "import"), strict, detector)


def _path_of(holder: ExitStack, given: Any, name: str) -> str:
    if is_in_memory(given):
        return as_file(holder, given, name)
    locate(given)  # refuses what is neither a table nor a path
    return str(given)


def as_file(holder: ExitStack, table: InMemory, name: str) -> str:
    """Returns the path of a file in memory, which is named by its content."""
    try:
        content = as_frame(table, f"the table of {name}").rename(columns=str).to_parquet()
    except pa.ArrowException as error:
        raise InputError(
            f"the table of {name} mixes types in a column: {error.args[-1]}."
        ) from None
    path = locate(f"memory://{'hits' if name == 'files' else name}-{digest(content)}")
    path.write_bytes(content)
    holder.callback(path.unlink, missing_ok=True)
    return str(path)


def given_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the options that are not empty."""

    def is_given(value: Any) -> bool:
        return len(value) > 0 if is_in_memory(value) else bool(value)

    return {name: value for name, value in options.items() if is_given(value)}


def refuse_file_options(options: Mapping[str, Any], why: str) -> None:
    """Where nothing is imported, the options of an import could not act."""
    for name in given_options(options):
        if name not in ImportSettings.model_fields:
            raise InputError(
                f'there is no option "{name}". {suggestion(name, ImportSettings.model_fields)}'
            )
        raise InputError(f"{name} is for files that are imported, and {why}.")


def is_store(path: AnyEvents) -> bool:
    """Says whether a path is an event store, or is meant to be one."""
    if isinstance(path, EventSet) or is_in_memory(path):
        return False
    located = locate(path)
    is_unfinished = not located.exists() and locate(f"{located}.partial").exists()
    return bool(kind_of(located) or (located / "zarr.json").exists() or is_unfinished)


def with_store(job: Job, events: PathLike | None) -> Job:
    """Returns the job that takes its events from this store, if one is given."""
    if events is None:
        return job
    if not is_store(require(events)):
        raise InputError(f"{events} is not an event store. Make one of it with `rayfree import`.")
    values = job.model_dump(mode="json", exclude_unset=True, exclude={"simulate"})
    return load_job(values | {"inputs": {"files": [str(locate(events))]}})


def name_of(given: AnyEvents | AnyModel) -> str:
    """Names the input for a message or a record."""
    if isinstance(given, LoadedModel):
        return str(given._folder)
    if isinstance(given, EventSet):
        return str(given._store.path)
    return "the table of hits" if is_in_memory(given) else str(given)


def store_of(
    session: Session,
    events: AnyEvents,
    options: Mapping[str, Any],
    scratch: PathLike | None = None,
    model: Model | None = None,
) -> EventStore:
    """Any events that are no store yet go to `scratch`, or to a folder that lasts for the
    session.

    Hits in memory are on the sensors of `model`, unless the options have a geometry.
    """

    def folder() -> PathLike:
        return scratch or f"{session.enter_context(tempfile.TemporaryDirectory())}/events"

    if isinstance(events, EventSet):
        refuse_file_options(options, "these events are read already")
        return stored(events, folder)
    if not is_in_memory(events) and is_store(events):
        refuse_file_options(options, f"{events} is a store already")
        return EventStore(events)
    importer = importer_of(session, events, options, False, model.detector if model else None)
    return import_files(session, importer, folder(), overwrite=True)


def model_folder(model: AnyModel) -> UPath:
    """A run's folder stands for its model, and so does a name in MLflow's registry."""
    if is_registered(model):
        return fetched(str(model))
    if isinstance(model, LoadedModel):
        return model._folder
    return require(model) / "model" if kind_of(locate(model)) == "run" else locate(model)


def model_at(model: AnyModel) -> Model:
    """Returns the model of an object, of a model folder, or of a run's folder."""
    return model._model if isinstance(model, LoadedModel) else Model.load(model_folder(model))


def refuse_idle(overrides: Overrides, command: str, sections: Sequence[str]) -> None:
    """Refuses an override that lies outside the `sections` that a command reads."""
    for path in paths_in(parsed(overrides)):
        key = ".".join(path)
        if not any(
            f"{key}.".startswith(f"{name}.") or name.startswith(f"{key}.") for name in sections
        ):
            raise InputError(f"{key} has no effect on {command}. Leave it out.")


def choose(
    model: AnyModel, job: AnyJob | None, overrides: Overrides = (), **changes: Any
) -> tuple[LikelihoodChoice, ReconstructSettings, Job | None]:
    """Returns the likelihood, and the settings of `job` under the overrides and then the `changes`
    that are not None.
    """
    loaded = load_job({} if job is None else job, overrides)
    changes = {name: value for name, value in changes.items() if value is not None}
    _refuse_unread(overrides, loaded, changes, reads_simulator=job is not None)
    if changes.get("estimator", loaded.reconstruct.estimator) != loaded.reconstruct.estimator:
        changes["options"] = {}  # those of another estimator
    if "fix" in changes:
        changes["fix"] = loaded.reconstruct.fix | {
            name.lower(): value for name, value in changes["fix"].items()
        }
    settings = validated(
        ReconstructSettings,
        loaded.reconstruct.model_dump(exclude_unset=True) | changes,
        "reconstruct",
    )
    settings.check_plugins()
    if str(model) != "exact":
        return LikelihoodChoice(model_at(model)), settings, None if job is None else loaded
    if job is None:
        raise InputError("--model exact needs --job, to say which simulator's likelihood it is.")
    return LikelihoodChoice(exact=loaded), settings, loaded


def _refuse_unread(
    overrides: Overrides, job: Job, changes: Mapping[str, Any], reads_simulator: bool
) -> None:
    of_simulator = ("seed", "detector", "hypothesis", "simulate", "train.formulation")
    refuse_idle(overrides, "a fit", ("reconstruct", *(of_simulator if reads_simulator else ())))
    settings = job.reconstruct
    for name, asked in (("estimator", settings.estimator), ("goodness", settings.goodness)):
        if ["reconstruct", name] in paths_in(parsed(overrides)) and changes.get(
            name, asked
        ) != asked:
            raise InputError(f"reconstruct.{name} has no effect here, where it is {changes[name]}.")


def adapted(fitter: Fitter, adaptation: Adaptation) -> Fitter:
    """Returns the fitter for a sample that was recorded so, and tells the user of it."""
    for note in adaptation.notes:
        warn_once(note)
    return adaptation.applied_to(fitter)
