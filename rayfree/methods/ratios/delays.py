"""Stand-in delays of a known density q(δ), against which a HitNet learns ln p(δ | θ, sensor)
itself.

A false hit then has the true one's hypothesis and sensor. Whatever f adds to both logits moves the
two halves of the loss in opposite ways, so their noise cancels, and ∫ e^f dδ = 1 is learned far
more closely than from swapped hypotheses. That matters in bright events: an error in this integral
counts once for every hit.
"""

from __future__ import annotations

import numpy as np

from rayfree.model.features import Features

BINS = 128
EVEN_SHARE = (
    0.1  # of stand-ins lie anywhere in the range, so that the net learns where no hit comes
)


class StandInDelays:
    """A histogram of true delays in u = asinh(δ / time_scale), mixed with an even density in u."""

    def __init__(self, features: Features, true_delays: np.ndarray) -> None:
        self.scale = features.time_scale
        self.first, last = np.arcsinh(np.array(features.delay_range) / self.scale)
        self.step = (last - self.first) / BINS
        counts = np.bincount(self._bin(true_delays), minlength=BINS)
        self.shares = (1 - EVEN_SHARE) * counts / counts.sum() + EVEN_SHARE / BINS

    def _bin(self, delays: np.ndarray) -> np.ndarray:
        return (
            ((np.arcsinh(delays / self.scale) - self.first) / self.step)
            .clip(0, BINS - 1)
            .astype(int)
        )

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        bins = np.interp(
            rng.random(count), np.append(0, np.cumsum(self.shares)), np.arange(BINS + 1)
        )
        return self.scale * np.sinh(self.first + self.step * bins)

    def log_density(self, delays: np.ndarray) -> np.ndarray:
        """Returns ln q, per ns."""
        return np.log(self.shares / self.step)[self._bin(delays)] - 0.5 * np.log(
            delays**2 + self.scale**2
        )
