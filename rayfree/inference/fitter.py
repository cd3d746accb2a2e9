"""From a batch of events to a row of results for each."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import lru_cache
from typing import cast

import numpy as np
import pyarrow as pa

from rayfree.data.conditions import Conditions
from rayfree.data.detector import Detector
from rayfree.data.events import Events, runs
from rayfree.errors import InputError, suggestion
from rayfree.inference import goodness
from rayfree.inference.estimates import Columns, Estimates
from rayfree.inference.fast import Fast
from rayfree.inference.search import Search
from rayfree.inference.settings import FitSettings
from rayfree.inference.summary import LEVELS, posterior_columns, summarise
from rayfree.inference.widening import Widening
from rayfree.likelihood.interface import Likelihood, Prepared, nll_of, prepare
from rayfree.likelihood.learned import Learned
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.parameters.state import State
from rayfree.plugins import ESTIMATORS

ROWS_PER_BATCH = 1_000_000  # hits plus sensors
EVENTS_PER_BATCH, SAMPLED_EVENTS_PER_BATCH = 512, 64
LATE_COLUMNS = ("efficiency", *goodness.COLUMNS)  # a carried column had such a name first, and keeps it
RUNS_KEPT = 32
MAX_TIME_SPAN = 1e9  # ns; an event that lasts longer has a broken clock


class Fitter:
    """Screens events, hands them to an estimator in batches, and makes the rows."""

    def __init__(
        self,
        likelihood: Likelihood,
        settings: FitSettings | None = None,
        batch_factor: int = 1,
        widening: Widening | None = None,
        conditions: Conditions | None = None,
    ) -> None:
        """`batch_factor` multiplies the events fitted at once, for a GPU. `widening` is a calibrated model's."""
        self.likelihood, self.hypothesis, self.batch_factor = likelihood, likelihood.hypothesis, batch_factor
        self.settings, self.widening = settings or FitSettings(), widening or Widening()
        if likelihood.proposal and self.settings.allows_guide:
            self.settings = self.settings.for_guided()
        self.estimator = ESTIMATORS.make(self.settings.estimator, self.settings.options)
        self.sampled = getattr(self.estimator, "sampled", False)
        self.searches, self.conditions = _searches(likelihood, self.settings), conditions
        self.in_run = lru_cache(maxsize=RUNS_KEPT)(self._in_run)
        self.unchecked = isinstance(self.estimator, Fast) and self.estimator.serves(self.searches)
        self.judged = self.settings.goodness and isinstance(likelihood, TrainedLikelihood) and not self.unchecked
        if hasattr(self.estimator, "check"):
            self.estimator.check(self.searches)

    def on(self, detector: Detector) -> Fitter:
        """For the same sensors under other conditions."""
        found = copy.copy(self)
        found.searches, found.conditions = [search.on(detector) for search in self.searches], None
        found.likelihood = self.likelihood.on(detector) if self.likelihood.classes else found.searches[0].likelihood
        return found

    def _in_run(self, run: int) -> Fitter:
        assert self.conditions
        return self.on(self.conditions.detector(run))

    @property
    def free(self) -> list[str]:
        return [name for name in self.hypothesis.parameters if any(name in search.free for search in self.searches)]

    def for_event(self, event: Events) -> Fitter:
        """For the likeliest class of one event alone. Refuses an event that cannot be fitted."""
        if self.conditions:
            return self.in_run(self.conditions.runs_of(event.columns, 1)[0]).for_event(event)
        status = self.screen(event)[0]
        if status != "ok":
            raise InputError(f"event {event.event_id[0]} cannot be fitted: its status is {status}.")
        found, prepared = copy.copy(self), prepare(event, self.likelihood)
        found.searches = [search.widened(self._elusive(event)[0]) for search in self.searches]
        if len(self.searches) > 1:
            found.searches = [min(found.searches, key=lambda search: search.maximise(prepared).best.nll[0])]
        return found

    def _elusive(self, events: Events) -> np.ndarray:
        return events.total_charge < self.likelihood.elusive_below

    def screen(self, events: Events) -> np.ndarray:
        """The status of each event that cannot be fitted, and "ok" for the rest."""
        status = np.full(len(events), "ok", object)
        on = self.likelihood.detector.on[events.sensor]
        with np.errstate(invalid="ignore"):
            status[np.bincount(events.owner, events.charge * on, len(events)) < self.settings.min_charge - 1e-6] = (
                "too_few_hits"
            )
            since_first = abs(events.time - events.time[events.offsets[events.owner]])
            sound = (since_first < MAX_TIME_SPAN) & (events.charge >= 0) & np.isfinite(events.charge)
        status[events.owner[~sound]] = "bad_input"
        status[events.n_hits > self.settings.max_hits] = "too_many_hits"
        return status

    def warm_up(self) -> None:
        """Load or compile the machine code now, so that no event's time includes that."""
        sensor = np.repeat(self.likelihood.detector.on.argmax().astype(np.int32), 3)
        charge = np.full(3, self.settings.min_charge, np.float32)
        bare = copy.copy(self)
        bare.conditions = None
        bare.searches = [search.without_terms() for search in self.searches]  # they may need an event's columns
        bare.results(Events(np.zeros(1, np.int64), np.array([0, 3]), sensor, np.arange(3.0), charge))

    def results(self, events: Events) -> pa.Table:
        """A row for each event, in the order given."""
        if self.conditions and len(events):
            run = self.conditions.runs_of(events.columns, len(events))
            tables = [self.in_run(number).results(events.take(run == number)) for number in np.unique(run).tolist()]
            return pa.concat_tables(tables).take(np.argsort(np.argsort(run, kind="stable")))
        events = events.with_truth(self.hypothesis)
        has_truth = all(name in events.truth for name in self.hypothesis.truth_names)
        fitted = [name + suffix for name in self.hypothesis.parameters for suffix in ("", "_err")]
        fitted = posterior_columns(self.hypothesis, has_truth) if self.sampled else fitted
        fitted += self.estimator.columns(self.searches) if hasattr(self.estimator, "columns") else []
        fitted += goodness.COLUMNS * self.judged
        numbers = {name: np.full(len(events), np.nan) for name in ["nll", *fitted, *["true_nll"] * has_truth]}
        numbers.setdefault("far_hits", np.zeros(len(events), np.int64))  # a user's parameter may have that name
        status = self.screen(events)
        for rows, wide in self._batches(events, status == "ok"):
            status[rows], found = self._batch(events.take(rows), has_truth, wide)
            for name in set(found) & set(numbers):
                numbers[name][rows] = found[name]
        late = set(LATE_COLUMNS) & set(events.columns) - set(self.hypothesis.parameters)
        numbers = {f"fit_{name}" if name in late else name: values for name, values in numbers.items()}
        columns = {"event_id": events.event_id, "status": pa.array(status, pa.string()), "n_hits": events.n_hits}
        columns |= {"charge": events.total_charge, **numbers, **{f"true_{k}": v for k, v in events.truth.items()}}
        carried = {f"input_{name}" if name in columns else name: values for name, values in events.columns.items()}
        return pa.table(columns | carried)

    def _batches(self, events: Events, good: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
        """The rows of each, and whether they need the wide search."""
        most = SAMPLED_EVENTS_PER_BATCH if self.sampled and not self.unchecked else EVENTS_PER_BATCH
        for wide in (False, True):
            rows = np.flatnonzero(good & (self._elusive(events) == wide))
            sizes = events.n_hits[rows] + self.likelihood.rows_per_event
            for run in runs(sizes, ROWS_PER_BATCH * self.batch_factor, most * self.batch_factor):
                yield rows[run], wide

    def _batch(self, events: Events, has_truth: bool, wide: bool) -> tuple[np.ndarray, Columns]:
        prepared, hypothesis = prepare(events, self.likelihood), self.hypothesis
        searches = [search.widened(wide) for search in self.searches]
        status, columns, samples, maxima = Estimates(*self.estimator.estimate(searches, prepared))
        # The truth comes in only now, to be compared with.
        truth = hypothesis.later(hypothesis.states(events.truth), -prepared.time_zero) if has_truth else None
        factors = self.widening.at(prepared.events.n_hits)
        if samples:
            columns |= summarise(hypothesis, samples, truth, factors, wide)
        for name in hypothesis.parameters if not samples else ():
            columns[f"{name}_err"] = columns.get(f"{name}_err", np.nan) * np.full(len(events), factors.error(name))
        states = hypothesis.states(columns)
        columns.setdefault("far_hits", prepared.far_hits)
        if not self.unchecked:
            nlls = self._nlls(prepared, [states] if truth is None else [states, truth])
            columns |= dict(zip(("nll", "true_nll"), nlls, strict=False))
            status[~np.isfinite(columns["nll"]) & (status != "not_mixed")] = "not_converged"
        if self.judged:
            columns = self._goodness(prepared.events, states if maxima is None else maxima) | columns
        if np.isfinite(self.likelihood.reach):
            sensors = self.likelihood.detector.outermost
            farthest = np.linalg.norm(State(states).vertex[:, None] - sensors, axis=2).max(axis=1)
            status[farthest > self.likelihood.reach] = "outside_training"
        status[prepared.events.total_charge < self.settings.min_charge - 1e-6] = "too_few_hits"  # without the far ones
        for name in {f"t{suffix}" for suffix in LEVELS} & set(columns):
            columns[name] = columns[name] + prepared.time_zero
        held = {name: value for name, value in self.searches[0].held.items() if name not in self.free}
        columns |= {n: np.full(len(events), v) for n, v in held.items() if all(s.held[n] == v for s in self.searches)}
        unfitted = status == "too_few_hits"
        return status, {n: v if n == "far_hits" else np.where(unfitted, np.nan, v) for n, v in columns.items()}

    def _goodness(self, events: Events, states: np.ndarray) -> Columns:
        found = {name: np.full(len(events), np.nan) for name in goodness.COLUMNS}
        for search in self.searches:
            ours = np.isfinite(states).all(axis=1) & (self.hypothesis.class_of(states) == search.number)
            if ours.any():
                likelihood, some = cast(Learned, search.likelihood), events if ours.all() else events.take(ours)
                for name, values in goodness.goodness(likelihood, some, states[ours]).items():
                    found[name][ours] = values
        return found

    def _nlls(self, prepared: Prepared, sets: list[np.ndarray]) -> np.ndarray:
        """−log L of each set of states, each state under its own class."""
        found = np.full((len(sets), len(prepared.events)), np.nan)
        for search in self.searches:
            bound = search.bind(prepared)
            for nll, states in zip(found, sets, strict=True):
                rows = np.flatnonzero(
                    np.isfinite(states).all(axis=1) & (self.hypothesis.class_of(states) == search.number)
                )
                nll[rows] = nll_of(bound, rows, states[rows])
        return found


def _searches(likelihood: Likelihood, settings: FitSettings) -> list[Search]:
    """One for each class that the settings leave possible."""
    names = [one.name for one in likelihood.classes]
    for name in settings.class_priors:
        if name not in names:
            known = suggestion(name, names) if names else "It has none."
            raise InputError(f'reconstruct.class_priors: the model has no class "{name}". {known}')
    if not names:
        return [Search(likelihood, settings)]
    found, refusal = [], InputError("reconstruct.class_priors leaves no class.")
    for number, one in enumerate(likelihood.classes):
        share = settings.class_priors.get(one.name, 0.0) if settings.class_priors else one.share
        try:
            if share:
                found.append(Search(likelihood.of_class(number), settings, number, share * np.exp(one.offset)))
                found[-1].reweighting, found[-1].tempering = share / one.share, (one.sharpness, one.doubt)
        except InputError as error:  # a fixed parameter rules the class out
            refusal = error
    if not found:
        raise refusal
    return found
