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
ENERGY = list(SCALAR_OUTPUTS).index("the energy")
SUMMARIES = 3
FURTHEST = 4.0  # standard deviations; no sum counts for more
LEAST_EVENTS = 500  # of a class
LEAST_GAIN = 0.02  # of the error, on events that the weights were not fitted to
POWERS = 3
FOLDS = 5
ROUNDS = 5
RIDGES = (0.3, 10.0, 300.0)


class ResidualSums(NamedTuple):
    """These are the sums of some events."""

    scalars: np.ndarray  # (events, n); q sees the first, which says whether the particle may leave
    vectors: np.ndarray  # (events, m, 3)


class Shifted(NamedTuple):
    """These are states of the light, with what q's net sees of each one's shift."""

    light: np.ndarray  # (events, n, state_size)
    summaries: np.ndarray  # (events, n, SUMMARIES); a large shift is less sure


class Regression(NamedTuple):
    """Each has the classes first. Its inputs are the standardised sums, and those times ln E."""

    log_energy: np.ndarray  # (classes, 2), its mean and its spread
    scalar_trend: np.ndarray  # (classes, POWERS, n), the usual sums as a polynomial in ln E
    scalar_spread: np.ndarray  # (classes, n)
    vector_spread: np.ndarray  # (classes, m)
    of_scalars: np.ndarray  # (classes, 2 n, 3)
    of_vectors: np.ndarray  # (classes, 2 m, 2)

    @classmethod
    def blank(cls, sums: ResidualSums, peaks: np.ndarray, number: np.ndarray) -> Regression:
        """Returns one that standardises these sums, and whose weights are zero."""
        of_classes = []
        for rows in (number == one for one in range(number.max() + 1)):
            log_energy = State(peaks).log_energy[rows]
            moments = np.array([log_energy.mean(), log_energy.std() + 1e-9])
            powers = _powers(log_energy, moments)
            trend = np.linalg.lstsq(powers, sums.scalars[rows])[0]
            scalar_spread = (sums.scalars[rows] - powers @ trend).std(axis=0) + 1e-6
            vector_spread = np.sqrt((sums.vectors[rows] ** 2).sum(axis=2).mean(axis=0)) + 1e-9
            of_scalars = np.zeros((2 * len(scalar_spread), len(SCALAR_OUTPUTS)))
            of_vectors = np.zeros((2 * len(vector_spread), len(VECTOR_OUTPUTS)))
            of_classes.append(
                (moments, trend, scalar_spread, vector_spread, of_scalars, of_vectors)
            )
        return cls(*map(np.array, zip(*of_classes, strict=True)))

    @classmethod
    def among(cls, weights: Mapping[str, np.ndarray]) -> Regression | None:
        """Returns the one that a model's weights hold, if any."""
        names = [PREFIX + name for name in cls._fields]
        return cls(*(weights[name] for name in names)) if names[0] in weights else None

    @property
    def weights(self) -> dict[str, np.ndarray]:
        return {PREFIX + name: values for name, values in self._asdict().items()}

    def inputs(self, sums: ResidualSums, peaks: np.ndarray, number: np.ndarray) -> ResidualSums:
        """`number` is each event's class. At any energy, each input is about 0 on average."""
        powers = _powers(State(peaks).log_energy, self.log_energy[number])
        usual = np.einsum("ep,epn->en", powers, self.scalar_trend[number])
        scalars = ((sums.scalars - usual) / self.scalar_spread[number]).clip(-FURTHEST, FURTHEST)
        vectors = sums.vectors / self.vector_spread[number][..., None]
        vectors /= np.maximum(np.linalg.norm(vectors, axis=2, keepdims=True) / FURTHEST, 1)
        return ResidualSums(
            np.hstack([scalars, scalars * powers[:, 1, None]]),
            np.hstack([vectors, vectors * powers[:, 1, None, None]]),
        )

    def shifts(self, sums: ResidualSums, peaks: np.ndarray, number: np.ndarray) -> np.ndarray:
        """Returns what is to be added to each event's states (events, state_size)."""
        scalars, vectors = self.inputs(sums, peaks, number)
        along, later, brighter = np.einsum("en,enk->ke", scalars, self.of_scalars[number])
        across, turn = np.einsum("emi,emk->kei", vectors, self.of_vectors[number])
        shifts = np.zeros(peaks.shape)
        State(shifts).vertex = along[:, None] * State(peaks).direction + across
        State(shifts).time = later
        State(shifts).log_energy = brighter
        State(shifts).direction = turn
        return shifts

    def applied(
        self, sums: ResidualSums, peaks: np.ndarray, number: np.ndarray, light: np.ndarray
    ) -> Shifted:
        """Shifts states of each event's light (events, n, state_size)."""
        shifts = self.shifts(sums, peaks, number)
        moved = light + shifts[:, None]
        State(moved).direction /= np.linalg.norm(State(moved).direction, axis=-1, keepdims=True)
        # The sums know the energy better than the likelihood does. The scatter of its draws would
        # only be noise to q, which would then lean on cruder inputs.
        is_known = self.of_scalars[number, :, ENERGY].any(axis=1)
        State(moved).log_energy[is_known] = State(peaks + shifts).log_energy[is_known, None]
        room = self.inputs(sums, peaks, number).scalars[:, 0]
        summaries = np.column_stack([State(shifts).time, State(shifts).log_energy, room])
        return Shifted(moved, summaries[:, None].repeat(light.shape[1], axis=1))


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
    if min(rows.sum() for rows in classes) < LEAST_EVENTS:
        return None, f"residuals: not used, since that needs {LEAST_EVENTS} events of each class"
    regression = Regression.blank(sums, peaks, number)
    scalars, vectors = regression.inputs(sums, peaks, number)
    scalar_misses, vector_misses = _misses(peaks, truth)
    # What the energy alone says is q's to learn, and must not pass for a gain of the sums.
    powers = _powers(State(peaks).log_energy, regression.log_energy[number])[..., None]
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


