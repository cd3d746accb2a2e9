"""The commands that only read or start from a template: `info`, `report` and `init`."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from upath import UPath

from rayfree.analysis.conventions import contradictions
from rayfree.config.loading import job_file
from rayfree.data.store import EventStore
from rayfree.engine.session import Session
from rayfree.errors import InputError, suggestion
from rayfree.io.outputs import kind_of, read_label
from rayfree.io.storage import PathLike, handed_back, locate, output_file, write_whole
from rayfree.model.folder import Model
from rayfree.workflows.inputs import Paths, store_of, texts


def info(path: PathLike, **options: Any) -> dict[str, Any]:
    """What a store, model, result folder or importable file holds. Every checksum is verified."""
    kind = kind_of(locate(path))
    if kind in (None, "event store"):
        with Session(in_process=True) as session:
            return _store(store_of(session, path, options))
    assert kind
    label = read_label(path, kind)
    if kind == "model":
        return label | _model(Model.load(path))
    if kind == "results":
        from rayfree.analysis.results import Results

        results = Results.load(path)
        about = {key: results.about[key] for key in ("events", "likelihood", "estimator", "parameters")}
        about["choices"] = results.about.get("choices", [])
        return label | about | {"statuses": dict(results.statuses), **results.summary()}
    return label | {"holds": sorted(entry.name for entry in locate(path).iterdir() if entry.name[0] not in "._")}


def _store(store: EventStore) -> dict[str, Any]:
    dark = sum(int((events.n_hits == 0).sum()) for events in store)
    first = {name: float(values[0]) for name, values in store.head(1).truth.items()}
    return store.label | {
        "events": len(store),
        "hits": store.total("hits"),
        "charge": store.total("charge"),
        "sensors": len(store.detector),
        "sensors_off": int((~store.detector.on).sum()),
        "kinds": store.detector.kinds,
        "events_without_hits": dark,
        "truth": store.truth,
        "first_truth": {name: value if value == value else None for name, value in first.items()},
        "columns": store.columns,
        "notes": store.notes,
        "warnings": contradictions(store),
    }


def _model(model: Model) -> dict[str, Any]:
    metadata = model.metadata
    ranges = {
        name: list(metadata.region.limits(name, metadata.hypothesis))
        for name in metadata.hypothesis.parameters
        if name != "t"
    }
    return {
        "parameters": list(metadata.hypothesis.parameters),
        "classes": {one.name: one.share for one in metadata.classes},
        "method": "rates" if metadata.rates else "ratios",
        "formulation": "all_sensor" if metadata.features.all_sensor else "per_sensor",
        "portable": metadata.portable,
        "reach": metadata.reach,
        "sensors": len(model.detector),
        "kinds": list(metadata.kinds),
        "ranges": ranges,
        "weights": sum(values.size for values in model.weights.values()),
        "epochs": len(model.history),
        "amortised_posterior": metadata.proposal is not None,
        "widening": metadata.widening,
        "fingerprint": model.fingerprint,
        "choices": [choice.model_dump(mode="json") for choice in model.choices],
        "notes": list(metadata.notes),
    }


def report(
    results: Paths, out: PathLike, *, weights: str | None = None, against: str | Sequence[str] = ()
) -> Path | UPath:
    """One HTML page that overlays these result folders, such as data and simulation.

    Args:
        weights: The column with each event's weight. Results that lack it, as data do, count each event once.
        against: Columns to plot the resolution against, beside the true energy.
    """
    from rayfree.analysis.results import Results
    from rayfree.plots.overview import overview
    from rayfree.plots.page import write_page

    page = output_file(out, (".html", ".htm"), "report.html")
    paths = [path / "results" if kind_of(path) == "run" else path for path in map(locate, texts(results))]
    if not paths:
        raise InputError("a report needs at least one result folder.")
    names = [path.name for path in paths]
    labels = names if len(set(names)) == len(names) else [f"{path.parent.name}/{path.name}" for path in paths]
    loaded, against = [Results.load(*pair) for pair in zip(paths, labels, strict=True)], texts(against)
    known = list(dict.fromkeys(name for one in loaded for name in one.rows.select_dtypes("number")))
    for name in filter(None, (weights, *against)):
        if name not in known:
            raise InputError(f'no results have a column of numbers "{name}". {suggestion(name, known)}')
    if against and not any(one.known for one in loaded):
        raise InputError("--against plots the resolution, and no results have a truth.")
    write_page(page, ", ".join(labels), overview([one.weighted_by(weights) for one in loaded], against))
    return handed_back(page)


def init(name: PathLike, *, recipe: str = "template") -> Path | UPath:
    """Write a commented job file to start from. An existing file is never replaced."""
    path = locate(name if str(name).endswith((".yaml", ".yml")) else f"{name}.yaml")
    if path.exists():
        raise InputError(f"{path} exists already, and is left alone.")
    write_whole(path, f"name: {json.dumps(path.stem)}\n\n{job_file(recipe).read_text(encoding='utf-8')}".encode())
    return handed_back(path)
