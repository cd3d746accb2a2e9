"""`run`: every stage of a job, and its report."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from upath import UPath

from rayfree.analysis.results import Results
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.config.loading import AnyJob, Overrides, load_job
from rayfree.engine.lineage import about_store, log_training
from rayfree.engine.session import Session
from rayfree.engine.stages import Stages
from rayfree.engine.tracking import tracked
from rayfree.errors import InputError
from rayfree.io.outputs import claim, kind_of
from rayfree.io.storage import PathLike, locate, plain_path, remove, write_json
from rayfree.plots.overview import overview
from rayfree.plots.page import write_page
from rayfree.workflows.inputs import with_store
from rayfree.workflows.showcase import fitted_event, light_sections, up_close_sections
from rayfree.workflows.stages import log_epoch

LIGHT_EVENTS = 5000
LIGHT_HITS = 200_000


def run(
    job: AnyJob,
    out: PathLike,
    *,
    events: PathLike | None = None,
    set: Overrides = (),
    address: str | None = None,
    overwrite: bool = False,
) -> Path | UPath:
    """Simulate or import, train, reconstruct and report. Leaves `out`/model, `out`/results and
    `out`/report.html.

    Args:
        job: A YAML file, a recipe's name, or a mapping.
        out: A folder or bucket URL. What an earlier call finished there is kept.
        events: A store to train and test on, in place of the job's own events.
        set: Overrides, as a list of `"a.b=value"` or a mapping from `"a.b"`.
        address: A running cluster. By default RAY_ADDRESS, or a private Ray.
        overwrite: Start afresh, in place of what is in `out`.
    """
    loaded = with_store(load_job(job, set), events)
    folder = locate(out)
    if loaded.sweep:
        raise InputError(
            f"the job {loaded.name} is a sweep: use `rayfree sweep`, or run it once with --set "
            f"sweep=null."
        )
    with Session(address, folder) as session:
        stages = Stages(session, loaded, lambda name, _: folder / name)
        stages.check()
        settings = loaded.model_dump(mode="json")
        # Each stage compares its own recipe, so settings of a stage that never began may still be
        # corrected.
        with (
            claim(folder, "run", {}, overwrite, settings=settings) as output,
            tracked(folder, loaded.name, settings, folder) as tracking,
        ):
            stages.overwrite = output.overwrite
            training_events = stages.training_events()
            model = stages.model(training_events, partial(log_epoch, tracking))
            log_training(tracking, model, about_store(training_events))
            store = stages.test_events(training_events)
            results = [Results.load(stages.results(store, LikelihoodChoice(model)), "learned")]
            if loaded.test.exact:
                results.append(Results.load(stages.results(store, stages.exact(model)), "exact"))
            elif output.overwrite and kind_of(folder / "results_exact"):
                remove(folder / "results_exact")
            write_json(folder / "job.json", settings)
            verdict, *sections = overview(results)
            unseen = store.sample(
                LIGHT_EVENTS,
                model.metadata.for_tests if store is training_events else None,
                LIGHT_HITS,
            )
            sections += light_sections(LikelihoodChoice(model), store, unseen) + up_close_sections(
                stages, model, store
            )
            write_page(
                folder / "report.html",
                loaded.name,
                [verdict, *fitted_event(results[0], store, loaded.hypothesis), *sections],
            )
            for result in results:
                tracking.metrics(
                    {f"{result.label}.{name}": value for name, value in result.summary().items()}
                )
            tracking.artifact(folder / "model")
            tracking.artifact(folder / "report.html")
    return plain_path(out)
