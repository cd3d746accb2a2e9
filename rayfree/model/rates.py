"""What a model of rates keeps beside its weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rayfree.data.events import Events
from rayfree.model.nuisances import Nuisance
from rayfree.model.pulses import Pulses
from rayfree.settings import Settings


class Bursts(Settings):
    """How the light of a source is taken whose losses come in bursts."""

    knee: float  # photons; a sensor's charge N counts as knee · asinh(N / knee)
    reach: float  # m, within which other sensors tell of a burst
    usual_loss: float = 0.0  # GeV/m, of a line that is as bright as the typical one; 0 if unknown

    def compressed(self, photons: np.ndarray) -> np.ndarray:
        return self.knee * np.arcsinh(photons / self.knee)

    def expanded(self, counted: np.ndarray) -> np.ndarray:
        """The inverse of `compressed`."""
        return self.knee * np.sinh(np.minimum(counted / self.knee, 20))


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
    given_charge: bool = False  # HitNet learns a sensor's first time, given its charge
    bursts: Bursts | None = None
    nuisances: tuple[Nuisance, ...] = ()

    def photons(self, events: Events) -> Events:
        """Returns the events with each pulse's number of photons as its charge."""
        return self.pulses.undone(events, self.first_hits or self.given_charge)

    def counted(self, events: Events) -> Events:
        """Returns the events with the charges that ChargeNet expects.

        An event's hits must be sorted by sensor.
        """
        events = self.photons(events)
        if not self.bursts:
            return events
        lit = events.by_sensor()[0]
        return replace(lit, charge=self.bursts.compressed(lit.charge))

    def power(self, hits: np.ndarray) -> np.ndarray:
        return np.interp(hits, self.power_hits, self.powers) if self.powers else np.ones(len(hits))
