"""Muons and showers, as the light that they make along their line. Energies here are in GeV.

Light is counted in m of a fast charged particle's path. Places are in m ahead of the vertex.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from rayfree.compiled import jit

# At a density of 1 g/cm³:
SHOWER_PATH = 4.9  # m of charged particles for each GeV of an electromagnetic shower
RADIATION_LENGTH = 0.361  # m
IONISATION = 0.24  # GeV/m, without the knock-on electrons that are made one by one
KNOCK_ON = 8.5e-3  # their number is KNOCK_ON dT / T² for each m
# b of the mean loss a + b·E in 10⁻⁴ per m, at these log₁₀ E, after Groom et al. (2001).
LOG_ENERGIES = np.array([0, 1, 2, 3, 4, 5, 7, 9.0])
PAIRS = np.array([0.1, 0.63, 1.24, 1.60, 1.75, 1.79, 1.80, 1.80])
BREMSSTRAHLUNG = np.array([0.3, 0.56, 0.90, 1.16, 1.31, 1.37, 1.40, 1.40])
NUCLEAR = np.array([0.5, 0.48, 0.43, 0.42, 0.46, 0.55, 0.90, 1.50])
PAIR_KNEE = 0.005  # ε of the pairs' spectrum dN/dv ∝ 1 / (v (v + ε)²), in the share v of E

HADRONIC_LIGHT = 0.8  # of an electromagnetic shower's
SOFT_ELECTRONS = 0.2  # their path for each m of the muon's
LEAST_SHARE = 1e-3  # of the muon's energy; smaller losses count as steady, and so do those below
LEAST_SHOWER = 0.5
LONGEST_STEP = 25.0  # m
MOST_PIECES = 8  # points, into which the brightest shower is cut along its length


class Track(NamedTuple):
    """All that shines of one event."""

    start: float  # of the muon; it stops there too if there is none
    stop: float
    steps: np.ndarray  # (n,) rising places
    steady: np.ndarray  # (n,) the path of small showers' particles, for each m from there on
    places: np.ndarray  # (showers,)
    paths: np.ndarray  # (showers,)


class Losses(NamedTuple):
    """A muon's way from one point, in steps that each end in a shower or in none."""

    ends: np.ndarray  # (steps,) m from that point
    steady: np.ndarray  # (steps,) GeV/m of small showers
    showers: np.ndarray  # (steps,)
    energy: float  # at the end


def track_of(
    muon: float, hadrons: float, span: tuple[float, float], density: float, rng: Generator
) -> Track:
    """Returns a muon that shines within `span` until it stops, and the shower where it starts.

    It has the energy `muon` at the point of that span which is nearest to the vertex. The hadrons
    have `hadrons` times the energy that it starts with. With no muon, that is their energy.
    """
    start, limit = span
    origin = min(max(0.0, start), limit)
    ahead = Losses(*_losses(muon, limit - origin, -1.0, density, rng))
    behind = Losses(*_losses(muon, origin - start, 1.0, density, rng))
    steps = np.concatenate([origin - behind.ends[::-1], [origin], origin + ahead.ends])
    steady = np.concatenate([behind.steady[::-1], ahead.steady, [0.0]])
    places = np.concatenate([[start], origin - behind.ends, origin + ahead.ends])
    first = HADRONIC_LIGHT * hadrons * (behind.energy if muon else 1.0)
    energies = np.concatenate([[first], behind.showers, ahead.showers])
    places, energies = _in_pieces(places[energies > 0], energies[energies > 0], density, rng)
    path = SHOWER_PATH / density
    steady = SOFT_ELECTRONS + path * steady
    return Track(start, steps[-1] if muon else start, steps, steady, places, path * energies)


def _in_pieces(
    places: np.ndarray, energies: np.ndarray, density: float, rng: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Spreads each shower over points of its length, whose law is a Gamma in radiation lengths."""
    pieces = 1 + ((MOST_PIECES - 1) * energies / energies.sum()).astype(int)
    shape = 2.03 + 0.604 * np.log(energies.clip(1))
    depth = rng.gamma(shape.repeat(pieces), RADIATION_LENGTH / density / 0.633)
    return places.repeat(pieces) + depth, (energies / pieces).repeat(pieces)


@jit
def _losses(
    energy: float, length: float, gains: float, density: float, rng: Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Returns the fields of `Losses`. With `gains` at 1 and not −1, it follows the muon back."""
    ends = [0.0][:0]
    steady = [0.0][:0]
    showers = [0.0][:0]
    place = 0.0
    while place < length and energy > 0:
        decade = np.log10(energy)
        pairs = 1e-4 * density * np.interp(decade, LOG_ENERGIES, PAIRS)
        others = np.interp(decade, LOG_ENERGIES, BREMSSTRAHLUNG)
        others = 1e-4 * density * (others + np.interp(decade, LOG_ENERGIES, NUCLEAR))
        least = min(max(LEAST_SHARE, LEAST_SHOWER / energy), 1.0)
        small = energy * (pairs * least / (least + PAIR_KNEE) + others * least)

        # Showers are tried at the rate of dN/dv ∝ 1/v, and pairs are then thinned out.
        of_pairs = pairs * PAIR_KNEE / (least + PAIR_KNEE) ** 2
        radiative_rate = -(of_pairs + others) * np.log(least)
        knock_on_rate = density * KNOCK_ON * (1 / least - 1) / energy
        free = rng.standard_exponential() / (radiative_rate + knock_on_rate + 1e-30)
        loss = density * IONISATION + small
        step = min(free, LONGEST_STEP, length - place)
        if gains < 0 and step * loss >= energy:
            step = energy / loss
            energy = 0.0
        else:
            energy += gains * step * loss

        share = 0.0
        if step == free and rng.random() * (radiative_rate + knock_on_rate) < knock_on_rate:
            share = 1 / rng.uniform(1.0, 1 / least)
        elif step == free:
            share = least ** rng.random()
            wanted = others + pairs * PAIR_KNEE / (share + PAIR_KNEE) ** 2
            share *= rng.random() * (of_pairs + others) < wanted
        place += step
        ends.append(place)
        steady.append(small)
        showers.append(share * energy)
        energy += gains * share * energy
    return np.array(ends), np.array(steady), np.array(showers), energy
