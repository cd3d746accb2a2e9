"""A layout's expected errors, with no simulation and no fit.

    I(θ) = Σ_sensors Λ · (∇ln Λ ⊗ ∇ln Λ + ∫ p ∇ln p ⊗ ∇ln p dt)

An event's covariance is the inverse of I plus the prior's precision. The integral is taken on
`arrivals.NODES`, for a weighted sample of the sensors.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammainc, softmax

from rayfree.backends.interface import DATUM, INFORMATION_WEIGHT, Blocks, Derivatives
from rayfree.data.detector import Detector
from rayfree.data.events import offsets_of, runs
from rayfree.errors import InputError
from rayfree.layouts.population import Population
from rayfree.layouts.settings import Weights
from rayfree.likelihood.anchor import pinned
from rayfree.likelihood.arrivals import NODES, delay_nodes, first_light
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.model.folder import Model
from rayfree.resampling import in_each_run

TIMED_SENSORS = 24  # of each event, drawn as √Λ
RESIDUALS = 64  # drawn from each event's covariance, for the median
PAIRS_AT_ONCE = 500_000  # of event and sensor


def check_portable(model: Model) -> None:
    """Refuses a model that cannot say what another layout would see."""
    features = model.metadata.features
    if not model.metadata.portable:
        if features.all_sensor:
            why = "its nets are for all sensors at once"
        else:
            why = "it knows absolute positions"
        if features.all_sensor:
            cure = "train.formulation=per_sensor"
        else:
            cure = "train.features.absolute=false"
        raise InputError(
            f"the model is not portable: {why}, so it holds for its own layout alone. Train with "
            f"{cure}."
        )
    if features.charge_is_input:
        raise InputError(
            "the model's ChargeNet is a classifier, which expects no charge. Train with the "
            "Poisson loss."
        )


def check_reach(population: Population, positions: np.ndarray, what: str) -> None:
    """Refuses distances that the model was not trained on."""
    furthest = population.furthest_from(positions)
    reach = population.metadata.reach
    if furthest > 1.02 * reach:
        raise InputError(
            f"the source's vertices lie up to {furthest:.3g} m from {what}, and the model was "
            f"trained out to {reach:.3g} m. Take a smaller source or layout, or train on a larger "
            f"one."
        )


def timed_sensors(expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns places in each row of `expected` (events, TIMED_SENSORS), and how many sensors each
    stands for.
    """
    chance = np.sqrt(expected) / np.sqrt(expected).sum(axis=1, keepdims=True)
    rows = np.arange(len(expected))[:, None]
    offsets = np.arange(len(expected) + 1) * expected.shape[1]
    phases = (rows[:, 0] * 0.618034 + 0.5) % 1
    picked = in_each_run(chance.ravel(), offsets, TIMED_SENSORS, phases) - offsets[:-1, None]
    return picked, 1 / (TIMED_SENSORS * chance[rows, picked])


