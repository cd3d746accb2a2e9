"""The numbers that the library's C code needs of a model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayfree.backends.interface import FIELDS
from rayfree.likelihood.anchor import Anchor
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.methods.rates.terms import LATER
from rayfree.model.pulses import MOST_RESOLVED
from rayfree.parameters.angles import ANGLES
from rayfree.parameters.hypothesis import Hypothesis

CHARGE_STEPS = 199


class ReadoutTable(NamedTuple):
    """These are the numbers of a likelihood's `Readout`."""

    gain: float
    last_charge: float  # of the table of photons, which is linear beyond
    photons: np.ndarray  # at even steps of charge from 0
    merge: float  # ns
    is_first_hit: bool
    dispersion: float  # by which the hits of a bright sensor weigh less
    tempering_hits: tuple[float, ...]
    tempering_powers: tuple[float, ...]
    later_field: int  # of a hit's row, for the number of later photons; −1 if it has none
    context_size: int  # the last so many fields of a hit's row
    knee: float  # of the bursts, in photons; 0 if there are none
    reach: float  # of the context, m

    @classmethod
    def of(cls, likelihood: TrainedLikelihood) -> ReadoutTable:
        readout = likelihood.readout
        pulses = readout.pulses
        bursts = readout.bursts
        last_charge = MOST_RESOLVED * pulses.gain
        charges = np.linspace(0, last_charge, CHARGE_STEPS + 1).clip(min=1e-30)
        hits, powers = likelihood.model.metadata.tempering
        return cls(
            gain=pulses.gain,
            last_charge=last_charge,
            photons=pulses.photons(charges),
            merge=0.0 if readout.is_first_hit else pulses.merge,
            is_first_hit=readout.is_first_hit,
            dispersion=min(likelihood.dispersion, 1e300) if readout.is_damped else 1e300,
            tempering_hits=hits,
            tempering_powers=powers,
            later_field=FIELDS + LATER if readout.is_first_hit else -1,
            context_size=readout.context_size,
            knee=bursts.knee if bursts else 0.0,
            reach=bursts.reach if bursts else 1.0,
        )


class AnchorTable(NamedTuple):
    """These are the numbers of a line's `Anchor`."""

    slot: int  # of the state, which is 1 where the vertex slides; −1 if it never does
    centre: tuple[float, float, float] = (0.0, 0.0, 0.0)
    width: float = 1.0

    @classmethod
    def of(cls, hypothesis: Hypothesis) -> AnchorTable:
        anchor = Anchor.of(hypothesis)
        if not anchor:
            return cls(-1)
        slot = hypothesis.slides(np.eye(hypothesis.state_size)).argmax()
        return cls(int(slot), anchor.centre, anchor.width)


class Parameter(NamedTuple):
    """Where one of the source's or the user's parameters comes from, and where it goes."""

    name: str
    place: int  # among the fitted ones; −1 if it is held
    held: float
    slot: int  # its entry of the state; for an angle, the first of the direction's three


def parameters_of(hypothesis: Hypothesis) -> dict[str, Parameter]:
    """Returns the parameters, whether they are fitted or held."""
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
