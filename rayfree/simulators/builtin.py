"""The built-in simulators, in the form of plugins."""

from __future__ import annotations

from functools import lru_cache
from typing import ClassVar

import numpy as np

from rayfree.data.detector import Detector
from rayfree.errors import InputError
from rayfree.methods.learned import learned_likelihood
from rayfree.methods.rates.draws import draw_hits
from rayfree.methods.rates.likelihood import RateLikelihood
from rayfree.model.folder import Model
from rayfree.settings import Settings
from rayfree.simulators.interface import Hits, Request
from rayfree.simulators.muons import muon_hits
from rayfree.simulators.physical.gammas import electrons_of
from rayfree.simulators.physical.tank import tank_hits
from rayfree.simulators.physical.tank_optics import Tank
from rayfree.simulators.reference import Optics, reference_hits
from rayfree.simulators.settings import GAMMA_COLUMN, LightSettings, TankSettings


class ReferenceSimulator(LightSettings):
    """The model whose likelihood is known."""

    follows_conditions: ClassVar[bool] = True

    def hits(self, request: Request) -> Hits:
        optics = Optics.of(self, request.detector, request.hypothesis)
        if request.hypothesis.light_source.crossing():
            return Hits(
                *muon_hits(optics, request.hypothesis, request.states, request.most, request.rng)
            )
        return Hits(*reference_hits(optics, request.states, request.most, request.rng))


class TankSimulator(TankSettings):
    """Tracks photons through a scintillator tank."""

    def hits(self, request: Request) -> Hits:
        tank = Tank.of(self, request.detector)
        states = request.states
        is_gamma = request.parameters.get(GAMMA_COLUMN, np.zeros(len(states))) > 0
        gamma, recoils = electrons_of(tank, states[is_gamma], request.rng)
        owner = np.concatenate([np.flatnonzero(~is_gamma), np.flatnonzero(is_gamma)[gamma]])
        order = np.argsort(owner, kind="stable")
        electrons = np.concatenate([states[~is_gamma], recoils])[order]
        counts, sensor, time = tank_hits(tank, electrons, request.rng)
        return Hits(np.bincount(owner[order], counts, len(states)).astype(np.int64), sensor, time)


class LearnedSimulator(Settings):
    """Photons and noise from a model's rates, for a simulation that cannot be run again."""

    follows_conditions: ClassVar[bool] = True

    model: str
    """The folder of a model of rates."""
    particle: str | None = None
    """Which of its classes; by default the last."""

    def hits(self, request: Request) -> Hits:
        likelihood = _rates(self.model, request.detector)
        hypothesis = likelihood.hypothesis
        values = request.hypothesis.held | request.parameters
        if missing := set(hypothesis.parameters) - set(values):
            raise InputError(
                f"{self.model} has the parameter {min(missing)}, which the job's source does not "
                f"draw."
            )
        if hypothesis.classes:
            names = hypothesis.classes.names
            if self.particle not in (None, *names):
                raise InputError(
                    f'{self.model} has no class "{self.particle}". Choose from: {", ".join(names)}.'
                )
            values |= {hypothesis.classes.column: names.index(self.particle or names[-1])}
        return Hits(*draw_hits(likelihood, hypothesis.states(values), request.rng))


@lru_cache(maxsize=1)
def _rates(path: str, detector: Detector) -> RateLikelihood:
    likelihood = learned_likelihood(Model.load(path), detector)
    if not isinstance(likelihood, RateLikelihood):
        raise InputError(
            f"{path} learned likelihood ratios, and only a model of rates can simulate."
        )
    return likelihood
