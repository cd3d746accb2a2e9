"""`run`: every stage of a job, and its report."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from upath import UPath

from rayfree.analysis.results import Results
from rayfree.config.loading import AnyJob, Overrides, load_job
from rayfree.engine.likelihoods import LikelihoodSource
from rayfree.engine.session import Session
from rayfree.engine.stages import Stages
from rayfree.engine.tracking import tracked
from rayfree.errors import InputError
from rayfree.io.outputs import claim, kind_of
from rayfree.io.storage import PathLike, locate, remove, write_json
from rayfree.plots.overview import overview
from rayfree.plots.page import write_page
from rayfree.workflows.showcase import up_close_sections
from rayfree.workflows.stages import handed_back, log_epoch


def run(
    job: AnyJob, out: PathLike, *, set: Overrides = (), address: str | None = None, overwrite: bool = False
) -> Path | UPath:
    """Simulate or import, train, reconstruct and report. Leaves `out`/model, `out`/results and `out`/report.html."""
    loaded, folder = load_job(job, set), locate(out)
    if loaded.sweep:
        raise InputError(
            f"the job {loaded.name} is a sweep: use `rayfree sweep`, or run it once with --set sweep=null."
        )
    with Session(address, folder) as session:
        stages = Stages(session, loaded, lambda name, _: folder / name, overwrite)
        stages.check()
        settings = loaded.model_dump(mode="json")
        # Each stage compares its own recipe, so settings of a stage that never began may still be corrected.
        with claim(folder, "run", {}, overwrite), tracked(folder, loaded.name, settings, folder) as tracking:
            training_events = stages.training_events()
            model = stages.model(training_events, partial(log_epoch, tracking))
            store = stages.test_events(training_events)
            results = [Results.load(stages.results(store, LikelihoodSource(model)), "learned")]
            if loaded.test.exact:
                results.append(Results.load(stages.results(store, stages.exact(model)), "exact"))
            elif overwrite and kind_of(folder / "results_exact"):
                remove(folder / "results_exact")
            write_json(folder / "job.json", settings)
            write_page(folder / "report.html", loaded.name, overview(results) + up_close_sections(stages, model, store))
            for result in results:
                tracking.metrics({f"{result.label}.{name}": value for name, value in result.summary().items()})
            tracking.artifact(folder / "model")
            tracking.artifact(folder / "report.html")
    return handed_back(out)
