"""Muons for the reference model: steady light along a line, and cascades where they radiate."""

from __future__ import annotations

import numpy as np

from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.state import State
from rayfree.simulators.reference import Optics, emitted_hits

MOST_STEPS = 300  # of steady light, along the sphere's diameter
LEAST_SHARE = 1e-3  # of its energy, that a muon loses in one burst
IN_BURSTS = 0.55  # of the radiative loss; the rest goes to pairs, which are many and small


def muon_hits(
    optics: Optics,
    hypothesis: Hypothesis,
    states: np.ndarray,
    most: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns each hit's event, sensor and time. A muon has its energy at its vertex."""
    source = hypothesis.light_source
    starts, stops = source.ends(hypothesis.particle_at(states))
    energies = np.exp(State(states).log_energy)
    shares = hypothesis.particle_at(states).own.get("inelasticity", 0 * energies)
    parts = []
    for state, start, stop, energy, share in zip(
        states, starts, stops, energies, shares, strict=True
    ):
        emitters = [(0.0, optics.cascade_photons * energy * share)]
        emitters += _losses(optics, hypothesis, start, stop, energy * (1 - share), rng)
        parts.append(emitted_hits(optics, state, np.array(emitters), most, rng))
    counts = np.array([len(sensor) for sensor, _ in parts])
    sensor, time = map(np.concatenate, zip(*parts, strict=True))
    return counts, sensor, time


def _losses(
    optics: Optics,
    hypothesis: Hypothesis,
    start: float,
    stop: float,
    energy: float,
    rng: np.random.Generator,
) -> list[tuple[float, float]]:
    """Returns each emitter's place along the line, and its photons.

    Bursts take shares v of the energy as dN/dv ∝ 1/v, at the rate that gives their part of the
    mean loss b·E. The rest of it is radiated evenly.
    """
    crossing = hypothesis.light_source.crossing()
    assert crossing
    # It had more where it began to shine, by the mean loss.
    critical = crossing.steady_loss / crossing.radiative_loss
    energy += (energy + critical) * np.expm1(-crossing.radiative_loss * start)
    step = max(optics.emitter_spacing, 2 * crossing.radius / MOST_STEPS)
    mean_share = (1 - LEAST_SHARE) / -np.log(LEAST_SHARE)
    burst_rate = IN_BURSTS * crossing.radiative_loss / mean_share  # per m
    to_pairs = (1 - IN_BURSTS) * crossing.radiative_loss * step
    places = np.arange(start + step * rng.random(), stop, step)
    emitters = []
    for place, bursts in zip(places, rng.poisson(burst_rate * step, len(places)), strict=True):
        if energy <= 0:
            break
        to_bursts = 1 - np.prod(1 - LEAST_SHARE ** rng.random(bursts)) if bursts else 0.0
        radiated = energy * min(to_pairs + to_bursts, 1)
        emitters.append((place, optics.track_photons * step + optics.cascade_photons * radiated))
        energy -= crossing.steady_loss * step + radiated
    return emitters
