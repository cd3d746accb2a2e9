"""Where simulated events really shine: each one's shift from its truth, and how shifts are spread.

Each event's likelihood is taken as Gaussian about its peak near the truth. A mixture of Gaussians
is fitted to the shifts of a class with those errors taken out (extreme deconvolution, Bovy et al.
2011). A shift is then drawn from each event's posterior under that mixture.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, softmax

from rayfree.calibration.workers import pieces_of
from rayfree.data.events import Events
from rayfree.likelihood.interface import BatchLikelihood, nll_of
from rayfree.likelihood.prepared import prepare
from rayfree.methods.rates.likelihood import RateLikelihood
from rayfree.model.folder import Model
from rayfree.model.nuisances import scaled_values
from rayfree.parameters import shifts as frame
from rayfree.pieces import Map

STEPS = 10
COMPONENTS = 5
DECONVOLVED_EVENTS = 2500
DECONVOLUTION_ROUNDS = 40
CANDIDATES = 12  # Gaussian draws, among which the likelihood itself picks


class Peaks(NamedTuple):
    """−log L ≈ ½ δᵀ information δ − pull · δ, for shifts δ in units of the widest expected."""

    shift: np.ndarray  # (events, size) at the peak
    information: np.ndarray  # (events, size, size)
    pull: np.ndarray  # (events, size)

    def take(self, rows: np.ndarray) -> Peaks:
        return Peaks(*(part[rows] for part in self))


class Gaussians(NamedTuple):
    """A mixture: of a class's shifts, or with the events first, of each event's posterior."""

    share: np.ndarray  # (…, components)
    mean: np.ndarray  # (…, components, size)
    covariance: np.ndarray  # (…, components, size, size)


@dataclass(frozen=True)
class Shifter:
    """Finds the shifts of these kinds."""

    model: Model
    kinds: Sequence[str]

    @property
    def likelihood(self) -> RateLikelihood:
        return _likelihood_of(self.model)

    @property
    def entries(self) -> list[int]:
        return frame.entries_of(self.kinds)

    @property
    def units(self) -> np.ndarray:
        """Returns about the widest shift that could be expected, of each entry."""
        length = max(self.model.metadata.region.vertex.half) / 2
        time = length / self.model.metadata.features.light_speed
        return np.array([length, length, length, time, 1.5, 0.7, 0.7])[self.entries]

    def light(self, truth: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Returns the states after these shifts (…, size)."""
        whole = np.zeros((*shifts.shape[:-1], frame.SIZE))
        whole[..., self.entries] = shifts * self.units
        return frame.shifted(np.broadcast_to(truth, (*whole.shape[:-1], truth.shape[-1])), whole)

    def peaks(self, events: Events, map_: Map, start: np.ndarray | None = None) -> Peaks:
        """Finds the peaks under a prior of unit width. `events` have their truth and a hit."""
        start = np.zeros((len(events), len(self.entries))) if start is None else start
        pieces = [(events.take(rows), start[rows]) for rows in pieces_of(events)]
        parts = map_(self._peaks, pieces)
        return Peaks(*map(np.concatenate, zip(*parts, strict=True)))

    def excess(self, peaks: Peaks, kind: str) -> float:
        """Says how many times their errors the shifts of this kind typically are."""
        ours = [self.entries.index(entry) for entry in frame.ENTRIES[kind]]
        covariance = np.linalg.inv(peaks.information + np.eye(len(self.entries)))[:, ours][
            ..., ours
        ]
        shift = peaks.shift[:, ours] - np.median(peaks.shift[:, ours], axis=0)
        squared = (shift * np.linalg.solve(covariance, shift[..., None])[..., 0]).sum(axis=1)
        return float(np.sqrt(np.quantile(squared, 0.68) / (2 * gammaincinv(len(ours) / 2, 0.68))))

    def spreads(
        self, events: Events, peaks: Peaks, rng: np.random.Generator, map_: Map
    ) -> dict[float, Gaussians]:
        """Says how each class's shifts are spread."""
        hypothesis = self.model.metadata.hypothesis
        number = hypothesis.class_of(hypothesis.states(events.truth))
        classes = np.unique(number).tolist()
        rows = [rng.permutation(np.flatnonzero(number == one)) for one in classes]
        samples = [peaks.take(own[:DECONVOLVED_EVENTS]) for own in rows]
        return dict(zip(classes, map_(deconvolved, samples), strict=True))

    def draws(
        self,
        events: Events,
        peaks: Peaks,
        spreads: dict[float, Gaussians],
        count: int,
        rng: np.random.Generator,
        map_: Map,
    ) -> np.ndarray:
        """Returns states of the light (events, count, state_size), from each event's posterior."""
        hypothesis = self.model.metadata.hypothesis
        truth = hypothesis.states(events.truth)
        places = []
        pieces = []
        for number, spread in spreads.items():
            of_class = np.flatnonzero(hypothesis.class_of(truth) == number)
            for piece in pieces_of(events.take(of_class)):
                rows = of_class[piece]
                places.append(rows)
                pieces.append((events.take(rows), peaks.take(rows), spread, rng.spawn(1)[0]))
        shifts = np.zeros((len(events), count, len(self.entries)))
        picked = map_(partial(self._pick_shifts, count), pieces)
        shifts[np.concatenate(places)] = np.concatenate(picked)
        return self.light(truth[:, None], shifts)

    def _bind(self, events: Events) -> tuple[BatchLikelihood, np.ndarray]:
        hypothesis = self.likelihood.hypothesis
        prepared = prepare(events, self.likelihood)
        truth = hypothesis.later(hypothesis.states(events.truth), -prepared.time_zero)
        values = hypothesis.nuisances_of(events.columns, len(events))
        nuisances = scaled_values(self.likelihood.nuisances, values, len(events))
        return self.likelihood.bind_at(prepared.events, nuisances), truth

    def _peaks(self, piece: tuple[Events, np.ndarray]) -> Peaks:
        events, shift = piece
        batch, truth = self._bind(events)
        unit = np.eye(len(self.entries))

        def at(shift: np.ndarray) -> tuple[np.ndarray, ...]:
            light = self.light(truth, shift)
            slopes = (
                self.light(truth[:, None], shift[:, None] + 1e-5 * unit) - light[:, None]
            ) / 1e-5
            nll, gradient, information = batch.derivatives(np.arange(len(truth)), light)
            gradient = (slopes @ np.nan_to_num(gradient)[..., None])[..., 0]
            cost = np.nan_to_num(nll, nan=np.inf) + 0.5 * (shift**2).sum(axis=1)
            return shift, cost, gradient, slopes @ np.nan_to_num(information) @ slopes.mT

        now = at(shift.copy())
        stride = np.ones((len(truth), 1))
        for _ in range(STEPS):
            shift, cost, gradient, information = now
            step = np.linalg.solve(information + unit, -(gradient + shift)[..., None])[..., 0]
            trial = at(shift + stride * step)
            is_lower = trial[1] < cost
            for ours, theirs in zip(now, trial, strict=True):
                ours[is_lower] = theirs[is_lower]
            # Far from a peak the information overstates the curvature, so steps may grow past 1.
            stride = np.where(is_lower[:, None], np.minimum(1.6 * stride, 3), 0.3 * stride)
        shift, _, gradient, information = now
        return Peaks(shift, information, (information @ shift[..., None])[..., 0] - gradient)

    def _pick_shifts(
        self, count: int, piece: tuple[Events, Peaks, Gaussians, np.random.Generator]
    ) -> np.ndarray:
        """Returns shifts (events, count, size)."""
        events, peaks, spread, rng = piece
        posterior = _posteriors(peaks, spread)
        rows = np.arange(len(events))[:, None]
        component = _choices(np.log(posterior.share + 1e-300), CANDIDATES, rng)
        scale = np.linalg.cholesky(posterior.covariance)[rows, component]
        normal = rng.standard_normal((*scale.shape[:-1], 1))
        shifts = posterior.mean[rows, component] + (scale @ normal)[..., 0]

        batch, truth = self._bind(events)
        light = self.light(truth[:, None], shifts).reshape(-1, truth.shape[1])
        nll = nll_of(batch, rows.repeat(CANDIDATES), light).reshape(-1, CANDIDATES)
        gaussian = ((0.5 * shifts @ peaks.information - peaks.pull[:, None]) * shifts).sum(axis=2)
        return shifts[rows, _choices(np.nan_to_num(gaussian - nll, nan=-1e30), count, rng)]


