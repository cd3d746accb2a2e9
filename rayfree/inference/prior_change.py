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

RULED_OUT = -200.0  # ln of a flux of 0, over the largest; being finite, it lets a fit find its way
KNOTS = 400  # at which a table is interpolated, beside its own rows
ENERGY_MARGIN = 4.0  # in ln E, by which a spectrum is followed beyond the trained range
SLACK = 0.03  # in ln E and in rad, by which a table may fall short of the trained range


@dataclass(frozen=True)
class PriorChange:
    """This is ln (new prior / learned prior), up to a constant. By default it is 0."""

    hypothesis: Hypothesis
    curves: tuple[Curve, ...] = ()  # each takes the place of the learned one in its entry
    function: Callable[..., Any] | None = None
    by_weights: Curve | None = None  # of the training events, which multiplies the learned prior
    replaced: tuple[Curve, ...] = ()
    log_norm: float = 0.0

    @classmethod
    def of(
        cls,
        settings: FitSettings,
        hypothesis: Hypothesis,
        energies: tuple[float, float],
        by_weights: Curve | None,
    ) -> PriorChange:
        """`energies` is the range of ln E that the prior must cover."""
        curves = []
        if settings.spectrum is not None:
            curves.append(_energy_curve(settings.spectrum, energies))
        if settings.zenith_flux:
            curves.append(_zenith_curve(settings.zenith_flux))
        function = _function(settings.prior_function) if settings.prior_function else None
        if settings.spectrum is not None or settings.prior == "flat":
            by_weights = None
        return cls(hypothesis, tuple(curves), function, by_weights)

    def __bool__(self) -> bool:
        return self.is_users or self.by_weights is not None

    @property
    def is_users(self) -> bool:
        return bool(self.curves or self.function)

    def from_prior(self, learned: Prior, region: Region | None = None) -> PriorChange:
        """Returns the change from the learned prior.

        With a `region`, the new curves leave the prior's integral as it was, and so a class's
        share.
        """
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
        """Returns ln of the user's own factors alone."""
        total = sum((curve.at(states) for curve in self.curves), np.zeros(states.shape[:-1]))
        return total + self._of_function(states) if self.function else total

    def rules_out(self, states: np.ndarray) -> np.ndarray:
        """Says whether the user's prior is zero at each of these states."""
        factors = [curve.at(states) for curve in self.curves if RULED_OUT in curve.values]
        if self.function:
            factors.append(self._of_function(states))
        return np.any([np.zeros(len(states)), *(log <= RULED_OUT for log in factors)], axis=0)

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
        """Returns the change as a term of −log L, with which a maximum follows the user's
        factors."""
        return -self.log_users(self.hypothesis.states(parameters))

    def _of_function(self, states: np.ndarray) -> np.ndarray:
        assert self.function
        values = self.hypothesis.values(states.reshape(-1, states.shape[-1]))
        values.pop("t", None)  # states count it from their event's hits
        try:
            factor = np.broadcast_to(self.function(values), states[..., 0].size).astype(float)
        except Exception as error:  # a third party's code may raise anything
            raise InputError(
                f"reconstruct.prior_function failed: {type(error).__name__}: {error}"
            ) from error
        if (factor < 0).any():
            raise InputError(
                "reconstruct.prior_function gave a negative number. It is a factor, not a "
                "logarithm."
            )
        return np.log(factor + 1e-300).reshape(states.shape[:-1])


def _logarithm(flux: np.ndarray, largest: float) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(flux / largest).clip(RULED_OUT)


def _energy_curve(spectrum: Any, energies: tuple[float, float]) -> Curve:
    """Returns the spectrum per ln E, from an index or a table."""
    if isinstance(spectrum, float):
        ends = np.add(energies, [-10, 10])
        return Curve.in_energy(ends, (1 - spectrum) * (ends - np.mean(energies)))
    energy, flux = read_flux(spectrum, "energy")
    low, high = np.exp(energies)
    slack = np.exp(SLACK * (1 + energies[1] - energies[0]))
    if energy[0] > low * slack or energy[-1] < high / slack:
        raise InputError(
            f"reconstruct.spectrum runs from {energy[0]:g} to {energy[-1]:g} GeV, and should cover "
            f"the model's {low:.3g} to {high:.3g}."
        )
    margin = np.exp(ENERGY_MARGIN)
    knots = np.union1d(energy, [*np.geomspace(low, high, KNOTS), low / margin, high * margin])
    knots = knots[(knots >= low / margin) & (knots <= high * margin)]
    per_log_energy = knots * _interpolated_flux(knots, energy, flux)
    largest = per_log_energy[(knots >= low) & (knots <= high)].max()
    if not largest:
        raise InputError(f"reconstruct.spectrum has no flux from {low:.3g} to {high:.3g} GeV.")
    return Curve.in_energy(np.log(knots), _logarithm(per_log_energy, largest))


def _interpolated_flux(at: np.ndarray, energy: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """Returns a power law from row to row; or a straight line, where either row has a 0."""
    is_positive = (energy > 0) & (flux > 0)
    straight = np.interp(at, energy, flux)
    if not is_positive.any():
        return straight
    logs = np.log(energy[is_positive]), np.log(flux[is_positive])
    power_law = np.exp(np.interp(np.log(at), *logs))
    return np.where(np.interp(at, energy, is_positive) == 1, power_law, straight)


def _zenith_curve(table: Any) -> Curve:
    """Returns the flux per solid angle. The rows may be the centres of bins, whose outer ones reach
    the poles.
    """
    zenith, flux = read_flux(table, "zenith")
    cosine = np.cos(zenith)
    to_poles = np.array([1 - cosine[0], 1 + cosine[-1]])
    outer_steps = -np.diff(cosine)[[0, -1]]
    if (to_poles > 0.6 * outer_steps + SLACK**2).any():
        raise InputError(
            f"reconstruct.zenith_flux runs from {zenith[0]:.3g} to {zenith[-1]:.3g}, and should "
            "cover 0 to π, in radians."
        )
    knots = np.union1d(zenith.clip(max=np.pi), np.linspace(0, np.pi, KNOTS))
    return Curve.in_zenith(knots, _logarithm(np.interp(knots, zenith, flux), flux.max()))


def _function(name: str) -> Callable[..., Any]:
    try:
        function = resolve_name(name)
    except Exception as error:  # a third party's module may raise anything
        raise InputError(
            f'reconstruct.prior_function: "{name}" cannot be loaded: {type(error).__name__}: '
            f"{error}"
        ) from None
    if not callable(function):
        raise InputError(f'reconstruct.prior_function: "{name}" is no function.')
    return function