def passing(gamma: Any, photons: Any, hits: tuple[float, float]) -> Any:
    """Returns the chance that a Poisson count of this mean is within `hits`.

    `gamma` is the regularised γ(k, x).
    """
    enough = gamma(0 * photons + math.ceil(hits[0]), photons) if hits[0] > 0 else 0 * photons + 1
    return enough - gamma(0 * photons + (hits[1] // 1 + 1), photons) if hits[1] < 1e7 else enough


def information(likelihood: TrainedLikelihood, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the Fisher information (events, state_size, state_size), and each event's expected
    photons, noise aside.
    """
    on = np.flatnonzero(likelihood.detector.on)
    events = np.arange(len(states))
    metadata = likelihood.model.metadata
    expected = likelihood.expected(
        states, events.repeat(len(on)), np.tile(on, len(states))
    ).reshape(len(states), -1)
    picked, stands_for = timed_sensors(expected + 1e-20)
    delays, widths = delay_nodes(metadata)
    owner = events.repeat(TIMED_SENSORS)
    sensor = on[picked.ravel()]
    nodes = (
        first_light(np, metadata, states[owner], likelihood.detector.position[sensor])[:, None]
        + delays
    )
    hit_rows, weights = likelihood.expected_hits(sensor, expected[events[:, None], picked].ravel())
    logs = likelihood.outputs("hit", states, owner, sensor, nodes, hit_rows)
    weights = (weights * stands_for.ravel())[:, None] * softmax(logs + np.log(widths), axis=1)
    total = Derivatives.zeros(*states.shape)
    for ours, backend, _ in likelihood.parts["hit"]:
        rows = hit_rows[ours[sensor], :, None].repeat(NODES, axis=2)
        rows[:, DATUM] = nodes[ours[sensor]]
        rows[:, INFORMATION_WEIGHT] = weights[ours[sensor]]
        offsets = offsets_of(np.bincount(owner[ours[sensor]], minlength=len(states)))
        backend.add_derivatives(Blocks(rows, offsets), events, states, total)
    for ours, backend, _ in likelihood.parts["charge"]:
        backend.add_derivatives(
            Blocks.of(likelihood.sensors.rows[on[ours[on]]], np.array([ours[on].sum()])),
            0 * events,
            states,
            total,
        )
    photons = (expected.sum(axis=1) - likelihood.sensors.noise[on].sum()).clip(1e-9)
    return pinned(likelihood.hypothesis, states, total.information), photons


def widening(population: Population) -> np.ndarray:
    """Returns a calibrated model's factor for each local coordinate.

    A forecast is of the light, so the factors of a latent particle's intervals do not apply.
    """
    hypothesis = population.metadata.hypothesis
    factors = {} if population.metadata.latent else population.metadata.widening
    space = population.space
    by_slot = {
        hypothesis.slot(name): s
        for name, s in factors.items()
        if name not in ("direction", "azimuth", "zenith")
    }
    return np.array(
        [by_slot.get(slot, 1.0) for slot in space.scalars]
        + [factors.get("direction", 1.0)] * space.turns
    )


@dataclass(frozen=True, eq=False)
class Forecast:
    """It holds the forecast errors of a sample of a population, in one layout."""

    detector: Detector
    states: np.ndarray
    passes: np.ndarray  # (events,) the chance of having enough hits
    # (events, RESIDUALS) of each kind of error: in m, ns, rad, and as |ln E/E₀|.
    misses: dict[str, np.ndarray]
    volume: float  # of the population, m³

    @classmethod
    def of(
        cls, likelihood: TrainedLikelihood, population: Population, count: int, seed: int = 0
    ) -> Forecast:
        rng = np.random.default_rng(seed)
        sensors = len(likelihood.detector)
        states = population.draw(count, rng)
        parts = [
            information(likelihood, states[rows])
            for rows in runs(np.full(count, sensors), PAIRS_AT_ONCE, count)
        ]
        fisher, photons = (np.concatenate(part) for part in zip(*parts, strict=True))
        bases = population.bases(states)
        wider = widening(population)
        precision = (
            bases.mT @ np.nan_to_num(fisher) @ bases / np.outer(wider, wider)
            + population.prior_precision
        )
        strengths, axes = np.linalg.eigh(precision)
        residuals = (
            axes
            / np.sqrt(strengths.clip(1e-12))[:, None]
            @ rng.standard_normal((len(wider), RESIDUALS))
        )
        misses = {
            kind: np.linalg.norm(residuals[:, rows], axis=1)
            for kind, rows in population.groups.items()
        }
        if "direction" in misses:
            misses |= {"direction": 2 * np.arctan(misses["direction"] / 2)}
        passes = passing(gammainc, photons, population.hits)
        return cls(likelihood.detector, states, passes, misses, population.shape.volume)

    def summary(self) -> dict[str, float]:
        """Returns median errors of the events that pass, their share, and the effective volume."""
        weights = self.passes.repeat(RESIDUALS) + 1e-300
        figures = {
            f"{kind}_error": float(
                np.quantile(misses.ravel(), 0.5, weights=weights, method="inverted_cdf")
            )
            for kind, misses in self.misses.items()
        }
        return figures | {
            "pass_share": float(self.passes.mean()),
            "effective_volume": self.volume * float(self.passes.mean()),
        }


def objective(xp: Any, weights: Weights, errors: Mapping[str, Any], effective_volume: Any) -> Any:
    """Computes the objective from the logarithm of each kind of error.

    Kinds that the hypothesis lacks are left out.
    """
    weight_of = weights.model_dump()
    terms = [(weight_of[kind], value) for kind, value in errors.items() if kind in weight_of]
    terms.append((weights.effective_volume, -xp.log(effective_volume + 1e-30)))
    total_weight = max(sum(weight for weight, _ in terms), 1e-30)
    return sum(weight * value for weight, value in terms) / total_weight


def objective_of(weights: Weights, summary: Mapping[str, float]) -> float:
    """Returns the objective of a forecast's summary, or of the same figures from fits."""
    errors = {
        name.removesuffix("_error"): np.log(value)
        for name, value in summary.items()
        if name.endswith("_error")
    }
    return float(objective(np, weights, errors, summary["effective_volume"]))
