"""The two stages that write an event store: simulation and import."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from upath import UPath

from rayfree.config.job import Job
from rayfree.data.detector import Detector
from rayfree.data.store import (
    EventStore,
    finished_parts,
    has_all_arrays,
    write_manifest,
    write_part,
)
from rayfree.engine.actors import Worker
from rayfree.engine.session import Session
from rayfree.errors import RunError
from rayfree.io.outputs import Overwrite, claim
from rayfree.io.storage import PathLike, digest
from rayfree.model.folder import Model
from rayfree.readers.conditions import fingerprint_of
from rayfree.readers.importer import Importer
from rayfree.simulators.generator import Generator
from rayfree.simulators.settings import SimulateSettings

# independent streams of random numbers
TRAINING_EVENTS = 0
TEST_EVENTS = 1


def simulation_recipe(job: Job, stream: int, detector: Detector | None = None) -> dict[str, Any]:
    """Returns all that decides a simulated store's content."""
    recipe = job.model_dump(mode="json", include={"seed", "detector", "hypothesis", "simulate"})
    if contents := _contents_of_files(job.simulator):
        recipe["contents"] = contents
    return recipe | {
        "stream": stream,
        "sensors": digest((detector or job.build_detector()).to_json()),
    }


def _contents_of_files(settings: SimulateSettings) -> list[str]:
    """A file that was edited under the same name asks for other events."""
    contents = [fingerprint_of(settings.conditions)] if settings.conditions else []
    if settings.simulator_name == "learned":
        contents.append(Model.load(settings.options["model"]).fingerprint)
    return contents


def simulate(
    session: Session,
    job: Job,
    out: PathLike,
    overwrite: Overwrite = False,
    stream: int = TRAINING_EVENTS,
    workers: int | None = None,
) -> EventStore:
    """Each part has its own random numbers, so the events do not depend on who makes which."""
    settings = job.simulator
    detector = job.build_detector()
    generator = Generator(settings, detector, job.hypothesis)
    generator.check()
    session.require("simulation", workers or 1)
    with claim(
        out,
        "event store",
        simulation_recipe(job, stream, detector),
        overwrite,
        session.in_process,
        is_whole=has_all_arrays,
    ) as output:
        if not output.done:
            size = generator.events_per_part()
            parts = range(-(-settings.events // size))
            receipts = finished_parts(output.work, [_name(part) for part in parts])
            missing = [part for part in parts if receipts[part] is None]
            session.check_nodes(output.work)
            with session.progress(
                "simulate", "events", settings.events, sum(r["events"] for r in receipts if r)
            ) as advance:
                # Not worth an actor's start.
                runner = Session(in_process=True) if len(parts) == 1 else session
                runner.each(
                    partial(_simulator, job, detector, stream, size, output.work),
                    missing,
                    advance,
                    workers,
                )
            written = finished_parts(output.work, [_name(part) for part in parts])
            if None in written:
                raise RunError(
                    f"a part that a worker wrote is not in {output.work}. Is that folder shared?"
                )
            write_manifest(output.work, detector, [receipt for receipt in written if receipt])
    return EventStore(out)


def _name(part: int) -> str:
    return f"{part:05d}"


def _simulator(job: Job, detector: Detector, stream: int, size: int, root: UPath) -> Worker:
    settings = job.simulator
    generator = Generator(settings, detector, job.hypothesis)

    def write(part: int) -> int:
        first = part * size
        count = min(size, settings.events - first)
        events, tried = generator.generate(
            count, np.random.default_rng([job.seed, 0, stream, part]), first
        )
        write_part(
            root,
            _name(part),
            events,
            tried=tried,
            **({"first_hits": True} if settings.readout.first_hits else {}),
        )
        return count

    return write


def import_files(
    session: Session, importer: Importer, out: PathLike, overwrite: Overwrite = False
) -> EventStore:
    """A file is a piece of work."""
    with claim(
        out, "event store", importer.recipe, overwrite, session.in_process, is_whole=has_all_arrays
    ) as output:
        if not output.done:
            missing = importer.unwritten(output.work)
            is_small = len(importer.paths) < 4  # not worth Ray's start
            runner = Session(in_process=True) if is_small or importer.is_in_memory else session
            runner.require("an import", 1)
            runner.check_nodes(output.work, importer.paths + importer.truths)
            with runner.progress(
                "import", "files", importer.pieces, importer.pieces - len(missing)
            ) as advance:
                runner.each(partial(_file_reader, importer, output.work), missing, advance)
            importer.finish(output.work)
    return EventStore(out)


def _file_reader(importer: Importer, root: UPath) -> Worker:
    def write(piece: int) -> int:
        importer.write(root, piece)
        return 1

    return write
