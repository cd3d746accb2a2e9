"""From a batch of events to a row of results for each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rayfree.data.events import Events, runs
from rayfree.errors import InputError
from rayfree.inference import maximum, posterior
from rayfree.inference.optimiser import Candidates, descend
from rayfree.inference.posterior import LogDensity, Samples, log_posterior
from rayfree.inference.settings import FitSettings
from rayfree.inference.starts import Starts
from rayfree.inference.summary import LEVELS, posterior_columns, summarise
from rayfree.likelihood.interface import BatchLikelihood, Likelihood, Prepared, nll_of, prepare
from rayfree.parameters.coordinates import LIMIT_TOLERANCE, Space, excesses, held_parameters
from rayfree.parameters.hypothesis import TIME, VERTEX
from rayfree.parameters.prior import Prior

ROWS_PER_BATCH = 1_000_000  # hits plus sensors
EVENTS_PER_BATCH = {"mle": 256, "posterior": 32}
MAX_TIME_SPAN = 1e9  # ns; an event that lasts longer has a broken clock

Columns = dict[str, np.ndarray]


@dataclass
class Fit:
    """A batch of events with their maxima. Times count from each event's `time_zero`."""

    prepared: Prepared
    bound: BatchLikelihood
    located: Candidates
    explored: Candidates
    best: Candidates


