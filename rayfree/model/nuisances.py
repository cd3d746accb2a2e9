"""Nuisance parameters: numbers that describe the detector or its medium, and not one event."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rayfree.settings import Settings


class Nuisance(Settings):
    """One that the nets take as an input, and its range among the training events."""

    name: str
    nominal: float
    low: float
    high: float

    def scaled(self, values: Any) -> Any:
        """Returns the nets' input: 0 at nominal, and about ±2 at the ends.

        A factor counts by its logarithm.
        """
        if self.low > 0:
            return 4 * np.log(values / self.nominal) / np.log(self.high / self.low)
        return 4 * (values - self.nominal) / (self.high - self.low)

    def unscaled(self, scaled: Any) -> Any:
        """Returns the inverse of `scaled`."""
        if self.low > 0:
            return self.nominal * (self.high / self.low) ** (scaled / 4)
        return self.nominal + scaled * (self.high - self.low) / 4


def scaled_values(
    nuisances: Sequence[Nuisance], values: Mapping[str, Any], count: int
) -> np.ndarray:
    """Returns (count, nuisances). One that `values` lacks is nominal."""
    scaled = np.zeros((count, len(nuisances)), np.float32)
    for number, one in enumerate(nuisances):
        scaled[:, number] = one.scaled(values.get(one.name, one.nominal))
    return scaled
