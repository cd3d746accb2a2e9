"""`register`: a model under a name in MLflow's registry."""

from __future__ import annotations

from rayfree.engine.registry import registered
from rayfree.workflows.inputs import AnyModel, model_at, model_folder


def register(model: AnyModel, name: str, *, alias: str | None = None) -> str:
    """Adds a model to MLflow's registry as a new version of `name`, and moves `alias` to it.

    The registry is that of MLFLOW_TRACKING_URI, or else mlflow.db in the working folder. Returns
    `models:/name@alias` or `models:/name/version`, which serves wherever a model's path does.
    """
    return registered(model_folder(model), model_at(model).fingerprint, name, alias)