class Fitter:
    def __init__(
        self,
        likelihood: Likelihood,
        settings: FitSettings | None = None,
        batch_factor: int = 1,
        widening: Mapping[str, float] | None = None,
    ) -> None:
        """`batch_factor` multiplies the events fitted at once, for a GPU. `widening` is a calibrated model's."""
        self.widening = widening or {}
        self.likelihood, self.hypothesis, self.batch_factor = likelihood, likelihood.hypothesis, batch_factor
        self.settings = settings = settings or FitSettings()
        self.held = held_parameters(self.hypothesis, likelihood.region, settings.fix)
        self.free = [name for name in self.hypothesis.parameters if name not in self.held]
        time_span = max(max(likelihood.region.vertex.half) / likelihood.light_speed, 3 * likelihood.time_scale)
        self.space = Space.of(self.hypothesis, likelihood.region, self.held, time_span)
        self.starts = Starts(likelihood, self.space, self.held)
        flat = settings.prior == "flat"
        self.prior = Prior.power_law(likelihood.region, settings.energy_index) if flat else likelihood.prior

    def maximise(self, events: Events) -> Fit:
        prepared = prepare(events, self.likelihood)
        bound = self.likelihood.bind(prepared.events)
        if not self.free:
            best = Candidates.at(bound, np.arange(len(events)), self.starts.vertices(prepared, 0)[:, 0].copy())
            best.edm[:] = 0
            return Fit(prepared, bound, best, best, best)
        located = maximum.locate(bound, prepared, self.space, self.starts, self.settings.effort)
        explored = maximum.explore(bound, self.space, self.starts, located, self.settings.effort)
        best = maximum.refine(bound, self.space, self.starts, explored, self.settings)
        return Fit(prepared, bound, located, explored, best)

    def log_posterior(self, fit: Fit) -> LogDensity:
        return log_posterior(fit.bound, self.likelihood, self.prior, self.space)

    def sample(self, fit: Fit, wanted: int) -> list[Samples]:
        seeds = fit.best.join(fit.explored.best(posterior.MODES * self.settings.effort))
        if self.space.turns:  # a short track fits worse than the best one, but has every direction to choose from
            short = posterior.SHORT_TRACKS, posterior.SHORT_TRACK_CASCADE_SHARE
            fanned = maximum.fan_out(fit.bound, self.starts, fit.located, *short)
            seeds = seeds.join(descend(fit.bound, self.space, fanned, 1, maximum.ROUGH))
        return posterior.sample_posteriors(self.log_posterior(fit), self.space, seeds, wanted)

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

    def one(self, events: Events) -> Events:
        """A single event, refused if it cannot be fitted."""
        status = self.screen(events)[0]
        if status != "ok":
            raise InputError(f"event {events.event_id[0]} cannot be fitted: its status is {status}.")
        return events

    def warm_up(self) -> None:
        """Load or compile the machine code now, so that no event's time includes that."""
        sensor = np.repeat(self.likelihood.detector.on.argmax().astype(np.int32), 3)
        charge = np.full(3, self.settings.min_charge, np.float32)
        self.results(Events(np.zeros(1, np.int64), np.array([0, 3]), sensor, np.arange(3.0), charge))

    def results(self, events: Events) -> pa.Table:
        """A row for each event, in the order given."""
        names, sampled = self.hypothesis.parameters, self.settings.estimator == "posterior"
        events = events.with_truth(self.hypothesis.extras)
        has_truth = all(name in events.truth for name in names)
        fitted = [name + suffix for name in names for suffix in ("", "_err")]
        if sampled:
            fitted = [*posterior_columns(self.hypothesis, has_truth), "ess"]
        numbers = {name: np.full(len(events), np.nan) for name in ["nll", *fitted, *["true_nll"] * has_truth]}
        numbers.setdefault("far_hits", np.zeros(len(events), np.int64))  # a user's parameter may have that name
        status = self.screen(events)
        good = np.flatnonzero(status == "ok")
        sizes = events.n_hits[good] + len(self.likelihood.detector)
        most = EVENTS_PER_BATCH[self.settings.estimator] * self.batch_factor
        for run in runs(sizes, ROWS_PER_BATCH * self.batch_factor, most):
            status[good[run]], found = self._batch(events.take(good[run]), has_truth)
            for name, values in found.items():
                numbers[name][good[run]] = values
        columns = {"event_id": events.event_id, "status": pa.array(status, pa.string()), "n_hits": events.n_hits}
        columns |= {"charge": events.total_charge, **numbers, **{f"true_{k}": v for k, v in events.truth.items()}}
        carried = {f"input_{name}" if name in columns else name: values for name, values in events.columns.items()}
        return pa.table(columns | carried)

    def _batch(self, events: Events, has_truth: bool) -> tuple[np.ndarray, Columns]:
        fit, rows = self.maximise(events), np.arange(len(events))
        truth = self.hypothesis.states(events.truth) if has_truth else None
        if truth is not None:  # only to be compared with: the fit and the sampler never see it
            truth[:, TIME] -= fit.prepared.time_zero
        if self.settings.estimator == "posterior":
            status, columns = self._posterior(fit, truth)
        else:
            status, columns = self._maximum(fit)
        states = self.hypothesis.states(columns)
        columns.setdefault("far_hits", fit.prepared.far_hits)
        columns["nll"] = nll_of(fit.bound, rows, states)
        status[~np.isfinite(columns["nll"]) & (status != "not_mixed")] = "not_converged"
        if np.isfinite(self.likelihood.reach):
            sensors = self.likelihood.detector.position[self.likelihood.detector.on]
            farthest = np.linalg.norm(states[:, None, VERTEX] - sensors, axis=2).max(axis=1)
            status[farthest > self.likelihood.reach] = "outside_training"
        if truth is not None:
            columns["true_nll"] = np.where(np.isfinite(truth).all(axis=1), nll_of(fit.bound, rows, truth), np.nan)
        for name in {f"t{suffix}" for suffix in LEVELS} & set(columns):
            columns[name] = columns[name] + fit.prepared.time_zero
        return status, columns | {name: np.full(len(events), value) for name, value in self.held.items()}

    def _maximum(self, fit: Fit) -> tuple[np.ndarray, Columns]:
        best = fit.best
        errors = maximum.errors(self.likelihood, self.space, best, self.free)
        columns = self.hypothesis.values(best.state)
        for name in self.hypothesis.parameters:
            columns[f"{name}_err"] = self.widening.get(name, 1) * errors.get(name, np.zeros(len(best.nll)))
        status = np.where(excesses(self.space, best.state) > -10 * LIMIT_TOLERANCE, "at_limit", "ok").astype(object)
        flat = ~(best.information != 0).any(axis=(1, 2))  # nothing ever moved it
        status[(flat | ~(best.edm < maximum.FINE)) & bool(self.free)] = "not_converged"
        return status, columns

    def _posterior(self, fit: Fit, truth: np.ndarray | None) -> tuple[np.ndarray, Columns]:
        found = [(state[None], np.ones(1), np.inf) for state in fit.best.state]
        if self.free:
            found = [
                (samples.states.T, samples.weights, samples.effective) if samples.effective else (*point[:2], 0.0)
                for samples, point in zip(self.sample(fit, self.settings.effective_samples), found, strict=True)
            ]
        rows = [
            summarise(self.hypothesis, states, weights, None if truth is None else truth[row], self.widening)
            | {"ess": effective}
            for row, (states, weights, effective) in enumerate(found)
        ]
        names = [*posterior_columns(self.hypothesis, truth is not None), "ess"]
        columns = {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}
        mixed = columns["ess"] >= self.settings.effective_samples / 5
        return np.where(mixed, "ok", "not_mixed").astype(object), columns
