"""A particle as one sensor sees it: what a source's formulas are given, and what they return."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from rayfree.sources.vectors import VACUUM_LIGHT_SPEED, Array, Vector, dot, towards


class Particle(NamedTuple):
    """Hypotheses, by the names of their parts. Each part holds a number for each hypothesis."""

    vertex: Vector  # m
    time: Array  # ns
    direction: Vector  # the unit vector of travel
    log_energy: Array  # ln(E / GeV)
    own: Mapping[str, Array]  # the source's own parameters


class Scales(NamedTuple):
    """What a model knows of its medium before any net is asked."""

    light_speed: float  # m/ns
    softening: float  # m; keeps the logarithm of a distance finite
    attenuation: float = math.inf  # m; the rough law falls as e^(−distance / attenuation)

    @property
    def cherenkov_cotangent(self) -> float:
        """Returns the cotangent of the angle at which a fast particle's first light leaves its
        path."""
        cosine = min(self.light_speed / VACUUM_LIGHT_SPEED, 0.95)
        return cosine / math.sqrt(1 - cosine**2)


class Light(NamedTuple):
    """The light of one emitter at one sensor, before the nets correct it.

    Attributes:
        inputs: What the emitter's nets see, beside the distance and the angle from the vertex.
        log_rough: ln of the expected charge, up to a constant. ChargeNet learns the rest.
        origin: Where the first light leaves from, in m.
        fired: When it leaves, in ns.
        way: The vector from `origin` to the sensor, in m.
        distance: The length of `way`, in m.
        knows_vertex: Whether the nets also see the distance and the angle from the vertex.
    """

    inputs: Sequence[Array]
    log_rough: Array
    origin: Vector
    fired: Array
    way: Vector
    distance: Array
    knows_vertex: bool = True


class View:
    """A particle and a sensor. Compute with `xp`, which is numpy, torch or the kernel's `lanes`."""

    def __init__(
        self,
        xp: Any,
        particle: Particle,
        position: Vector,
        scales: Scales,
        facing: Vector | None = None,
        blur: Array = 0.0,
    ) -> None:
        """`blur`, in m², softens the distance to a group of sensors that is taken as one."""
        self.xp = xp
        self.particle = particle
        self.scales = scales
        self.facing = facing  # None in a detector whose sensors see all ways alike
        self.blur = blur
        self.offset = towards(particle.vertex, position)
        self.distance = self.norm(self.offset)
        self.along = dot(self.offset, particle.direction)
        self.log_distance = self.log(self.distance)

    def norm(self, vector: Vector) -> Array:
        """Returns a vector's length in m, which is never quite zero."""
        floor = (0.1 * self.scales.softening) ** 2
        return self.xp.sqrt(dot(vector, vector) + (self.blur + floor))

    def log(self, distance: Array) -> Array:
        """Returns the logarithm of a distance, softened by a sensor's size."""
        return self.xp.log(distance + self.scales.softening)

    def arrival(self, light: Light) -> Array:
        """Says when that light reaches the sensor unscattered, in ns."""
        return light.fired + light.distance * (1 / self.scales.light_speed)

    def light_from_vertex(self, log_yield: Array, inputs: Sequence[Array] = ()) -> Light:
        """Returns a point's light, with the rough law Λ ∝ yield · e^(−d / attenuation) / d²."""
        absorbed = self.distance * (1 / self.scales.attenuation)
        return Light(
            inputs=[log_yield, self.distance, *inputs],
            log_rough=log_yield - 2 * self.log_distance - absorbed,
            origin=self.particle.vertex,
            fired=self.particle.time,
            way=self.offset,
            distance=self.distance,
        )
