"""Before a sample is fitted: whether its hits are recorded as the training events' were.

A wrong unit, gain, numbering or window leaves fits that look sound. Each test here looks for one
such cause, in a way that the events' energies and places have no say in.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaincinv

from rayfree.data.events import Events, draw_order, runs
from rayfree.errors import InputError
from rayfree.inference.checks import rows_by_class
from rayfree.inference.estimators import best_class, maxima_of
from rayfree.inference.fitter import Fitter
from rayfree.inference.goodness import time_checks
from rayfree.inference.screening import has_hits_twice
from rayfree.likelihood.placement import timing_of
from rayfree.likelihood.prepared import Prepared
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.model.hit_sort import HitSort, dim_charge

EVENTS = 1000  # that are looked at
HITS = 500_000
LEAST_HITS = 16  # that must agree on a fault
MOST_GAIN = 1.3  # a photon's charge may differ by this factor, beyond its sampling error
SIGMAS = 4.0
# The tests that need fits go on in ever larger steps, until they are sure.
FIRST_FITTED = 8
MOST_FITTED = 256
FITTED_HITS = 50_000
SURE = 20.0  # in log L
SHIFT_SIGMAS = 2.5
MANY_MISSING = 2.0  # hits before an event's first, or after its last
SOUND_SHARE = 0.25  # of the sound events lack so many, at most: e⁻² at either end
CHANCE = 1e-5  # that a sound sample has as many such events as one that is refused
WORST_MISFIT = 4.0  # an event whose times fit worse says nothing of its window
CUT_SHORT = (
    "its readout window is shorter than in training: light is expected before the events' first "
    "hits or after their last. State the window, in ns, as reconstruct.window=[START,END]."
)


class CutShort(InputError):
    """The readout of a sample leaves out light that the model expects."""


class Origin(NamedTuple):
    """What is known of a sample beside its hits."""

    name: str  # for messages
    hits_asked: str | None = None  # the import's setting `hits`
    unread: str = ""  # the columns of its table of hits that were not read


def check_form(fitter: Fitter, events: Events, origin: Origin) -> None:
    """Refuses hits of another sort or unit of time than the training's. That needs no fit."""
    _refuse(fitter, events, origin, _faults_of_form)


def check_sample(fitter: Fitter, events: Events, origin: Origin) -> None:
    """Refuses hits that pass `check_form`, but have another numbering, window or gain."""
    _refuse(fitter, events, origin, _faults)


def _refuse(
    fitter: Fitter, events: Events, origin: Origin, tests: Callable[..., Iterator[str]]
) -> None:
    """A fault of one test would mislead the later ones, so only the first counts."""
    if not isinstance(fitter.likelihood, TrainedLikelihood) or fitter.settings.any_hits:
        return
    events = events.take(draw_order(events.event_id)[:EVENTS])
    events = events.take(np.cumsum(events.n_hits) - events.n_hits < HITS)
    for fault in tests(fitter, fitter.likelihood, events, origin):
        refusal = CutShort if fault == CUT_SHORT else InputError
        raise refusal(
            f"{origin.name} does not suit the model: {fault} To fit anyway, set "
            "reconstruct.any_hits=true."
        )


def _faults_of_form(
    fitter: Fitter, likelihood: TrainedLikelihood, events: Events, origin: Origin
) -> Iterator[str]:
    hits = _sound_hits(likelihood, events)
    if len(hits.time):
        yield from _of_sort(likelihood, hits, origin)
        yield from _of_times(likelihood, hits)


def _sound_hits(likelihood: TrainedLikelihood, events: Events) -> Events:
    is_sound = np.isfinite(events.time + events.charge) & likelihood.detector.on[events.sensor]
    return events.keep_hits(is_sound)


def _faults(
    fitter: Fitter, likelihood: TrainedLikelihood, events: Events, origin: Origin
) -> Iterator[str]:
    hits = _sound_hits(likelihood, events)
    if not len(hits.time):
        return
    if len(events) >= FIRST_FITTED:
        in_run, rows = max(fitter.by_run(events), key=lambda group: len(group[1]))
        yield from _of_fits(in_run, fitter.usable(events.take(rows)))
    yield from _of_gain(likelihood, hits)


def _of_sort(likelihood: TrainedLikelihood, events: Events, origin: Origin) -> Iterator[str]:
    trained = likelihood.model.metadata.hit_sort
    sensors = int(likelihood.detector.on.sum())
    ours = HitSort.of(events, sensors, origin.hits_asked)
    if has_hits_twice(events, trained.dim_charge or 1.0).mean() > 0.5:
        yield "every hit is there twice. Was a table joined or appended to itself?"
    if conflict := trained.conflict_with(ours):
        yield conflict
    if trained.has_charges and (events.charge == 1).all() and len(events.time) >= LEAST_HITS:
        unread = f" These columns were not read: {origin.unread}." if origin.unread else ""
        yield (
            f"it was trained on hits with charges, and these have none.{unread} Call that column "
            "charge, or name it with --map charge=COLUMN."
        )


def _of_gain(likelihood: TrainedLikelihood, events: Events) -> Iterator[str]:
    trained = likelihood.model.metadata.hit_sort
    sensors = int(likelihood.detector.on.sum())
    is_one_hit = trained.form == "one" or likelihood.model.metadata.has_first_hits
    dim = dim_charge(events, sensors, is_one_hit)
    if trained.dim_charge and dim.photons >= LEAST_HITS:
        gain = dim.value / trained.dim_charge
        # A quartile of smeared charges scatters by about 0.5 / √n of its value.
        scatter = 0.5 / np.sqrt(dim.photons) * trained.has_charges
        if abs(np.log(gain)) > np.log(MOST_GAIN) + SIGMAS * scatter:
            yield (
                f"a single photon has {gain:.2g} times the charge that it had in training. Give "
                "charges in photo-electrons, or state the charge of one with --unit charge=VALUE."
            )


