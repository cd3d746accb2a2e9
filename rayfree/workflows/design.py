"""`forecast` and `design`: a layout's expected errors, and a better layout."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.analysis.results import Results
from rayfree.analysis.units import Units
from rayfree.config.job import Job
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.config.loading import AnyJob, Overrides, load_job
from rayfree.data.detector import Detector, DetectorSettings
from rayfree.engine import events
from rayfree.engine.design import Restarts, run_restarts
from rayfree.engine.reconstruct import reconstruct
from rayfree.engine.session import Session
from rayfree.engine.stages import Stages
from rayfree.engine.tracking import Run, tracked
from rayfree.errors import InputError
from rayfree.io.outputs import Overwrite, claim
from rayfree.io.spreadsheets import csv_of
from rayfree.io.storage import PathLike, digest, locate, output_file, remove, write_whole
from rayfree.layouts.constraints import Layouts, plain_strings
from rayfree.layouts.forecast import Forecast, check_portable, check_reach, objective_of
from rayfree.layouts.population import Population
from rayfree.layouts.settings import DesignSettings
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model
from rayfree.plots.design import figures_table, layout_section, map_sections, path_section
from rayfree.plots.page import Section, write_page
from rayfree.plots.sweep import MAIN_ERRORS
from rayfree.readers.frames import InMemory, is_in_memory
from rayfree.readers.geometry import geometry_table, read_geometry
from rayfree.settings import AUTO
from rayfree.simulators.settings import SimulateSettings, SourceSettings
from rayfree.workflows.inputs import (
    AnyModel,
    as_file,
    model_at,
    model_folder,
    name_of,
    refuse_idle,
)

EVENTS = 3000
MOST_EVENTS = 1_000_000


def _source(job: Job) -> SourceSettings | None:
    return (
        (job.design and job.design.source)
        or job.test.source
        or (job.simulate.source if job.simulate else None)
    )


def forecast(
    model: AnyModel,
    geometry: PathLike | InMemory | None = None,
    *,
    job: AnyJob | None = None,
    events: int = EVENTS,
    out: PathLike | None = None,
    set: Overrides = (),
) -> dict[str, float]:
    """Returns a layout's expected median errors, in m, ns, rad and as |ln E/E₀|, its `pass_share`
    and `effective_volume` in m³.

    With latent parameters, the errors are those of the light, and `of_light` says so.

    Args:
        model: The folder of a portable model.
        geometry: A geometry file; by default the model's own detector.
        job: For its source of events. Without one, they follow the prior that fits would have.
        events: How many hypotheses to average over.
        out: An HTML page to write, with maps over the volume.

    Examples:
        >>> expected = rayfree.forecast("out/quickstart/model", "sensors.csv", events=200)
        >>> 0.2 < expected["vertex_error"] < 2
        True
    """
    if not 10 <= events <= MOST_EVENTS:
        raise InputError(f"--events is {events}, and should be 10 to {MOST_EVENTS:,}.")
    trained = model_at(model)
    loaded = load_job({} if job is None else job, set)
    page = None if out is None else output_file(out, (".html", ".htm"), "forecast.html")
    check_portable(trained)
    refuse_idle(
        set, "forecast", ("seed", "simulate", "test.source", "design", "reconstruct.min_charge")
    )
    detector = trained.detector
    title = name_of(model)
    if geometry is not None:
        with ExitStack() as holder:
            if is_in_memory(geometry):
                title = as_file(holder, geometry, "geometry")
            else:
                title = str(geometry)
            detector = read_geometry(title)
    likelihood = learned_likelihood(trained, detector)
    source = _source(loaded)
    least = loaded.reconstruct.min_charge
    if source:
        population = Population.of_source(trained.metadata, source)
    else:
        population = Population.of_model(likelihood, least)
    if source or geometry is not None:  # otherwise the events are those of the training
        check_reach(population, detector.outermost, "a sensor")
    expected = Forecast.of(likelihood, population, events, loaded.seed)
    if page:
        units = Units.for_energies([likelihood.domain.region.typical_energy])
        text = (
            "From the Fisher information, which knows no second mode: for dim events, errors come "
            "out too small."
        )
        table = Section(
            "Forecast", text, table=figures_table({"expected": expected.summary()}, units)
        )
        write_page(page, f"Forecast for {title}", [table, *map_sections(expected, units)])
    return expected.summary() | ({"of_light": True} if trained.metadata.latent else {})


def design(
    job: AnyJob,
    out: PathLike,
    *,
    set: Overrides = (),
    address: str | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Optimise the layout of the job's section `design`. Leaves `out`/geometry.csv, start.csv and
    report.html.

    Returns the median errors, the effective volume and the objective: a row for the start and for
    the result, by forecast and by fits. Other arguments are as for `run`.
    """
    loaded = load_job(job, set)
    folder = locate(out)
    settings = loaded.design
    source = _source(loaded)
    if not (settings and source):
        if settings is None:
            lacks = "`design`"
        else:
            lacks = "`design.source`, and no simulator to take one from"
        raise InputError(f"the job {loaded.name} has no section {lacks}.")
    recipe = loaded.model_dump(
        mode="json", exclude={"name": True, "design": {"restarts", "check_events"}}
    )
    given = model_at(settings.model) if settings.model else None
    with Session(address, folder) as session:
        stages = Stages(session, _portable(loaded), lambda name, _: folder / name)
        _check(stages, settings, source, given)
        recipe |= {"model": given and given.fingerprint}
        with (
            claim(folder, "design", recipe, overwrite) as output,
            tracked(folder, loaded.name, recipe, folder) as run,
        ):
            stages.overwrite = output.overwrite
            if overwrite and not output.resumed:
                remove(folder / "restarts")
            model = given or stages.model(stages.training_events())
            layouts = _layouts(settings, model.detector)
            population = _population(model, settings, source)
            ended = run_restarts(
                session, Restarts(model, layouts, source, loaded.seed, folder / "restarts")
            )
            built = [
                layouts.built(np.array(n))
                for n in (layouts.start(0, loaded.seed), *(e["numbers"] for e in ended))
            ]
            forecasts = [
                Forecast.of(learned_likelihood(model, one), population, EVENTS, loaded.seed)
                for one in built
            ]
            objectives = [objective_of(settings.weights, one.summary()) for one in forecasts[1:]]
            best = int(np.argmin(objectives))
            start = forecasts[0]
            result = forecasts[1 + best]
            figures = {"start, forecast": start.summary(), "result, forecast": result.summary()}
            checker, how = _checker(
                loaded, model, model_folder(settings.model or folder / "model"), source
            )
            for name, label, layout in (("start", "start", start), ("geometry", "result", result)):
                write_whole(folder / f"{name}.csv", csv_of(geometry_table(layout.detector)))
                if checker:
                    figures[f"{label}, fits"] = _fitted(
                        session, checker, model, folder / f"{name}.csv", output.overwrite
                    )
            figures = {
                name: row | {"objective": objective_of(settings.weights, row)}
                for name, row in figures.items()
            }
            units = Units.for_energies([model.metadata.region.typical_energy])
            sections = [
                Section(
                    "Start and result", _verdict(figures) + how, table=figures_table(figures, units)
                )
            ]
            sections += [layout_section({"start": start.detector, "result": result.detector})]
            sections += [path_section([one["path"] for one in ended], best)]
            sections += map_sections(start, units, "The start's forecast") + map_sections(
                result, units, "The result's"
            )
            write_page(folder / "report.html", loaded.name, sections)
            _track(run, ended, objectives, figures, folder)
    return pd.DataFrame(figures).T


