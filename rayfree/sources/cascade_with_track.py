"""A cascade at the vertex, and a track that leaves it: a neutrino's interaction at a few GeV."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import Field

from rayfree.sources.point import Point
from rayfree.sources.source import Extent
from rayfree.sources.vectors import VACUUM_LIGHT_SPEED, Array, dot, less, nearness, smooth_clip
from rayfree.sources.view import Light, Particle, View

TRACK_LENGTH = 4.5  # m/GeV, of a muon in ice or water
LEAST_LENGTH = 1e-3  # m; keeps the logarithm of a track's light finite


class CascadeWithTrack(Point):
    """The share `inelasticity` of the energy makes the cascade, and the rest makes the track."""

    emitter_names = ("cascade", "track")
    is_point = False

    track_length: float = Field(default=TRACK_LENGTH, ge=0)
    """In m per GeV."""

    def parameters(self) -> tuple[str, ...]:
        return (*self.fitted, "inelasticity")

    def extent(self) -> Extent:
        """Returns L = track_length · E · (1 − inelasticity)."""
        return Extent(self.track_length, energy_power=1.0, slopes={"inelasticity": -1.0})

    def emitters(self, held: Mapping[str, float] | None = None) -> tuple[str, ...]:
        if held and held.get("inelasticity") == 1:
            return ("cascade",)
        return self.emitter_names

    def light(self, emitter: str, view: View) -> Light:
        if emitter == "cascade":
            return super().light(emitter, view)
        length = view.xp.clip(self.length(view.xp, view.particle), 0.0, 1e6) + LEAST_LENGTH
        return self._track_light(view, length)

    def _track_light(self, view: View, length: Array) -> Light:
        """Returns the track's light, whose rough law is Λ ∝ ∫ ds / d² along the track, absorbed
        over the least distance."""
        xp = view.xp
        particle = view.particle
        direction = particle.direction
        rounding = 4 * view.scales.softening**2

        impact = view.norm(less(view.offset, view.along, direction))
        on_cone = view.along - impact * view.scales.cherenkov_cotangent
        emitted = smooth_clip(xp, on_cone, length, rounding)
        nearest = smooth_clip(xp, view.along, length, rounding)
        closest = view.norm(less(view.offset, nearest, direction))
        way = less(view.offset, emitted, direction)
        to_end = view.norm(less(view.offset, length, direction))
        origin = less(particle.vertex, -emitted, direction)
        fired = particle.time + emitted / VACUUM_LIGHT_SPEED
        distance = view.norm(way)

        inputs = [xp.log(length + 1), closest, view.log(closest), view.log(to_end)]
        inputs += [(view.along - length) / to_end, dot(way, direction) / distance]
        mean_nearness = nearness(
            xp, view.offset, direction, view.scales.softening, self.length(xp, particle), view.blur
        )
        log_rough = xp.log(length * mean_nearness) - closest * (1 / view.scales.attenuation)
        return Light(inputs, log_rough, origin, fired, way, distance)

    def first_light(self, view: View) -> Array:
        xp = view.xp
        squared = dot(view.offset, view.offset)
        impact = xp.sqrt(xp.maximum(squared - view.along**2, 1e-6))
        on_cone = view.along - impact * view.scales.cherenkov_cotangent
        emitted = xp.minimum(xp.maximum(on_cone, 0.0), self.length(xp, view.particle))
        flown = xp.sqrt(xp.maximum(squared - 2 * view.along * emitted + emitted**2, 1e-6))
        return view.particle.time + emitted / VACUUM_LIGHT_SPEED + flown / view.scales.light_speed

    def light_centre(self, particle: Particle) -> np.ndarray:
        track_share = 1 - particle.own["inelasticity"]
        return track_share * self.length(np, particle) / 2

    def particle_inputs(self, xp: Any, particle: Particle) -> list[Array]:
        share = self.cascade_share(xp, particle)
        log_cascade_energy = particle.log_energy + xp.log(share + 0.04)
        log_track_energy = particle.log_energy + xp.log(1.1 - share)
        return [log_cascade_energy, log_track_energy, self.length(xp, particle)]

    def sensor_inputs(self, view: View) -> tuple[list[Array], list[Array]]:
        """Returns the inputs of the track's nearest point, and of its end."""
        particle = view.particle
        length = self.length(view.xp, particle)
        nearest = smooth_clip(view.xp, view.along, length, (3 * view.scales.softening) ** 2)
        to_track = less(view.offset, nearest, particle.direction)
        closest = view.norm(to_track)
        to_end = view.norm(less(view.offset, length, particle.direction))
        inputs = [nearest, view.log(closest), view.log(to_end)]
        if view.facing is not None:
            inputs.append(dot(to_track, view.facing) / closest)
        fired = particle.time + nearest * (1 / VACUUM_LIGHT_SPEED)
        return inputs, [fired + closest * (1 / view.scales.light_speed)]
