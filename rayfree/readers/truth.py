"""True parameters as other programs write them: their conventions, and what stands for a missing
value."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from scipy.constants import speed_of_light

from rayfree.parameters.angles import ANGLES, came_from_angles, travel_direction
from rayfree.sources.settings import STANDARD_PARAMETERS

Columns = dict[str, np.ndarray]
TrueParticle = Literal["primary", "muon"]  # whose truth a reader takes

STANDARD = STANDARD_PARAMETERS  # what a store keeps as truth; all else is carried
NEUTRINOS = (12, 14, 16)
MUON = 13
MUON_NEUTRINO = 14
TAU_NEUTRINO = 16
NUCLEONS = (2212, 2112)
LEAST_NUCLEUS = 1_000_000_000  # PDG codes from here on
CHARGED_CURRENT = 1
NEUTRAL_CURRENT = 2
_NINES = [10**digits - 1 for digits in range(3, 10)] + [999.9, 9999.9, 999.99, 9999.99, 99_999.9]
_LARGEST = 1e29  # beyond it, a number stands for infinity
_LONE_TIME = -9999  # ns; a time of −999 may well be meant
_VERTEX = ("x", "y", "z")
_VECTORS = (_VERTEX, ANGLES, ("dir_x", "dir_y", "dir_z"))


def from_going_to(azimuth: Any, zenith: Any) -> Columns:
    """Returns came-from angles, from those of travel; in rad."""
    return from_travel(-travel_direction(azimuth, zenith))


def from_travel(direction: np.ndarray) -> Columns:
    """A vector of no length is no direction."""
    direction = np.where(direction.any(axis=-1, keepdims=True), direction, np.nan)
    return dict(zip(ANGLES, came_from_angles(direction), strict=True))


def deposited(track: np.ndarray, cascade: np.ndarray) -> Columns:
    """Returns energy and inelasticity, from the two parts' energies."""
    energy = track + cascade
    return {"energy": energy, "inelasticity": cascade / np.where(energy == 0, np.nan, energy)}


def of_neutrino(
    pdg: np.ndarray, current: np.ndarray, energy: np.ndarray, bjorken_y: np.ndarray
) -> Columns:
    """Returns what a neutrino deposits.

    A neutral current leaves only the hadrons' share, and only a muon makes a track.
    """
    cascade = np.where((current == NEUTRAL_CURRENT) | (abs(pdg) == 14), bjorken_y, 1.0) * energy
    track = np.where((current == CHARGED_CURRENT) & (abs(pdg) == 14), energy - cascade, 0.0)
    known = np.isin(abs(pdg), NEUTRINOS) & np.isin(current, (CHARGED_CURRENT, NEUTRAL_CURRENT))
    shared_out = deposited(track, np.where(known, cascade, np.nan))
    return shared_out | {
        "energy": np.where(known & (current == CHARGED_CURRENT), energy, shared_out["energy"])
    }


def leading_muons(owner: np.ndarray, pdg: np.ndarray, particles: Columns, count: int) -> Columns:
    """Returns the values of the most energetic muon in each of `count` events, and NaN where there
    is none.

    `particles` has a row for each particle, and `owner` gives its event.
    """
    muons = np.flatnonzero(abs(pdg) == MUON)
    row = np.full(count, -1)
    by_energy = muons[np.argsort(particles["energy"][muons], kind="stable")]
    row[owner[by_energy]] = by_energy
    return {name: np.append(values, np.nan)[row] for name, values in particles.items()}


def muon_of_neutrino(truth: Columns, pdg: np.ndarray, current: np.ndarray) -> Columns:
    """Returns the muon of an interaction's truth, in the neutrino's direction. NaN where there is
    none.

    A muon neutrino's charged current makes one, even where its energy is not known.
    """
    muon = dict(truth)
    unknown = np.full(len(pdg), np.nan)
    energy = muon.get("energy", unknown) * (1 - muon.pop("inelasticity", unknown))
    has_track = (energy > 0) & (abs(pdg) != TAU_NEUTRINO)
    is_made = (abs(pdg) == MUON_NEUTRINO) & (current == CHARGED_CURRENT)
    return only(muon | {"energy": energy}, has_track | is_made)


