"""One event's likelihood as a plain function, for other people's optimisers and samplers."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from rayfree.data.events import Events
from rayfree.inference.fitter import Fitter
from rayfree.inference.one_event import fitter_of_light
from rayfree.likelihood.prepared import prepare
from rayfree.parameters.coordinates import LIMIT_TOLERANCE, excesses


class EventLikelihood:
    """−log L of one event, up to a constant.

    Call it with the values of `parameters`: one by one, as a sequence, as a mapping, or as an array
    (n, parameters). It means something only where `inside` is true. With classes, it is that of the
    event's likeliest class. A line keeps the ends that it has at the maximum, unless a mapping
    gives `t_start` or `t_stop`; NaN stands for no end.
    """

    errordef = 0.5  # for iminuit

    def __init__(self, fitter: Fitter, event: Events) -> None:
        self._fitter, event = fitter_of_light(fitter, event)
        self._event = event
        self._hypothesis = fitter.hypothesis
        (self._search,) = self._fitter.searches
        likelihood = self._search.likelihood
        self._prepared = prepare(event, likelihood)
        self._batch = self._search.bind(self._prepared)
        self.parameters: tuple[str, ...] = likelihood.hypothesis.parameters
        self.limits = {
            name: likelihood.domain.region.limits(name, self._hypothesis)
            for name in self.parameters
        }
        if "azimuth" in self.limits:
            self.limits["azimuth"] = (-np.inf, np.inf)  # it wraps around
        self._parameters = self.limits  # where iminuit looks for names and limits

    @cached_property
    def best(self) -> dict[str, float]:
        """Returns rayfree's own maximum: a good place to start from."""
        return {name: self._maximum[name] for name in self.parameters}

    @cached_property
    def _maximum(self) -> dict[str, Any]:
        return self._fitter.results(self._event).to_pylist()[0]

    def __call__(self, *values: Any) -> Any:
        return sum(self.named_terms(*values).values())

    def terms(self, *values: Any) -> tuple[Any, Any]:
        """Returns the hit term and the charge term."""
        by_name = self.named_terms(*values)
        return by_name["hit"], by_name["charge"]

    def named_terms(self, *values: Any) -> dict[str, Any]:
        """Returns every term by its name, the user's own too."""
        table, states = self._states(values)
        terms = self._batch.terms(np.zeros(len(states), int), states)
        return terms if table.ndim > 1 else {name: float(term[0]) for name, term in terms.items()}

    def gradient(self, *values: Any) -> np.ndarray:
        table, states = self._states(values)
        by_state = self._batch.derivatives(np.zeros(len(states), int), states).gradient
        named = dict(zip(self.parameters, np.atleast_2d(table).T, strict=True))
        return self._hypothesis.by_parameters(named, by_state).reshape(table.shape)

    def inside(self, *values: Any) -> Any:
        """Says whether the hypothesis lies in the trained region, track end included."""
        table, states = self._states(values)
        inside = (excesses(self._search.space, states) <= 2 * LIMIT_TOLERANCE) & np.isfinite(
            states
        ).all(axis=1)
        return inside if table.ndim > 1 else bool(inside[0])

    def _states(self, values: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
        given = values[0] if len(values) == 1 else values
        stated = given if isinstance(given, Mapping) else {}
        if isinstance(given, Mapping):
            given = [given[name] for name in self.parameters]
        table = np.atleast_1d(np.array(given, float))
        if table.ndim > 2 or table.shape[-1] != len(self.parameters):
            raise ValueError(
                f"expected values of {', '.join(self.parameters)}, but got the shape {table.shape}"
            )
        named: dict[str, Any] = dict(zip(self.parameters, np.atleast_2d(table).T, strict=True))
        for name in self._hypothesis.searched:
            named[name] = stated[name] if name in stated else self._maximum[name]
        if self._hypothesis.classes:
            named |= {self._hypothesis.classes.column: self._search.number}
        return table, self._hypothesis.later(
            self._hypothesis.states(named), -self._prepared.time_zero[0]
        )
