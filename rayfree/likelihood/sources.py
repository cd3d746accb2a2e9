"""The light model: a sensor's rate is noise, plus a cascade's light, plus a track's.

    λ_s(t) = b_s / T + Σ_source Λ_source · p_source(t)

ChargeNet gives ln Λ, as a correction to a rough law. HitNet gives p, a mixture of Gaussians in
u = asinh(delay / time_scale) that integrates to one. Written once for numpy, torch and the kernel, as `features` is.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rayfree.backends.interface import MAX_LOG_CHARGE, Array, Row, Vector
from rayfree.likelihood.features import Features, dot, less, named, towards
from rayfree.likelihood.pulses import Pulses
from rayfree.parameters.hypothesis import VACUUM_LIGHT_SPEED
from rayfree.settings import Settings

OUTLIERS = 1e-4  # of the light may come at any time, so that no one hit can veto a hypothesis
LEAST_LENGTH = 1e-3  # m; keeps the logarithm of a track's light finite


class Rates(Settings):
    """What the training events say of the light and the readout."""

    attenuation: float  # of the rough law, m
    window: float  # T, ns
    noise: float  # a first estimate of b, hits per sensor and event
    pulses: Pulses
    first_hits: bool = False  # a hit is a sensor's first time, with its total charge
    threshold: int = 0  # events with this many pulses on the core's sensors are taken to have triggered for sure
    core: tuple[int, ...] = ()  # rows of the sensors that see more light than noise; empty for all
    power_hits: tuple[float, ...] = ()  # numbers of hits,
    powers: tuple[float, ...] = ()  # and the power that the likelihood of such an event is raised to

    def power(self, hits: np.ndarray) -> np.ndarray:
        return np.interp(hits, self.power_hits, self.powers) if self.powers else np.ones(len(hits))


class Source(NamedTuple):
    """A cascade or a track, as one sensor sees it."""

    inputs: list[Array]  # of both its nets, before the sensor's traits
    log_rough: Array  # ln Λ, up to what ChargeNet adds
    arrival: Array  # of its direct light, ns


def source_names(features: Features) -> tuple[str, ...]:
    """The sources whose light adds up."""
    return ("cascade", "track") if features.hypothesis.has_track else ("cascade",)


def source(name: str, features: Features, rates: Rates, xp: Any, state: Vector, row: Row, blur: Array = 0.0) -> Source:
    """One source, as the sensor of `row` sees it. `blur`, in m², softens the distance to a group of sensors."""
    radius, direction = features.softening, named(state).direction

    def norm(vector: Vector) -> Array:
        return xp.sqrt(dot(vector, vector) + (blur + (0.1 * radius) ** 2))

    offset = towards(named(state).vertex, row.position)
    distance, along = norm(offset), dot(offset, direction)
    log_distance = xp.log(distance + radius)
    inputs = [*features.further(xp, state), log_distance]
    if features.hypothesis.has_direction:
        inputs.append(along / distance)
    way: Vector
    if name == "cascade":
        log_energy = named(state).log_energy + xp.log(xp.clip(named(state).inelasticity, 0.0, 1.0) + 1e-3)
        inputs += [log_energy, distance]
        log_rough = log_energy - 2 * log_distance - distance * (1 / rates.attenuation)
        place, fired, way, far = named(state).vertex, named(state).time, offset, distance
    else:
        length = xp.clip(features.length(xp, state), 0.0, 1e6) + LEAST_LENGTH
        cosine = min(features.light_speed / VACUUM_LIGHT_SPEED, 0.95)  # the first light leaves at this angle
        impact = norm(less(offset, along, direction))
        emitted = _within(xp, along - impact * (cosine / math.sqrt(1 - cosine**2)), length, radius)
        closest = norm(less(offset, _within(xp, along, length, radius), direction))
        way, to_end = less(offset, emitted, direction), norm(less(offset, length, direction))
        place, fired, far = (
            less(named(state).vertex, -emitted, direction),
            named(state).time + emitted / VACUUM_LIGHT_SPEED,
            norm(way),
        )
        inputs += [xp.log(length + 1), closest, xp.log(closest + radius), xp.log(to_end + radius)]
        inputs += [(along - length) / to_end, dot(way, direction) / far]
        log_rough = xp.log(length * features.nearness(xp, state, row, True, blur)) - closest * (1 / rates.attenuation)
    inverse = 1 / far
    if features.facing:
        inputs.append(dot(way, row.facing) * inverse)
        inputs += [dot(direction, row.facing)] if features.hypothesis.has_direction else []
    if features.absolute:
        inputs += [*place, *(part * inverse for part in way)]
        inputs += list(direction) if features.hypothesis.has_direction else []
    return Source(inputs, log_rough, fired + far * (1 / features.light_speed))


def _within(xp: Any, value: Array, length: Array, radius: float) -> Array:
    """`value`, clipped smoothly to 0…length."""
    rest = length - value
    return 0.5 * (length + xp.sqrt(value * value + 4 * radius**2) - xp.sqrt(rest * rest + 4 * radius**2))


def charge_of(xp: Any, log_charge: Array) -> Array:
    """Λ from ln Λ, kept within float32."""
    return xp.exp(xp.clip(log_charge, -60.0, MAX_LOG_CHARGE))


def mixture(xp: Any, outputs: Sequence[Array], u: Array, with_survival: bool) -> tuple[Array, Array]:
    """The density at u, and the mass above it. HitNet's outputs are each component's logit, centre and −ln width."""
    count = len(outputs) // 3
    total = density = survival = 0.0
    for logit, centre, sharpness in zip(outputs[:count], outputs[count:-count], outputs[-count:], strict=True):
        share, inverse = xp.exp(xp.clip(logit, -25.0, 25.0)), xp.exp(xp.clip(sharpness, -3.0, 5.0))
        z = xp.clip((u - centre) * inverse, -9.0, 9.0)
        total, density = total + share, density + share * inverse * xp.exp(-0.5 * z * z)
        if with_survival:  # Page's form of the normal distribution, good to 2e-4
            survival = survival + share / (1 + xp.exp(xp.clip(z * (1.5976 + 0.070566 * z * z), -30.0, 30.0)))
    return density / (total * math.sqrt(2 * math.pi)), survival / total


def mixture_draw(outputs: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """A u from each row's mixture."""
    logit, centre, sharpness = np.split(np.array(outputs), 3)
    picked = (logit + rng.gumbel(size=logit.shape)).argmax(axis=0), np.arange(logit.shape[1])
    return centre[picked] + np.exp(-sharpness[picked].clip(-3, 5)) * rng.standard_normal(logit.shape[1])


def log_time_density(
    features: Features,
    rates: Rates,
    xp: Any,
    lights: Sequence[tuple[Array, Sequence[Array], Array]],
    noise: Array,
    later: Array,
) -> Array:
    """ln p_s(t) = ln λ_s(t) − ln ∫ λ_s, per ns, from each source's Λ, HitNet's outputs and the delay in ns.

    A first hit, with `later` photons behind it, adds later · ln P(a photon comes after t).
    """
    total, rate, remaining = noise + 1e-20, (noise + 1e-20) * (1 / rates.window), 0.5 * noise + 1e-20
    for charge, outputs, delay in lights:
        scaled = delay * (1 / features.time_scale)
        density, survival = mixture(xp, outputs, xp.arcsinh(scaled), rates.first_hits)
        density = density / (xp.sqrt(scaled * scaled + 1) * features.time_scale)
        total, rate = total + charge, rate + charge * ((1 - OUTLIERS) * density + OUTLIERS / rates.window)
        remaining = remaining + charge * (survival + OUTLIERS)
    log_density = xp.log(rate / total)
    return log_density + later * xp.log(remaining / total) if rates.first_hits else log_density
