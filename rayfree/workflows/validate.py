"""`validate`: whether a model's posteriors hold on events with known truth."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from rayfree.analysis.results import Results
from rayfree.analysis.verdict import Verdict, judge
from rayfree.config.job import Job
from rayfree.config.loading import AnyJob, Overrides, load_job
from rayfree.data.events import Events
from rayfree.data.store import EventStore, Selection
from rayfree.data.truth import labelled
from rayfree.engine.events import TRAINING_EVENTS
from rayfree.engine.progress import console
from rayfree.engine.reconstruct import reconstruct
from rayfree.engine.session import Session
from rayfree.engine.tracking import tracked
from rayfree.errors import InputError, spelling_in
from rayfree.io.outputs import claim, read_label
from rayfree.io.storage import PathLike, locate, write_json
from rayfree.methods.ratios import checks
from rayfree.methods.ratios.pairs import PairMaker
from rayfree.model.folder import Model
from rayfree.plots.overview import overview
from rayfree.plots.page import write_page
from rayfree.plots.validation import validation_sections
from rayfree.readers.frames import is_in_memory
from rayfree.simulators.generator import Generator
from rayfree.training.truth import check_numeric_column, check_truth
from rayfree.workflows.event_set import EventSet
from rayfree.workflows.inputs import AnyEvents, AnyModel, choose, model_folder, name_of, store_of
from rayfree.workflows.showcase import light_sections
from rayfree.workflows.validate_data import validate_data

EVENTS = 1000
MIN_EVENTS = 100
EVENTS_FOR_NETS = 30_000
HITS_FOR_NETS = 5_000_000


def validate(
    model: AnyModel,
    events: AnyEvents,
    out: PathLike,
    *,
    job: AnyJob | None = None,
    limit: int | None = None,
    weights: str | None = None,
    workers: int | None = None,
    set: Overrides = (),
    address: str | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Verdict:
    """Check a model on up to `limit` events; on its own training store, on those that were held
    out.

    The verdict has `passed`, `faults` in words, `coverage` as shares of 1, and `bias` in units of
    the resolution. The folder `out` gets it as verdict.json, beside report.html.

    Events without truth are compared with the model's simulation, and the faults name the likely
    cause of any difference. `limit` is 1,000 with a truth, and 20,000 without. `weights` is a
    column of event weights; by default, that which the model was trained with.
    """
    asked = load_job({} if job is None else job, set).reconstruct.estimator
    estimator = "fast" if asked == "fast" else "posterior"
    choice, settings, loaded = choose(model, job, set, estimator=estimator, workers=workers)
    trained = choice.model
    folder = locate(out)
    recipe = {"events": _recorded(events), **choice.recipe}
    with (
        Session(address, folder) as session,
        claim(folder, "validation", recipe, overwrite) as output,
    ):
        store = store_of(session, events, options, folder / "events", trained)
        if not store.truth:
            return validate_data(session, store, choice, settings, folder, limit, output.overwrite)
        limit = EVENTS if limit is None else limit
        if weights:
            check_numeric_column(store, weights, "--weights")
        column = spelling_in(store.columns, weights or (trained and trained.metadata.weights) or "")
        fitter = choice.for_events(store).fitter(
            store.detector, settings.model_copy(update={"gpus": 0})
        )
        check_truth(store, fitter.hypothesis, "validated on")
        select: Selection | None = None
        whole = events._store if isinstance(events, EventSet) else store
        if trained and _shares_events(model, trained, whole):
            select = trained.metadata.for_tests
        sample = labelled(store.sample(EVENTS_FOR_NETS, select, HITS_FOR_NETS), fitter.hypothesis)
        usable = min(int((fitter.screen(sample) == "ok").sum()), limit)
        if usable < MIN_EVENTS:
            if select:
                why = " The others were trained or calibrated on: simulate with another --seed."
            else:
                why = ""
            raise InputError(
                f"validation needs {MIN_EVENTS} events or more that can be fitted, and has "
                f"{usable}.{why}"
            )
        with tracked(folder, f"validate {locate(name_of(model)).name}", recipe, folder) as run:
            results = Results.load(
                reconstruct(
                    session,
                    store,
                    choice,
                    settings,
                    folder / "results",
                    output.overwrite,
                    store.sampling(limit, select),
                ),
                estimator,
            )
            results = results.weighted_by(column)
            verdict = judge(results)
            reliabilities = {}
            reweightings = []
            if (
                trained
                and not trained.metadata.rates
                and not trained.detector.difference(store.detector)
            ):
                maker = PairMaker(
                    trained.metadata.features, store.detector, trained.metadata.shuffle
                )
                reliabilities = checks.reliabilities(trained, maker, sample)
                if loaded and loaded.simulate:
                    reweightings = _reweightings(trained, store, sample, loaded)
                else:
                    reweightings = []
            elif trained and not trained.metadata.rates:
                console.print(
                    "The nets' own checks are left out: they need events of the training detector."
                )
            sections = validation_sections(
                results.resampled(), verdict, reliabilities, reweightings
            )
            sections += light_sections(choice, store, sample)
            write_page(
                folder / "report.html",
                f"Validation of {name_of(model)}",
                sections + overview([results]),
            )
            gaps = [
                {net: check.distance for net, check in by_net.items()} for by_net in reweightings
            ]
            write_json(
                folder / "verdict.json",
                {"passed": verdict.passed, **asdict(verdict), "reweighting_gaps": gaps},
            )
            coverage = {}
            for name, held in verdict.coverage.items():
                for level, v in held.items():
                    coverage[f"coverage.{name}.{level[:2]}"] = v
            run.metrics(
                {
                    "passed": int(verdict.passed),
                    **coverage,
                    **{f"bias.{n}": v for n, v in verdict.bias.items()},
                }
            )
            run.artifact(folder / "report.html")
    return verdict


def _recorded(events: AnyEvents) -> str:
    is_object = isinstance(events, EventSet) or is_in_memory(events)
    return name_of(events) if is_object else str(locate(name_of(events)))


def _shares_events(path: AnyModel, model: Model, store: EventStore) -> bool:
    """Says whether the store shares events with the training store, as one simulated from the
    same seed does, whatever its size."""
    metadata = model.metadata
    recipe = store.label["recipe"]
    if metadata.first_events:
        return bool(set(metadata.first_events) & set(store.first_events()))
    trained = read_label(model_folder(path), "model")["recipe"]
    same_seed = recipe.get("stream") == TRAINING_EVENTS and recipe.get("seed") == trained.get(
        "seed"
    )
    return same_seed or store.fingerprint == metadata.store_fingerprint


def _reweightings(
    model: Model, store: EventStore, sample: Events, job: Job
) -> list[dict[str, checks.Reweighting]]:
    """Checks the reweighting at the truth of a dim, a middling and a bright stored event."""
    hypothesis = model.metadata.hypothesis
    rng = np.random.default_rng(job.seed)
    generator = Generator(job.simulator, store.detector, hypothesis)
    lit = np.flatnonzero(sample.n_hits)
    rows = lit[
        np.argsort(sample.n_hits[lit], kind="stable")[
            (np.array([0.2, 0.5, 0.8]) * len(lit)).astype(int)
        ]
    ]
    return [
        checks.reweightings(
            model, store.detector, sample, state, generator.at(np.tile(state, (3000, 1)), rng)
        )
        for state in hypothesis.states(sample.truth)[rows]
    ]
