"""The sections of a report that need the events themselves, and not only their results."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rayfree.analysis.light import light_check
from rayfree.analysis.results import Results
from rayfree.analysis.units import Units
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.data.events import Events
from rayfree.data.store import EventStore
from rayfree.data.truth import labelled
from rayfree.engine.stages import Stages
from rayfree.inference.fitter import Fitter
from rayfree.inference.function import EventLikelihood
from rayfree.inference.one_event import chains_of
from rayfree.inference.scan import scan, scan_axes
from rayfree.inference.settings import ReconstructSettings
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.plots.light import light_section
from rayfree.plots.page import Section
from rayfree.plots.single_event import TERMS, corner_figure, display_figure, draw_scan
from rayfree.plots.style import legend, panels
from rayfree.simulators.generator import Generator
from rayfree.workflows.single_event import truth_of

SAMPLES = 100_000
POINTS = 101


def fitted_event(results: Results, store: EventStore, hypothesis: Hypothesis) -> list[Section]:
    """Shows one of the first events, which is brighter than four in five."""
    rows = results.rows.head(200).sort_values("n_hits")
    if not len(rows):
        return []
    row = rows.iloc[int(0.8 * len(rows))]
    event = store.event(row["event_id"])
    truth = truth_of(event.with_truth(hypothesis))
    tracks = {"fit": row.to_dict()}
    tracks = {"truth": truth, **tracks} if set(hypothesis.parameters) <= set(truth) else tracks
    text = "A sensor's area is its charge, and its colour the time of its first hit."
    return [
        Section(
            "One fitted event",
            text,
            display_figure(store.detector, event, hypothesis, tracks, results.units),
        )
    ]


def light_sections(source: LikelihoodChoice, store: EventStore, events: Events) -> list[Section]:
    """Returns None without a model, or without events that have a truth."""
    model = source.for_events(store).model
    if model is None or not set(model.metadata.hypothesis.truth_names) <= {
        *events.truth,
        *events.columns,
    }:
        return []
    events = labelled(events, model.metadata.hypothesis)
    events = events.take(
        source.for_events(store).fitter(store.detector, ReconstructSettings()).screen(events)
        == "ok"
    )
    if not len(events):
        return []
    return [
        light_section(
            light_check(learned_likelihood(model, store.detector), events), store.detector.ids
        )
    ]


def up_close_sections(stages: Stages, model: Model, store: EventStore) -> list[Section]:
    """Makes the sections that `test.up_close` and `test.showcase` ask for."""
    job = stages.job
    if not (job.test.up_close or job.test.showcase):
        return []
    settings = job.reconstruct.model_copy(update={"estimator": "mle", "options": {}, "gpus": 0})
    choices = [LikelihoodChoice(model), *([stages.exact(model)] if job.has_exact else [])]
    fitters = {
        choice.label: choice.for_events(store).fitter(store.detector, settings)
        for choice in choices
    }
    learned = fitters["learned"]
    head = store.head(1000)
    events = [
        head.take(row)
        for row in np.flatnonzero(learned.screen(head) == "ok")[: job.test.up_close, None]
    ]
    units = Units.for_energies(head.truth.get("energy", np.zeros(0)))
    sections = []
    if job.test.showcase:
        generator = Generator(job.simulator, store.detector, job.hypothesis)
        event = generator.at(
            job.hypothesis.states(job.test.showcase), np.random.default_rng(job.seed)
        )
        tracks = {
            "truth": truth_of(event),
            "fit": EventLikelihood(learned, event).best,
        }
        text = ", ".join(
            f"{units.label(name)} = {value * units.factor(name):.4g}"
            for name, value in job.test.showcase.items()
        )
        sections.append(
            Section(
                "The showcase event",
                text,
                display_figure(store.detector, event, job.hypothesis, tracks, units),
            )
        )
        if len(learned.free) != 2:
            events.insert(0, event)
        elif job.has_exact:
            sections.append(_both_formulations(stages.exact(model), learned, event, units))
    if len(learned.free) == 2:
        return sections + ([_contours(fitters, events, units)] if events else [])
    for number, event in enumerate(events):
        samples = {
            label: chains_of(
                fitter.with_settings(estimator="posterior", options={}), event, SAMPLES
            )
            for label, fitter in fitters.items()
        }
        if job.test.showcase and not number:
            name = "the showcase event"
        else:
            name = f"event {event.event_id[0]}"
        sections.append(
            Section(f"Posterior of {name}", figure=corner_figure(samples, truth_of(event), units))
        )
    return sections


def _contours(fitters: dict[str, Fitter], events: list[Events], units: Units) -> Section:
    figure, axes = panels(len(events), 3)
    for axis, event in zip(axes, events, strict=True):
        grid = scan_axes(fitters["learned"], event, fitters["learned"].free, POINTS, 9)
        draw_scan(
            axis,
            {label: scan(f, event, grid, False) for label, f in fitters.items()},
            "total",
            truth_of(event),
            units,
        )
        axis.set_title(f"event {event.event_id[0]}: {event.n_hits[0]} hits")
    legend(figure)
    return Section("Contours", figure=figure)


def _both_formulations(
    choice: LikelihoodChoice, learned: Fitter, event: Events, units: Units
) -> Section:
    assert choice.exact
    figure, axes = panels(6, 3)
    grid = scan_axes(learned, event, learned.free, POINTS, 30)
    for row, formulation in enumerate(("per_sensor", "all_sensor")):
        job = choice.exact.model_copy(
            update={"train": choice.exact.train.model_copy(update={"formulation": formulation})}
        )
        exact = scan(
            replace(choice, exact=job).fitter(learned.likelihood.detector, job.reconstruct),
            event,
            grid,
            False,
        )
        for axis, (term, title) in zip(axes[3 * row :], TERMS.items(), strict=False):
            draw_scan(axis, {"exact": exact}, term, truth_of(event), units)
            axis.set_title(f"{formulation.replace('_', '-')}: {title}")
    legend(figure)
    return Section(
        "Each term, in both formulations",
        "They split the likelihood differently, and have the same sum.",
        figure,
    )
