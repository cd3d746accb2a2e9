"""From a batch of events to a row of results for each."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyarrow as pa

from rayfree.data.conditions import Conditions
from rayfree.data.detector import Detector
from rayfree.data.events import Events, runs
from rayfree.errors import InputError
from rayfree.inference import fast_check, goodness
from rayfree.inference.checks import Checker, rows_by_class
from rayfree.inference.choices import FitChoices
from rayfree.inference.estimates import AddsColumns, Checks, Columns, Estimates, Estimator, Sampled
from rayfree.inference.search import Search, searches_of
from rayfree.inference.settings import FitSettings
from rayfree.inference.summary import LEVELS, posterior_columns, summarise
from rayfree.likelihood.interface import Likelihood, nll_of
from rayfree.likelihood.prepared import Prepared, prepare
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.model.widening import Widening
from rayfree.parameters.state import State
from rayfree.plugins import ESTIMATORS

ROWS_PER_BATCH = 1_000_000  # hits plus sensors
EVENTS_PER_BATCH = 512
SAMPLED_EVENTS_PER_BATCH = 64
# A carried column that has one of these names keeps it, and ours gets the prefix `fit_`.
YIELDING_COLUMNS = ("efficiency", "wide_search", *goodness.COLUMNS)
RUNS_KEPT = 32
MAX_TIME_SPAN = 1e9  # ns; an event that lasts longer has a broken clock


class Fitter:
    """Screens events, hands them to an estimator in batches, and makes the rows."""

    def __init__(
        self,
        likelihood: Likelihood,
        settings: FitSettings | None = None,
        batch_factor: int = 1,
        conditions: Conditions | None = None,
        searches: Sequence[Search] = (),
    ) -> None:
        """`batch_factor` multiplies the events that are fitted at once, for a GPU."""
        self.likelihood = likelihood
        self.hypothesis = likelihood.hypothesis
        self.settings = settings or FitSettings()
        self.batch_factor = batch_factor
        self.conditions = conditions
        self.choices = searches[0].choices if searches else FitChoices.of(likelihood, self.settings)
        self.searches = searches or searches_of(likelihood, self.settings, self.choices)
        self.in_run = lru_cache(maxsize=RUNS_KEPT)(self._in_run)

        # The columns are those of the estimator that was asked for, whichever has to run.
        self.asked: Estimator = ESTIMATORS.make(self.settings.estimator, self.settings.options)
        self.estimator = self.asked
        if self.choices.estimator != self.settings.estimator:
            self.estimator = ESTIMATORS.make(self.choices.estimator)
        if isinstance(self.estimator, Checks) and not searches:
            self.estimator.check(self.searches)
        self.sampled = isinstance(self.estimator, Sampled) and self.estimator.sampled
        self.is_amortised = self.choices.estimator == "fast"
        self.checker = None
        if self.settings.goodness and isinstance(likelihood, TrainedLikelihood):
            self.checker = Checker(likelihood, self.searches)

    @property
    def widening(self) -> Widening:
        """A calibrated model's factors for this estimator."""
        if not (self.settings.widen and isinstance(self.likelihood, TrainedLikelihood)):
            return Widening()
        metadata = self.likelihood.model.metadata
        if self.is_amortised:
            return Widening(metadata.fast_widening)
        return metadata.posterior_widening

    @property
    def free(self) -> list[str]:
        free_in_some_class = {name for search in self.searches for name in search.free}
        return [name for name in self.hypothesis.parameters if name in free_in_some_class]

    def with_settings(self, settings: FitSettings) -> Fitter:
        return Fitter(self.likelihood, settings, self.batch_factor, self.conditions)

    def on(self, detector: Detector) -> Fitter:
        """For the same sensors under other conditions."""
        likelihood = self.likelihood.on(detector)
        choices = FitChoices.of(likelihood, self.settings)
        searches = [search.on(detector, choices) for search in self.searches]
        return Fitter(likelihood, self.settings, self.batch_factor, None, searches)

    def _in_run(self, run: int) -> Fitter:
        assert self.conditions
        return self.on(self.conditions.detector(run))

    def _with_searches(self, searches: Sequence[Search]) -> Fitter:
        return Fitter(self.likelihood, self.settings, self.batch_factor, None, searches)

    def under_conditions_of(self, event: Events) -> Fitter:
        """For the run of one event."""
        if self.conditions:
            return self.in_run(self.conditions.runs_of(event.columns, 1)[0])
        return self

    def for_event(self, event: Events) -> Fitter:
        """For the likeliest class of one event alone. Refuses an event that cannot be fitted."""
        if self.conditions:
            return self.under_conditions_of(event).for_event(event)
        status = self.screen(event)[0]
        if status != "ok":
            raise InputError(f"event {event.event_id[0]} cannot be fitted: its status is {status}.")
        wide = bool(self._needs_wide_search(event)[0])
        searches = [replace(search, wide=wide) for search in self.searches]
        if len(searches) > 1:
            prepared = prepare(event, self.likelihood)
            searches = [min(searches, key=lambda search: search.maximise(prepared).best.nll[0])]
        return self._with_searches(searches)

    def _needs_wide_search(self, events: Events) -> np.ndarray:
        return events.total_charge < self.choices.wide_below

    def screen(self, events: Events) -> np.ndarray:
        """The status of each event that cannot be fitted, and "ok" for the rest."""
        status = np.full(len(events), "ok", object)
        on = self.likelihood.detector.on[events.sensor]
        with np.errstate(invalid="ignore"):
            charge = np.bincount(events.owner, events.charge * on, len(events))
            status[charge < self.settings.min_charge - 1e-6] = "too_few_hits"
            since_first = abs(events.time - events.time[events.offsets[events.owner]])
            sound = (
                (since_first < MAX_TIME_SPAN) & (events.charge >= 0) & np.isfinite(events.charge)
            )
        status[events.owner[~sound]] = "bad_input"
        status[events.n_hits > self.settings.max_hits] = "too_many_hits"
        return status

    def warm_up(self) -> None:
        """Load or compile the machine code now, so that no event's time includes that."""
        sensor = np.repeat(self.likelihood.detector.on.argmax().astype(np.int32), 3)
        charge = np.full(3, self.settings.min_charge, np.float32)
        # A user's terms may need an event's columns.
        bare = self._with_searches([replace(search, terms={}) for search in self.searches])
        bare.results(
            Events(np.zeros(1, np.int64), np.array([0, 3]), sensor, np.arange(3.0), charge)
        )

    def results(self, events: Events) -> pa.Table:
        """A row for each event, in the order given."""
        if self.conditions and len(events):
            run = self.conditions.runs_of(events.columns, len(events))
            tables = [
                self.in_run(n).results(events.take(run == n)) for n in np.unique(run).tolist()
            ]
            return pa.concat_tables(tables).take(np.argsort(np.argsort(run, kind="stable")))

        events = events.with_truth(self.hypothesis)
        has_truth = all(name in events.truth for name in self.hypothesis.truth_names)
        fitted = self._empty_columns(len(events), has_truth)
        status = self.screen(events)
        self._fill(events, has_truth, status == "ok", status, fitted)

        columns = {"event_id": events.event_id, "status": pa.array(status, pa.string())}
        columns |= {"n_hits": events.n_hits, "charge": events.total_charge}
        for name, values in fitted.items():
            yields = name in YIELDING_COLUMNS and name not in self.hypothesis.parameters
            columns[f"fit_{name}" if yields and name in events.columns else name] = values
        columns |= {f"true_{name}": values for name, values in events.truth.items()}
        for name, values in events.columns.items():
            columns[f"input_{name}" if name in columns else name] = values
        return pa.table(columns)

    def _empty_columns(self, count: int, has_truth: bool) -> Columns:
        names = ["nll"]
        if self.sampled:
            names += posterior_columns(self.hypothesis, has_truth)
        else:
            names += [name + end for name in self.hypothesis.parameters for end in ("", "_err")]
        if isinstance(self.asked, AddsColumns):
            names += self.asked.columns(self.searches)
        if self.checker and not self.is_amortised:
            names += self.checker.column_names
        if has_truth:
            names.append("true_nll")
        columns = {name: np.full(count, np.nan) for name in names}
        for name in ("far_hits", "wide_search"):  # a user's parameter may have such a name
            columns.setdefault(name, np.zeros(count, np.int64))
        return columns

    def _fill(
        self,
        events: Events,
        has_truth: bool,
        chosen: np.ndarray,
        status: np.ndarray,
        fitted: Columns,
    ) -> None:
        """Fits the events under the mask `chosen`, into their rows of `status` and `fitted`."""
        for rows, wide in self._batches(events, chosen):
            status[rows], columns = self._fit_batch(events.take(rows), has_truth, wide)
            for name in set(columns) & set(fitted):
                fitted[name][rows] = columns[name]

    def _batches(self, events: Events, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
        """The rows of each, and whether they need the wide search."""
        most = EVENTS_PER_BATCH
        if self.sampled and not self.is_amortised:
            most = SAMPLED_EVENTS_PER_BATCH
        for wide in (False, True):
            rows = np.flatnonzero(chosen & (self._needs_wide_search(events) == wide))
            sizes = events.n_hits[rows] + self.likelihood.rows_per_event
            for run in runs(sizes, ROWS_PER_BATCH * self.batch_factor, most * self.batch_factor):
                yield rows[run], wide

    def _fit_batch(self, events: Events, has_truth: bool, wide: bool) -> tuple[np.ndarray, Columns]:
        hypothesis = self.hypothesis
        prepared = prepare(events, self.likelihood)
        searches = [replace(search, wide=wide) for search in self.searches]
        estimates = Estimates(*self.estimator.estimate(searches, prepared))

        # The truth comes in only now, to be compared with.
        truth = None
        if has_truth:
            truth = hypothesis.later(hypothesis.states(events.truth), -prepared.time_zero)
        columns = self._calibrated(estimates, prepared, truth, wide)
        states = hypothesis.states(columns)
        status = estimates.status
        if self.is_amortised:
            if self.checker:
                columns["nll"], status = fast_check.checked(self.checker, prepared, states, columns)
        else:
            columns["nll"] = self._nll(prepared, states)
            status[~np.isfinite(columns["nll"]) & (status != "not_mixed")] = "not_converged"
            if truth is not None:
                columns["true_nll"] = self._nll(prepared, truth)
            if self.checker:
                peaks = states if estimates.maxima is None else estimates.maxima
                checks = self.checker.columns(prepared, peaks)
                status = self.checker.flagged(status, checks)
                columns = checks | columns
            if self.checker and self.sampled:
                status[self.checker.is_guided_outside(prepared, peaks, status)] = "outside_training"
        status[self._is_out_of_reach(states)] = "outside_training"

        for name in {f"t{suffix}" for suffix in LEVELS} & set(columns):
            columns[name] = columns[name] + prepared.time_zero
        for name, value in self.searches[0].held.items():
            if all(search.held.get(name) == value for search in self.searches):
                columns[name] = np.full(len(events), value)
        too_dim = prepared.events.total_charge < self.settings.min_charge - 1e-6  # without far hits
        status[too_dim] = "too_few_hits"
        columns = {name: np.where(too_dim, np.nan, values) for name, values in columns.items()}
        counts = {"far_hits": prepared.far_hits, "wide_search": np.full(len(events), int(wide))}
        return status, counts | columns

    def _calibrated(
        self, estimates: Estimates, prepared: Prepared, truth: np.ndarray | None, wide: bool
    ) -> Columns:
        """The estimator's columns, with intervals and errors that the model's factors widen."""
        factors = self.widening.at(prepared.events.n_hits)
        columns = dict(estimates.columns)
        if estimates.samples:
            robust = self.choices.geometric_median[wide]
            return columns | summarise(self.hypothesis, estimates.samples, truth, factors, robust)
        for name in self.hypothesis.parameters:
            factor = np.full(len(prepared.events), factors.error(name))
            columns[f"{name}_err"] = columns.get(f"{name}_err", np.nan) * factor
        return columns

    def _is_out_of_reach(self, states: np.ndarray) -> np.ndarray:
        """Whether some sensor is further from the vertex than any was in training."""
        reach = self.likelihood.domain.reach
        if not np.isfinite(reach):
            return np.zeros(len(states), bool)
        offsets = State(states).vertex[:, None] - self.likelihood.detector.outermost
        return np.linalg.norm(offsets, axis=2).max(axis=1) > reach

    def _nll(self, prepared: Prepared, states: np.ndarray) -> np.ndarray:
        nll = np.full(len(states), np.nan)
        for search, rows in rows_by_class(self.searches, states):
            nll[rows] = nll_of(search.bind(prepared), rows, states[rows])
        return nll