def _powers(log_energy: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Returns powers (events, POWERS) of ln E, standardised by its mean and spread (…, 2)."""
    standard = (log_energy - moments[..., 0]) / moments[..., 1]
    return standard.clip(-FURTHEST, FURTHEST)[:, None] ** np.arange(POWERS)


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

    The `known` inputs are fitted beside them, and serve alone for the comparison. Of several
    strengths of the ridge, the best is taken.
    """
    every = np.hstack([inputs, known])
    errors = [_cross_validated(every, target, ridge) for ridge in RIDGES]
    weights = _robust_fit(every, target, RIDGES[np.argmin(errors)])
    return weights[: inputs.shape[1]], 1 - min(errors) / _cross_validated(known, target, RIDGES[0])


def _cross_validated(design: np.ndarray, target: np.ndarray, ridge: float) -> float:
    """Returns the mean size of the misses, leaving out the largest tenth."""
    fold = np.arange(len(target)) % FOLDS
    sizes = np.empty(len(target))
    for left_out in (fold == one for one in range(FOLDS)):
        weights = _robust_fit(design[~left_out], target[~left_out], ridge)
        sizes[left_out] = np.linalg.norm(target[left_out] - weights @ design[left_out], axis=1)
    return float(sizes[sizes <= np.quantile(sizes, 0.9)].mean()) + 1e-30


def _robust_fit(design: np.ndarray, target: np.ndarray, ridge: float) -> np.ndarray:
    """Fits by least squares with Cauchy's weights, so that particles that leave do not pull."""
    size = design.shape[1]
    rows = design.mT.reshape(target.size, size)
    trust = np.ones(len(target))
    weights = np.zeros(size)
    for _ in range(ROUNDS):
        weighted = rows * trust.repeat(target.shape[1])[:, None]
        curvature = weighted.T @ rows + ridge * np.eye(size)
        weights = np.linalg.solve(curvature, weighted.T @ target.ravel())
        sizes = np.linalg.norm(target - weights @ design, axis=1)
        trust = 1 / (1 + (sizes / (3 * np.median(sizes) + 1e-30)) ** 2)
    return weights
