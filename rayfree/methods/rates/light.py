"""The light model: a sensor's rate is its noise, plus the light of each of the source's emitters.

    λ_s(t) = b_s / T + Σ_emitter Λ · p(t)

ChargeNet gives ln Λ, as a correction to the source's rough law. HitNet gives p, a mixture of
Gaussians in u = asinh(delay / time_scale) that integrates to one. The formulas are written once,
for numpy, torch and the kernel.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rayfree.backends.interface import Row
from rayfree.model.features import Features
from rayfree.model.rates import Rates
from rayfree.sources.vectors import Array, Vector, dot

OUTLIERS = 1e-4  # of the light may come at any time, so that no one hit can veto a hypothesis

SPREAD_FLOOR = 2e-3  # the same, for the density of the later pulses' spread
OF_OWN_PULSES = 2


class Emission(NamedTuple):
    """One emitter, as one sensor sees it."""

    inputs: list[Array]  # of both its nets, before the sensor's traits
    log_rough: Array  # ln Λ, up to what ChargeNet adds
    arrival: Array  # of its direct light, ns
    direction: Vector  # of the particle
    way: Vector  # the unit vector of its direct light


def emission(
    emitter: str,
    features: Features,
    rates: Rates,
    xp: Any,
    state: Vector,
    row: Row,
    blur: Array = 0.0,
) -> Emission:
    """`blur`, in m², softens the distance to a group of sensors."""
    view = features.view(xp, state, row, rates.attenuation, blur)
    direction = view.particle.direction
    has_direction = features.hypothesis.has_direction

    light = features.hypothesis.light_source.light(emitter, view)
    inputs = features.user_inputs(xp, state)
    if light.knows_vertex:
        inputs.append(view.log_distance)
    if light.knows_vertex and has_direction:
        inputs.append(view.along / view.distance)
    inputs += light.inputs
    inverse_distance = 1 / light.distance
    way = [part * inverse_distance for part in light.way]
    if features.facing:
        inputs.append(dot(light.way, row.facing) * inverse_distance)
        if has_direction:
            inputs.append(dot(direction, row.facing))
    if features.absolute:
        inputs += light.origin
        inputs += way
        if has_direction:
            inputs += direction
    return Emission(inputs, light.log_rough, view.arrival(light), direction, way)


def log_spread_density(xp: Any, outputs: Sequence[Array], spread: Array) -> Array:
    """Returns ln p of the spread of a sensor's later pulses, from the outputs of that net."""
    return xp.log(mixture(xp, outputs, spread, with_survival=False)[0] + SPREAD_FLOOR)


def mixture(
    xp: Any, outputs: Sequence[Array], u: Array, with_survival: bool
) -> tuple[Array, Array]:
    """Returns the density at u, and the mass above it.

    HitNet's outputs are each component's logit, centre and −ln width.
    """
    count = len(outputs) // 3
    total = density = survival = 0.0
    for logit, centre, sharpness in zip(
        outputs[:count], outputs[count:-count], outputs[-count:], strict=True
    ):
        share = xp.exp(xp.clip(logit, -25.0, 25.0))
        inverse = xp.exp(xp.clip(sharpness, -3.0, 5.0))
        z = xp.clip((u - centre) * inverse, -9.0, 9.0)
        total = total + share
        density = density + share * inverse * xp.exp(-0.5 * z * z)
        if with_survival:  # Page's form of the normal distribution, good to 2e-4
            survival = survival + share / (
                1 + xp.exp(xp.clip(z * (1.5976 + 0.070566 * z * z), -30.0, 30.0))
            )
    return density / (total * math.sqrt(2 * math.pi)), survival / total


def mixture_draw(outputs: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Returns a u from each row's mixture."""
    logit, centre, sharpness = np.split(np.array(outputs), 3)
    picked = (logit + rng.gumbel(size=logit.shape)).argmax(axis=0), np.arange(logit.shape[1])
    return centre[picked] + np.exp(-sharpness[picked].clip(-3, 5)) * rng.standard_normal(
        logit.shape[1]
    )
