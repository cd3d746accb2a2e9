"""Starting points, from the hits alone. Nothing here is random: equal hits give equal starts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from rayfree.compiled import vectorised_jit
from rayfree.data.detector import GOLDEN_ANGLE, Detector
from rayfree.data.events import Events
from rayfree.inference.steps import inside_limits
from rayfree.likelihood.interface import Likelihood, Timing
from rayfree.likelihood.prepared import Prepared
from rayfree.parameters.angles import ANGLES, came_from_angles, travel_direction
from rayfree.parameters.coordinates import Space
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.shape import Shape
from rayfree.parameters.state import State
from rayfree.resampling import in_each_run
from rayfree.sources.vectors import VACUUM_LIGHT_SPEED

SAMPLED_HITS = 64  # so that a start costs the same for any event


@dataclass(frozen=True, eq=False)
class Starts:
    """Each method gives states with the held parameters at their values."""

    detector: Detector
    hypothesis: Hypothesis
    timing: Timing
    volume: Shape  # of the vertices
    space: Space
    held: Mapping[str, float]
    typical: np.ndarray  # (state_size,)
    free: State  # whether each entry is
    shape_slot: int | None  # of the source's compactness, if that is free
    can_stretch: bool  # false for a point, and for a class in which part of the source never shines

    @classmethod
    def of(
        cls, likelihood: Likelihood, space: Space, held: Mapping[str, float], class_number: int = 0
    ) -> Starts:
        hypothesis = likelihood.hypothesis
        region = likelihood.domain.region
        source = hypothesis.light_source
        values = hypothesis.values(region.typical_state(1.0, 1.3)) | dict(held)
        if hypothesis.classes:
            values[hypothesis.classes.column] = class_number
        held = {**hypothesis.held, **held}
        shape = source.shape_parameter()
        is_partly_dark = source.emitters(region.constants) != source.emitters()
        is_point_in_class = bool(hypothesis.classes) and is_partly_dark
        return cls(
            detector=likelihood.detector,
            hypothesis=hypothesis,
            timing=likelihood.timing,
            volume=region.vertex,
            space=space,
            held=held,
            typical=hypothesis.states(values)[0],
            free=State(np.isin(np.arange(hypothesis.state_size), space.scalars)),
            shape_slot=hypothesis.slot(shape) if shape and shape not in held else None,
            can_stretch=not (source.is_point or is_point_in_class),
        )

    def with_held(self, prepared: Prepared, states: np.ndarray) -> np.ndarray:
        """Returns states (events, n, state_size) with the held parameters at their values."""
        free = [name for name in self.hypothesis.parameters if name not in self.held]
        moved = self.hypothesis.slots(free)
        held = np.tile(self.typical, (*states.shape[:-1], 1))
        held[..., moved] = states[..., moved]
        if self.space.turns == 1:
            self._turn(
                held, dict(zip(ANGLES, came_from_angles(State(held).direction), strict=True))
            )
        if not self.free.time:
            State(held).time -= prepared.time_zero[:, None]
        return held

    def vertices(self, prepared: Prepared, scattered: int) -> np.ndarray:
        """Returns (events, 4 + scattered, state_size): centres of the light, then any points."""
        speed = self.timing.light_speed
        place, time = self._sampled_hits(prepared.events, prepared.events.charge)
        size = np.ptp(self.detector.position, axis=0).max()
        spacing = size / len(self.detector) ** (1 / 3) / 2 + 1e-3
        neighbours = _causal_neighbours(place, time, speed, 3 * self.timing.scale, spacing)
        weights = neighbours[:, None, :] ** np.array([0, 1, 3, 8])[:, None]
        centres = (weights[..., None] * place[:, None]).sum(axis=2) / weights.sum(axis=2)[..., None]
        centres += 0.1 * spacing * np.sign(self.volume.centre - centres + 1e-6)  # never on a sensor

        in_cube = _spread_in_cube(scattered)
        spread = self.volume.centre - 0.7 * np.array(self.volume.half) * in_cube
        points = np.hstack([centres, np.broadcast_to(spread, (len(centres), scattered, 3))])
        states = np.tile(self.typical, (*points.shape[:2], 1))
        State(states).vertex = np.where(self.free.vertex, points, State(states).vertex)
        if self.shape_slot:
            states[..., self.shape_slot] = self.space.high[self.shape_slot]
        states = self.inside(states)
        if self.free.time:
            State(states).time = _emission_times(place, time, states, speed, 4 * self.timing.scale)
        else:
            State(states).time -= prepared.time_zero[:, None]
        return states

    def near_hits(self, prepared: Prepared, like: np.ndarray, count: int) -> np.ndarray:
        """Returns (events, count, state_size): sources whose direct light explains some likely hit.

        They are about as bright as `like`, and half of them point from that hit to a later one.
        Among noise, centres of the light are too poor a guide.
        """
        pitch = self.detector.pitch
        speed = self.timing.light_speed
        place, time = self.telling_hits(prepared)
        neighbours = _causal_neighbours(place, time, speed / 2, 3 * self.timing.scale, 3 * pitch)
        even = _even_numbers(count)

        # Two hits for each start, by their neighbours.
        running = np.cumsum(neighbours**2, axis=1)
        steps = even[:2, :, None] * running[:, -1, None, None, None]
        picks = (running[:, None, None] < steps).sum(axis=-1)
        rows = np.arange(len(time))[:, None]
        swapped = (time[rows, picks[:, 0]] > time[rows, picks[:, 1]])[:, None]
        early, late = np.moveaxis(np.where(swapped, picks[:, ::-1], picks), 1, 0)

        # A point near the early hit, and a direction through it.
        away = _direction(even[2], even[3]) * (pitch * 0.4 * 10 ** even[4])[:, None]
        point = place[rows, early] + away
        any_way = _direction(even[5], even[6])
        to_late_hit = place[rows, late] - point + pitch * any_way
        way = np.where(even[7, :, None] < 0.5, any_way, to_late_hit)

        states = np.repeat(like[:, None], count, axis=1)
        values = dict(zip(ANGLES, came_from_angles(way), strict=True))
        values["energy"] = np.exp(State(states).log_energy) * 4 ** (even[8] - 0.5)
        self._put(states, values)
        if self.shape_slot:
            states[..., self.shape_slot] = even[9]

        # The vertex lies somewhere behind that point.
        behind = self.hypothesis.lengths(states) * even[10] ** 3
        flight = np.linalg.norm(away, axis=1) / speed
        fired = time[rows, early] - flight - behind / VACUUM_LIGHT_SPEED - 0.5 * self.timing.scale
        vertex = point - behind[..., None] * State(states).direction
        State(states).vertex = np.where(self.free.vertex, vertex, State(states).vertex)
        State(states).time = np.where(self.free.time, fired, State(states).time)
        return states

    def of_source(self, prepared: Prepared, like: np.ndarray, more: bool = False) -> np.ndarray:
        """Returns (events, n, state_size): the source's own starts, or `more` of them.

        What they leave open is as in `like`.
        """
        place, time = self.telling_hits(prepared)
        source = self.hypothesis.light_source
        values = (source.more_starts if more else source.starts)(
            place, time, self.timing.light_speed
        )
        count = max((np.shape(start)[1] for start in values.values()), default=0)
        states = np.repeat(like[:, None], count, axis=1)
        self._put(states, values)
        return self.inside(states) if count else states

    def fan(self, states: np.ndarray, count: int, compactness: float = 0.5) -> np.ndarray:
        """Returns (n, count, state_size): in all directions, with the light centred as that of
        `states`.
        """
        n = np.arange(count)
        angles = {"azimuth": n * GOLDEN_ANGLE, "zenith": np.arccos(1 - (2 * n + 1) / count)}
        fanned = np.repeat(states[:, None], count, axis=1)
        self._shift(fanned, +1)
        self._turn(fanned, angles)
        if self.shape_slot:
            low = self.space.low[self.shape_slot]
            high = self.space.high[self.shape_slot]
            fanned[..., self.shape_slot] = low + compactness * (high - low)
        self._shift(fanned, -1)
        return self.inside(fanned)

    def reversed(self, states: np.ndarray) -> np.ndarray:
        """Returns the same light, from a source that runs the other way."""
        states = states.copy()
        self._shift(states, +1)
        self._turn(
            states, dict(zip(ANGLES, came_from_angles(-State(states).direction), strict=True))
        )
        self._shift(states, -1)
        return self.inside(states)

    def inside(self, states: np.ndarray) -> np.ndarray:
        """Returns states (…, state_size), each moved to a near one within the limits."""
        # Rather shorten a source than move or turn it.
        of_scalars = np.where(self.space.scalars == self.shape_slot, 1.0, 4.0)
        stiffness = np.concatenate([of_scalars, [4.0] * self.space.turns])
        moved = inside_limits(self.space, states.reshape(-1, states.shape[-1]), stiffness)
        return moved.reshape(states.shape)

    def telling_hits(self, prepared: Prepared) -> tuple[np.ndarray, np.ndarray]:
        """Returns places (events, hits, 3) and first times of lit sensors, by their light."""
        lit = prepared.events.by_sensor()[0]
        return self._sampled_hits(lit, np.sqrt(lit.charge))

    def _put(self, states: np.ndarray, values: Mapping[str, np.ndarray]) -> None:
        for name in self.hypothesis.parameters:
            if name in values and name not in self.held:
                self.hypothesis.put(states, name, values[name])

    def _turn(self, states: np.ndarray, angles: Mapping[str, np.ndarray]) -> None:
        azimuth, zenith = (self.held.get(name, angles[name]) for name in ANGLES)
        State(states).direction = travel_direction(azimuth, zenith)

    def _shift(self, states: np.ndarray, sign: int) -> None:
        """Moves the states from the vertex to the centre of the light, or back."""
        particle = self.hypothesis.particle_at(states)
        lever = sign * self.hypothesis.light_source.light_centre(particle)
        State(states).vertex += self.free.vertex * lever[..., None] * State(states).direction
        State(states).time += self.free.time * lever / VACUUM_LIGHT_SPEED

    def _sampled_hits(self, events: Events, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns places (events, SAMPLED_HITS, 3) and times, at even steps of these weights."""
        hits = in_each_run(weights, events.offsets, SAMPLED_HITS, np.full(len(events), 0.5))
        return self.detector.position[events.sensor[hits]], events.time[hits]


