"""From a batch of events to a row of results for each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyarrow as pa

from rayfree.data.conditions import Conditions
from rayfree.data.detector import Detector
from rayfree.data.events import Events, runs
from rayfree.data.exclusions import Exclusions
from rayfree.errors import InputError
from rayfree.inference import fast_check, goodness
from rayfree.inference.checks import Checker, Judgement, rows_by_class
from rayfree.inference.choices import FitChoices
from rayfree.inference.estimates import AddsColumns, Checks, Columns, Estimates, Estimator, Sampled
from rayfree.inference.hidden import summaries_of
from rayfree.inference.hot_sensors import hot_sensors
from rayfree.inference.outside_intervals import reaching_outside
from rayfree.inference.reporter import Reporter
from rayfree.inference.screening import screened
from rayfree.inference.search import Search, searches_of
from rayfree.inference.settings import FitSettings
from rayfree.inference.summary import LEVELS, Weighted, interval_columns
from rayfree.likelihood.interface import Likelihood, nll_of
from rayfree.likelihood.prepared import Prepared, prepare
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.parameters.state import State
from rayfree.plugins import ESTIMATORS

ROWS_PER_BATCH = 1_000_000  # hits plus sensors
EVENTS_PER_BATCH = 512
SAMPLED_EVENTS_PER_BATCH = 64
# A carried column that has one of these names keeps it, and ours gets the prefix `fit_`.
YIELDING_COLUMNS = ("efficiency", "wide_search", "calibrated", *goodness.COLUMNS)
RUNS_KEPT = 32
TRUSTED = ("ok", "at_limit")  # the statuses that an analysis keeps


class Fitter:
    """Screens events, hands them to an estimator in batches, and makes the rows."""

    def __init__(
        self,
        likelihood: Likelihood,
        settings: FitSettings | None = None,
        batch_factor: int = 1,
        conditions: Conditions | None = None,
        searches: Sequence[Search] = (),
        exclusions: Exclusions | None = None,
    ) -> None:
        """`batch_factor` multiplies the events that are fitted at once, for a GPU."""
        self.likelihood = likelihood
        self.hypothesis = likelihood.hypothesis
        self.settings = settings or FitSettings()
        self.batch_factor = batch_factor
        self.conditions = conditions
        self.exclusions = exclusions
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
        self.reporter = Reporter(likelihood, self.settings, self.searches[0])
        self.particle_posterior = self.reporter.particle_posterior
        self.finds_hot_sensors = (
            self.checker is not None
            and self.checker.likelihood.knows_charges
            and not self.reporter.bursts
            and self.choices.estimator != "particles"
        )

    @property
    def free(self) -> list[str]:
        free_in_some_class = {name for search in self.searches for name in search.free}
        return [name for name in self.hypothesis.parameters if name in free_in_some_class]

    def with_settings(self, settings: FitSettings) -> Fitter:
        return Fitter(
            self.likelihood, settings, self.batch_factor, self.conditions, (), self.exclusions
        )

    def on(self, detector: Detector) -> Fitter:
        """Returns a fitter for the same sensors under other conditions."""
        likelihood = self.likelihood.on(detector)
        choices = FitChoices.of(likelihood, self.settings)
        searches = [search.on(detector, choices) for search in self.searches]
        return Fitter(likelihood, self.settings, self.batch_factor, None, searches)

    def _in_run(self, run: int) -> Fitter:
        assert self.conditions
        return self.on(self.conditions.detector(run))

    def _without(self, sensors: tuple[int, ...]) -> Fitter:
        """Returns a fitter with these rows of the detector off."""
        detector = self.likelihood.detector
        return self.on(detector.without(detector.ids[list(sensors)].tolist())) if sensors else self

    def _keys(self, events: Events) -> list[tuple[int, tuple[int, ...]]]:
        """Each event's run, and the sensors that it leaves out."""
        run = (
            self.conditions.runs_of(events.columns, len(events))
            if self.conditions
            else np.zeros(len(events), int)
        )
        off = self.exclusions.sensors_off(events) if self.exclusions else [()] * len(events)
        return list(zip(run.tolist(), off, strict=True))

    def _for_key(self, run: int, sensors_off: tuple[int, ...]) -> Fitter:
        fitter = self.in_run(run) if self.conditions else self._with_searches(self.searches)
        return fitter._without(sensors_off)

    def usable(self, events: Events) -> Events:
        """The events with the gaps that the exclusions give them, and without the hits in those."""
        return self.exclusions.applied_to(events) if self.exclusions else events

    def _with_searches(self, searches: Sequence[Search]) -> Fitter:
        return Fitter(self.likelihood, self.settings, self.batch_factor, None, searches)

    def under_conditions_of(self, event: Events) -> Fitter:
        """Returns a fitter for the run of one event, and without the sensors that it leaves out."""
        if self.conditions or self.exclusions:
            return self._for_key(*self._keys(event)[0])
        return self

    def for_event(self, event: Events) -> Fitter:
        """Returns a fitter for the light of one event alone, in its likeliest class.

        Refuses an event that cannot be fitted.
        """
        if self.conditions or self.exclusions:
            return self.under_conditions_of(event).for_event(event)
        status = self.screen(event)[0]
        if status != "ok":
            raise InputError(f"event {event.event_id[0]} cannot be fitted: its status is {status}.")
        wide = bool(self._needs_wide_search(event)[0])
        searches = [replace(search, wide=wide) for search in self.searches]
        if len(searches) > 1:
            prepared = prepare(event, self.likelihood)
            searches = [min(searches, key=lambda search: search.maximise(prepared).best.nll[0])]
        of_light = self.settings.model_copy(update={"of_light": True})
        return Fitter(self.likelihood, of_light, self.batch_factor, None, searches)

    def _needs_wide_search(self, events: Events) -> np.ndarray:
        return events.total_charge < self.choices.wide_below

    def screen(self, events: Events) -> np.ndarray:
        """The status of each event that cannot be fitted, and "ok" for the rest."""
        return screened(events, self.likelihood, self.settings)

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
        if (self.conditions or self.exclusions) and len(events):
            return self._results_by_key(self.usable(events))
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

    def _groups(self, events: Events) -> dict[tuple[int, tuple[int, ...]], list[int]]:
        """The rows of the events that share a run, and the sensors that they leave out."""
        rows_of = defaultdict(list)
        for row, key in enumerate(self._keys(events)):
            rows_of[key].append(row)
        return rows_of

    def largest_group(self, events: Events) -> tuple[Fitter, Events]:
        """Returns the events that most often share their conditions, and the fitter for them."""
        if not (self.conditions or self.exclusions):
            return self, events
        key, rows = max(self._groups(events).items(), key=lambda group: len(group[1]))
        return self._for_key(*key), events.take(np.array(rows))

    def _results_by_key(self, events: Events) -> pa.Table:
        rows_of = self._groups(events)
        tables = [
            self._for_key(*key).results(events.take(np.array(rows)))
            for key, rows in rows_of.items()
        ]
        return pa.concat_tables(tables).take(np.argsort(np.concatenate(list(rows_of.values()))))

    def _empty_columns(self, count: int, has_truth: bool) -> Columns:
        names = ["nll", *interval_columns(self.hypothesis, has_truth)]
        if isinstance(self.asked, AddsColumns):
            names += self.asked.columns(self.searches)
        if self.checker and not self.is_amortised:
            names += self.checker.column_names
        names += self.reporter.column_names
        if has_truth:
            names.append("true_nll")
        columns = {name: np.full(count, np.nan) for name in names}
        counts = [
            "far_hits",
            "wide_search",
            "calibrated",
            *["hot_sensors"] * self.finds_hot_sensors,
        ]
        for name in counts:  # a user's parameter may have such a name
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
            status[rows], columns, hot = self._fit_batch(events.take(rows), has_truth, wide)
            for name in set(columns) & set(fitted):
                fitted[name][rows] = columns[name]
            for sensors in set(hot) - {()}:
                again = rows[[own == sensors for own in hot]]
                self._fit_again(events, again, sensors, has_truth, wide, status, fitted)

    def _fit_again(
        self,
        events: Events,
        rows: np.ndarray,
        hot: tuple[int, ...],
        has_truth: bool,
        wide: bool,
        status: np.ndarray,
        fitted: Columns,
    ) -> None:
        """Fits these events without their hot sensors. The checks stay those of the whole event."""
        if len(hot) >= self.likelihood.detector.on.sum():
            return
        fitter = self._without(hot)
        fitter.checker = None
        fitter.finds_hot_sensors = False
        rows = rows[fitter.screen(events.take(rows)) == "ok"]
        if len(rows):
            of_refit, columns, _ = fitter._fit_batch(events.take(rows), has_truth, wide)
            is_trusted = np.isin(status[rows], TRUSTED)
            status[rows[is_trusted]] = of_refit[is_trusted]
            for name in set(columns) & set(fitted):
                fitted[name][rows] = columns[name]
            fitted["hot_sensors"][rows] = len(hot)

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

    def _fit_batch(
        self, events: Events, has_truth: bool, wide: bool
    ) -> tuple[np.ndarray, Columns, list[tuple[int, ...]]]:
        """The events' statuses, their columns, and each one's hot sensors."""
        hypothesis = self.hypothesis
        prepared = prepare(events, self.likelihood)
        searches = [replace(search, wide=wide) for search in self.searches]
        estimates = Estimates(*self.estimator.estimate(searches, prepared))

        # The truth comes in only now, to be compared with.
        truth = None
        if has_truth:
            truth = hypothesis.later(hypothesis.states(events.truth), -prepared.time_zero)
        estimates = estimates._replace(
            samples=[
                one._replace(states=hypothesis.anchored(one.states)) for one in estimates.samples
            ]
        )
        columns = self.reporter.of_light(estimates, prepared, truth, wide)
        states = hypothesis.states(columns)
        peaks = states if estimates.maxima is None else estimates.maxima
        status, checks, to_rival = self._judgement(prepared, estimates.status, columns, peaks)
        columns = checks | columns
        if truth is not None and not self.is_amortised:
            columns["true_nll"] = self._nll(prepared, truth)
        status[self._is_out_of_reach(states)] = "outside_training"
        hot: list[tuple[int, ...]] = []
        if self.finds_hot_sensors and self.checker:
            hot = hot_sensors(self.checker.likelihood, prepared.events, peaks)

        light = estimates._replace(columns=columns)
        columns |= self.reporter.of_particle(light, prepared, truth, wide)
        if self.settings.widen:
            columns |= reaching_outside(hypothesis, columns, to_rival, truth)
        status[self.reporter.is_ruled_out(columns)] = "outside_prior"
        for name in {"light_t", *(f"t{suffix}" for suffix in LEVELS)} & set(columns):
            columns[name] = columns[name] + prepared.time_zero
        for name, value in self.searches[0].held.items():
            if all(search.held.get(name) == value for search in self.searches):
                columns[name] = np.full(len(events), value)
        too_dim = prepared.events.total_charge < self.settings.min_charge - 1e-6  # without far hits
        status[too_dim] = "too_few_hits"
        columns = {name: np.where(too_dim, np.nan, values) for name, values in columns.items()}
        counts = {"far_hits": prepared.far_hits, "wide_search": np.full(len(events), int(wide))}
        counts["calibrated"] = np.full(len(events), int(self.reporter.is_calibrated))
        return status, counts | columns, hot

    def _judgement(
        self, prepared: Prepared, status: np.ndarray, columns: Columns, peaks: np.ndarray
    ) -> Judgement:
        """The estimator's `status` after the checks, whose columns include `nll`."""
        states = self.hypothesis.states(columns)
        unchecked = Judgement(status, {}, np.zeros(states.shape))
        if self.is_amortised and self.checker:
            return fast_check.judgement(self.checker, prepared, states, columns)
        if self.is_amortised:
            return unchecked
        nll = self._nll(prepared, states)
        status[~np.isfinite(nll) & (status != "not_mixed")] = "not_converged"
        judgement = self.checker.judgement(prepared, peaks, status) if self.checker else unchecked
        return judgement._replace(columns=judgement.columns | {"nll": nll})

    def posterior_of(self, event: Events) -> Weighted:
        """Samples of one event's direction and other parameters, before any widening."""
        prepared = prepare(event, self.likelihood)
        searches = [
            replace(search, wide=bool(self._needs_wide_search(event)[0]))
            for search in self.searches
        ]
        samples = Estimates(*self.estimator.estimate(searches, prepared)).samples
        if self.particle_posterior and "direction" in self.particle_posterior.hidden.kinds:
            samples = self.particle_posterior.of_posteriors(
                samples, summaries_of(prepared.events, None)
            )
        return samples[0]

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
