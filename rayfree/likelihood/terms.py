"""A user's own terms of −log L, added to a likelihood's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from rayfree.backends.interface import Derivatives
from rayfree.errors import InputError
from rayfree.likelihood.interface import BatchLikelihood
from rayfree.likelihood.prepared import Prepared
from rayfree.parameters.hypothesis import Hypothesis

STEP = 1e-3  # of the differences, in each entry of the state


class Term(Protocol):
    """What a plugin of the kind `term` has."""

    def nll(
        self, parameters: Mapping[str, np.ndarray], columns: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """Returns −log L (k,) of k hypotheses, each beside its event's carried columns.

        It is never shown the truth.
        """


class WithTerms:
    """Derivatives of the added terms come from differences, so that they need only numpy."""

    def __init__(
        self,
        batch: BatchLikelihood,
        terms: Mapping[str, Term],
        hypothesis: Hypothesis,
        prepared: Prepared,
    ):
        self.batch = batch
        self.added = terms
        self.hypothesis = hypothesis
        self.prepared = prepared

    def terms(self, event: np.ndarray, states: np.ndarray) -> dict[str, np.ndarray]:
        return self.batch.terms(event, states) | self._added(event, states)

    def _added(self, event: np.ndarray, states: np.ndarray) -> dict[str, np.ndarray]:
        parameters = self.hypothesis.values(
            self.hypothesis.later(states, self.prepared.time_zero[event])
        )
        columns = {name: values[event] for name, values in self.prepared.events.columns.items()}
        by_name = {}
        for name, term in self.added.items():
            try:
                by_name[name] = np.broadcast_to(term.nll(parameters, columns), len(states)).astype(
                    float
                )
            except Exception as error:  # a third party's code may raise anything
                raise InputError(
                    f'the term "{name}" failed: {type(error).__name__}: {error}'
                ) from error
        return by_name

    def derivatives(self, event: np.ndarray, states: np.ndarray) -> Derivatives:
        size = states.shape[1]
        ahead = np.vstack([np.zeros(size), np.eye(size)])
        # A step forward in i, and back in j.
        points = states[:, None, None] + STEP * (ahead[:, None] - ahead)
        values = np.sum(
            list(self._added(event.repeat((size + 1) ** 2), points.reshape(-1, size)).values()),
            axis=0,
        )
        values = values.reshape(points.shape[:-1])
        centre = values[:, :1, :1]
        forward = values[:, 1:, :1]
        back = values[:, :1, 1:]
        hessian = (forward + back - values[:, 1:, 1:] - centre) / STEP**2
        strengths, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.mT) / 2)
        nll, gradient, information = self.batch.derivatives(event, states)
        return Derivatives(
            nll + centre[:, 0, 0],
            gradient + (forward[..., 0] - back[:, 0]) / (2 * STEP),
            information + (axes * strengths.clip(0)[:, None]) @ axes.mT,
        )
