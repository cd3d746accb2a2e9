"""What MLflow records of a model and of its events, so that each can be found from the other."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rayfree.data.store import EventStore
from rayfree.engine.tracking import Run
from rayfree.model.folder import Model

TRAINED = "rayfree.trained"  # the tag of a run that made the model with this fingerprint
FITTED_WITH = "rayfree.fitted_with"


def log_training(run: Run, model: Model, events: Mapping[str, Any]) -> None:
    """Records the model's fingerprint, its events, and the values that were chosen for `auto`."""
    run.tags({TRAINED: model.fingerprint})
    run.params({choice.name: choice.shown for choice in model.choices})
    run.data_set(events, "training")


def log_fits(run: Run, model: Model, events: Mapping[str, Any]) -> None:
    """Records which model fitted which events."""
    run.tags({FITTED_WITH: model.fingerprint})
    run.data_set(events, "reconstruction")


def about_store(store: EventStore) -> dict[str, Any]:
    """Describes events as a run's data set."""
    return {"path": str(store.path), "fingerprint": store.fingerprint, "events": len(store)}
