"""What the rest of an event says of one sensor's first photon, for a source that shines in bursts.

Light from a burst comes later than the muon's own, unless the burst lies on the sensor's Cherenkov
cone. The charges about a sensor show whether there was one, and where. HitNet takes them as given,
so the likelihood is p(all charges) · Π p(a sensor's times | all charges), and no burst needs a fit.
"""

from __future__ import annotations

import numpy as np

from rayfree.compiled import vectorised_jit
from rayfree.data.detector import Detector
from rayfree.data.events import Events, offsets_of
from rayfree.model.rates import Bursts

# A row's fields. All zero, they say that nothing is known.
KNOWN, HAS_LATER, SPREAD, NEAR_CHARGE, FAR_CHARGE = range(5)
TOWARDS_LIGHT = slice(5, 8)
CONTEXT_SIZE = 8


def context_of(bursts: Bursts, time_scale: float, detector: Detector, events: Events) -> np.ndarray:
    """Returns (lit sensors, CONTEXT_SIZE), of events whose charges are photons.

    A sensor's spread is the mean of asinh(gap / time_scale) over the pulses after its first.
    """
    lit, place = events.by_sensor()
    gaps = np.arcsinh((events.time - lit.time[place]) / time_scale)
    later = np.bincount(place, events.charge * (gaps > 0), len(lit.time))
    context = np.ones((len(lit.time), CONTEXT_SIZE), np.float32)
    context[:, HAS_LATER] = later > 0
    context[:, SPREAD] = np.bincount(place, events.charge * gaps, len(later)) / later.clip(1e-9)

    # Sensors are summed by module first, since the cost grows with the square of their number.
    cells = lit.owner * len(detector) + detector.module[lit.sensor]
    _, first, module = np.unique(cells, return_index=True, return_inverse=True)
    offsets = offsets_of(np.bincount(lit.owner[first], minlength=len(lit)))
    places = detector.module_position[lit.sensor[first]].T / bursts.reach
    charge = lit.charge ** np.float32(0.7)
    of_module = np.bincount(module, charge).astype(np.float32)
    sums = _from_other_modules(offsets, np.ascontiguousarray(places, np.float32), of_module)[module]
    sums[:, :2] += (of_module[module] - charge)[:, None]
    context[:, [NEAR_CHARGE, FAR_CHARGE]] = np.log(sums[:, :2] + 0.1)
    context[:, TOWARDS_LIGHT] = sums[:, 2:] / (sums[:, 1:2] + 1)
    return context


@vectorised_jit
def _from_other_modules(offsets: np.ndarray, places: np.ndarray, charge: np.ndarray) -> np.ndarray:
    """Returns (lit modules, 5): the others' charge near each and further off, and its moment."""
    sums = np.empty((len(charge), 5), np.float32)
    one = np.float32(1)
    for event in range(len(offsets) - 1):
        ours = slice(offsets[event], offsets[event + 1])
        x = places[0, ours]
        y = places[1, ours]
        z = places[2, ours]
        others = charge[ours]
        for i in range(len(others)):
            near = far = pull_x = pull_y = pull_z = np.float32(0)
            for j in range(len(others)):
                squared = (x[j] - x[i]) ** 2 + (y[j] - y[i]) ** 2 + (z[j] - z[i]) ** 2
                other = others[j] * np.float32(j != i)
                weight = other / (one + squared) ** 2
                near += other / (one + np.float32(12) * squared) ** 2
                far += weight
                pull_x += weight * (x[j] - x[i])
                pull_y += weight * (y[j] - y[i])
                pull_z += weight * (z[j] - z[i])
            sums[offsets[event] + i] = near, far, pull_x, pull_y, pull_z
    return sums
