"""The PMTs of telescopes, from published numbers. docs/telescopes.md has the sources."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayfree.readers.detx import LONGEST_PULSE, photons_of
from rayfree.simulators.physical.photons import WAVELENGTHS

COSINES = np.linspace(-1, 1, 81)  # between a PMT's axis and where a photon comes from

KM3NET_CATHODE = 45.4e-4  # m²
KM3NET_COLLECTION = 0.9
# In percent by wavelength in nm, behind the module's glass and gel.
KM3NET_QUANTUM_EFFICIENCY = {
    **{295: 0, 305: 1.8, 315: 7.4, 325: 15, 335: 21, 355: 25, 380: 26.5, 410: 26, 440: 24},
    **{470: 19, 500: 17, 520: 12, 540: 8.7, 570: 6, 600: 3.6, 650: 1.2, 700: 0},
}
# By cosine, with the reflector ring.
KM3NET_ACCEPTANCE = {
    **{-0.2: 0, -0.1: 0.017, 0: 0.065, 0.2: 0.207, 0.4: 0.396, 0.6: 0.64, 0.8: 0.973},
    **{0.9: 1.193, 0.95: 1.346, 1: 1.621},
}
# The effective area head-on, in cm² by wavelength in nm.
ICECUBE_AREA = {
    **{300: 0, 320: 5.6, 340: 36, 360: 75, 380: 99, 400: 111, 420: 114, 460: 100, 500: 80},
    **{520: 66, 540: 44, 580: 25, 620: 10.5, 660: 1.8, 700: 0},
}
ICECUBE_ACCEPTANCE = (0.35, 0, -1.05, 0, 0.88, 0, 0.16, 0.34)  # a polynomial in the cosine


class Pmt(NamedTuple):
    """A PMT with its electronics. Times are in ns, and charges in photo-electrons."""

    area: np.ndarray  # m², by wavelength: times `acceptance`, it gives the effective area
    acceptance: np.ndarray  # at `COSINES`
    jitter: float
    late_share: float  # of the photo-electrons, whose pulses come `late_delay` after their time
    late_delay: tuple[float, float]
    afterpulse_share: float
    afterpulse_delay: float  # the median
    charge_spread: float  # of one photo-electron
    threshold: float
    # A pulse of each of these charges lasts so long. Later photons join it.
    pulse_charges: np.ndarray
    pulse_lengths: np.ndarray
    measures_length: bool  # whether a pulse's charge is known only by its length
    noise_rate: float  # Hz
    # Hz in a module, of ⁴⁰K's decays that two, three, four and five of its PMTs see.
    coincidence_rates: np.ndarray


def _table(points: dict, at: np.ndarray) -> np.ndarray:
    return np.interp(at, list(points), list(points.values()))


_KM3NET_LENGTHS = np.linspace(1, LONGEST_PULSE, 128)

PMTS = {
    "km3net": Pmt(
        area=KM3NET_CATHODE
        * KM3NET_COLLECTION
        * _table(KM3NET_QUANTUM_EFFICIENCY, WAVELENGTHS)
        / 100,
        acceptance=_table(KM3NET_ACCEPTANCE, COSINES),
        jitter=2.0,
        late_share=0.033,
        late_delay=(15.0, 60.0),
        afterpulse_share=0.07,
        afterpulse_delay=2500.0,
        charge_spread=0.4,
        threshold=0.24,
        pulse_charges=photons_of(_KM3NET_LENGTHS),
        pulse_lengths=_KM3NET_LENGTHS,
        measures_length=True,
        noise_rate=7000.0,
        coincidence_rates=np.array([568.0, 49.1, 5.5, 0.5]),
    ),
    "icecube": Pmt(
        area=1e-4 * _table(ICECUBE_AREA, WAVELENGTHS),
        acceptance=np.polyval(ICECUBE_ACCEPTANCE, COSINES).clip(0),
        jitter=2.0,
        late_share=0.034,
        late_delay=(25.0, 75.0),
        afterpulse_share=0.06,
        afterpulse_delay=2000.0,
        charge_spread=0.3,
        threshold=0.25,
        pulse_charges=np.array([0.0, 155.0]),
        pulse_lengths=np.array([5.0, 5.0]),
        measures_length=False,
        noise_rate=500.0,
        coincidence_rates=np.zeros(4),
    ),
}
