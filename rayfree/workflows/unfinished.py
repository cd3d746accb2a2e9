"""How far an output is that a command has begun, and not finished."""

from __future__ import annotations

from typing import Any

from upath import UPath

from rayfree.io.outputs import LABEL
from rayfree.io.result_files import provenance_of
from rayfree.io.storage import in_threads, names_in, read_json


def about_unfinished(work: UPath) -> dict[str, Any]:
    """Describes the work folder of a store, a model or results. Nothing in it is verified."""
    label = read_json(work / LABEL)
    progress = {"event store": _of_store, "model": _of_model, "results": _of_results}
    return label | {"finished": False} | progress[label["kind"]](work)


def _of_store(work: UPath) -> dict[str, Any]:
    return {"parts_begun": len(names_in(work / "parts"))}


def _of_model(work: UPath) -> dict[str, Any]:
    scratch = work / "_training"
    stages = [scratch / "stages" / name / "model.json" for name in names_in(scratch / "stages")]
    done = sorted((file for file in stages if file.exists()), key=lambda file: file.stat().st_mtime)
    planning = ["planning"] * (scratch / "plan.json").exists()
    record = scratch / "finished.json"  # of Ray Train; one process keeps a folder for each epoch
    epochs = sum(name.startswith("state-") for name in names_in(scratch))
    return {
        "stages_done": [*planning, *(file.parent.name for file in done)],
        "epochs_done": read_json(record) if record.exists() else epochs,
    }


def _of_results(work: UPath) -> dict[str, Any]:
    files = [work / name for name in names_in(work) if name.startswith("part-")]
    counts = (sum(one.get("statuses", {}).values()) for one in in_threads(provenance_of, files))
    selected = read_json(work / LABEL)["recipe"]["selected"]
    return {"events_done": sum(counts), "events": selected if isinstance(selected, int) else None}
