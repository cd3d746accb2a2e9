"""What a model of rates keeps beside its weights."""

from __future__ import annotations

import numpy as np

from rayfree.model.flashes import Flashes
from rayfree.model.nuisances import Nuisance
from rayfree.model.pulses import Pulses
from rayfree.settings import Settings


class Bursts(Settings):
    """How the light of a source is taken whose losses come in bursts."""

    knee: float  # photons; a sensor's charge N counts as knee · asinh(N / knee)
    reach: float  # m, within which other sensors tell of a burst
    typical_loss: float = 0.0  # GeV/m, of a line that is as bright as the typical one; 0 if unknown

    def compressed(self, photons: np.ndarray) -> np.ndarray:
        return self.knee * np.arcsinh(photons / self.knee)

    def expanded(self, counted: np.ndarray) -> np.ndarray:
        """Returns the inverse of `compressed`."""
        return self.knee * np.sinh(np.minimum(counted / self.knee, 20))


class Rates(Settings):
    """What the training events say of the light and the readout."""

    attenuation: float  # of the rough law, m
    window: float  # T, ns
    noise: float  # a first estimate of b, hits per sensor and event
    pulses: Pulses
    first_hits: bool = False  # a hit is a sensor's first time, with its total charge
    # Events with this many pulses on the core's sensors are taken to have triggered for sure.
    threshold: int = 0
    core: tuple[int, ...] = ()  # rows of the sensors that see more light than noise; empty for all
    tempering_hits: tuple[float, ...] = ()
    tempering_powers: tuple[float, ...] = ()  # at those numbers of hits
    given_charge: bool = False  # HitNet learns a sensor's first time, given its charge
    bursts: Bursts | None = None
    nuisances: tuple[Nuisance, ...] = ()
    time_components: int = 3  # of the mixture that a delay follows
    flashes: Flashes | None = None  # if later ones are left out

    def tempering(self, hits: np.ndarray) -> np.ndarray:
        """Returns the power that the likelihood of events with so many hits is raised to."""
        if not self.tempering_powers:
            return np.ones(len(hits))
        return np.interp(hits, self.tempering_hits, self.tempering_powers)