def deconvolved(peaks: Peaks) -> Gaussians:
    """Says how the shifts are spread, without the errors with which they are seen."""
    size = peaks.shift.shape[1]
    by_size = np.argsort(((peaks.shift / (peaks.shift.std(axis=0) + 1e-9)) ** 2).sum(axis=1))
    groups = [peaks.shift[rows] for rows in np.array_split(by_size, COMPONENTS)]
    floor = 1e-7 * np.eye(size)
    spread = Gaussians(
        np.full(COMPONENTS, 1 / COMPONENTS),
        np.array([group.mean(axis=0) for group in groups]),
        np.array([np.diag(group.var(axis=0)) + floor for group in groups]),
    )
    for _ in range(DECONVOLUTION_ROUNDS):
        posterior = _posteriors(peaks, spread)
        weights = (posterior.share + 1e-9) / (posterior.share + 1e-9).sum(axis=0)
        mean = np.einsum("nk,nki->ki", weights, posterior.mean)
        apart = posterior.mean - mean
        squares = posterior.covariance + apart[..., None] * apart[..., None, :]
        covariance = np.einsum("nk,nkij->kij", weights, squares) + floor
        spread = Gaussians(posterior.share.mean(axis=0) + 1e-9, mean, covariance)
    return spread


def _posteriors(peaks: Peaks, prior: Gaussians) -> Gaussians:
    precision = np.linalg.inv(prior.covariance)
    prior_pull = (precision @ prior.mean[..., None])[..., 0]
    covariance = np.linalg.inv(peaks.information[:, None] + precision)
    covariance = (covariance + covariance.mT) / 2
    pull = peaks.pull[:, None] + prior_pull
    mean = (covariance @ pull[..., None])[..., 0]
    volumes = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(prior.covariance)[1]
    heights = (mean * pull).sum(axis=-1) - (prior.mean * prior_pull).sum(axis=-1)
    return Gaussians(
        softmax(np.log(prior.share) + (volumes + heights) / 2, axis=1), mean, covariance
    )


def _choices(logits: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Returns (rows, count) columns, each drawn by its row's odds."""
    return (logits[:, None] + rng.gumbel(size=(len(logits), count, logits.shape[1]))).argmax(axis=2)


@lru_cache(maxsize=1)
def _likelihood_of(model: Model) -> RateLikelihood:
    return RateLikelihood.as_trained(model)
