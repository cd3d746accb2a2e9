"""The first layer, which has no weights: what the nets see of a sensor, a hit and a hypothesis.

Written once for three kinds of array. `xp` is numpy (training pairs), torch, or `lanes` (the compiled kernel).
`state` is a list with an array for each entry of the state vector, and `row` holds an array for each of its fields.
"""

from __future__ import annotations

from typing import Any

from rayfree.backends.interface import Array, Row, Vector
from rayfree.parameters.hypothesis import VACUUM_LIGHT_SPEED, Hypothesis
from rayfree.parameters.state import State
from rayfree.settings import Settings

_HUGE = 1e30


def dot(a: Vector, b: Vector) -> Array:
    """Of two vectors of three arrays."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def named(state: Vector) -> State:
    """A list with an array for each entry of the state, by name."""
    return State(state, by_entry=True)


def towards(start: Vector, end: Vector) -> Vector:
    """end − start."""
    return [end[axis] - start[axis] for axis in range(3)]


def less(a: Vector, scale: Array, b: Vector) -> Vector:
    """a − scale · b."""
    return [a[axis] - scale * b[axis] for axis in range(3)]


class Features(Settings):
    """Each method gives a list of arrays, one for each input of a net. Lengths are in m, and times in ns."""

    hypothesis: Hypothesis
    all_sensor: bool  # the state then ends in two more entries, the logarithms of the sums of `nearness`
    charge_is_input: bool
    facing: bool
    absolute: bool
    light_speed: float
    time_scale: float
    softening: float
    delay_range: tuple[float, float] = (-_HUGE, _HUGE)  # ns; beyond it the nets never saw a hit, so none may pull

    def hit(self, xp: Any, state: Vector, row: Row) -> list[Array]:
        """With asinh(δ / time_scale) of the delay δ = t_hit − t_emission − distance / v, from vertex and track."""
        features, arrivals = self._geometry(xp, state, row)
        delays = [xp.clip(row.datum - arrival, *self.delay_range) for arrival in arrivals]
        features += [xp.arcsinh(delay * (1 / self.time_scale)) for delay in delays]
        if self.all_sensor:
            here = [self.nearness(xp, state, row, of_track) for of_track in (False, True)]
            everywhere = [xp.exp(total) for total in state[-2:]]
            features.append(xp.log(self._mixed(xp, state, *here) / self._mixed(xp, state, *everywhere)))
        return features

    def has_offset(self, net: str) -> bool:
        """Whether the last feature is also added to the net's output.

        For the all-sensor HitNet it is the log of the sensor's share of the nearness, which adds up to 1 over sensors.
        An error in that sum counts once for every hit, so the net should have only a correction left to learn.
        """
        return self.all_sensor and net == "hit"

    def charge(self, xp: Any, state: Vector, row: Row) -> list[Array]:
        if self.all_sensor:
            features = [*self._source(xp, state), *named(state).vertex]
            if self.hypothesis.has_direction:
                features += named(state).direction
            if self.hypothesis.has_track:
                features += less(named(state).vertex, -self.length(xp, state), named(state).direction)
        else:
            features = self._geometry(xp, state, row)[0]
        return [*features, *self._count(xp, row)] if self.charge_is_input else features

    def hit_alone(self, xp: Any, row: Row) -> list[Array]:
        """What the marginal net b(x) sees."""
        return [*row.position, *row.facing, xp.arcsinh(row.datum * (1 / self.time_scale))]

    def charge_alone(self, xp: Any, row: Row) -> list[Array]:
        return [*row.position, *row.facing, *self._count(xp, row)]

    def nearness(self, xp: Any, state: Vector, row: Row, of_track: bool, blur: Array = 0.0) -> Array:
        """1 / distance² from a sensor to the vertex, or its mean along the track.

        The all-sensor nets get its sum over sensors. The total charge peaks wherever the event comes close to any
        sensor, hit or not, and no small net learns those peaks from coordinates alone.
        """
        offset = towards(named(state).vertex, row.position)
        along = dot(offset, named(state).direction)
        across = less(offset, along, named(state).direction)
        impact = dot(across, across) + (blur + self.softening**2)
        start = xp.sqrt(impact + along * along)
        if not of_track:
            return 1 / ((start + self.softening) * (start + self.softening))
        length = self.length(xp, state)
        rest = length - along
        end = xp.sqrt(impact + rest * rest)
        # The mean is θ / (start · end · sin θ), θ being the angle that the track subtends. `slack` is
        # start + end − length without cancellation, and θ / sin θ ≈ 3 / (c (2 + c)) with c = cos(θ/2).
        before, beyond = 2 * xp.clip(-along, 0.0, _HUGE), 2 * xp.clip(-rest, 0.0, _HUGE)
        slack = impact / (start + along + before) + before + impact / (end + rest + beyond) + beyond
        c = xp.sqrt(slack * (start + end + length) / (4 * start * end))
        return 3 / ((start + self.softening) * (end + self.softening) * c * (2 + c))

    def length(self, xp: Any, state: Vector) -> Array:
        """Of the track, in m."""
        return self.hypothesis.track_length * xp.exp(named(state).log_energy) * (1 - named(state).inelasticity)

    def further(self, xp: Any, state: Vector) -> list[Array]:
        """The user's own parameters, and for each class but the first, 1 from that class on and else 0."""
        classes, count, further = self.hypothesis.classes, len(self.hypothesis.extras), named(state).further
        own, number = further[:count], further[count:]
        steps = [xp.clip(number[0] - n, 0.0, 1.0) for n in range(len(classes.names) - 1)] if classes else []
        return [*own, *steps]

    def _mixed(self, xp: Any, state: Vector, of_vertex: Array, of_track: Array) -> Array:
        share = xp.clip(named(state).inelasticity, -0.01, 1.01)
        return (share + 0.04) * of_vertex + (1.02 - share) * of_track

    def _count(self, xp: Any, row: Row) -> list[Array]:
        return [xp.log(row.datum + 0.5), xp.sqrt(row.datum)]

    def _source(self, xp: Any, state: Vector) -> list[Array]:
        """Features of the hypothesis alone."""
        log_energy, share = named(state).log_energy, xp.clip(named(state).inelasticity, -0.01, 1.01)
        features = [log_energy, *self.further(xp, state)]
        if self.hypothesis.has_track:
            features += [log_energy + xp.log(share + 0.04), log_energy + xp.log(1.1 - share), self.length(xp, state)]
        if self.all_sensor:
            vertex, track = state[-2:]
            mixed = self._mixed(xp, state, xp.exp(vertex), xp.exp(track))
            features += [vertex, track, log_energy + xp.log(mixed)]
        return features

    def _geometry(self, xp: Any, state: Vector, row: Row) -> tuple[list[Array], list[Array]]:
        """Features of one sensor, and when direct light gets there from the vertex and the track's nearest point."""

        def norm(vector: Vector) -> Array:
            return xp.sqrt(dot(vector, vector) + (0.1 * self.softening) ** 2)

        direction = named(state).direction
        offset = towards(named(state).vertex, row.position)
        distance, along = norm(offset), dot(offset, direction)
        features = [*self._source(xp, state), xp.log(distance + self.softening), distance]
        arrivals = [named(state).time + distance * (1 / self.light_speed)]
        if self.facing:
            features.append(dot(offset, row.facing) / distance)
        if self.hypothesis.has_direction:
            features.append(along / distance)
            if self.facing:
                features.append(dot(direction, row.facing))
        if self.hypothesis.has_track:
            length, blur = self.length(xp, state), (3 * self.softening) ** 2
            rest = length - along
            nearest = 0.5 * (length + xp.sqrt(along * along + blur) - xp.sqrt(rest * rest + blur))  # a smooth clip
            to_track = less(offset, nearest, direction)
            closest, to_end = norm(to_track), norm(less(offset, length, direction))
            features += [nearest, xp.log(closest + self.softening), xp.log(to_end + self.softening)]
            if self.facing:
                features.append(dot(to_track, row.facing) / closest)
            arrivals.append(named(state).time + nearest * (1 / VACUUM_LIGHT_SPEED) + closest * (1 / self.light_speed))
        if self.absolute:
            features += [*row.position, *named(state).vertex, *(direction if self.hypothesis.has_direction else [])]
        return features, arrivals