def _direction(around: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Returns an isotropic direction for two numbers that are even from 0 to 1."""
    return travel_direction(2 * np.pi * around, np.arccos(2 * up - 1))


@vectorised_jit
def _causal_neighbours(
    place: np.ndarray, time: np.ndarray, speed: float, slack: float, spacing: float
) -> np.ndarray:
    """Says how many hits are near each hit and could share its source. Noise has few."""
    neighbours = np.zeros(time.shape)
    for event in range(len(time)):
        x = place[event, :, 0].copy()
        y = place[event, :, 1].copy()
        z = place[event, :, 2].copy()
        t = time[event]
        for i in range(SAMPLED_HITS):
            total = 0.0
            for j in range(SAMPLED_HITS):
                distance = np.sqrt((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2 + (z[i] - z[j]) ** 2)
                total += (abs(t[i] - t[j]) < distance / speed + slack) / (
                    1 + (distance / spacing) ** 2
                )
            neighbours[event, i] = total
    return neighbours


@vectorised_jit
def _emission_times(
    place: np.ndarray, time: np.ndarray, states: np.ndarray, speed: float, window: float
) -> np.ndarray:
    """Returns each vertex's mean of t_hit − distance / speed, in the window that holds the most
    hits."""
    start_times = np.empty(states.shape[:2])
    emitted = np.empty(SAMPLED_HITS)
    for event in range(len(states)):
        for n in range(states.shape[1]):
            for h in range(SAMPLED_HITS):
                squared = 0.0
                for k in range(3):
                    squared += (place[event, h, k] - states[event, n, k]) ** 2
                emitted[h] = time[event, h] - np.sqrt(squared) / speed
            most = 0.0
            for middle in emitted:
                count = total = 0.0
                for h in range(SAMPLED_HITS):
                    within = 1.0 if abs(emitted[h] - middle) < window / 2 else 0.0
                    count = count + within
                    total = total + within * emitted[h]
                if count > most:
                    most = count
                    start_times[event, n] = total / count
    return start_times


@cache
def _spread_in_cube(count: int) -> np.ndarray:
    """Returns Halton's sequence (count, 3), from −1 to 1. scipy's takes half a second to import."""
    points = np.zeros((count, 3))
    bases = np.array([2, 3, 5])
    left = np.arange(count)[:, None]
    for place in range(1, count.bit_length() + 1):
        left, digit = np.divmod(left, bases)
        points += digit / bases**place
    return 2 * points - 1


@cache
def _even_numbers(count: int) -> np.ndarray:
    """Returns (11, count) from 0 to 1: a row for each use."""
    from scipy.stats import qmc

    return qmc.Halton(11, seed=0).random(count).T
