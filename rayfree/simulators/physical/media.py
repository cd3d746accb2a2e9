"""The media of telescopes, from published numbers. docs/telescopes.md has the sources."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayfree.simulators.physical.photons import LIGHT_SPEED, WAVELENGTHS, Medium

# In m, by wavelength in nm: at Capo Passero, and off Toulon.
ARCA_ABSORPTION_LENGTHS = {
    **{290: 4.7, 310: 11.9, 330: 16.4, 350: 20.6, 375: 29.5, 412: 48.5, 440: 67.5, 475: 59.0},
    **{488: 55.1, 510: 26.1, 532: 19.9, 555: 14.7, 650: 2.8, 715: 1.0},
}
ORCA_ABSORPTION_LENGTHS = {
    **{290: 4.7, 310: 9.2, 330: 12.6, 350: 15.9, 380: 24.1, 410: 34.4, 440: 45.9, 470: 54.9},
    **{490: 51.0, 510: 28.0, 520: 21.0, 550: 15.7, 570: 12.5, 600: 4.1, 715: 1.0},
}
PARTICLE_VOLUME = 0.0075  # ppm in sea water, of small and of large particles each
# The geometric means over IceCube's depths, per m at 400 nm.
ICE_EFFECTIVE_SCATTERING = 0.029
ICE_DUST_ABSORPTION = 0.009
ICE_MEAN_COSINE = 0.9


class Matter(NamedTuple):
    """A medium, as photons and as particles see it."""

    optics: Medium
    density: float  # g/cm³


def _sea_water(absorption_lengths: dict[int, float], atmospheres: float) -> Matter:
    nm = WAVELENGTHS
    index = 1.3201 + 1.4e-5 * atmospheres + 16.2566 / nm - 4383 / nm**2 + 1.1455e6 / nm**3
    lengths = np.interp(nm, list(absorption_lengths), list(absorption_lengths.values()))
    # Kopelevich's sum of the water itself, and of small and large particles.
    on_particles = 1.34 * (550 / nm) ** 1.7 + 0.312 * (550 / nm) ** 0.3
    scattering = 0.0017 * (550 / nm) ** 4.3 + PARTICLE_VOLUME * on_particles
    optics = Medium(index, _group_speed(index), 1 / lengths, scattering, 0.17, 0.924)
    return Matter(optics, 1.04)


def _deep_ice() -> Matter:
    nm = WAVELENGTHS
    index = np.polyval([2.09354, -4.68271, 3.99993, -1.57988, 1.55749], nm / 1000)
    absorption = ICE_DUST_ABSORPTION * (400 / nm) ** 1.08 + 6954 * np.exp(-6618 / nm)
    scattering = ICE_EFFECTIVE_SCATTERING * (400 / nm) ** 0.9 / (1 - ICE_MEAN_COSINE)
    optics = Medium(index, _group_speed(index), absorption, scattering, 0.0, ICE_MEAN_COSINE)
    return Matter(optics, 0.92)


def _group_speed(phase_index: np.ndarray) -> np.ndarray:
    """Returns c / (n − λ dn/dλ), in m/ns."""
    return LIGHT_SPEED / (phase_index - WAVELENGTHS * np.gradient(phase_index))


MEDIA = {
    "arca": _sea_water(ARCA_ABSORPTION_LENGTHS, 350),
    "orca": _sea_water(ORCA_ABSORPTION_LENGTHS, 240),
    "ice": _deep_ice(),
}
