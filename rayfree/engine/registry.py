"""Models in MLflow's registry, by a name with an alias or a version."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from upath import UPath

from rayfree.compiled import cache_folder
from rayfree.engine.tracking import tracked
from rayfree.errors import InputError
from rayfree.io.storage import digest, locate

PREFIX = "models:/"
NAME = r"[\w.\- ]+"


def is_registered(model: Any) -> bool:
    """Whether this is a name in the registry, and not a path."""
    return isinstance(model, str) and model.startswith(PREFIX)


@contextmanager
def _client(what: str) -> Iterator[Any]:
    """On the server MLFLOW_TRACKING_URI, or else in mlflow.db in the working folder."""
    import mlflow

    uri = os.environ.get("MLFLOW_TRACKING_URI")
    if not uri and not Path("mlflow.db").exists():
        raise InputError(f"{what}: there is no mlflow.db here, and MLFLOW_TRACKING_URI is not set.")
    uri = uri or f"sqlite:///{Path('mlflow.db').absolute()}"
    try:
        yield mlflow.MlflowClient(uri, os.environ.get("MLFLOW_REGISTRY_URI", uri))
    except (mlflow.MlflowException, OSError) as error:
        cause = re.sub(r"//[^/ ]*@", "//", str(error))  # less any password
        raise InputError(f"{what}: {cause}") from None


def registered(folder: UPath, fingerprint: str, name: str, alias: str | None) -> str:
    """Adds a copy of a model's folder as a new version. Returns the name that loads it."""
    for text in filter(None, (name or "?", alias)):
        if not re.fullmatch(NAME, text):
            raise InputError(
                f'"{text}" cannot be a name or an alias: use letters, digits, _, - and dots.'
            )
    with tracked(locate(Path.cwd()), f"register {name}", {"model": fingerprint}, folder) as run:
        run.artifact(folder)
    with _client(f"{folder} cannot be registered") as client:
        if not (run.id and client.list_artifacts(run.id, folder.name)):
            raise InputError(f"{folder} cannot be registered: MLflow did not take its files.")
        if not client.search_registered_models(f"name = '{name}'"):
            client.create_registered_model(name)
        source = f"{client.get_run(run.id).info.artifact_uri}/{folder.name}"
        version = client.create_model_version(
            name, source, run.id, {"fingerprint": fingerprint}
        ).version
        if alias:
            client.set_registered_model_alias(name, alias, version)
    return f"{PREFIX}{name}@{alias}" if alias else f"{PREFIX}{name}/{version}"


def fetched(uri: str) -> UPath:
    """A folder in the cache. An alias is looked up every time, since it may have moved."""
    parts = re.fullmatch(rf"{PREFIX}({NAME})(?:@({NAME})|/(\d+))", uri)
    if not parts:
        raise InputError(f"{uri} should be {PREFIX}NAME@ALIAS or {PREFIX}NAME/VERSION.")
    name, alias, number = parts.groups()
    with _client(f"{uri} cannot be loaded") as client:
        version = (
            client.get_model_version_by_alias(name, alias)
            if alias
            else client.get_model_version(name, number)
        )
        folder = (
            cache_folder()
            / "models"
            / digest([version.run_id, version.source, version.creation_timestamp])
        )
        if not folder.exists():
            folder.parent.mkdir(exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                copy = client.download_artifacts(
                    version.run_id, version.source.rsplit("/", 1)[-1], scratch
                )
                with suppress(OSError):  # another job was quicker
                    Path(copy).rename(folder)
    return locate(folder)
