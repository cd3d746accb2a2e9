"""One event's likelihood as a plain function, for other people's optimisers and samplers."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from rayfree.data.events import Events
from rayfree.inference.fitter import Fitter
from rayfree.likelihood.interface import prepare
from rayfree.parameters.coordinates import LIMIT_TOLERANCE, excesses
from rayfree.parameters.hypothesis import DIRECTION, TIME, travel_direction


class EventLikelihood:
    """−log L of one event, up to a constant.

    Call it with the values of `parameters`: one by one, as a sequence, as a mapping, or as an array (n, parameters).
    It means something only where `inside` is true.
    """

    errordef = 0.5  # for iminuit

    def __init__(self, fitter: Fitter, event: Events) -> None:
        likelihood = fitter.likelihood
        self._fitter, self._event, self._hypothesis = fitter, fitter.one(event), likelihood.hypothesis
        self._prepared = prepare(event, likelihood)
        self._bound = likelihood.bind(self._prepared.events)
        self.parameters: tuple[str, ...] = likelihood.hypothesis.parameters
        self.limits = {name: likelihood.region.limits(name, self._hypothesis) for name in self.parameters}
        if "azimuth" in self.limits:
            self.limits["azimuth"] = (-np.inf, np.inf)  # it wraps around
        self._parameters = self.limits  # where iminuit looks for names and limits

    @cached_property
    def best(self) -> dict[str, float]:
        """rayfree's own maximum: a good place to start from."""
        row = self._fitter.results(self._event).to_pylist()[0]
        return {name: row[name] for name in self.parameters}

    def __call__(self, *values: Any) -> Any:
        hit, charge = self.terms(*values)
        return hit + charge

    def terms(self, *values: Any) -> tuple[Any, Any]:
        """The hit term and the charge term."""
        table, states = self._states(values)
        terms = self._bound.terms(np.zeros(len(states), int), states)
        return terms if table.ndim > 1 else (float(terms[0][0]), float(terms[1][0]))

    def gradient(self, *values: Any) -> np.ndarray:
        table, states = self._states(values)
        by_state = self._bound.derivatives(np.zeros(len(states), int), states).gradient
        named = {**self._hypothesis.held, **dict(zip(self.parameters, np.atleast_2d(table).T, strict=True))}
        azimuth, zenith = named["azimuth"], named["zenith"]
        turning = {
            "azimuth": travel_direction(azimuth + np.pi / 2, np.pi / 2) * np.sin(zenith * np.ones(1))[:, None],
            "zenith": travel_direction(azimuth, zenith + np.pi / 2),
        }
        columns = [
            (by_state[:, DIRECTION] * turning[name]).sum(axis=1)
            if name in turning
            else by_state[:, self._hypothesis.slot(name)] / (named[name] if name == "energy" else 1)
            for name in self.parameters
        ]
        return np.column_stack(columns).reshape(table.shape)

    def inside(self, *values: Any) -> Any:
        """Whether the hypothesis lies in the trained region, track end included."""
        table, states = self._states(values)
        inside = (excesses(self._fitter.space, states) <= 2 * LIMIT_TOLERANCE) & np.isfinite(states).all(axis=1)
        return inside if table.ndim > 1 else bool(inside[0])

    def _states(self, values: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
        given = values[0] if len(values) == 1 else values
        table = np.atleast_1d(
            np.array([given[n] for n in self.parameters] if isinstance(given, Mapping) else given, float)
        )
        if table.ndim > 2 or table.shape[-1] != len(self.parameters):
            raise ValueError(f"expected values of {', '.join(self.parameters)}, but got the shape {table.shape}")
        states = self._hypothesis.states(dict(zip(self.parameters, np.atleast_2d(table).T, strict=True)))
        states[:, TIME] -= self._prepared.time_zero[0]
        return table, states
