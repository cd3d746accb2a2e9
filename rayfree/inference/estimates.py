"""What an estimator gives for a batch of events, and the columns of the classes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from rayfree.inference.problem import Problem
from rayfree.inference.search import Fit
from rayfree.inference.weighted import Weighted
from rayfree.parameters.hypothesis import Hypothesis

Columns = dict[str, np.ndarray]


class Estimates(NamedTuple):
    """These are each event's weighted samples, or else a Gaussian about its maximum.

    Times count from each event's `time_zero`.
    """

    status: np.ndarray  # (events,) text
    # (events,) each: a Gaussian's parameters and their `_err`, and any that the estimator names.
    columns: Columns
    samples: Sequence[Weighted] = ()
    maxima: np.ndarray | None = None  # (events, state_size), where those are not the estimates
    peaks: np.ndarray | None = None  # (events, searches, state_size), the maximum of each class
    # The summary of the light, where these are of a latent particle.
    light: Mapping[str, np.ndarray] = MappingProxyType({})

    def with_rows(self, rows: np.ndarray, other: Estimates) -> Estimates:
        """Returns these estimates, with those of `other` in place of these rows."""
        samples = list(self.samples)
        for row, replacement in zip(rows, other.samples, strict=False):
            samples[row] = replacement
        for name in ("status", "maxima", "peaks"):
            if (ours := getattr(self, name)) is not None:
                ours[rows] = getattr(other, name)
        for name, values in self.columns.items():
            values[rows] = other.columns[name]
        return self._replace(samples=samples)

    def anchored(self, hypothesis: Hypothesis) -> Estimates:
        """Returns the estimates with each sample's vertex where results define it to be."""
        if not self.samples:
            return self
        states = hypothesis.anchored(np.concatenate([one.states for one in self.samples]))
        each = np.split(states, np.cumsum([len(one.states) for one in self.samples])[:-1])
        samples = [one._replace(states=own) for one, own in zip(self.samples, each, strict=True)]
        return self._replace(samples=samples)


def probability_names(hypothesis: Hypothesis) -> list[str]:
    """Returns the names of all that `probability_columns` gives."""
    classes = hypothesis.classes
    return [classes.column, *(f"p_{name}" for name in classes.names)] if classes else []


def probability_columns(problem: Problem, shares: np.ndarray, best: np.ndarray) -> Columns:
    """Returns the number of the class at each event's place `best`, and each one's probability."""
    classes = problem.hypothesis.classes
    if not classes:
        return {}
    numbers = np.array([float(search.number) for search in problem.searches])
    columns = {classes.column: numbers[best]}
    columns |= {f"p_{name}": np.zeros(len(best)) for name in classes.names}
    for search, share in zip(problem.searches, shares, strict=True):
        columns[f"p_{classes.names[search.number]}"] = share
    return columns


def class_names(hypothesis: Hypothesis) -> list[str]:
    """Returns the names of all that `class_columns` gives."""
    names = hypothesis.classes.names if hypothesis.classes else ()
    each = ("nll", "log_evidence", *hypothesis.parameters)
    return [*probability_names(hypothesis), *(f"{name}_{what}" for name in names for what in each)]


def class_columns(
    problem: Problem, fits: Sequence[Fit], evidence: np.ndarray, best: np.ndarray
) -> Columns:
    """Returns the best class's number, and each class's probability, maximum and evidence."""
    hypothesis = problem.hypothesis
    if not hypothesis.classes:
        return {}
    columns = probability_columns(problem, problem.prior.class_probabilities(evidence), best)
    for search, fit, own_evidence in zip(problem.searches, fits, evidence, strict=True):
        name = hypothesis.classes.names[search.number]
        values = hypothesis.values(hypothesis.later(fit.best.state, fit.prepared.time_zero))
        values |= {"nll": fit.best.nll, "log_evidence": own_evidence}
        columns |= {f"{name}_{key}": column for key, column in values.items()}
    return columns