def only(truth: Columns, known: np.ndarray) -> Columns:
    """Returns the truth with NaN wherever it is not `known`."""
    return {name: np.where(known, values, np.nan) for name, values in truth.items()}


def padded(truth: Columns, padding: float) -> Columns:
    """Returns the truth with NaN for one producer's padding.

    A vertex is padding only if all its coordinates are.
    """
    is_padding = {name: values == padding for name, values in truth.items()}
    axes = [axis for axis in _VERTEX if axis in truth]
    whole_vertex = np.all([is_padding[axis] for axis in axes], axis=0)
    is_padding |= dict.fromkeys(axes, whole_vertex)
    return {name: np.where(is_padding[name], np.nan, values) for name, values in truth.items()}


def impossible(truth: Columns) -> Columns:
    """Says, for each parameter, where it has a value that no file can mean."""
    masks = {name: abs(values) > _LARGEST for name, values in truth.items()}
    if "energy" in truth:
        masks["energy"] |= truth["energy"] <= 0
    for name in {"zenith", "inelasticity"} & set(truth):
        masks[name] |= (truth[name] == -1) | _is_nines(truth[name])
    if "azimuth" in truth:
        masks["azimuth"] |= _is_nines(truth["azimuth"])
    return masks


def placeholders(truth: Columns, far: float) -> Columns:
    """Says where each parameter has −9999 or its like, for a table of unknown origin.

    One such coordinate beside ordinary ones may be a real place, unless it is beyond `far`.
    """
    masks = impossible(truth)
    for name, values in truth.items():
        if name in _VERTEX:
            masks[name] |= _is_nines(values) & (values < -far)
        elif name == "t":
            masks[name] |= _is_nines(values) & (values <= _LONE_TIME)
        elif name != "energy":
            masks[name] |= _is_nines(values)
    for vector in _VECTORS:
        names = [name for name in vector if name in truth]
        if len(names) > 1:
            first = truth[names[0]]
            all_alike = np.all([truth[name] == first for name in names], axis=0)
            is_padding = all_alike & ((first == -1) | _is_nines(first))
            is_padding |= np.any([masks[name] for name in names], axis=0)
            masks |= dict.fromkeys(names, is_padding)
    for name in {"t", "energy"} & set(truth):
        looks_padded = (truth[name] == -1) | _is_nines(truth[name])
        masks[name] |= looks_padded & masks.get("x", False)
    return masks


def _is_nines(values: np.ndarray) -> np.ndarray:
    size = abs(values).clip(max=_LARGEST).astype(np.float32)
    return np.isin(size, np.array(_NINES, np.float32))


def own_family(owner: np.ndarray, depth: np.ndarray, pdg: np.ndarray) -> tuple[np.ndarray, int]:
    """Says which rows of flattened particle trees stem from their event's own primary.

    That is its first neutrino, or else its first primary. Also counts the events that have others.
    """
    is_primary = depth == 0
    primaries = np.flatnonzero(is_primary)
    if not len(primaries):
        return np.ones(len(owner), bool), 0
    is_neutrino = np.isin(abs(pdg[primaries]), NEUTRINOS)
    ranked = np.lexsort((~is_neutrino, owner[primaries]))
    _, first_of_event, per_event = np.unique(
        owner[primaries][ranked], return_index=True, return_counts=True
    )
    family = np.cumsum(is_primary) - 1
    return np.isin(family, ranked[first_of_event]), int((per_event > 1).sum())


def at_interaction(truth: Columns, pdg: np.ndarray, length: np.ndarray) -> Columns:
    """IceCube's particles stand where they start. A neutrino interacts `length` further on."""
    flown = np.where(np.isin(abs(pdg), NEUTRINOS) & (length > 0), length, 0.0)
    travel = np.nan_to_num(travel_direction(truth["azimuth"], truth["zenith"]))
    moved = {axis: truth[axis] + flown * travel[:, n] for n, axis in enumerate(_VERTEX)}
    return truth | moved | {"t": truth["t"] + flown / speed_of_light * 1e9}