def _portable(job: Job) -> Job:
    """Returns a job whose model serves other layouts, and has no proposal net of its own."""
    train = job.train
    given = {
        "train.features.absolute": (train.features.absolute, False),
        "train.proposal_steps": (train.proposal_steps, 0),
        "train.calibration_events": (train.calibration_events, 0),
    }
    changes = {key: wanted for key, (value, wanted) in given.items() if value == AUTO}
    return load_job(job, changes)


def _check(
    stages: Stages, settings: DesignSettings, source: SourceSettings, given: Model | None
) -> None:
    """Whatever can be refused before any compute."""
    job = stages.job
    if given:
        _population(given, settings, source)
    else:
        stages.check()
        if (
            job.train.features.absolute is True
            or job.train.formulation == "all_sensor"
            or job.train.chargenet.loss == "classifier"
        ):
            raise InputError(
                "a design needs a portable model: per-sensor nets with the Poisson loss, and not "
                "`absolute`."
            )
    _layouts(settings, given.detector if given else job.build_detector()).start(0, job.seed)


def _layouts(settings: DesignSettings, like: Detector) -> Layouts:
    if settings.fixed and not settings.start:
        raise InputError("design.fixed names sensors of design.start, which the job lacks.")
    start = settings.start and settings.start.build(
        read_geometry(settings.start.file) if settings.start.file else None
    )
    return Layouts.of(settings, start or plain_strings(settings, like))


