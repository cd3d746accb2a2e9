"""From a batch of events to a row of results for each."""

from __future__ import annotations

import copy

import numpy as np
import pyarrow as pa

from rayfree.data.events import Events, runs
from rayfree.errors import InputError, suggestion
from rayfree.inference.estimators import Columns
from rayfree.inference.search import Search
from rayfree.inference.settings import FitSettings
from rayfree.inference.summary import LEVELS, posterior_columns, summarise
from rayfree.inference.widening import Widening
from rayfree.likelihood.interface import Likelihood, Prepared, nll_of, prepare
from rayfree.parameters.state import State
from rayfree.plugins import ESTIMATORS

ROWS_PER_BATCH = 1_000_000  # hits plus sensors
EVENTS_PER_BATCH, SAMPLED_EVENTS_PER_BATCH = 256, 32
MAX_TIME_SPAN = 1e9  # ns; an event that lasts longer has a broken clock


class Fitter:
    """Screens events, hands them to an estimator in batches, and makes the rows."""

    def __init__(
        self,
        likelihood: Likelihood,
        settings: FitSettings | None = None,
        batch_factor: int = 1,
        widening: Widening | None = None,
    ) -> None:
        """`batch_factor` multiplies the events fitted at once, for a GPU. `widening` is a calibrated model's."""
        self.likelihood, self.hypothesis, self.batch_factor = likelihood, likelihood.hypothesis, batch_factor
        self.settings, self.widening = settings or FitSettings(), widening or Widening()
        self.estimator = ESTIMATORS.make(self.settings.estimator, self.settings.options)
        self.sampled = getattr(self.estimator, "sampled", False)
        self.searches = _searches(likelihood, self.settings)

    @property
    def free(self) -> list[str]:
        return [name for name in self.hypothesis.parameters if any(name in search.free for search in self.searches)]

    def for_event(self, event: Events) -> Fitter:
        """For the likeliest class of one event alone. Refuses an event that cannot be fitted."""
        status = self.screen(event)[0]
        if status != "ok":
            raise InputError(f"event {event.event_id[0]} cannot be fitted: its status is {status}.")
        if len(self.searches) == 1:
            return self
        found, prepared = copy.copy(self), prepare(event, self.likelihood)
        found.searches = [min(self.searches, key=lambda search: search.maximise(prepared).best.nll[0])]
        return found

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
        bare.searches = [search.without_terms() for search in self.searches]  # they may need an event's columns
        bare.results(Events(np.zeros(1, np.int64), np.array([0, 3]), sensor, np.arange(3.0), charge))

    def results(self, events: Events) -> pa.Table:
        """A row for each event, in the order given."""
        events = events.with_truth(self.hypothesis)
        has_truth = all(name in events.truth for name in self.hypothesis.truth_names)
        fitted = [name + suffix for name in self.hypothesis.parameters for suffix in ("", "_err")]
        fitted = posterior_columns(self.hypothesis, has_truth) if self.sampled else fitted
        fitted += self.estimator.columns(self.searches) if hasattr(self.estimator, "columns") else []
        numbers = {name: np.full(len(events), np.nan) for name in ["nll", *fitted, *["true_nll"] * has_truth]}
        numbers.setdefault("far_hits", np.zeros(len(events), np.int64))  # a user's parameter may have that name
        status = self.screen(events)
        good = np.flatnonzero(status == "ok")
        sizes = events.n_hits[good] + self.likelihood.rows_per_event
        most = (SAMPLED_EVENTS_PER_BATCH if self.sampled else EVENTS_PER_BATCH) * self.batch_factor
        for run in runs(sizes, ROWS_PER_BATCH * self.batch_factor, most):
            status[good[run]], found = self._batch(events.take(good[run]), has_truth)
            for name in set(found) & set(numbers):
                numbers[name][good[run]] = found[name]
        columns = {"event_id": events.event_id, "status": pa.array(status, pa.string()), "n_hits": events.n_hits}
        columns |= {"charge": events.total_charge, **numbers, **{f"true_{k}": v for k, v in events.truth.items()}}
        carried = {f"input_{name}" if name in columns else name: values for name, values in events.columns.items()}
        return pa.table(columns | carried)

    def _batch(self, events: Events, has_truth: bool) -> tuple[np.ndarray, Columns]:
        prepared, hypothesis = prepare(events, self.likelihood), self.hypothesis
        status, columns, samples = self.estimator.estimate(self.searches, prepared)
        # The truth comes in only now, to be compared with.
        truth = hypothesis.later(hypothesis.states(events.truth), -prepared.time_zero) if has_truth else None
        factors = [self.widening.at(hits) for hits in prepared.events.n_hits]
        if samples:
            rows = [
                summarise(hypothesis, one, None if truth is None else truth[row], factors[row], self.likelihood.sparse)
                for row, one in enumerate(samples)
            ]
            columns |= {
                n: np.array([row.get(n, np.nan) for row in rows]) for n in posterior_columns(hypothesis, has_truth)
            }
        for name in hypothesis.parameters if not samples else ():
            columns[f"{name}_err"] = columns.get(f"{name}_err", np.nan) * np.array([f.error(name) for f in factors])
        states = hypothesis.states(columns)
        columns.setdefault("far_hits", prepared.far_hits)
        nlls = self._nlls(prepared, [states] if truth is None else [states, truth])
        columns |= dict(zip(("nll", "true_nll"), nlls, strict=False))
        status[~np.isfinite(columns["nll"]) & (status != "not_mixed")] = "not_converged"
        if np.isfinite(self.likelihood.reach):
            sensors = self.likelihood.detector.position[self.likelihood.detector.on]
            farthest = np.linalg.norm(State(states).vertex[:, None] - sensors, axis=2).max(axis=1)
            status[farthest > self.likelihood.reach] = "outside_training"
        status[prepared.events.total_charge < self.settings.min_charge - 1e-6] = "too_few_hits"  # without the far ones
        for name in {f"t{suffix}" for suffix in LEVELS} & set(columns):
            columns[name] = columns[name] + prepared.time_zero
        held = {name: value for name, value in self.searches[0].held.items() if name not in self.free}
        columns |= {n: np.full(len(events), v) for n, v in held.items() if all(s.held[n] == v for s in self.searches)}
        unfitted = status == "too_few_hits"
        return status, {n: v if n == "far_hits" else np.where(unfitted, np.nan, v) for n, v in columns.items()}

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
            odds = share * np.exp(one.offset), one.sharpness
            found += [Search(likelihood.of_class(number), settings, number, *odds)] if share else []
        except InputError as error:  # a fixed parameter rules the class out
            refusal = error
    if not found:
        raise refusal
    return found
