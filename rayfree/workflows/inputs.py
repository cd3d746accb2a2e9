"""What several commands take: events in any form, a choice of likelihood, and lists of ids."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping, Sequence
from typing import Any

from upath import UPath

from rayfree.config.job import Job
from rayfree.config.loading import AnyJob, Overrides, load_job
from rayfree.data.store import EventStore
from rayfree.engine.events import import_files
from rayfree.engine.likelihoods import LikelihoodChoice
from rayfree.engine.session import Session
from rayfree.errors import InputError
from rayfree.inference.settings import ReconstructSettings
from rayfree.io.outputs import kind_of
from rayfree.io.storage import PathLike, locate, require
from rayfree.model.folder import Model
from rayfree.readers.importer import Importer
from rayfree.readers.settings import ImportSettings
from rayfree.settings import validated

Paths = PathLike | Sequence[PathLike]


def texts(paths: Paths | None) -> list[str]:
    """One path, several or none, as a list."""
    return [] if paths is None else [str(path) for path in paths] if isinstance(paths, list | tuple) else [str(paths)]


def import_settings(files: Paths, options: Mapping[str, Any]) -> ImportSettings:
    """From a command's options, of which the empty ones are left out."""
    given = {name: value for name, value in options.items() if value}
    given |= {"truth": texts(given.get("truth"))} | {n: str(given[n]) for n in ("geometry", "select") if n in given}
    return validated(ImportSettings, {"files": texts(files), **given}, "import")


def is_store(path: PathLike) -> bool:
    """Or is meant to be one."""
    located = locate(path)
    return bool(
        kind_of(located)
        or (located / "zarr.json").exists()
        or (not located.exists() and locate(f"{located}.partial").exists())
    )


def store_of(
    session: Session, events: PathLike, options: Mapping[str, Any], scratch: PathLike | None = None
) -> EventStore:
    """A store; or a file, which is imported to `scratch`, or else to a folder that lasts as long as the session."""
    if is_store(events):
        given = [name for name, value in options.items() if value]
        if given:
            raise InputError(f"{given[0]} is for files that are imported, and {events} is a store already.")
        return EventStore(events)
    importer = Importer.plan(import_settings(events, options), strict=False)
    scratch = scratch or f"{session.enter_context(tempfile.TemporaryDirectory())}/events"
    return import_files(session, importer, scratch, overwrite=True)


def model_folder(path: PathLike) -> UPath:
    """A run's folder stands for its model."""
    return require(path) / "model" if kind_of(locate(path)) == "run" else locate(path)


def model_at(path: PathLike) -> Model:
    """In a model folder, or in a run's."""
    return Model.load(model_folder(path))


def choose(
    model: PathLike, job: AnyJob | None, overrides: Overrides = (), **changes: Any
) -> tuple[LikelihoodChoice, ReconstructSettings, Job | None]:
    """The likelihood, and the settings of `job` under the overrides and then the `changes` that are not None."""
    loaded = load_job({} if job is None else job, overrides)
    changes = {name: value for name, value in changes.items() if value is not None}
    if changes.get("estimator", loaded.reconstruct.estimator) != loaded.reconstruct.estimator:
        changes["options"] = {}  # those of another estimator
    if "fix" in changes:
        changes["fix"] = loaded.reconstruct.fix | {name.lower(): value for name, value in changes["fix"].items()}
    settings = validated(
        ReconstructSettings, loaded.reconstruct.model_dump(exclude_unset=True) | changes, "reconstruct"
    )
    settings.check_plugins()
    if str(model) != "exact":
        return LikelihoodChoice(model_at(model)), settings, None if job is None else loaded
    if job is None:
        raise InputError("--model exact needs --job, to say which simulator's likelihood it is.")
    return LikelihoodChoice(exact=loaded), settings, loaded
