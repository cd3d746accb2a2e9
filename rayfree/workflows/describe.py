"""The commands that only read or start from a template: `info`, `report` and `init`."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from upath import UPath

from rayfree.analysis.conventions import contradictions
from rayfree.config.loading import job_file
from rayfree.data.store import EventStore
from rayfree.engine.registry import is_registered
from rayfree.engine.session import Session
from rayfree.errors import InputError, spelling_in, suggestion
from rayfree.io import data_set
from rayfree.io.outputs import kind_of, read_label, unfinished_work
from rayfree.io.storage import PathLike, locate, output_file, plain_path, write_whole
from rayfree.model.folder import Model
from rayfree.readers.frames import as_frame, is_in_memory
from rayfree.workflows.any_results import AnyResults, folder_of, loaded_results
from rayfree.workflows.event_set import EventSet
from rayfree.workflows.inputs import LoadedModel, model_folder, refuse_file_options, store_of, texts
from rayfree.workflows.unfinished import about_unfinished


def info(path: Any, **options: Any) -> dict[str, Any]:
    """Returns what a store, a model, results or an importable file holds. Every checksum is
    verified.

    It takes their paths, or the objects and frames that stand for them.
    """
    if isinstance(path, LoadedModel) or is_registered(path):
        path = model_folder(path)
    is_frame_of_results = is_in_memory(path) and "status" in as_frame(path, "the table")
    is_path = not (is_in_memory(path) or isinstance(path, EventSet))
    kind = "results" if is_frame_of_results else None
    if is_path:
        kind = kind_of(locate(path))
        if work := unfinished_work(locate(path)):
            return about_unfinished(work)
    if kind in (None, "event store"):
        with Session(in_process=True) as session:
            return _store(store_of(session, path, options))
    assert kind
    refuse_file_options(options, f"this is a rayfree {kind}")
    label: dict[str, Any] = read_label(path, kind) if is_path else {"kind": kind}
    if kind == "model":
        return label | _model(Model.load(path))
    if kind == data_set.KIND:
        return label | data_set.whole_summary(locate(path))
    if kind == "results":
        results = loaded_results(path, "results")
        about = {
            key: results.about[key] for key in ("events", "likelihood", "estimator", "parameters")
        }
        about["model"] = label.get("recipe", {}).get("model")
        about["choices"] = results.about.get("choices", [])
        return label | about | {"statuses": dict(results.statuses), **results.summary()}
    return label | {
        "holds": sorted(entry.name for entry in locate(path).iterdir() if entry.name[0] not in "._")
    }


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
        "method": metadata.method,
        "formulation": "all_sensor" if metadata.features.all_sensor else "per_sensor",
        "portable": metadata.portable,
        "reach": metadata.reach,
        "sensors": len(model.detector),
        "kinds": list(metadata.kinds),
        "ranges": ranges,
        "weights": sum(values.size for values in model.weights.values()),
        "epochs": len(model.history),
        "amortised_posterior": metadata.proposal is not None,
        "hidden": list(metadata.latent_kinds),
        "nuisances": {one.name: [one.low, one.high] for one in metadata.nuisances},
        "parent": metadata.parent,
        "widening": metadata.widening,
        "fingerprint": model.fingerprint,
        "choices": [choice.model_dump(mode="json") for choice in model.choices],
        "notes": list(metadata.notes),
    }


def report(
    results: AnyResults | Sequence[AnyResults] | Mapping[str, AnyResults],
    out: PathLike,
    *,
    weights: str | None = None,
    against: str | Sequence[str] = (),
    sets: str | Sequence[str] = (),
) -> Path | UPath:
    """Returns one HTML page that overlays these results, such as data and simulation.

    Args:
        results: Result folders, frames of results, or files that pandas saved of them. A mapping
            gives each its label.
        weights: The column with each event's weight. Results that lack it, as data do, count each
            event once.
        against: Columns to plot the resolution against, beside the true energy.
        sets: Columns that tell systematic sets apart, beside the model's nuisances.
    """
    from rayfree.plots.overview import overview
    from rayfree.plots.page import write_page

    page = output_file(out, (".html", ".htm"), "report.html")
    labelled = _labelled(results)
    if not labelled:
        raise InputError("a report needs at least one result folder.")
    labels = [label for label, _ in labelled]
    loaded = [loaded_results(one, label) for label, one in labelled]
    known = list(dict.fromkeys(name for one in loaded for name in one.rows.select_dtypes("number")))
    against = [spelling_in(known, name) for name in texts(against)]
    sets = [spelling_in(known, name) for name in texts(sets)]
    weights = weights and spelling_in(known, weights)
    for name in filter(None, (weights, *against, *sets)):
        if name not in known:
            raise InputError(
                f'no results have a column of numbers "{name}". {suggestion(name, known)}'
            )
    if against and not any(one.known for one in loaded):
        raise InputError("--against plots the resolution, and no results have a truth.")
    write_page(
        page,
        ", ".join(labels),
        overview([one.weighted_by(weights) for one in loaded], against, sets),
    )
    return plain_path(page)


def _labelled(results: Any) -> list[tuple[str, AnyResults]]:
    if isinstance(results, Mapping) and "status" not in results:
        return [(str(label), one) for label, one in results.items()]
    listed = list(results) if isinstance(results, list | tuple) else [results]
    paths = {n: folder_of(one) for n, one in enumerate(listed) if not is_in_memory(one)}
    names_differ = len({path.name for path in paths.values()}) == len(paths)
    labels = {n: p.name if names_differ else f"{p.parent.name}/{p.name}" for n, p in paths.items()}
    return [(labels.get(n, f"frame {n + 1}"), one) for n, one in enumerate(listed)]


def init(name: PathLike, *, recipe: str = "template") -> Path | UPath:
    """Write a commented job file to start from. An existing file is never replaced."""
    path = locate(name if str(name).endswith((".yaml", ".yml")) else f"{name}.yaml")
    if path.exists():
        raise InputError(f"{path} exists already, and is left alone.")
    write_whole(
        path,
        f"name: {json.dumps(path.stem)}\n\n{job_file(recipe).read_text(encoding='utf-8')}".encode(),
    )
    return plain_path(path)
