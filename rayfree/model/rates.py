"""What a model of rates keeps beside its weights."""

from __future__ import annotations

import numpy as np

from rayfree.model.pulses import Pulses
from rayfree.settings import Settings


class Rates(Settings):
    """What the training events say of the light and the readout."""

    attenuation: float  # of the rough law, m
    window: float  # T, ns
    noise: float  # a first estimate of b, hits per sensor and event
    pulses: Pulses
    first_hits: bool = False  # a hit is a sensor's first time, with its total charge
    threshold: int = (
        0  # events with this many pulses on the core's sensors are taken to have triggered for sure
    )
    core: tuple[int, ...] = ()  # rows of the sensors that see more light than noise; empty for all
    power_hits: tuple[float, ...] = ()  # numbers of hits,
    # And the power that the likelihood of such an event is raised to.
    powers: tuple[float, ...] = ()

    def power(self, hits: np.ndarray) -> np.ndarray:
        return np.interp(hits, self.power_hits, self.powers) if self.powers else np.ones(len(hits))
