"""What an estimator returns, and the columns of the classes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from rayfree.inference.search import Fit, Search
from rayfree.inference.summary import Weighted
from rayfree.parameters.prior import tempered

Columns = dict[str, np.ndarray]


class Estimates(NamedTuple):
    """Of a batch of events. Times count from each event's `time_zero`."""

    status: np.ndarray  # (events,) text
    columns: Columns  # (events,) each: the parameters, their `_err`, and any that `columns` of the estimator names
    samples: Sequence[Weighted] = ()  # of each event's posterior, which then gives the parameters' columns
    maxima: np.ndarray | None = None  # (events, state_size), where those are not the estimates

    def with_rows(self, rows: np.ndarray, other: Estimates) -> Estimates:
        """With those of `other` in place of these rows."""
        samples = list(self.samples)
        for row, found in zip(rows, other.samples, strict=False):
            samples[row] = found
        for ours, theirs in ((self.status, other.status), (self.maxima, other.maxima)):
            if ours is not None:
                ours[rows] = theirs
        for name, values in self.columns.items():
            values[rows] = other.columns[name]
        return self._replace(samples=samples)


def class_probabilities(searches: Sequence[Search], evidence: np.ndarray) -> np.ndarray:
    """(classes, events), from the log-evidences."""
    priors = np.log([[search.share] for search in searches])
    return softmax(tempered(evidence, *searches[0].tempering) + priors, axis=0)


def class_columns(searches: Sequence[Search]) -> list[str]:
    """The names of all that `by_class` gives."""
    hypothesis = searches[0].hypothesis
    if not hypothesis.classes:
        return []
    names, each = hypothesis.classes.names, ("nll", "log_evidence", *hypothesis.parameters)
    return [hypothesis.classes.column, *(f"p_{n}" for n in names), *(f"{n}_{what}" for n in names for what in each)]


def by_class(searches: Sequence[Search], fits: Sequence[Fit], evidence: np.ndarray, best: np.ndarray) -> Columns:
    """The best class's number, and each class's probability, maximum and evidence."""
    hypothesis = searches[0].hypothesis
    assert hypothesis.classes
    columns = {hypothesis.classes.column: np.array([float(search.number) for search in searches])[best]}
    columns |= {f"p_{name}": np.zeros(len(best)) for name in hypothesis.classes.names}
    for search, fit, own, share in zip(searches, fits, evidence, class_probabilities(searches, evidence), strict=True):
        name = hypothesis.classes.names[search.number]
        values = hypothesis.values(hypothesis.later(fit.best.state, fit.prepared.time_zero))
        columns |= {f"{name}_{key}": v for key, v in (values | {"nll": fit.best.nll, "log_evidence": own}).items()}
        columns[f"p_{name}"] = share
    return columns
