"""A user's prior, as a change to the one that the model learned."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import Any

import numpy as np

from rayfree.errors import InputError
from rayfree.inference.settings import FitSettings
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.prior import Curve, Prior
from rayfree.parameters.region import Region
from rayfree.readers.priors import read_flux

LEAST_FLUX = 1e-15  # of a table's largest
SLACK = 0.03  # in ln E and in rad, by which a table may fall short of the trained range


@dataclass(frozen=True)
class PriorChange:
    """ln (new prior / learned prior), up to a constant."""

    hypothesis: Hypothesis
    curves: tuple[Curve, ...]  # each takes the place of the learned one in its entry
    function: Callable[..., Any] | None
    by_weights: Curve | None  # of the training events, which multiplies the learned prior
    replaced: tuple[Curve, ...] = ()
    log_norm: float = 0.0

    @classmethod
    def of(
        cls,
        settings: FitSettings,
        hypothesis: Hypothesis,
        energies: tuple[float, float],
        by_weights: Curve | None,
    ) -> PriorChange | None:
        """`energies` is the range of ln E that the prior must cover. None if nothing changes."""
        curves = []
        if settings.spectrum is not None:
            curves.append(_energy_curve(settings.spectrum, energies))
        if settings.zenith_flux:
            zenith, flux = read_flux(settings.zenith_flux, "zenith")
            if zenith[0] > SLACK or zenith[-1] < np.pi - SLACK:
                raise InputError("reconstruct.zenith_flux should run from 0 to π, in radians.")
            fine = np.union1d(zenith, np.linspace(zenith[0], zenith[-1], 181)).clip(max=np.pi)
            curves.append(Curve.in_zenith(fine, _logarithm(np.interp(fine, zenith, flux))))
        function = _function(settings.prior_function) if settings.prior_function else None
        if settings.spectrum is not None or settings.energy_index or settings.prior == "flat":
            by_weights = None
        return (
            cls(hypothesis, tuple(curves), function, by_weights)
            if curves or function or by_weights
            else None
        )

    @property
    def is_users(self) -> bool:
        return bool(self.curves or self.function)

    def from_prior(self, learned: Prior, region: Region | None = None) -> PriorChange:
        """With a `region`, the new curves leave the prior's integral as it was, and so a class's
        share."""
        slots = {curve.slot for curve in self.curves}
        change = replace(
            self, replaced=tuple(curve for curve in learned.curves if curve.slot in slots)
        )
        if not (region and slots):
            return change
        kept = tuple(curve for curve in learned.curves if curve.slot not in slots)
        before, after = (
            prior.log_integral(region, self.hypothesis)
            for prior in (learned, Prior(curves=kept + self.curves))
        )
        return replace(change, log_norm=after - before)

    def log_users(self, states: np.ndarray) -> np.ndarray:
        """ln of the user's own factors alone."""
        total = sum((curve.at(states) for curve in self.curves), np.zeros(states.shape[:-1]))
        return total + self._of_function(states) if self.function else total

    def log_ratio(self, states: np.ndarray) -> np.ndarray:
        total = (
            self.log_users(states)
            - sum(curve.at(states) for curve in self.replaced)
            - self.log_norm
        )
        return total + self.by_weights.at(states) if self.by_weights else total

    def nll(
        self, parameters: Mapping[str, np.ndarray], columns: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """As a term of −log L, with which a maximum follows the user's factors."""
        return -self.log_users(self.hypothesis.states(parameters))

    def _of_function(self, states: np.ndarray) -> np.ndarray:
        assert self.function
        values = self.hypothesis.values(states.reshape(-1, states.shape[-1]))
        values.pop("t", None)  # states count it from their event's hits
        try:
            factor = np.broadcast_to(self.function(values), states[..., 0].size).astype(float)
        except Exception as error:  # a stranger's code may raise anything
            raise InputError(
                f"reconstruct.prior_function failed: {type(error).__name__}: {error}"
            ) from error
        if (factor < 0).any():
            raise InputError(
                "reconstruct.prior_function gave a negative number. It is a factor, not a "
                "logarithm."
            )
        return np.log(factor + 1e-300).reshape(states.shape[:-1])


@dataclass(frozen=True)
class ChangedPrior:
    """It stands in for a `Prior` wherever a density is asked for."""

    learned: Prior
    change: PriorChange
    without_users: bool = False  # where the likelihood has their factors as a term

    def log_density(self, states: np.ndarray, region: Region) -> np.ndarray:
        total = self.learned.log_density(states, region) + self.change.log_ratio(states)
        return total - self.change.log_users(states) if self.without_users else total


def _logarithm(flux: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(flux / flux.max(), LEAST_FLUX))


def _energy_curve(spectrum: Any, energies: tuple[float, float]) -> Curve:
    """Per ln E. A table is interpolated as a power law from row to row."""
    if isinstance(spectrum, float):
        ends = np.add(energies, [-10, 10])
        return Curve.in_energy(ends, (1 - spectrum) * (ends - np.mean(energies)))
    energy, flux = read_flux(spectrum, "energy")
    slack = SLACK * (1 + energies[1] - energies[0])
    if np.log(energy[0]) > energies[0] + slack or np.log(energy[-1]) < energies[1] - slack:
        low, high = np.exp(energies)
        raise InputError(
            f"reconstruct.spectrum runs from {energy[0]:g} to {energy[-1]:g} GeV, and should cover "
            f"the model's {low:.3g} to {high:.3g}."
        )
    return Curve.in_energy(np.log(energy), _logarithm(flux * energy))


def _function(name: str) -> Callable[..., Any]:
    try:
        function = resolve_name(name)
    except Exception as error:  # a stranger's module may raise anything
        raise InputError(
            f'reconstruct.prior_function: "{name}" cannot be loaded: {type(error).__name__}: '
            f"{error}"
        ) from None
    if not callable(function):
        raise InputError(f'reconstruct.prior_function: "{name}" is no function.')
    return function
