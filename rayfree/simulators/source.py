"""Draws the true parameters of events."""

from __future__ import annotations

import numpy as np

from rayfree.errors import InputError, suggestion
from rayfree.likelihood.interface import Domain
from rayfree.parameters.angles import came_from_angles
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.prior import Prior
from rayfree.parameters.region import Region
from rayfree.parameters.state import State
from rayfree.simulators.settings import SourceSettings
from rayfree.sources.source import Scalar

ELECTRON_MASS = 0.51099895e-3  # GeV
Y90_END_POINT = 2.280e-3  # GeV
FINE_STRUCTURE = 1 / 137.036
MOST_TRIES = 20_000


def y90_density(energy: np.ndarray) -> np.ndarray:
    """Returns the unique first-forbidden spectrum F(Z, W) p W q² (q² + p²), Z = 40, in electron
    masses; not normalised.
    """
    from scipy.special import loggamma

    total = 1 + energy / ELECTRON_MASS
    neutrino = np.maximum(Y90_END_POINT - energy, 0) / ELECTRON_MASS
    momentum = np.sqrt(total**2 - 1)
    coulomb = 40 * FINE_STRUCTURE
    gamma = np.sqrt(1 - coulomb**2)
    eta = coulomb * total / momentum
    fermi = momentum ** (2 * gamma - 2) * np.exp(np.pi * eta + 2 * loggamma(gamma + 1j * eta).real)
    return fermi * momentum * total * neutrino**2 * (neutrino**2 + momentum**2)


def draw_states(
    source: SourceSettings, hypothesis: Hypothesis, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Returns states (count, state_size) at t = 0.

    If a track leaves, all of its parameters are drawn again.
    """
    accepted = []
    total = 0
    tried = 0
    while total < count:
        size = max(2 * (count - total), 1000)
        azimuth, zenith = came_from_angles(rng.normal(size=(size, 3)))
        values = dict(zip("xyz", _vertices(source, size, rng).T, strict=True))
        values |= {
            "t": np.zeros(size),
            "azimuth": azimuth,
            "zenith": zenith,
            "energy": _energies(source, size, rng),
        }
        for scalar in hypothesis.light_source.scalars():
            values[scalar.name] = rng.uniform(*_range_of(scalar, source, hypothesis), size)
        states = hypothesis.anchored(hypothesis.states(values))
        if "t" in hypothesis.parameters:
            State(states).time = 0
        if source.contained and hypothesis.is_extended:
            states = states[_holds(source, hypothesis.far_ends(states))]
        accepted.append(states)
        total = total + len(states)
        tried = tried + size
        if tried > 100_000 and total < tried / 1000:
            raise InputError(
                "simulate.source: hardly any track fits in the volume. Enlarge it, or unset "
                "`contained`."
            )
    return np.concatenate(accepted)[:count]


def _range_of(
    scalar: Scalar, source: SourceSettings, hypothesis: Hypothesis
) -> tuple[float, float]:
    """Returns the range from which one of the source's own parameters is drawn."""
    for name in set(source.ranges) - set(hypothesis.own):
        known = suggestion(name, hypothesis.own)
        raise InputError(f'simulate.source.ranges: the source has no parameter "{name}". {known}')
    if scalar.name == "inelasticity":
        return source.ranges.get(scalar.name, source.inelasticity)
    if scalar.name in hypothesis.held:
        return scalar.default, scalar.default
    low, high = source.ranges.get(scalar.name, (scalar.low, scalar.high))
    if not (np.isfinite(high - low) and scalar.low <= low and high <= scalar.high):
        raise InputError(
            f"simulate.source.ranges should give {scalar.name} a range "
            f"within {scalar.low:g} to {scalar.high:g}."
        )
    return low, high


def _vertices(source: SourceSettings, count: int, rng: np.random.Generator) -> np.ndarray:
    unit = rng.uniform(-1, 1, (count, 3))
    round_axes = {"sphere": 3, "cylinder": 2, "box": 0}[source.shape]
    if round_axes:
        way = rng.normal(size=(count, round_axes))
        share = rng.random((count, 1))
        radius = share ** (1 / round_axes)
        if source.core:
            grid = np.geomspace(1e-5, 1, 2000)
            mass = np.cumsum(grid**round_axes / (1 + grid * source.size[0] / source.core) ** 3)
            radius = np.interp(share, mass / mass[-1], grid)
        unit[:, :round_axes] = way / np.linalg.norm(way, axis=1, keepdims=True) * radius
    return source.centre + unit * source.size


def _holds(source: SourceSettings, points: np.ndarray) -> np.ndarray:
    unit = (points - source.centre) / np.maximum(source.size, 1e-12)
    round_axes = {"sphere": 3, "cylinder": 2, "box": 0}[source.shape]
    return ((unit[:, :round_axes] ** 2).sum(axis=1) <= 1) & (abs(unit) <= 1).all(axis=1)


def _energies(source: SourceSettings, count: int, rng: np.random.Generator) -> np.ndarray:
    if source.spectrum == "uniform":
        return rng.uniform(*source.energy, count)
    if source.spectrum == "log_uniform":
        return np.exp(rng.uniform(np.log(source.energy[0]), np.log(source.energy[1]), count))
    edges = np.linspace(source.energy[0], min(source.energy[1], Y90_END_POINT), 2001)
    cumulative = np.concatenate([[0], np.cumsum(y90_density((edges[1:] + edges[:-1]) / 2))])
    return np.interp(rng.random(count) * cumulative[-1], cumulative, edges)


def with_companions(
    source: SourceSettings, hypothesis: Hypothesis, first: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """Returns the states of each particle of these events."""
    if not (more := source.particles):
        return [first]
    particles = [first.copy()]
    for _ in range(more.count - 1):
        others = first.copy()
        wanting = np.arange(len(first))
        for _ in range(MOST_TRIES):
            others[wanting] = draw_states(source, hypothesis, len(wanting), rng)
            if more.vertex == "shared":
                State(others).vertex = State(first).vertex
                leaves = source.contained and hypothesis.is_extended
                wanting = np.flatnonzero(leaves & ~_holds(source, hypothesis.far_ends(others)))
            else:
                apart = np.linalg.norm(State(others).vertex - State(first).vertex, axis=1)
                wanting = np.flatnonzero((apart < more.distance[0]) | (apart > more.distance[1]))
            if not len(wanting):
                break
        else:
            raise InputError(
                "simulate.source.particles: the source's volume has hardly any room for a second "
                "particle."
            )
        particles.append(
            hypothesis.later(
                others, rng.uniform(*more.delay, len(first)) * (more.vertex == "separate")
            )
        )
    if more.energy_share:
        share = rng.uniform(*more.energy_share, len(first))
        for states, part in zip(
            particles, [1 - share, *[share / (more.count - 1)] * (more.count - 1)], strict=True
        ):
            State(states).log_energy = State(first).log_energy + np.log(part)
    return particles


def domain_of(source: SourceSettings, hypothesis: Hypothesis) -> Domain:
    """Returns the region and prior that a model would learn from its events."""
    states = draw_states(source, hypothesis, 200_000, np.random.default_rng(0))
    region = Region.around(states, hypothesis)
    return Domain(region, Prior.learn(states, region, hypothesis))
