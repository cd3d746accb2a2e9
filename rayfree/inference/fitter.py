"""From a batch of events to a row of results for each. `Fitter.fit_batch` is the whole path."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from rayfree.data.conditions import Conditions
from rayfree.data.detector import Detector
from rayfree.data.events import Events, runs
from rayfree.data.exclusions import Exclusions
from rayfree.inference.checks import Checks, Judgement, is_out_of_reach, nll_at
from rayfree.inference.choices import FitChoices
from rayfree.inference.derived import derived_columns
from rayfree.inference.estimates import Columns
from rayfree.inference.estimator import Estimator
from rayfree.inference.estimators import Posterior
from rayfree.inference.line_search import search_of
from rayfree.inference.outside_intervals import as_limits, reaching_outside
from rayfree.inference.parts import parts_of
from rayfree.inference.pointing import with_pointing_error
from rayfree.inference.prior import FitPrior
from rayfree.inference.problem import Problem
from rayfree.inference.result_table import ResultTable
from rayfree.inference.screening import screen
from rayfree.inference.search import Search
from rayfree.inference.settings import FitSettings
from rayfree.inference.summary import interval_columns, summarise
from rayfree.likelihood.interface import Likelihood
from rayfree.likelihood.prepared import left_out_names, prepare
from rayfree.model.calibration import QUANTILES
from rayfree.plugins import ESTIMATORS

ROWS_PER_BATCH = 1_000_000  # hits plus sensors
RUNS_KEPT = 32


class Fits(NamedTuple):
    """These are the fits of one batch."""

    status: np.ndarray  # (events,)
    columns: Columns
    hot: list[tuple[int, ...]]  # each event's hot sensors
    to_rival: np.ndarray  # (events, state_size) to a source outside that the intervals reach, or 0


class Fitter:
    """It screens events, makes a problem of each batch, and has an estimator solve it."""

    def __init__(
        self,
        likelihood: Likelihood,
        settings: FitSettings | None = None,
        batch_factor: int = 1,
        conditions: Conditions | None = None,
        exclusions: Exclusions | None = None,
    ) -> None:
        """`batch_factor` multiplies the events that are fitted at once, for a GPU."""
        self.settings = settings = settings or FitSettings()
        self.hypothesis = likelihood.hypothesis
        self.batch_factor = batch_factor
        self.conditions = conditions
        self.exclusions = exclusions
        self.in_run = lru_cache(maxsize=RUNS_KEPT)(self._in_run)
        self.estimator: Estimator = ESTIMATORS.make(settings.estimator, settings.options)

        parts = parts_of(likelihood, settings)
        maximises = not self.estimator.is_sampled
        self.prior = FitPrior.of(likelihood, settings, parts.trained_prior(), maximises)
        points = parts.nuisance_points()
        searches = [search_of(likelihood, one, settings, points) for one in self.prior.classes]
        self._set_likelihood(likelihood, tuple(searches))
        self.estimator.check(self.searches)

    def _set_likelihood(self, likelihood: Likelihood, searches: tuple[Search, ...]) -> None:
        self.likelihood = likelihood
        self.searches = searches
        self.parts = parts_of(likelihood, self.settings)
        self.choices = FitChoices.of(searches, self.settings, self.parts.advice(self.estimator))
        self.checks = self.parts.checks(searches, self.estimator)

    def results(self, events: Events) -> pa.Table:
        """Returns a row for each event, in the order given."""
        events = self.usable(events).with_truth(self.hypothesis)
        table = self._empty_table(events)
        for fitter, rows in self.by_run(events):
            fitter._fill(table, rows)
        detector = self.likelihood.detector
        derived = derived_columns(self.hypothesis, detector, table.columns, events.truth)
        table.columns = table.columns | derived | table.columns  # a user's parameter keeps its name
        return table.to_arrow()

    def fit_batch(self, events: Events, estimator: Estimator, checks: Checks) -> Fits:
        """Takes events from their hits to their intervals. They have passed the screen."""
        problem = self.problem(events)
        light = estimator.estimate(problem).anchored(self.hypothesis)
        particle = self.parts.to_particle(problem, light)

        # The truth comes in only now, to be compared with.
        truth = problem.states_at(events.truth) if self._has_truth(events) else None
        reach = self.parts.calibration(estimator).at(problem.prepared.events.n_hits)
        columns = summarise(problem, particle, reach, truth)

        of_light = {**columns, **particle.light}
        judgement = estimator.judge(checks, problem, light, of_light)
        to_rival = judgement.to_rival * self.settings.widen
        columns |= reaching_outside(self.hypothesis, columns, to_rival, truth)
        columns |= as_limits(columns, judgement.columns)
        columns |= with_pointing_error(columns, np.radians(self.settings.pointing_error))
        if truth is not None and not estimator.is_amortised:
            columns["true_nll"] = nll_at(problem, truth)

        states = self.hypothesis.states(of_light)
        hot = checks.hot_sensors(problem, states if light.maxima is None else light.maxima)
        status = self._status(problem, judgement, states, columns)
        columns = self._as_reported(problem, judgement.columns | columns, status)
        return Fits(status, self._counts(problem, estimator) | columns, hot, to_rival)

    def problem(self, events: Events) -> Problem:
        """Returns the problem of these events. If one needs the wide search, all get it."""
        wide = bool(self._needs_wide_search(events).any())
        searches = tuple(replace(search, wide=wide) for search in self.searches)
        prepared = prepare(events, self.likelihood, self.estimator.fits_one_source)
        seeds = np.zeros(len(events), int)
        return Problem(
            prepared, self.prior, searches, self.likelihood.proposal, self.choices, seeds
        )

    def screen(self, events: Events) -> np.ndarray:
        """Returns the status of each event that cannot be fitted, and "ok" for the rest."""
        return screen(events, self.likelihood.detector, self.settings, self.parts.photon_charge)

    def usable(self, events: Events) -> Events:
        """Returns the events with the gaps that the exclusions give them."""
        return self.exclusions.applied_to(events) if self.exclusions else events

    def by_run(self, events: Events) -> Iterator[tuple[Fitter, np.ndarray]]:
        """Yields the rows of the events that share their conditions, with the fitter for those."""
        if not (self.conditions and len(events)):
            yield self, np.arange(len(events))
            return
        run_of = self.conditions.runs_of(events.columns, len(events))
        for run in np.unique(run_of).tolist():
            yield self.in_run(run), np.flatnonzero(run_of == run)

    def on(self, detector: Detector) -> Fitter:
        """Returns the fitter for the same sensors under other conditions."""
        points = self.parts.nuisance_points()
        searches = tuple(search.on(detector, points) for search in self.searches)
        there = copy(self)
        there.conditions = None
        there._set_likelihood(self.likelihood.on(detector), searches)
        return there

    def with_settings(self, **changes: object) -> Fitter:
        """Returns a fitter with these changes to its settings."""
        settings = self.settings.model_copy(update=changes)
        return Fitter(
            self.likelihood, settings, self.batch_factor, self.conditions, self.exclusions
        )

    @property
    def free(self) -> list[str]:
        """Returns the parameters that are free in some class."""
        free_in_some_class = {name for search in self.searches for name in search.free}
        return [name for name in self.hypothesis.parameters if name in free_in_some_class]

    def warm_up(self) -> None:
        """Loads or compiles the machine code now, so that no event's time includes that."""
        sensor = np.repeat(self.likelihood.detector.on.argmax().astype(np.int32), 3)
        charge = np.full(3, self.settings.min_charge, np.float32)
        event = Events(np.zeros(1, np.int64), np.array([0, 3]), sensor, np.arange(3.0), charge)
        if not self.settings.terms:  # a user's terms may need an event's columns
            list(self._fit_in_batches(event, self.checks))

    def _in_run(self, run: int) -> Fitter:
        assert self.conditions
        return self.on(self.conditions.detector(run))

    def _fill(self, table: ResultTable, places: np.ndarray) -> None:
        """Fits the table's events in these places, and again those that have hot sensors."""
        events = table.events if len(places) == len(table.events) else table.events.take(places)
        table.status[places] = self.screen(events)
        hot: dict[int, tuple[int, ...]] = {}
        for rows, fits in self._fit_in_batches(events, self.checks, table.status[places]):
            table.fill(places[rows], fits.status, fits.columns)
            hot |= {row: own for row, own in zip(places[rows], fits.hot, strict=True) if own}
        if not hot:
            return

        # The checks stay those of the whole event.
        places = np.array(list(hot))
        counts = np.array([len(own) for own in hot.values()])
        cleaned = table.events.take(places).with_dead(list(hot.values()))
        for rows, fits in self._fit_in_batches(cleaned, Checks()):
            table.refill(places[rows], fits.status, {"hot_sensors": counts[rows]} | fits.columns)

    def _fit_in_batches(
        self, events: Events, checks: Checks, screened: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, Fits]]:
        """Yields the fits of each batch of the events that pass the screen, with its rows."""
        is_sound = (self.screen(events) if screened is None else screened) == "ok"
        is_wide = self._needs_wide_search(events)
        for estimator, is_its in self._estimators_for(events):
            most = estimator.events_at_once * self.batch_factor
            for wide in (False, True):
                rows = np.flatnonzero(is_sound & is_its & (is_wide == wide))
                sizes = events.n_hits[rows] + self.likelihood.rows_per_event
                for batch in runs(sizes, ROWS_PER_BATCH * self.batch_factor, most):
                    yield rows[batch], self.fit_batch(events.take(rows[batch]), estimator, checks)

    def _estimators_for(self, events: Events) -> list[tuple[Estimator, np.ndarray]]:
        """Returns each estimator that runs, with the mask of its events."""
        if not self.estimator.is_amortised:
            return [(self.estimator, np.ones(len(events), bool))]
        is_suited = self.parts.suits_proposal(events)
        return [(self.estimator, is_suited), (Posterior(), ~is_suited)]

    def _needs_wide_search(self, events: Events) -> np.ndarray:
        return events.total_charge < self.choices.wide_below

    def _has_truth(self, events: Events) -> bool:
        return all(name in events.truth for name in self.hypothesis.truth_names)

    def _empty_table(self, events: Events) -> ResultTable:
        has_truth = self._has_truth(events)
        is_amortised = self.estimator.is_amortised
        numbers = ["nll", *interval_columns(self.hypothesis, has_truth)]
        numbers += [*self.hypothesis.searched, *self.estimator.columns(self.hypothesis)]
        if not is_amortised or self.parts.obstacle_to_proposal():
            numbers += self.checks.column_names
        numbers += [*self.parts.column_names, *["true_nll"] * has_truth]

        counts = [*left_out_names(self.likelihood.timing), "wide_search", "calibrated"]
        counts += ["sampled"] * is_amortised
        counts += ["hot_sensors"] * self.checks.finds_hot_sensors
        table = ResultTable(events, numbers, counts)
        if self.exclusions:
            table.columns["excluded_sensors"] = np.bincount(events.dead[0], minlength=len(events))
        return table

    def _status(
        self, problem: Problem, judgement: Judgement, light: np.ndarray, columns: Columns
    ) -> np.ndarray:
        """Returns the checks' status, or a worse one for a fit that is none of the prior's."""
        status = judgement.status
        status[is_out_of_reach(problem, light)] = "outside_training"
        if self.prior.change:
            status[self.prior.change.rules_out(self.hypothesis.states(columns))] = "outside_prior"
        without_far_hits = problem.prepared.events.total_charge
        status[without_far_hits < self.settings.min_charge - 1e-6] = "too_few_hits"
        return status

    def _as_reported(self, problem: Problem, columns: Columns, status: np.ndarray) -> Columns:
        """Returns the columns on the events' own clocks, and empty where there were few hits."""
        times = {"light_t", *self.hypothesis.searched, *(f"t{suffix}" for suffix in QUANTILES)}
        for name in times & set(columns):
            columns[name] = columns[name] + problem.prepared.time_zero
        for name, value in self.prior.held_by_all.items():
            columns[name] = np.full(len(problem), value)
        is_empty = status == "too_few_hits"
        return {name: np.where(is_empty, np.nan, values) for name, values in columns.items()}

    def _counts(self, problem: Problem, estimator: Estimator) -> Columns:
        """Returns the columns that say how these events were fitted."""
        # The calibration was measured in the training's detector, and under its prior.
        is_calibrated = (
            not self.parts.calibration(estimator).is_borrowed
            and self.parts.is_as_trained
            and not (self.prior.is_constrained or self.settings.changes_prior)
            and self.choices.has_enough_samples
        )
        flags = {"wide_search": problem.wide, "calibrated": is_calibrated}
        flags["sampled"] = not estimator.is_amortised
        counts = {name: np.full(len(problem), int(flag)) for name, flag in flags.items()}
        return counts | problem.prepared.left_out
