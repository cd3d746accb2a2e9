"""The profile of a line's losses, unfolded from the sensors' charges.

The line is cut into segments. ChargeNet says how much light a sensor would get from a line of the
typical brightness, and the rough law shares that among the segments. Each segment's brightness then
follows by expectation–maximisation. One that no sensor sees stays near the mean of the others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayfree.backends.interface import DATUM, FIELDS, WEIGHT, Blocks
from rayfree.compiled import vectorised_jit
from rayfree.data.events import Events, offsets_of, owners
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.methods.rates.terms import NOISE
from rayfree.parameters.state import State

SEGMENTS = 32
ROUNDS = 30
PRIOR_PHOTONS = 0.25  # that each segment is taken to have given, at the line's mean brightness
WELL_SEEN = 0.5  # photons that a segment of the typical brightness gives
LOSSES = tuple(f"loss_{number:02d}" for number in range(SEGMENTS))
COLUMNS = ("deposited_energy", "loss_start", "loss_step", *LOSSES)
LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)


class Profiles(NamedTuple):
    """It holds the profiles of the losses of some lines."""

    start: np.ndarray  # (events,) of the first segment, in m ahead of the vertex
    step: np.ndarray  # (events,) each segment's length, m
    brightness: np.ndarray  # (events, SEGMENTS), over that of the typical line
    exposure: np.ndarray  # (events, SEGMENTS) photons that each gives at the typical brightness

    @property
    def light_length(self) -> np.ndarray:
        """Returns the length of a typical line that would give as much light, in m."""
        return self.brightness.sum(axis=1) * self.step

    def columns(self, typical_loss: float) -> dict[str, np.ndarray]:
        """Returns the `COLUMNS`, in GeV and m, if the typical line loses so many GeV/m."""
        losses = (typical_loss or np.nan) * self.brightness * self.step[:, None]
        values = (losses.sum(axis=1), self.start, self.step, *losses.T)
        return dict(zip(COLUMNS, values, strict=True))

    def summaries(self) -> np.ndarray:
        """Returns (events, n): what bears on the energy, of the segments that are seen."""
        weights = self.exposure / (self.exposure + WELL_SEEN) + 1e-9
        seen = weights.sum(axis=1, keepdims=True)
        weights = weights / seen
        logs = np.log(self.brightness + 1e-3)
        is_early = weights.cumsum(axis=1) < 0.5
        place = np.arange(SEGMENTS) * self.step[:, None]
        averaged = [logs, logs * is_early, logs**2, place]
        columns = [(weights * values).sum(axis=1) for values in averaged]
        for power in (0.5, 1, 2):
            columns.append(np.log((weights * self.brightness**power).sum(axis=1) + 1e-3) / power)
        quantiles = np.quantile(logs, LEVELS, axis=1, weights=weights, method="inverted_cdf")
        return np.column_stack([*columns, *quantiles, seen[:, 0] * self.step])


def profiles_of(likelihood: TrainedLikelihood, events: Events, states: np.ndarray) -> Profiles:
    """Unfolds the losses of prepared events, along these lines."""
    rates = likelihood.model.metadata.rates
    assert rates and rates.bursts
    bursts = rates.bursts
    hypothesis = likelihood.hypothesis
    typical = states.copy()
    State(typical).log_energy = likelihood.model.metadata.region.typical[0]
    rows, _, counts = likelihood.charge_rows(events)
    (of_charge,) = likelihood.parts["charge"]
    logs = of_charge.backend.values(Blocks.of(rows, counts), typical).ravel()
    noise = rows[:, FIELDS + NOISE]
    light = bursts.expanded((np.exp(logs[Blocks.places(counts)].clip(max=20)) - noise).clip(0))

    owner = owners(counts)
    offset = rows[:, :3] - State(states).vertex[owner]
    along = (offset * State(states).direction[owner]).sum(axis=1)
    across = np.sqrt(((offset**2).sum(axis=1) - along**2).clip(0)) + likelihood.features.softening
    start, stop = hypothesis.light_source.ends(hypothesis.particle_at(states))
    step = (stop - start) / SEGMENTS
    # A sensor beside the line would otherwise decide its segments alone.
    weight = rows[:, WEIGHT] / (1 + light / 2)
    table = [along - start[owner], across, light, noise, bursts.expanded(rows[:, DATUM]), weight]
    unfolded = _unfolded(np.array(table), offsets_of(counts), step, rates.attenuation)
    return Profiles(start, step, *unfolded)


@vectorised_jit
def _unfolded(
    table: np.ndarray, offsets: np.ndarray, step: np.ndarray, attenuation: float
) -> tuple[np.ndarray, np.ndarray]:
    """Brightness and exposure (events, SEGMENTS)."""
    brightness = np.ones((len(step), SEGMENTS))
    exposure = np.zeros((len(step), SEGMENTS))
    for event in range(len(step)):
        along, across, light, noise, seen, weight = table[:, offsets[event] : offsets[event + 1]]
        response = _response(along, across, light, step[event], attenuation)
        for every in range(len(along)):
            for segment in range(SEGMENTS):
                exposure[event, segment] += weight[every] * response[every, segment]
        ours = brightness[event]
        lit = np.flatnonzero(seen)
        for _ in range(ROUNDS):
            photons = np.zeros(SEGMENTS)
            for row in lit:
                expected = noise[row] + 1e-12
                for segment in range(SEGMENTS):
                    expected += response[row, segment] * ours[segment]
                for segment in range(SEGMENTS):
                    photons[segment] += weight[row] * seen[row] / expected * response[row, segment]
            photons *= ours
            mean_brightness = (
                np.sqrt(photons * exposure[event]).sum() / (exposure[event].sum() + 1e-12)
            ) ** 2
            ours[:] = (photons + PRIOR_PHOTONS) / (
                exposure[event] + PRIOR_PHOTONS / (mean_brightness + 1e-6)
            )
    return brightness, exposure


@vectorised_jit
def _response(
    along: np.ndarray, across: np.ndarray, light: np.ndarray, step: float, attenuation: float
) -> np.ndarray:
    """Returns (rows, SEGMENTS): each segment's share of a row's light, which leans forward."""
    response = np.empty((len(along), SEGMENTS))
    for row in range(len(along)):
        middle = along[row] - min(0.5 * across[row], 0.5 * attenuation)
        total = 1e-300
        for segment in range(SEGMENTS):
            squared = across[row] ** 2 + ((segment + 0.5) * step - middle) ** 2 + step**2 / 4
            # Nearly e^(−(d − across) / attenuation), in a form that vectorises.
            absorbed = (1 + (np.sqrt(squared) - across[row]) / (8 * attenuation)) ** 8
            response[row, segment] = 1 / (squared * absorbed)
            total += response[row, segment]
        for segment in range(SEGMENTS):
            response[row, segment] *= light[row] / total
    return response