def _population(model: Model, settings: DesignSettings, source: SourceSettings) -> Population:
    """Refuses bounds within which a sensor could get further from a vertex than the model knows."""
    check_portable(model)
    population = Population.of_source(model.metadata, source)
    bounds = settings.bounds
    turn = np.exp(2j * np.pi * np.arange(16) / 16)
    rim = np.column_stack([turn.real, turn.imag])
    rim = np.sign(rim.round(9)) if bounds.shape == "box" else rim
    corners = np.array([[x, y, z] for x, y in rim for z in (-1, 1)]) * bounds.size + bounds.centre
    check_reach(population, corners, "the edge of design.bounds")
    return population


def _checker(job: Job, model: Model, path: UPath, source: SourceSettings) -> tuple[Job | None, str]:
    """Returns the job that makes the events of the check, and a sentence on it."""
    assert job.design
    if not job.design.check_events or not (job.simulate or model.metadata.rates):
        return None, " No events were simulated to check that."
    simulate = job.simulate or SimulateSettings(simulator="learned", options={"model": str(path)})
    simulate = simulate.model_copy(update={"events": job.design.check_events, "source": source})
    plain = model.metadata.hypothesis.of_source_alone()
    if job.simulate:
        maker = "the job's simulator"
    else:
        maker = "the model itself, so they cannot show its own errors"
    how = (
        f" The fits are by the {'exact' if job.test.exact else 'learned'} likelihood, of fresh "
        f"events from {maker}."
    )
    return job.model_copy(update={"simulate": simulate, "inputs": None, "hypothesis": plain}), how


def _fitted(
    session: Session, job: Job, model: Model, geometry: UPath, overwrite: Overwrite
) -> dict[str, float]:
    """Returns a forecast's figures, from events that are simulated and fitted in this layout."""
    job = job.model_copy(update={"detector": DetectorSettings(layout="file", file=str(geometry))})
    place = geometry.parent / "checks" / digest(events.simulation_recipe(job, 0))
    source = job.simulator.source
    store = events.simulate(session, job, place / "events", overwrite, events.TEST_EVENTS)
    told = None if model.metadata.hypothesis != job.hypothesis else source
    choice = LikelihoodChoice(exact=job) if job.test.exact else LikelihoodChoice(model, source=told)
    fits = Results.load(
        reconstruct(session, store, choice, job.reconstruct, place / "results", overwrite)
    ).summary()
    share = len(store) / store.total("tried")
    figures = {
        name: fits[name] for name in (f"{kind}_error" for kind in MAIN_ERRORS) if name in fits
    }
    return figures | {"pass_share": share, "effective_volume": share * source.volume.volume}


def _verdict(figures: dict[str, dict[str, float]]) -> str:
    kinds = [kind for kind in ("forecast", "fits") if f"start, {kind}" in figures]
    gains = [
        1 - np.exp(figures[f"result, {k}"]["objective"] - figures[f"start, {k}"]["objective"])
        for k in kinds
    ]
    said = (
        f"{abs(gain):.1%} {'better' if gain >= 0 else 'WORSE'} by {k}"
        for gain, k in zip(gains, kinds, strict=True)
    )
    return f"Against the start, the result is {', and '.join(said)}."


def _track(
    run: Run,
    ended: Sequence[Any],
    objectives: Sequence[float],
    figures: dict[str, dict[str, float]],
    folder: UPath,
) -> None:
    for number, (progress, value) in enumerate(zip(ended, objectives, strict=True)):
        child = run.child(f"restart {number}", {"restart": number})
        path = progress["path"]
        for step in range(0, len(path), len(path) // 25 + 1):
            child.metrics(
                {"objective": float(np.mean(path[step : step + len(path) // 25 + 1]))}, step
            )
        child.metrics({"forecast_objective": value})
        child.end()
    run.metrics(
        {
            f"{n.replace(', ', '.')}.{key}": value
            for n, row in figures.items()
            for key, value in row.items()
        }
    )
    for name in ("geometry.csv", "report.html"):
        run.artifact(folder / name)
