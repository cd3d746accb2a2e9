"""What an estimator is and returns, and the columns of the classes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.special import softmax

from rayfree.inference.search import Fit, Search
from rayfree.inference.summary import Weighted
from rayfree.likelihood.prepared import Prepared
from rayfree.parameters.prior import tempered

Columns = dict[str, np.ndarray]


class Estimates(NamedTuple):
    """It holds the estimates of a batch of events. Times count from each event's `time_zero`."""

    status: np.ndarray  # (events,) text
    # (events,) each: the parameters, their `_err`, and any that `columns` of the estimator names.
    columns: Columns
    # Of each event's posterior, which then gives the parameters' columns.
    samples: Sequence[Weighted] = ()
    maxima: np.ndarray | None = None  # (events, state_size), where those are not the estimates

    def with_rows(self, rows: np.ndarray, other: Estimates) -> Estimates:
        """Returns these estimates, with those of `other` in place of these rows."""
        samples = list(self.samples)
        for row, replacement in zip(rows, other.samples, strict=False):
            samples[row] = replacement
        for ours, theirs in ((self.status, other.status), (self.maxima, other.maxima)):
            if ours is not None:
                ours[rows] = theirs
        for name, values in self.columns.items():
            values[rows] = other.columns[name]
        return self._replace(samples=samples)


class Estimator(Protocol):
    """What a plugin of the kind `estimator` has.

    It may also be `Sampled`, `AddsColumns` or `Checks`.
    """

    def estimate(self, searches: Sequence[Search], prepared: Prepared) -> Estimates:
        """`searches` has one entry for each class."""


@runtime_checkable
class Sampled(Protocol):
    """An estimator that says whether it gives samples."""

    @property
    def sampled(self) -> bool: ...


@runtime_checkable
class AddsColumns(Protocol):
    """An estimator with columns beyond the parameters and their errors."""

    def columns(self, searches: Sequence[Search]) -> list[str]: ...


@runtime_checkable
class Checks(Protocol):
    """An estimator that refuses some settings before any compute."""

    def check(self, searches: Sequence[Search]) -> None: ...


def class_probabilities(searches: Sequence[Search], evidence: np.ndarray) -> np.ndarray:
    """(classes, events), from the log-evidences."""
    priors = np.log([[search.odds.prior_odds] for search in searches])
    odds = searches[0].odds
    return softmax(tempered(evidence, odds.sharpness, odds.compression) + priors, axis=0)


def class_columns(searches: Sequence[Search]) -> list[str]:
    """The names of all that `by_class` gives."""
    hypothesis = searches[0].hypothesis
    if not hypothesis.classes:
        return []
    names = hypothesis.classes.names
    each = ("nll", "log_evidence", *hypothesis.parameters)
    return [
        hypothesis.classes.column,
        *(f"p_{n}" for n in names),
        *(f"{n}_{what}" for n in names for what in each),
    ]


def by_class(
    searches: Sequence[Search], fits: Sequence[Fit], evidence: np.ndarray, best: np.ndarray
) -> Columns:
    """The best class's number, and each class's probability, maximum and evidence."""
    hypothesis = searches[0].hypothesis
    assert hypothesis.classes
    columns = probability_columns(searches, class_probabilities(searches, evidence), best)
    for search, fit, own_evidence in zip(searches, fits, evidence, strict=True):
        name = hypothesis.classes.names[search.number]
        values = hypothesis.values(hypothesis.later(fit.best.state, fit.prepared.time_zero))
        values |= {"nll": fit.best.nll, "log_evidence": own_evidence}
        columns |= {f"{name}_{key}": column for key, column in values.items()}
    return columns


def probability_columns(
    searches: Sequence[Search], shares: np.ndarray, best: np.ndarray
) -> Columns:
    """The number of the class at each event's place `best`, and each class's probability."""
    classes = searches[0].hypothesis.classes
    assert classes
    numbers = np.array([float(search.number) for search in searches])
    columns = {classes.column: numbers[best]}
    columns |= {f"p_{name}": np.zeros(len(best)) for name in classes.names}
    for search, share in zip(searches, shares, strict=True):
        columns[f"p_{classes.names[search.number]}"] = share
    return columns
