"""The linear part of q's mean: the particle's shift from a fit's peak, given its residual sums.

Scalar sums shift the vertex along the direction, the time and ln E. Vector sums lie across the
direction, and shift the vertex and the direction that way. So few weights serve every direction,
and a few thousand events fix them, from which a net would learn little.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rayfree.parameters.state import State

PREFIX = "latent.regression."
# What each output is called, and the kind of latent parameter that it belongs to.
SCALAR_OUTPUTS = {"the vertex along": "vertex", "the time": "vertex", "the energy": "energy"}
VECTOR_OUTPUTS = {"the vertex across": "vertex", "the direction": "direction"}
FURTHEST = 4.0  # standard deviations; no sum counts for more
LEAST_EVENTS = 500  # of a class
LEAST_GAIN = 0.02  # of the error, on events that the weights were not fitted to
FOLDS = 4
ROUNDS = 8
RIDGE = 3.0


class ResidualSums(NamedTuple):
    """These are the sums of some events."""

    scalars: np.ndarray  # (events, n)
    vectors: np.ndarray  # (events, m, 3)


class Regression(NamedTuple):
    """Each has the classes first. Its weights are for standardised sums."""

    scalar_mean: np.ndarray  # (classes, n)
    scalar_spread: np.ndarray
    vector_spread: np.ndarray  # (classes, m)
    of_scalars: np.ndarray  # (classes, n, 3)
    of_vectors: np.ndarray  # (classes, m, 2)

    @classmethod
    def among(cls, weights: Mapping[str, np.ndarray]) -> Regression | None:
        """Returns the one that a model's weights hold, if any."""
        names = [PREFIX + name for name in cls._fields]
        return cls(*(weights[name] for name in names)) if names[0] in weights else None

    @property
    def weights(self) -> dict[str, np.ndarray]:
        return {PREFIX + name: values for name, values in self._asdict().items()}

    def standardised(self, sums: ResidualSums, number: np.ndarray) -> ResidualSums:
        """`number` is each event's class."""
        scalars = (sums.scalars - self.scalar_mean[number]) / self.scalar_spread[number]
        vectors = sums.vectors / self.vector_spread[number][..., None]
        length = np.linalg.norm(vectors, axis=2, keepdims=True)
        return ResidualSums(
            scalars.clip(-FURTHEST, FURTHEST), vectors / np.maximum(length / FURTHEST, 1)
        )

    def shifts(self, sums: ResidualSums, peaks: np.ndarray, number: np.ndarray) -> np.ndarray:
        """Returns what is to be added to each event's states (events, state_size)."""
        scalars, vectors = self.standardised(sums, number)
        along, later, brighter = np.einsum("en,enk->ke", scalars, self.of_scalars[number])
        across, turn = np.einsum("emi,emk->kei", vectors, self.of_vectors[number])
        shifts = np.zeros(peaks.shape)
        State(shifts).vertex = along[:, None] * State(peaks).direction + across
        State(shifts).time = later
        State(shifts).log_energy = brighter
        State(shifts).direction = turn
        return shifts

    @staticmethod
    def moved(states: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Returns the states after these shifts."""
        moved = states + shifts
        State(moved).direction /= np.linalg.norm(State(moved).direction, axis=-1, keepdims=True)
        return moved

    @staticmethod
    def summaries(shifts: np.ndarray) -> np.ndarray:
        """Returns what q's net sees of shifts (…, state_size), since large ones are less sure."""
        return np.stack([State(shifts).time, State(shifts).log_energy], axis=-1)


def fitted_regression(
    sums: ResidualSums,
    peaks: np.ndarray,
    truth: np.ndarray,
    number: np.ndarray,
    kinds: Sequence[str],
) -> tuple[Regression | None, str]:
    """Returns the regression, or None if no output gains by it; and a note that says so.

    An output's weights stay zero unless cross-validation shows its error to fall.
    """
    classes = [number == one for one in range(number.max() + 1)]
    scalar_size = sums.scalars.shape[1]
    vector_size = sums.vectors.shape[1]
    if min(rows.sum() for rows in classes) < LEAST_EVENTS:
        return None, f"residuals: not used, since that needs {LEAST_EVENTS} events of each class"
    lengths = np.linalg.norm(sums.vectors, axis=2)
    regression = Regression(
        np.array([np.median(sums.scalars[rows], axis=0) for rows in classes]),
        np.array([sums.scalars[rows].std(axis=0) + 1e-9 for rows in classes]),
        np.array([np.sqrt((lengths[rows] ** 2).mean(axis=0)) + 1e-9 for rows in classes]),
        np.zeros((len(classes), scalar_size, len(SCALAR_OUTPUTS))),
        np.zeros((len(classes), vector_size, len(VECTOR_OUTPUTS))),
    )
    scalars, vectors = regression.standardised(sums, number)
    scalar_misses, vector_misses = _misses(peaks, truth)
    # What the energy alone says is q's to learn, and must not pass for a gain of the sums.
    log_energy = State(peaks).log_energy - State(peaks).log_energy.mean()
    powers = (log_energy[:, None] ** np.arange(3))[..., None]
    tasks = [
        (SCALAR_OUTPUTS, scalars[..., None], powers, scalar_misses, regression.of_scalars),
        (VECTOR_OUTPUTS, vectors, vectors[:, :0], vector_misses, regression.of_vectors),
    ]

    gains: dict[str, float] = {}
    for outputs, inputs, known, misses, weights in tasks:
        for column, (name, kind) in enumerate(outputs.items()):
            for one, rows in enumerate(classes if kind in kinds else []):
                fitted, gain = _tried(inputs[rows], known[rows], misses[column][rows])
                if gain > LEAST_GAIN:
                    weights[one, :, column] = fitted
                    gains[name] = max(gain, gains.get(name, 0))
    if not gains:
        return None, "residuals: not used, since they say nothing more of the particle"
    figures = ", ".join(f"{gain:.0%} in {name}" for name, gain in gains.items())
    return regression, f"residuals: they lower the errors by up to {figures}"


def _misses(peaks: np.ndarray, truth: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Returns the true values of the scalar outputs (events, 1), and of the vectors (events, 3)."""
    miss = State(truth - peaks)
    direction = State(peaks).direction
    along = (miss.vertex * direction).sum(axis=1, keepdims=True)
    turn = miss.direction - (miss.direction * direction).sum(axis=1, keepdims=True) * direction
    scalars = [along, miss.time[:, None], miss.log_energy[:, None]]
    return scalars, [miss.vertex - along * direction, turn]


def _tried(inputs: np.ndarray, known: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, float]:
    """Returns the weights of inputs (events, n, axes), and the share by which they lower the error.

    The `known` inputs are fitted beside them, and serve alone for the comparison.
    """
    every = np.hstack([inputs, known])
    errors = [_cross_validated(design, target) for design in (known, every)]
    return _robust_fit(every, target)[: inputs.shape[1]], 1 - errors[1] / errors[0]


def _cross_validated(design: np.ndarray, target: np.ndarray) -> float:
    """Returns the mean size of the misses, leaving out the largest tenth."""
    fold = np.arange(len(target)) % FOLDS
    sizes = np.empty(len(target))
    for left_out in (fold == one for one in range(FOLDS)):
        weights = _robust_fit(design[~left_out], target[~left_out])
        sizes[left_out] = np.linalg.norm(target[left_out] - weights @ design[left_out], axis=1)
    return float(sizes[sizes <= np.quantile(sizes, 0.9)].mean()) + 1e-30


def _robust_fit(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Fits by least squares with Cauchy's weights, so that particles that leave do not pull."""
    size = design.shape[1]
    rows = design.mT.reshape(target.size, size)
    trust = np.ones(len(target))
    weights = np.zeros(size)
    for _ in range(ROUNDS):
        weighted = rows * trust.repeat(target.shape[1])[:, None]
        curvature = weighted.T @ rows + RIDGE * np.eye(size)
        weights = np.linalg.solve(curvature, weighted.T @ target.ravel())
        sizes = np.linalg.norm(target - weights @ design, axis=1)
        trust = 1 / (1 + (sizes / (3 * np.median(sizes) + 1e-30)) ** 2)
    return weights