def _of_times(likelihood: TrainedLikelihood, events: Events) -> Iterator[str]:
    timing = timing_of(likelihood.model.metadata)
    lit = events.sorted().by_sensor()[0]
    lit = lit.take(lit.n_hits >= 4)
    if len(lit.time) - len(lit) < LEAST_HITS:
        return
    spans = []
    quarters = []  # the shortest span that holds a quarter of an event's lit sensors
    for times in map(np.sort, np.split(lit.time, lit.offsets[1:-1])):
        spans.append(times[-1] - times[0])
        quarters.append((times[len(times) // 4 :] - times[: -(len(times) // 4)]).min())
    is_too_short = 0 < np.median(spans) < timing.scale / 2
    if is_too_short or np.median(quarters) > timing.span / 4:
        yield (
            f"an event's hits span {np.median(spans):.3g} ns, where direct light alone spreads "
            f"over {timing.scale:.3g} ns. Times should be in ns: convert them, or give their unit, "
            f"as in --unit time={'us' if is_too_short else 'ps'}."
        )


def _of_fits(fitter: Fitter, events: Events) -> Iterator[str]:
    """Fits a few events as they are, and with their sensors numbered one up and one down."""
    likelihood = fitter.likelihood
    assert isinstance(likelihood, TrainedLikelihood)
    events = events.take(np.flatnonzero(fitter.screen(events) == "ok")[:MOST_FITTED])
    if len(events) < FIRST_FITTED:
        return
    # Rough nets expect light where there never is any, which is no fault of the sample.
    measured = likelihood.model.metadata.hit_sort.cut_off_share
    sound_share = 1.0 if measured is None else max(measured, SOUND_SHARE)
    gains: dict[int, np.ndarray] = {1: np.zeros(0), -1: np.zeros(0)}
    missing = np.zeros(0)
    for rows in _growing_steps(events):
        some = events.take(rows)
        prepared, states, nll = quick_maxima(fitter, some)
        missing = np.append(missing, _missing_hits(fitter, prepared, states))
        for shift in gains:
            shifted = quick_maxima(fitter, _renumbered(some, likelihood, shift))[2]
            gains[shift] = np.append(gains[shift], np.nan_to_num(nll - shifted).clip(-SURE, SURE))
        for shift, gain in gains.items():
            if gain.sum() > SURE + SHIFT_SIGMAS * gain.std() * np.sqrt(len(gain)):
                yield (
                    f"its sensor ids are off by one: the hits fit far better on the "
                    f"{'next' if shift > 0 else 'previous'} sensor of the geometry. Does one of "
                    "the two count from 0, and the other from 1?"
                )
        gains = {shift: gain for shift, gain in gains.items() if gain.sum() > -SURE}
        cut_off = (missing > MANY_MISSING).sum()
        if cut_off and betainc(cut_off, len(missing) - cut_off + 1, sound_share) < CHANCE:
            yield CUT_SHORT
        if not gains and cut_off <= sound_share * len(missing):
            return


def cut_off_share(fitter: Fitter, events: Events) -> float:
    """Returns an upper limit on the share of such events that seem to lack early or late hits."""
    events = events.take(fitter.screen(events) == "ok")
    missing = (
        _missing_hits(fitter, *quick_maxima(fitter, events)[:2]) if len(events) else np.zeros(0)
    )
    cut_off = (missing > MANY_MISSING).sum()
    if cut_off == len(missing):
        return 1.0
    return float(betaincinv(cut_off + 1, len(missing) - cut_off, 0.95))


def _growing_steps(events: Events) -> Iterator[np.ndarray]:
    """Yields runs of rows, each as long as all before it, until `FITTED_HITS` are used up."""
    affordable = max(len(runs(events.n_hits, FITTED_HITS, MOST_FITTED)[0]), 4 * FIRST_FITTED)
    start = 0
    while start < min(len(events), affordable):
        stop = min(max(2 * start, FIRST_FITTED), len(events), affordable)
        yield np.arange(start, stop)
        start = stop


def quick_maxima(fitter: Fitter, events: Events) -> tuple[Prepared, np.ndarray, np.ndarray]:
    """Returns the prepared events, each one's state in its likeliest class, and −log L there."""
    problem = fitter.problem(events)
    narrow = tuple(replace(search, wide=False) for search in problem.searches)  # it will do here
    fits = maxima_of(replace(problem, searches=narrow))
    states = np.choose(best_class(fits)[:, None], [fit.best.state for fit in fits])
    return problem.prepared, states, np.min([fit.best.nll for fit in fits], axis=0)


def _renumbered(events: Events, likelihood: TrainedLikelihood, shift: int) -> Events:
    """Returns the events with each hit on the sensor whose id is `shift` places further, among
    those that are on."""
    detector = likelihood.detector
    on = np.flatnonzero(detector.on)
    by_id = on[np.argsort(detector.ids[on])]
    moved = np.arange(len(detector), dtype=np.int32)
    moved[by_id] = np.roll(by_id, -shift)
    return replace(events, sensor=moved[events.sensor])


def _missing_hits(fitter: Fitter, prepared: Prepared, states: np.ndarray) -> np.ndarray:
    """Says how many hits lie beyond the ends of each event, of those that fit well."""
    counts = [np.zeros(0)]
    for search, rows in rows_by_class(fitter.searches, states):
        assert isinstance(search.likelihood, TrainedLikelihood)
        with np.errstate(all="ignore"):
            checks = time_checks(search.likelihood, prepared.events.take(rows), states[rows])
        counts.append(checks.missing[checks.misfit < WORST_MISFIT])
    return np.concatenate(counts)
