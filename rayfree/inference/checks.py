"""Whether to believe a fit: its p-value, its rivals, and the status that follows from them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from rayfree.inference import goodness, rivals
from rayfree.inference.estimates import Columns
from rayfree.inference.search import Search
from rayfree.likelihood.interface import Likelihood
from rayfree.likelihood.prepared import Prepared
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.parameters.state import State

# A search outside the trained region costs a third of a maximum, and a twentieth of a posterior.
# So it is made for the events whose p-value is below these.
SEARCHED_BELOW = {"posterior": 0.7, "others": 0.1}
NEAR_THE_WALL = 0.98  # of the way from the centre; such a posterior's peak gets that search too
BEYOND_THE_WALL = 1.05  # the amortised posterior, which knows no walls, puts no sound event there
NOTHING_OUTSIDE = -20.0  # the least `outside_evidence`, which an event without that search gets too
LEAST_SIGNAL_EVIDENCE = 3.0


def rows_by_class(
    searches: Sequence[Search], states: np.ndarray
) -> Iterator[tuple[Search, np.ndarray]]:
    """Each class's search, with the rows of its finite states."""
    is_finite = np.isfinite(states).all(axis=1)
    for search in searches:
        rows = np.flatnonzero(is_finite & (search.hypothesis.class_of(states) == search.number))
        if len(rows):
            yield search, rows


class Checker:
    """For the fits of one learned likelihood."""

    def __init__(self, likelihood: TrainedLikelihood, searches: Sequence[Search]) -> None:
        self.likelihood = likelihood
        self.searches = searches
        self.choices = searches[0].choices
        self.rates = likelihood.model.metadata.rates
        self.has_rivals = searches[0].settings.flags and self.choices.estimator != "particles"

    @property
    def column_names(self) -> list[str]:
        names = list(goodness.COLUMNS)
        if self.has_rivals:
            names += ["outside_evidence", *(["signal_evidence"] if self.rates else [])]
        return names

    @cached_property
    def wider(self) -> dict[Search, Search]:
        """Each class's search, with room beyond the trained region."""
        return {search: rivals.wider_search(search) for search in self.searches}

    @cached_property
    def _noise_alone(self) -> Likelihood:
        return rivals.of_noise_alone(self.searches[0].likelihood)

    def columns(self, prepared: Prepared, peaks: np.ndarray) -> Columns:
        """Of these events at their maxima."""
        columns = {name: np.full(len(peaks), np.nan) for name in self.column_names}
        for search, rows in rows_by_class(self.searches, peaks):
            assert isinstance(search.likelihood, TrainedLikelihood)
            events = prepared.events if len(rows) == len(peaks) else prepared.events.take(rows)
            for name, values in goodness.goodness(search.likelihood, events, peaks[rows]).items():
                columns[name][rows] = values
            if not self.has_rivals:
                continue
            if self.rates:
                columns["signal_evidence"][rows] = rivals.signal_evidence(
                    search, self._noise_alone, self.rates.window, prepared, rows, peaks[rows]
                )
            columns["outside_evidence"][rows] = NOTHING_OUTSIDE
            rows = rows[self._is_suspect(search, peaks[rows], columns["p_value"][rows])]
            if len(rows) and search.free:
                evidence = rivals.outside_evidence(
                    search, self.wider[search], prepared, rows, peaks[rows]
                )
                columns["outside_evidence"][rows] = np.fmax(evidence, NOTHING_OUTSIDE)
        return columns

    def _is_suspect(self, search: Search, peaks: np.ndarray, p_value: np.ndarray) -> np.ndarray:
        if self.choices.estimator != "posterior":
            return p_value < SEARCHED_BELOW["others"]
        is_at_wall = search.starts.volume.gauge(State(peaks).vertex) > NEAR_THE_WALL
        return is_at_wall | (p_value < SEARCHED_BELOW["posterior"])

    def is_guided_outside(
        self, prepared: Prepared, peaks: np.ndarray, status: np.ndarray
    ) -> np.ndarray:
        """Which posteriors peak at the wall, while the amortised posterior lies beyond it."""
        guide = self.likelihood.guide
        volume = self.likelihood.domain.region.vertex
        is_outside = np.zeros(len(peaks), bool)
        rows = np.flatnonzero(
            (status == "ok") & (volume.gauge(State(peaks).vertex) > NEAR_THE_WALL)
        )
        if guide and self.choices.guided and self.has_rivals and len(rows):
            vertex = np.zeros((len(rows), 3))
            for modes in guide.modes(prepared.events.take(rows)):
                weights = modes.probability[:, None] * modes.share
                vertex += np.einsum("nc,nck->nk", weights, State(modes.centre).vertex)
            is_outside[rows] = volume.gauge(vertex) > BEYOND_THE_WALL
        return is_outside

    def flagged(self, status: np.ndarray, columns: Columns) -> np.ndarray:
        """The statuses, with a worse one for each finished fit that is not to be believed."""
        if not self.searches[0].settings.flags:
            return status
        is_finished = ~np.isin(status, ("not_converged", "not_mixed"))
        status = np.where(
            is_finished & (columns["p_value"] < self.choices.least_p_value), "poor_fit", status
        )
        if self.has_rivals:
            is_outside = columns["outside_evidence"] > self.choices.most_outside_evidence
            status = np.where(is_finished & is_outside, "outside_training", status)
        if self.has_rivals and self.rates:
            status = np.where(
                is_finished & (columns["signal_evidence"] < LEAST_SIGNAL_EVIDENCE), "noise", status
            )
        return status
