"""Weighted samples of one event's posterior."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

LEAST_SHARE = 1e-4  # of a class that is sampled; less shows in no interval


class Weighted(NamedTuple):
    """Samples of one event's posterior."""

    states: np.ndarray  # (n, state_size)
    weights: np.ndarray  # (n,), adding up to 1
    effective: float  # their effective number

    @classmethod
    def at(cls, state: np.ndarray, effective: float) -> Weighted:
        return cls(state[None], np.ones(1), effective)

    @classmethod
    def mixed(cls, parts: Sequence[Weighted], shares: np.ndarray) -> Weighted:
        if len(parts) == 1:
            return parts[0]
        kept = [pair for pair in zip(parts, shares, strict=True) if pair[1] >= LEAST_SHARE]
        variance = sum(share**2 / (part.effective + 1e-30) for part, share in kept)
        states = np.concatenate([part.states for part, _ in kept])
        weights = np.concatenate([share * part.weights for part, share in kept])
        return cls(states, weights / weights.sum(), 1 / variance if variance else np.inf)
