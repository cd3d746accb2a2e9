"""`validate` on events without truth: whether they are like the simulation."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np
from upath import UPath

from rayfree.analysis.maxima import maxima_in
from rayfree.analysis.verdict import DataVerdict
from rayfree.calibration.agreement import agreement_of
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.data.store import EventStore
from rayfree.engine.reconstruct import reconstruct
from rayfree.engine.session import Session
from rayfree.errors import InputError
from rayfree.inference import admission
from rayfree.inference.sample_survey import dead_sensors
from rayfree.inference.settings import ReconstructSettings
from rayfree.io.outputs import Overwrite
from rayfree.io.storage import write_json
from rayfree.model.reference import NO_REFERENCE
from rayfree.plots.agreement import agreement_sections
from rayfree.plots.page import Section, write_page

EVENTS = 20_000
MIN_EVENTS = 100


def validate_data(
    session: Session,
    store: EventStore,
    choice: LikelihoodChoice,
    settings: ReconstructSettings,
    folder: UPath,
    limit: int | None,
    overwrite: Overwrite,
) -> DataVerdict:
    """Writes the page and the verdict into `folder`."""
    reference = choice.model and choice.model.metadata.reference
    if not reference:
        raise InputError(
            f"{store.path} cannot be validated on: it has no truth, and {NO_REFERENCE}"
        )
    if min(len(store), limit or EVENTS) < MIN_EVENTS:
        raise InputError(f"validation needs {MIN_EVENTS} events or more.")
    changes = {"estimator": "mle", "goodness": False, "of_light": True, "any_hits": True}
    settings = settings.model_copy(update=changes | {"adapt": False})
    on_cpu = settings.model_copy(update={"gpus": 0})
    fitter = choice.for_events(store).fitter(store.detector, on_cpu)
    # Dead sensors would bend the fits, and so show in every other statistic.
    silent = dead_sensors(fitter, store.sample(admission.EVENTS, hits=admission.HITS))
    fitter = silent.applied_to(fitter)
    settings = settings.model_copy(update={"sensors_off": (*settings.sensors_off, *silent.dead)})
    select = store.sampling(limit or EVENTS)
    results = reconstruct(session, store, choice, settings, folder / "results", overwrite, select)
    maxima = maxima_in(results, store, fitter.hypothesis)
    maxima = maxima._replace(events=fitter.usable(maxima.events))
    if conditions := fitter.conditions:  # of the run with the most events
        run = conditions.runs_of(maxima.events.columns, len(maxima.events))
        largest = int(np.bincount(run, minlength=1).argmax())
        if (run != largest).any():
            session.say(
                f"note: only {conditions.label(largest)} is compared, as it has the most events."
            )
        maxima = maxima.take(run == largest)
        fitter = fitter.in_run(largest)
    if len(maxima.events) < MIN_EVENTS:
        raise InputError(
            f"validation needs {MIN_EVENTS} events or more that can be fitted, and has "
            f"{len(maxima.events)}."
        )
    agreement = agreement_of(fitter, reference, maxima)
    of_silence = [f"{silent.why_dead}; fits leave them out"] if silent.dead else []
    verdict = DataVerdict(len(maxima.events), {}, {}, of_silence + agreement.faults)
    sections = [Section("Verdict", str(verdict)), *agreement_sections(agreement, reference.bins)]
    write_page(folder / "report.html", "Events against the simulation", sections)
    statistics = agreement.excess.sigmas.round(2).to_dict()
    write_json(
        folder / "verdict.json",
        {"passed": verdict.passed, **asdict(verdict), "statistics": statistics},
    )
    return verdict
