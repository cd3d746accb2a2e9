"""Likelihood scans of one event over one or two parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rayfree.data.events import Events
from rayfree.errors import InputError, suggestion
from rayfree.inference.fitter import Fitter
from rayfree.inference.function import EventLikelihood
from rayfree.inference.one_event import fitter_of_light, under_its_conditions


@dataclass(frozen=True)
class Scan:
    """−log L on a grid."""

    axes: dict[str, np.ndarray]
    # The total and each term, each with an axis per parameter; NaN outside the region.
    terms: dict[str, np.ndarray]
    best: dict[str, float]


def scan_axes(
    fitter: Fitter, event: Events, names: Sequence[str], points: int, sigmas: float
) -> dict[str, np.ndarray]:
    """Grids of ± `sigmas` errors about the maximum, within the trained region."""
    if len(set(names)) not in (1, 2) or len(set(names)) < len(names) or not 3 <= points <= 500:
        raise InputError(
            "a scan takes one or two different parameters, and 3 to 500 points along each."
        )
    fitter, event = fitter_of_light(fitter, event)
    row = fitter.results(event).to_pylist()[0]
    axes = {}
    for name in names:
        if name not in fitter.free:
            raise InputError(f'"{name}" is not a free parameter. {suggestion(name, fitter.free)}')
        low, high = fitter.searches[0].likelihood.domain.region.limits(name, fitter.hypothesis)
        if name == "azimuth":
            low = row[name] - np.pi
            high = row[name] + np.pi
        reach = sigmas * row[f"{name}_err"]
        axes[name] = np.linspace(max(row[name] - reach, low), min(row[name] + reach, high), points)
    return axes


def scan(fitter: Fitter, event: Events, axes: dict[str, np.ndarray], profile: bool) -> Scan:
    """The other parameters stay at the maximum, or are fitted again at each point if `profile`."""
    fitter, event = under_its_conditions(fitter, event)
    function = EventLikelihood(fitter, event)
    grid = np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1)
    values = np.tile(list(function.best.values()), (grid[..., 0].size, 1))
    for row, point in zip(values, grid.reshape(-1, len(axes)), strict=True):
        at_point = function.best | dict(zip(axes, point, strict=True))
        if profile:
            fix = fitter.settings.fix | {name: at_point[name] for name in axes}
            try:
                profiled = fitter.with_settings(fix=fix, of_light=True)
                at_point = profiled.results(event).to_pylist()[0]
            except InputError:  # outside this likelihood's region
                at_point = dict.fromkeys(at_point, np.nan)
        row[:] = [at_point[name] for name in function.parameters]
    inside = function.inside(values)
    terms = {
        n: np.where(inside, v, np.nan).reshape(grid.shape[:-1])
        for n, v in function.named_terms(values).items()
    }
    return Scan(axes, {"total": np.sum(list(terms.values()), axis=0), **terms}, function.best)
