"""Seeing from the truth and the light that events are lines, and placing those in the detector."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.data.store import EventStore
from rayfree.data.truth import labelled
from rayfree.methods.sample import WATER_LIGHT_SPEED, origin_of_light
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.state import State
from rayfree.settings import AUTO
from rayfree.sources.settings import LINE
from rayfree.sources.source import COMMON

EVENTS = 400
LEAST_LIT_LENGTH = 0.2  # of the detector's size, over which a typical line's prompt light spreads
MARGIN = 1.05  # of the sphere in which losses count, over the one about the sensors
REVERSED = (
    "The light runs against the true direction, so its angles are reversed: rayfree's say where a "
    "particle came from. For angles of travel, import with --unit direction=going_to; if you did, "
    "leave it out."
)


def resolved_hypothesis(store: EventStore, given: Hypothesis) -> tuple[Hypothesis, str]:
    """Returns the hypothesis, with a line where the job leaves the source open and one fits.

    It also says why.
    """
    why = ""
    if given.source == AUTO and set(store.truth) >= set(COMMON) and _has_standard_parameters(given):
        line = _with_line_placed(
            store, Hypothesis(source=LINE, classes=given.classes, nuisances=given.nuisances)
        )
        if why := _why_a_line(store, given, line):
            return line, why
    return _with_line_placed(store, given), why


def line_contradictions(store: EventStore, line: Hypothesis) -> list[str]:
    """Acts as `contradictions`, whose tests take the true point for where the light begins."""
    events = store.sample(EVENTS, hits=500_000)
    truth = events.truth
    backward: dict[str, Any] = {
        "azimuth": truth.get("azimuth", 0) + np.pi,
        "zenith": np.pi - truth.get("zenith", 0),
    }
    ours, of_reversed = (
        _prompt_hits(labelled(one, line), store.detector, line)[1].sum()
        for one in (events, replace(events, truth=truth | backward))
    )
    if of_reversed > 1.5 * ours + 100:
        return [REVERSED]
    if ours < len(events) / 2 and len(events) >= 100:
        return [
            "Hardly any light comes when and where the true lines would give it. Check the true t, "
            "which is when the muon is at the true point, and the units."
        ]
    return []


def _has_standard_parameters(hypothesis: Hypothesis) -> bool:
    return hypothesis.model_copy(update={"classes": None, "nuisances": {}}) == Hypothesis()


def _with_line_placed(store: EventStore, hypothesis: Hypothesis) -> Hypothesis:
    """A line's centre and radius are the detector's, unless the job gives them."""
    centred = hypothesis.with_line_at({"centre": store.detector.middle.round(3).tolist()})
    crossing = centred.light_source.crossing()
    if not crossing:
        return hypothesis
    radius = MARGIN * np.linalg.norm(store.detector.position - crossing.centre, axis=1).max()
    return centred.with_line_at({"radius": round(float(radius) + 1e-3, 3)})


def _why_a_line(store: EventStore, standard: Hypothesis, line: Hypothesis) -> str:
    """Says why the events need a line. It is empty if the events are no lines, or if the standard
    source can describe them.
    """
    events = store.sample(EVENTS, hits=500_000)
    size = np.ptp(store.detector.position, axis=0).max()
    truth = events.with_truth(standard).truth
    if set(truth) >= set(standard.parameters):
        lengths = standard.lengths(standard.states(truth))
        if not (lengths > 3 * size).mean() > 0.5:
            return ""
    if not set(events.with_truth(line).truth) >= set(line.truth_names):
        return ""
    length = _lit_length(labelled(events, line), store.detector, line)
    if length < LEAST_LIT_LENGTH * size:
        return ""
    return (
        f"prompt light comes from {length:,.0f} m of the true line, in a detector of {size:,.0f} m"
    )


def _prompt_hits(
    events: Events, detector: Detector, line: Hypothesis
) -> tuple[np.ndarray, np.ndarray]:
    """Says how far along its true line each hit is, in m; and whether it is near to that and in
    time.
    """
    states = line.states(events.truth)[events.owner]
    place = detector.position[events.sensor]
    distance, fired = origin_of_light(line, states, place)
    delay = (events.time - fired) * WATER_LIGHT_SPEED - distance
    along = ((place - State(states).vertex) * State(states).direction).sum(axis=1)
    reach = 2 * max(detector.gap, detector.pitch)
    return along, (abs(delay) < reach) & (distance < reach)


def _lit_length(events: Events, detector: Detector, line: Hypothesis) -> float:
    """Returns the median, over the events, of the stretch that holds 80% of their prompt hits."""
    along, is_prompt = _prompt_hits(events, detector, line)
    lengths = [0.0]
    for ours in np.split(np.where(is_prompt, along, np.nan), events.offsets[1:-1]):
        prompt = ours[np.isfinite(ours)]
        lengths.append(np.ptp(np.quantile(prompt, [0.1, 0.9])) if len(prompt) > 3 else 0.0)
    return float(np.median(lengths))
