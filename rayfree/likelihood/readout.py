"""The readout: what a sensor reports, and the rows of the likelihood that follow from that.

Training, fitting and the C library all take their rows from it. This plain one has a row for each
pulse. `methods/rates/readouts.py` has the others, and the density of each.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.model.pulses import Pulses
from rayfree.model.rates import Bursts


class HitRows(NamedTuple):
    """These are the rows of the hit term, each of the weight `hits.charge` · `damping`."""

    hits: Events  # whose charges say how many times each counts
    damping: np.ndarray  # (hits,) below 1 on a bright sensor
    later: np.ndarray  # (hits,) the photons behind a first hit
    context: np.ndarray  # (hits, context_size)

    def where(self, mask: np.ndarray) -> HitRows:
        parts = (self.damping, self.later, self.context)
        return HitRows(self.hits.keep_hits(mask), *(part[mask] for part in parts))


@dataclass(frozen=True)
class Readout:
    """Each pulse has its own time, and counts as many times as it has photons."""

    pulses: Pulses
    bursts: Bursts | None = None  # where a sensor's row also tells of its neighbours

    is_first_hit: ClassVar[bool] = False  # whether a sensor has one row, at its first time
    is_damped: ClassVar[bool] = True  # whether the rows of a bright sensor weigh less
    context_size: ClassVar[int] = 0

    def photons(self, events: Events) -> Events:
        """Returns the events with each pulse's number of photons as its charge."""
        return self.pulses.as_photons(events, self.is_first_hit)

    def counted(self, photons: Events) -> Events:
        """Returns the charges that ChargeNet expects, from hits that are sorted by sensor."""
        return photons

    def hit_rows(self, photons: Events, dispersion: float, detector: Detector) -> HitRows:
        """Returns the rows of hits that are sorted by sensor.

        A sensor with N photons is damped by 1 / (1 + N / dispersion).
        """
        lit, place = photons.by_sensor()
        damping = 1 / (1 + lit.charge / dispersion)
        count = len(place)
        return HitRows(photons, damping[place], np.zeros(count), np.zeros((count, 0)))

    def follows_density(self, rows: HitRows) -> HitRows:
        """Returns those rows whose density in time integrates to one, as checks need."""
        return rows

    def expected_rows(
        self, expected: np.ndarray, dispersion: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the mean `later` and the mean summed weight of sensors that expect this Λ."""
        return 0 * expected, expected / (1 + expected / dispersion)
