"""The readouts of rates. Each makes its rows, and gives their density in time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.likelihood.readout import HitRows, Readout
from rayfree.methods.rates import context as contexts
from rayfree.methods.rates.light import OUTLIERS, Emission, mixture
from rayfree.model.features import Features
from rayfree.model.rates import Bursts, Rates
from rayfree.sources.vectors import Array, Vector, dot


class Arriving(NamedTuple):
    """This is one emitter's light at the sensor and the time of a row."""

    charge: Array  # Λ
    outputs: Sequence[Array]  # HitNet's
    delay: Array  # of the row behind its direct light, ns


@dataclass(frozen=True, kw_only=True)
class Photons(Readout):
    """Every photon has its own time, of the density p_s(t) = λ_s(t) / ∫ λ_s."""

    time_scale: float  # ns
    window: float  # ns

    nets: ClassVar[tuple[str, ...]] = ("hit", "charge")  # of each emitter

    def given_inputs(self, xp: Any, light: Emission, later: Array, context: Vector) -> list[Array]:
        """Returns what HitNet takes as given of a row."""
        return []

    def log_density(self, xp: Any, lights: Sequence[Arriving], noise: Array, later: Array) -> Array:
        """Returns ln p of a row, per ns."""
        total = noise + 1e-20
        rate = total * (1 / self.window)
        for charge, outputs, delay in lights:
            scaled = delay * (1 / self.time_scale)
            density = mixture(xp, outputs, xp.arcsinh(scaled), with_survival=False)[0]
            density = density / (xp.sqrt(scaled * scaled + 1) * self.time_scale)
            total = total + charge
            rate = rate + charge * ((1 - OUTLIERS) * density + OUTLIERS / self.window)
        return xp.log(rate / total)

    def mixture_outputs(self, outputs: Sequence[Array]) -> Sequence[Array]:
        """Returns those of HitNet's outputs that are its mixture's."""
        return outputs

    def drawn_delays(self, delays: np.ndarray, sensor: np.ndarray) -> np.ndarray:
        """Returns photons' delays, from a draw of HitNet's mixture for each. `sensor` is sorted."""
        return delays


@dataclass(frozen=True, kw_only=True)
class FirstOfMany(Photons):
    """A sensor gives its first time and its N photons, of the density p(t) · S(t)^(N − 1).

    S(t) is the chance that a photon comes after t.
    """

    is_first_hit: ClassVar[bool] = True

    def hit_rows(self, photons: Events, dispersion: float, detector: Detector) -> HitRows:
        lit = photons.by_sensor()[0]
        once = np.ones_like(lit.charge)
        damping = 1 / (1 + lit.charge / dispersion) if self.is_damped else once
        later = (lit.charge - 1).clip(0)
        return HitRows(replace(lit, charge=once), damping, later, np.zeros((len(once), 0)))

    def follows_density(self, rows: HitRows) -> HitRows:
        return rows._replace(later=0 * rows.later).where(rows.later < 0.5)

    def log_density(self, xp: Any, lights: Sequence[Arriving], noise: Array, later: Array) -> Array:
        total = noise + 1e-20
        remaining = 0.5 * noise + 1e-20
        for charge, outputs, delay in lights:
            u = xp.arcsinh(delay * (1 / self.time_scale))
            total = total + charge
            remaining = remaining + charge * (mixture(xp, outputs, u, True)[1] + OUTLIERS)
        return super().log_density(xp, lights, noise, later) + later * xp.log(remaining / total)


@dataclass(frozen=True, kw_only=True)
class FirstGivenCharge(FirstOfMany):
    """HitNet learns the density of a sensor's first time itself, given that sensor's charge.

    Its last output corrects the emitter's odds against noise, since a sensor with many photons has
    not seen noise alone.
    """

    is_damped: ClassVar[bool] = False

    def follows_density(self, rows: HitRows) -> HitRows:
        return rows

    def expected_rows(
        self, expected: np.ndarray, dispersion: float
    ) -> tuple[np.ndarray, np.ndarray]:
        is_lit = -np.expm1(-dispersion * np.log1p(expected / dispersion))
        return (self.photons_of(expected / (is_lit + 1e-30)) - 1).clip(0), is_lit

    def photons_of(self, counted: np.ndarray) -> np.ndarray:
        """Returns the photons of sensors that count as so many."""
        return counted

    def given_inputs(self, xp: Any, light: Emission, later: Array, context: Vector) -> list[Array]:
        return [xp.log(later + 1), 1 / (later + 1)]

    def log_density(self, xp: Any, lights: Sequence[Arriving], noise: Array, later: Array) -> Array:
        corrected = [
            Arriving(charge * xp.exp(xp.clip(outputs[-1], -20.0, 20.0)), outputs[:-1], delay)
            for charge, outputs, delay in lights
        ]
        return Photons.log_density(self, xp, corrected, noise, later)

    def mixture_outputs(self, outputs: Sequence[Array]) -> Sequence[Array]:
        return outputs[:-1]

    def drawn_delays(self, delays: np.ndarray, sensor: np.ndarray) -> np.ndarray:
        return delays[np.searchsorted(sensor, sensor)]  # all photons come with the first


@dataclass(frozen=True, kw_only=True)
class FirstInContext(FirstGivenCharge):
    """For light in bursts, HitNet also takes the charges about a sensor as given.

    A third net learns how the sensor's later pulses are spread, and large charges are compressed.
    """

    bursts: Bursts = field()

    context_size: ClassVar[int] = contexts.CONTEXT_SIZE
    nets: ClassVar[tuple[str, ...]] = ("hit", "charge", "spread")

    def counted(self, photons: Events) -> Events:
        lit = photons.by_sensor()[0]
        return replace(lit, charge=self.bursts.compressed(lit.charge))

    def photons_of(self, counted: np.ndarray) -> np.ndarray:
        return self.bursts.expanded(counted)

    def hit_rows(self, photons: Events, dispersion: float, detector: Detector) -> HitRows:
        context = contexts.context_of(self.bursts, self.time_scale, detector, photons)
        return super().hit_rows(photons, dispersion, detector)._replace(context=context)

    def given_inputs(self, xp: Any, light: Emission, later: Array, context: Vector) -> list[Array]:
        """Returns the inputs, of which the last `OF_OWN_PULSES` come from the later pulses."""
        towards_light = context[contexts.TOWARDS_LIGHT]
        return [
            *super().given_inputs(xp, light, later, context),
            context[contexts.KNOWN],
            context[contexts.NEAR_CHARGE],
            context[contexts.FAR_CHARGE],
            dot(towards_light, light.direction),
            dot(towards_light, light.way),
            context[contexts.HAS_LATER],
            context[contexts.SPREAD],
        ]


def readout_of(features: Features, rates: Rates) -> Photons:
    """Returns the readout that a model of rates was trained for."""
    scales: dict[str, Any] = {"time_scale": features.time_scale, "window": rates.window}
    if rates.bursts:
        return FirstInContext(rates.pulses, bursts=rates.bursts, **scales)
    if rates.given_charge:
        return FirstGivenCharge(rates.pulses, **scales)
    if rates.first_hits:
        return FirstOfMany(rates.pulses, **scales)
    return Photons(rates.pulses, **scales)
