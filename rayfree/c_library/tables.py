"""The numbers that the library's C code needs of a model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayfree.backends.interface import FIELDS
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.methods.rates.terms import LATER
from rayfree.model.pulses import MOST_RESOLVED, Pulses
from rayfree.parameters.angles import ANGLES
from rayfree.parameters.hypothesis import Hypothesis

CHARGE_STEPS = 199


class Readout(NamedTuple):
    """How pulses become weighted rows. For ratios, each pulse counts as its charge."""

    gain: float
    last_charge: float  # of the table of photons, which is linear beyond
    photons: np.ndarray  # at even steps of charge from 0
    merge: float  # ns
    first_hits: bool
    dispersion: float  # by which the hits of a bright sensor weigh less
    power_hits: tuple[float, ...]
    powers: tuple[float, ...]
    later_field: int  # of a hit's row, for the number of later photons; −1 if it has none

    @classmethod
    def of(cls, likelihood: TrainedLikelihood) -> Readout:
        rates = likelihood.model.metadata.rates
        pulses = rates.pulses if rates else Pulses()
        given_charge = bool(rates and rates.given_charge)
        last_charge = MOST_RESOLVED * pulses.gain
        charges = np.linspace(0, last_charge, CHARGE_STEPS + 1).clip(min=1e-30)
        return cls(
            gain=pulses.gain,
            last_charge=last_charge,
            photons=pulses.photons(charges),
            merge=0.0 if given_charge or (rates and rates.first_hits) else pulses.merge,
            first_hits=given_charge or bool(rates and rates.first_hits),
            dispersion=1e300 if given_charge else min(likelihood.dispersion, 1e300),
            power_hits=(rates and rates.power_hits) or (0.0,),
            powers=(rates and rates.powers) or (1.0,),
            later_field=FIELDS + LATER if rates else -1,
        )


class Parameter(NamedTuple):
    """Where one of the source's or the user's parameters comes from, and where it goes."""

    name: str
    place: int  # among the fitted ones; −1 if it is held
    held: float
    slot: int  # its entry of the state; for an angle, the first of the direction's three


def parameters_of(hypothesis: Hypothesis) -> dict[str, Parameter]:
    """Fitted or held."""
    fitted = hypothesis.parameters
    return {
        name: Parameter(
            name,
            fitted.index(name) if name in fitted else -1,
            hypothesis.held.get(name, 0.0),
            hypothesis.slots([name])[0] if name in ANGLES else hypothesis.slot(name),
        )
        for name in (*hypothesis.source_parameters, *hypothesis.extras)
    }
