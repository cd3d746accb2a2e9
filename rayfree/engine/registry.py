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
from rayfree.engine.lineage import TRAINED
from rayfree.engine.tracking import tracked
from rayfree.errors import InputError
from rayfree.io.storage import digest, locate

PREFIX = "models:/"
LATEST = "latest"
NAME = r"[\w.\- ]+"


def is_registered(model: Any) -> bool:
    """Says whether this is a name in the registry, and not a path."""
    return isinstance(model, str) and model.startswith(PREFIX)


@contextmanager
def _client(what: str) -> Iterator[Any]:
    """Gives MLflow's client on the server MLFLOW_TRACKING_URI, or else in mlflow.db in the
    working folder."""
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
            name, source, _training_run(client, fingerprint) or run.id, {"fingerprint": fingerprint}
        ).version
        if alias:
            try:
                client.set_registered_model_alias(name, alias, version)
            except Exception:  # a version that was refused must not become the latest
                client.delete_model_version(name, version)
                raise
    return f"{PREFIX}{name}@{alias}" if alias else f"{PREFIX}{name}/{version}"


def _training_run(client: Any, fingerprint: str) -> str | None:
    """Returns the id of the first run that trained this model, if this MLflow has one."""
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]
    runs = client.search_runs(experiments, f"tags.`{TRAINED}` = '{fingerprint}'")
    return runs[-1].info.run_id if runs else None


def fetched(uri: str) -> UPath:
    """Returns a folder in the cache. An alias is looked up every time, since it may have moved."""
    import mlflow

    parts = re.fullmatch(rf"{PREFIX}({NAME})(?:@({NAME})|/(\d+|(?i:{LATEST})))", uri)
    if not parts:
        raise InputError(
            f"{uri} should be {PREFIX}NAME@ALIAS, {PREFIX}NAME/VERSION or {PREFIX}NAME/{LATEST}."
        )
    name, alias, number = parts.groups()
    with _client(f"{uri} cannot be loaded") as client:
        if (alias or number).lower() == LATEST:
            versions = client.get_registered_model(name).latest_versions
            if not versions:
                raise InputError(f"{uri} cannot be loaded: {name} has no version.")
            version = max(versions, key=lambda one: int(one.version))
        elif alias:
            version = client.get_model_version_by_alias(name, alias)
        else:
            version = client.get_model_version(name, number)
        # The source of a copied version is another version, and no folder.
        source = client.get_model_version_download_uri(name, version.version)
        folder = cache_folder() / "models" / digest([source, version.creation_timestamp])
        if not folder.exists():
            folder.parent.mkdir(exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                copy = mlflow.artifacts.download_artifacts(
                    source, dst_path=f"{scratch}/model", tracking_uri=client.tracking_uri
                )
                with suppress(OSError):  # another job was quicker
                    Path(copy).rename(folder)
    return locate(folder)
