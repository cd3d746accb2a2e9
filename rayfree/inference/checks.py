"""Whether to believe a fit: its p-value, its rivals, and the status that follows from them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rayfree.inference import goodness, rivals
from rayfree.inference.estimates import Columns
from rayfree.inference.search import Search
from rayfree.likelihood.interface import Likelihood
from rayfree.likelihood.prepared import Prepared
from rayfree.likelihood.trained import TrainedLikelihood

DOUBTFUL_P_VALUE = 0.1  # below it, a source outside is sought even where no start is promising
NOTHING_OUTSIDE = -20.0  # the least `outside_evidence`
LEAST_SIGNAL_EVIDENCE = 3.0
MOST_ENERGY_PULL = 2.0  # by how many of its errors the likelihood may peak beyond a trained energy


def rows_by_class(
    searches: Sequence[Search], states: np.ndarray
) -> Iterator[tuple[Search, np.ndarray]]:
    """Each class's search, with the rows of its finite states."""
    is_finite = np.isfinite(states).all(axis=1)
    for search in searches:
        rows = np.flatnonzero(is_finite & (search.hypothesis.class_of(states) == search.number))
        if len(rows):
            yield search, rows


class Judgement(NamedTuple):
    """What the checks make of some fits."""

    status: np.ndarray  # (events,)
    columns: Columns
    # (events, state_size) from each peak to a source outside the trained region that explains its
    # hits as well; or else 0.
    to_rival: np.ndarray


class Checker:
    """Checks the fits of one learned likelihood."""

    def __init__(self, likelihood: TrainedLikelihood, searches: Sequence[Search]) -> None:
        self.likelihood = likelihood
        self.searches = searches
        self.choices = searches[0].choices
        self.rates = likelihood.model.metadata.rates
        self.has_rivals = self.choices.estimator != "particles"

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

    def judgement(self, prepared: Prepared, peaks: np.ndarray, status: np.ndarray) -> Judgement:
        """Checks these events at their maxima. A finished fit that fails gets a worse status."""
        columns = {name: np.full(len(peaks), np.nan) for name in self.column_names}
        to_rival = np.zeros(peaks.shape)
        flag = np.full(len(peaks), "", object)
        for search, rows in rows_by_class(self.searches, peaks):
            flag[rows], own_columns, to_rival[rows] = self._of_class(search, prepared, rows, peaks)
            for name, values in own_columns.items():
                columns[name][rows] = values
        is_finished = ~np.isin(status, ("not_converged", "not_mixed"))
        return Judgement(np.where(is_finished & (flag != ""), flag, status), columns, to_rival)

    def _of_class(
        self, search: Search, prepared: Prepared, rows: np.ndarray, every_peak: np.ndarray
    ) -> Judgement:
        """The status is empty where nothing speaks against a fit."""
        assert isinstance(search.likelihood, TrainedLikelihood)
        peaks = every_peak[rows]
        events = prepared.events if len(rows) == len(every_peak) else prepared.events.take(rows)
        columns, is_cut_off = goodness.goodness(search.likelihood, events, peaks)
        flag = np.full(len(rows), "", object)
        flag[is_cut_off | (columns["p_value"] < self.choices.least_p_value)] = "poor_fit"
        to_rival = np.zeros(peaks.shape)
        if not self.has_rivals:
            return Judgement(flag, columns, to_rival)

        evidence = np.full(len(rows), NOTHING_OUTSIDE)
        if search.free:
            is_doubtful = columns["p_value"] < DOUBTFUL_P_VALUE
            outside = rivals.outside(search, self.wider[search], prepared, rows, peaks, is_doubtful)
            evidence = np.fmax(outside.evidence, NOTHING_OUTSIDE)
            to_rival[evidence > 0] = (outside.state - peaks)[evidence > 0]
            flag[evidence > self.choices.most_outside_evidence] = "outside_training"
            flag[outside.energy_pull > MOST_ENERGY_PULL] = "outside_training"
        columns["outside_evidence"] = evidence

        if self.rates:
            columns["signal_evidence"] = rivals.signal_evidence(
                search, self._noise_alone, self.rates.window, prepared, rows, peaks
            )
            flag[columns["signal_evidence"] < LEAST_SIGNAL_EVIDENCE] = "noise"
        return Judgement(flag, columns, to_rival)
