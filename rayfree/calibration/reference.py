"""Measuring the statistics of simulated events, and how far those of data lie from them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from rayfree.calibration.summary_statistics import Maxima, bins_of, covariates_of, statistics_of
from rayfree.inference.fitter import Fitter
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.model.nuisances import Nuisance, scaled_values
from rayfree.model.reference import Reference, Regression
from rayfree.parameters.state import State

SPAN_LEVEL = 0.98
LOG_ENERGY = "ln energy"
LIGHT = "light"
OF_SPECTRUM = [LOG_ENERGY, LIGHT]  # statistics only where the spectrum is known
MARGIN = 0.02  # in ln E
DOUBT_OF_CURVATURE = 30.0  # in events; with a few separate sets, it leaves their effect linear


class Excess(NamedTuple):
    """It is the excess of some events' mean statistics over the simulation's, at some values of
    the nuisances."""

    mean: pd.Series
    covariance: pd.DataFrame
    expected: pd.Series  # the mean that was expected
    response: pd.DataFrame  # (statistics, nuisances) of the mean to each one's scaled value

    @property
    def sigmas(self) -> pd.Series:
        return self.mean / np.sqrt(np.diag(self.covariance) + 1e-30)


def nuisances_of(fitter: Fitter) -> tuple[Nuisance, ...]:
    """Returns the nuisances that the model learned."""
    assert isinstance(fitter.likelihood, TrainedLikelihood)
    return fitter.likelihood.nuisances


def measured_reference(fitter: Fitter, maxima: Maxima) -> Reference:
    """Measures the reference from simulated events, fitted at nominal."""
    events = maxima.events
    bins = bins_of(fitter, maxima)
    table = with_log_energy(statistics_of(fitter, maxima, bins), maxima)
    values = fitter.hypothesis.nuisances_of(events.columns, len(events))
    scaled = scaled_values(nuisances_of(fitter), values, len(events))
    known = _polynomial(scaled)
    curved = np.arange(1 + scaled.shape[1], known.shape[1])
    statistics = table.drop(columns=["span", "hits"])
    inside = _is_inside(fitter, maxima.states)
    return Reference(
        events=len(events),
        bins=bins,
        span=float(table["span"].quantile(SPAN_LEVEL)),
        any_spectrum=_regression(
            np.hstack([known, covariates_of(fitter, maxima.states)])[inside],
            statistics.drop(columns=OF_SPECTRUM, errors="ignore")[inside],
            curved,
        ),
        same_spectrum=_regression(known, statistics, curved),
    )


def _is_inside(fitter: Fitter, states: np.ndarray) -> np.ndarray:
    """A fit at an end of the energy's range shows the spectrum, and not just the detector."""
    region = fitter.likelihood.domain.region
    log_energy = State(states).log_energy
    is_inside = (log_energy > region.low[0] + MARGIN) & (log_energy < region.high[0] - MARGIN)
    return is_inside if is_inside.mean() > 0.2 else np.ones(len(states), bool)


def with_log_energy(table: pd.DataFrame, maxima: Maxima) -> pd.DataFrame:
    """Puts the fitted ln E beside the events' other statistics."""
    return table.assign(**{LOG_ENERGY: State(maxima.states).log_energy})


def _polynomial(scaled: np.ndarray) -> np.ndarray:
    """Returns 1, each of the nuisances (n, k), and the product of each pair."""
    one, other = np.triu_indices(scaled.shape[1])
    return np.column_stack([np.ones(len(scaled)), scaled, scaled[:, one] * scaled[:, other]])


def _regression(known: np.ndarray, statistics: pd.DataFrame, curved: np.ndarray) -> Regression:
    """`curved` are those columns of `known` that are products."""
    precision = known.T @ known
    precision[curved, curved] += DOUBT_OF_CURVATURE
    uncertainty = np.linalg.pinv(precision, 1e-10)
    slopes = uncertainty @ known.T @ statistics.to_numpy()
    scatter = np.cov(statistics.to_numpy() - known @ slopes, rowvar=False)
    return Regression(
        names=tuple(statistics),
        slopes=slopes.tolist(),
        scatter=scatter.tolist(),
        uncertainty=uncertainty.tolist(),
    )


def excess_of(
    fitter: Fitter,
    regression: Regression,
    table: pd.DataFrame,
    states: np.ndarray,
    scaled: np.ndarray | None = None,
) -> Excess:
    """`table` has the statistics of events with these maxima. `scaled` is nominal unless given."""
    names = list(regression.names)
    if LOG_ENERGY not in names:
        table = table[_is_inside(fitter, states)]
        states = states[_is_inside(fitter, states)]
    nuisances = [one.name for one in nuisances_of(fitter)]
    slopes = np.array(regression.slopes)
    at = np.zeros((1, len(nuisances))) if scaled is None else scaled[None]
    known = np.concatenate([_polynomial(at)[0], covariates_of(fitter, states).mean(axis=0)])
    step = np.eye(len(nuisances)) / 2
    by_nuisance = _polynomial(at + step) - _polynomial(at - step)  # exact for a parabola
    known = known[: len(slopes)]
    reference = pd.Series(known @ slopes, names)
    share = 1 / len(table) + known @ np.array(regression.uncertainty) @ known
    return Excess(
        mean=table[names].mean() - reference,
        covariance=pd.DataFrame(share * np.array(regression.scatter), names, names),
        expected=reference,
        response=pd.DataFrame((by_nuisance @ slopes[: by_nuisance.shape[1]]).T, names, nuisances),
    )
