"""Starting points, from the hits alone. Nothing here is random: equal hits give equal starts."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.stats import qmc

from rayfree.compiled import vectorised_jit
from rayfree.data.detector import GOLDEN_ANGLE
from rayfree.inference.optimiser import inside_limits
from rayfree.likelihood.interface import Likelihood, Prepared
from rayfree.parameters.angles import ANGLES, came_from_angles, travel_direction
from rayfree.parameters.coordinates import Space
from rayfree.parameters.hypothesis import VACUUM_LIGHT_SPEED
from rayfree.parameters.state import State

SAMPLED_HITS = 64


class Starts:
    """Each method gives states inside the limits, with held parameters at their values."""

    def __init__(self, likelihood: Likelihood, space: Space, held: Mapping[str, float], number: int = 0) -> None:
        """`number` is that of the class."""
        self.likelihood, self.space, self.held = likelihood, space, {**likelihood.hypothesis.held, **held}
        hypothesis, region = likelihood.hypothesis, likelihood.region
        typical = region.typical_state(1.0, 1.3)
        self.free = State(np.isin(np.arange(len(typical)), space.scalars))
        of_class = {hypothesis.classes.column: number} if hypothesis.classes else {}
        self.typical = hypothesis.states({**hypothesis.values(typical), **held, **of_class})[0]
        self.has_track = not (hypothesis.classes and region.constants.get("inelasticity") == 1)
        # To get inside the limits, rather shorten a track than move or turn it.
        self.stiffness = np.concatenate(
            [np.where(space.scalars == hypothesis.slot("inelasticity"), 1.0, 4.0), [4.0] * space.turns]
        )

    def vertices(self, prepared: Prepared, scattered: int) -> np.ndarray:
        """(events, 4 + scattered, state_size): centres of the light, then points spread over the region."""
        likelihood, events, shape = self.likelihood, prepared.events, self.likelihood.region.vertex
        hits = _sample_hits(events.offsets, events.charge)
        place, time = likelihood.detector.position[events.sensor[hits]], events.time[hits]
        spacing = np.ptp(likelihood.detector.position, axis=0).max() / len(likelihood.detector) ** (1 / 3) / 2 + 1e-3
        company = _company(place, time, likelihood.light_speed, 3 * likelihood.time_scale, spacing)
        weights = company[:, None, :] ** np.array([0, 1, 3, 8])[:, None]
        centres = (weights[..., None] * place[:, None]).sum(axis=2) / weights.sum(axis=2)[..., None]
        centres += 0.1 * spacing * np.sign(shape.centre - centres + 1e-6)  # never right on a sensor
        spread = shape.centre + 0.7 * np.array(shape.half) * (2 * qmc.Halton(3, scramble=False).random(scattered) - 1)
        points = np.concatenate(
            [centres, np.broadcast_to(-spread + 2 * np.array(shape.centre), (len(events), scattered, 3))], axis=1
        )
        states = np.tile(self.typical, (*points.shape[:2], 1))
        State(states).vertex = np.where(self.free.vertex, points, State(states).vertex)
        if self.free.inelasticity:
            State(states).inelasticity = State(self.space.high).inelasticity
        states = self.inside(states)
        if self.free.time:
            State(states).time = _emission_times(place, time, states, likelihood.light_speed, 4 * likelihood.time_scale)
        else:
            State(states).time -= prepared.time_zero[:, None]
        return states

    def near_hits(self, prepared: Prepared, like: np.ndarray, count: int) -> np.ndarray:
        """(events, count, state_size): sources whose direct light explains some likely hit, about as bright as `like`.

        Half of them point from that hit to a later one. Among noise, centres of the light are too poor a guide.
        """
        likelihood, pitch, speed = self.likelihood, self.likelihood.detector.pitch, self.likelihood.light_speed
        events = prepared.events.by_sensor()[0]
        hits = _sample_hits(events.offsets, np.sqrt(events.charge))
        place, time = likelihood.detector.position[events.sensor[hits]], events.time[hits]
        company = _company(place, time, speed / 2, 3 * likelihood.time_scale, 3 * pitch)
        luck = qmc.Halton(11, seed=0).random(count).T
        running = np.cumsum(company**2, axis=1)
        picks = (running[:, None, None] < luck[:2, :, None] * running[:, -1, None, None, None]).sum(axis=-1)
        rows = np.arange(len(events))[:, None]
        swapped = (time[rows, picks[:, 0]] > time[rows, picks[:, 1]])[:, None]
        early, late = np.moveaxis(np.where(swapped, picks[:, ::-1], picks), 1, 0)
        away = (
            travel_direction(2 * np.pi * luck[2], np.arccos(2 * luck[3] - 1)) * (pitch * 0.4 * 10 ** luck[4])[:, None]
        )
        point, any_way = place[rows, early] + away, travel_direction(2 * np.pi * luck[5], np.arccos(2 * luck[6] - 1))
        way = np.where(luck[7, :, None] < 0.5, any_way, place[rows, late] - point + pitch * any_way)
        values = likelihood.hypothesis.values(np.repeat(like[:, None], count, axis=1))
        values |= dict(zip(ANGLES, came_from_angles(way), strict=True))
        values |= {"energy": values.get("energy", 1) * 4 ** (luck[8] - 0.5), "inelasticity": luck[9] + 0 * time[:, :1]}
        states = np.repeat(like[:, None], count, axis=1)
        for name in (n for n in likelihood.hypothesis.parameters if n not in (*self.held, *"xyzt")):
            likelihood.hypothesis.put(states, name, values[name])
        behind = (
            np.linalg.norm(likelihood.hypothesis.track_ends(states) - State(states).vertex, axis=-1) * luck[10] ** 3
        )
        fired = time[rows, early] - np.linalg.norm(away, axis=1) / speed - behind / VACUUM_LIGHT_SPEED
        vertex = point - behind[..., None] * State(states).direction
        State(states).vertex = np.where(self.free.vertex, vertex, State(states).vertex)
        State(states).time = np.where(self.free.time, fired - 0.5 * likelihood.time_scale, State(states).time)
        return states

    def fan(self, states: np.ndarray, count: int, cascade_share: float = 0.5) -> np.ndarray:
        """(n, count, state_size): tracks in all directions, whose light is centred where that of `states` is."""
        n = np.arange(count)
        angles = {"azimuth": n * GOLDEN_ANGLE, "zenith": np.arccos(1 - (2 * n + 1) / count)}
        fanned = np.repeat(states[:, None], count, axis=1)
        self._shift(fanned, +1)
        State(fanned).direction = travel_direction(*(self.held.get(name, angles[name]) for name in ANGLES))
        if self.free.inelasticity:
            low, high = State(self.space.low).inelasticity, State(self.space.high).inelasticity
            State(fanned).inelasticity = low + cascade_share * (high - low)
        self._shift(fanned, -1)
        return self.inside(fanned)

    def reversed(self, states: np.ndarray) -> np.ndarray:
        """The same light, from a track that runs the other way."""
        states = states.copy()
        self._shift(states, +1)
        back = dict(zip(ANGLES, came_from_angles(-State(states).direction), strict=True))
        State(states).direction = travel_direction(*(self.held.get(name, back[name]) for name in ANGLES))
        self._shift(states, -1)
        return self.inside(states)

    def _shift(self, states: np.ndarray, sign: int) -> None:
        """Between the vertex and the centre of the deposited energy."""
        lever = (
            sign
            * self.space.track_length
            * np.exp(State(states).log_energy)
            * (1 - State(states).inelasticity) ** 2
            / 2
        )
        State(states).vertex += self.free.vertex * lever[..., None] * State(states).direction
        State(states).time += self.free.time * lever / VACUUM_LIGHT_SPEED

    def inside(self, states: np.ndarray) -> np.ndarray:
        """States (…, state_size), each moved to a near one within the limits."""
        return inside_limits(self.space, states.reshape(-1, states.shape[-1]), self.stiffness).reshape(states.shape)


@vectorised_jit
def _sample_hits(offsets: np.ndarray, charge: np.ndarray) -> np.ndarray:
    """(events, SAMPLED_HITS) at even steps of charge, so that a start costs the same for any event."""
    hits = np.empty((len(offsets) - 1, SAMPLED_HITS), np.int64)
    for event in range(len(hits)):
        hit, total = offsets[event], 0.0
        for n in range(hit, offsets[event + 1]):
            total += charge[n]
        running = np.float64(charge[hit]) if hit < offsets[event + 1] else 0.0
        for n in range(SAMPLED_HITS):
            while running < (n + 0.5) * total / SAMPLED_HITS and hit < offsets[event + 1] - 1:
                hit += 1
                running += charge[hit]
            hits[event, n] = hit
    return hits


@vectorised_jit
def _company(place: np.ndarray, time: np.ndarray, speed: float, slack: float, spacing: float) -> np.ndarray:
    """How many hits are near each hit and could share its source. Noise has little company."""
    company = np.zeros(time.shape)
    for event in range(len(time)):
        x, y, z, t = place[event, :, 0].copy(), place[event, :, 1].copy(), place[event, :, 2].copy(), time[event]
        for i in range(SAMPLED_HITS):
            total = 0.0
            for j in range(SAMPLED_HITS):
                distance = np.sqrt((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2 + (z[i] - z[j]) ** 2)
                total += (abs(t[i] - t[j]) < distance / speed + slack) / (1 + (distance / spacing) ** 2)
            company[event, i] = total
    return company


@vectorised_jit
def _emission_times(place: np.ndarray, time: np.ndarray, states: np.ndarray, speed: float, window: float) -> np.ndarray:
    """For each vertex, the mean of t_hit − distance / speed in the window that holds the most hits."""
    found, emitted = np.empty(states.shape[:2]), np.empty(SAMPLED_HITS)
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
                    count, total = count + within, total + within * emitted[h]
                if count > most:
                    most, found[event, n] = count, total / count
    return found
