"""A line: a muon that crosses the detector, and loses energy in bursts on its way."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import PositiveFloat

from rayfree.sources.line_fit import QUICK, THOROUGH, line_starts, lit_stretches
from rayfree.sources.source import Crossing, Scalar, Source, Values
from rayfree.sources.vectors import Array, dot, less, towards
from rayfree.sources.view import Light, Particle, View

MUON_SPEED = 0.299792458  # m/ns
ENDLESS = 1e5  # m
ENTERS = Scalar("enters", low=0.0, high=1.0, default=1.0)
LENGTH = Scalar("length", default=ENDLESS, unit="m")
NEVER = 1e30  # ns
# Times, and not places: the hits keep those nearly fixed while a line turns or its vertex slides.
T_START = Scalar("t_start", default=-NEVER, unit="ns")
T_STOP = Scalar("t_stop", default=NEVER, unit="ns")
LIGHT_BY_ENERGY = 0.6  # the power of the energy with which the rough law rises
END_ROUNDING = 20  # in `softening`s: over that, the light of an end fades
LEAN = 0.6  # of the Cherenkov cone's: scattered light sets out nearer to a sensor
SIDE_LIGHT = 0.3  # of a sensor's distance: so far along the line its light sets out


class Line(Source):
    """The vertex is where the muon comes closest to `centre`, and the time is when it does.

    Two more parameters are fitted if the job lists them. A muon whose `enters` is 0 starts at its
    vertex. It stops `length` beyond its vertex.

    Otherwise the nets take it for endless. It may still shine only from the time `t_start` to
    `t_stop`. The law of such an end needs no training, and the search finds it.
    """

    own = (ENTERS, LENGTH, T_START, T_STOP)
    searched = (T_START.name, T_STOP.name)
    emitter_names = ("muon",)

    centre: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """In m. Training takes the middle of the sensors, unless the job gives it."""
    radius: PositiveFloat = 1000.0
    """Of the sphere about `centre` in which losses count, in m. Training takes one about all
    sensors, unless the job gives it."""
    steady_loss: PositiveFloat = 0.26
    """a of the mean loss a + b·E, in GeV/m. It sets the scale of fitted losses where the truth has
    no column `deposited`."""
    radiative_loss: PositiveFloat = 3.6e-4
    """b of that law, per m."""

    def parameters(self) -> tuple[str, ...]:
        return self.fitted

    def crossing(self) -> Crossing:
        return Crossing(self.centre, self.radius, self.steady_loss, self.radiative_loss)

    def slides(self, particle: Particle) -> Array:
        return particle.own["enters"]

    def ends(self, particle: Particle) -> tuple[np.ndarray, np.ndarray]:
        """Returns the particle's two ends within the sphere."""
        to_middle = dot(towards(particle.vertex, self.centre), particle.direction)
        across = less(towards(particle.vertex, self.centre), to_middle, particle.direction)
        half_chord = np.sqrt(np.maximum(self.radius**2 - dot(across, across), 0))
        start = np.where(particle.own["enters"] > 0.5, to_middle - half_chord, 0.0)
        started, stopped = _lit_stretch(np, particle)
        start = np.maximum(start, started)
        stop = np.minimum(to_middle + half_chord, particle.own["length"])
        return start, np.maximum(np.minimum(stop, stopped), start)

    def read_truth(self, truth: Values, columns: Values) -> dict[str, np.ndarray]:
        """The truth may give any point on the line of a muon that enters."""
        truth = dict(truth)
        if not {"x", "y", "z", "azimuth", "zenith"} <= set(truth):
            return truth
        travel = _travel(truth)
        to_centre = towards([truth[axis] for axis in "xyz"], self.centre)
        ahead = dot(to_centre, travel) * (truth.get("enters", 1.0) > 0.5)
        ahead = np.where(abs(ahead) > 1e-9, ahead, 0.0)
        for axis, part in zip("xyz", travel, strict=True):
            truth[axis] = truth[axis] + ahead * part
        if "t" in truth:
            truth["t"] = truth["t"] + ahead / MUON_SPEED
        if "length" in truth:
            # All that stop beyond the sphere are alike.
            farthest = self.radius * np.where(truth.get("enters", 1.0) > 0.5, 1, 2)
            truth["length"] = np.clip(truth["length"] - ahead, -self.radius, farthest)
        return truth

    def emitters(self, held: Mapping[str, float] | None = None) -> tuple[str, ...]:
        if held and held.get("enters") == 0 and held.get("length") == 0:
            return ()
        return self.emitter_names

    def light(self, emitter: str, view: View) -> Light:
        """The rough law is Λ ∝ E^0.6 · e^(−d / attenuation) / d, at the distance d from it."""
        xp = view.xp
        particle = view.particle
        direction = particle.direction
        start = -ENDLESS * particle.own["enters"]
        stop = xp.maximum(particle.own["length"], start)

        impact = view.norm(less(view.offset, view.along, direction))
        on_cone = view.along - impact * view.scales.cherenkov_cotangent
        started, stopped = _lit_stretch(xp, particle)
        lit_from = xp.maximum(started, start)
        lit_to = xp.maximum(xp.minimum(stopped, stop), lit_from)
        emitted = xp.minimum(xp.maximum(on_cone, lit_from), lit_to)
        way = less(view.offset, emitted, direction)
        nearest = xp.minimum(xp.maximum(view.along, lit_from), lit_to)
        closest = view.norm(less(view.offset, nearest, direction))

        fading = 1 / (END_ROUNDING * view.scales.softening + impact)
        after_start = xp.tanh((on_cone - start) * fading)
        before_stop = xp.tanh((stop - on_cone) * fading)
        log_lit_share = xp.log(xp.clip((stop - start) * fading, 1e-6, 1.0))
        sharpness = 1 / (SIDE_LIGHT * closest + 2 * view.scales.softening)
        middle = view.along - LEAN * impact * view.scales.cherenkov_cotangent
        shining = _step(xp, (middle - started) * sharpness)
        shining = shining * _step(xp, (stopped - middle) * sharpness)
        log_rough = LIGHT_BY_ENERGY * particle.log_energy + log_lit_share + xp.log(shining + 1e-6)
        log_rough = log_rough - view.log(closest) - closest * (1 / view.scales.attenuation)
        return Light(
            inputs=[particle.log_energy, closest, view.log(closest), after_start, before_stop],
            log_rough=log_rough,
            origin=less(particle.vertex, -emitted, direction),
            fired=particle.time + emitted * (1 / MUON_SPEED),
            way=way,
            distance=view.norm(way),
            knows_vertex=False,
        )

    def starts(self, place: np.ndarray, time: np.ndarray, light_speed: float) -> Values:
        return self.read_truth(line_starts(place, time, light_speed, MUON_SPEED, QUICK), {})

    def more_starts(self, place: np.ndarray, time: np.ndarray, light_speed: float) -> Values:
        return self.read_truth(line_starts(place, time, light_speed, MUON_SPEED, THOROUGH), {})

    def ends_to_try(
        self, particle: Particle, place: np.ndarray, time: np.ndarray, light_speed: float
    ) -> Values:
        """Returns the times of places about the first and the last hits that each line explains."""
        lines = np.column_stack([*particle.vertex, MUON_SPEED * particle.time, *particle.direction])
        first, last = lit_stretches(lines, place, time, light_speed, MUON_SPEED)
        at_vertex = particle.time[:, None]
        return {"t_start": at_vertex + first / MUON_SPEED, "t_stop": at_vertex + last / MUON_SPEED}

    def errors(self, standard: Values, fit: Values, truth: Values) -> dict[str, np.ndarray]:
        """A line's `vertex` error is its distance from the true line, at its own vertex."""
        errors = dict(standard)
        if {"x", "y", "z", "azimuth", "zenith"} <= set(truth):
            apart = towards([truth[axis] for axis in "xyz"], [fit[axis] for axis in "xyz"])
            along = dot(apart, _travel(truth)) * (truth.get("enters", 1.0) > 0.5)
            errors["vertex"] = np.sqrt(np.maximum(dot(apart, apart) - along**2, 0))
        return errors

    def picture(self, particle: Particle) -> np.ndarray:
        ends = self.ends(particle)
        return np.array([less(particle.vertex, -end, particle.direction) for end in ends])


def _lit_stretch(xp: Any, particle: Particle) -> list[Array]:
    """Says where the muon is at `t_start` and at `t_stop`, in m ahead of its vertex."""
    times = (particle.own[name] - particle.time for name in Line.searched)
    return [xp.clip(time * MUON_SPEED, -ENDLESS, ENDLESS) for time in times]


def _step(xp: Any, x: Array) -> Array:
    """Rises from 0 to 1 about x = 0. Its tails are long, as those of scattered light are."""
    return 0.5 + 0.5 * x / xp.sqrt(1 + x * x)


def _travel(angles: Values) -> list[Any]:
    across = np.sin(angles["zenith"])
    azimuth = angles["azimuth"]
    return [-across * np.cos(azimuth), -across * np.sin(azimuth), -np.cos(angles["zenith"])]
