"""The events that a forecast is for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rayfree.errors import InputError
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.model.metadata import Metadata
from rayfree.parameters.coordinates import Space, local_bases
from rayfree.parameters.region import Region
from rayfree.parameters.shape import Shape
from rayfree.parameters.state import State
from rayfree.simulators.settings import SourceSettings
from rayfree.simulators.source import draw_states

NO_DIRECTION = 1.7  # σ of a stereographic step whose median is that of an isotropic guess, 90°


@dataclass(frozen=True, eq=False)
class Population:
    """It holds the events that a layout is judged on.

    With a model of several classes, they are of the one with the most parameters.
    """

    metadata: Metadata
    draw: Callable[[int, np.random.Generator], np.ndarray]  # states (count, state_size) at t = 0
    shape: Shape  # that the vertices fill
    hits: tuple[float, float]  # an event counts if its photons, noise aside, are within these

    @classmethod
    def of_source(cls, metadata: Metadata, source: SourceSettings) -> Population:
        """Refuses energies that the model never saw."""
        hypothesis = metadata.hypothesis
        region = _widest(metadata)
        if source.particles:
            raise InputError(
                "a forecast is for one particle in an event, and the source has several."
            )
        if "energy" in hypothesis.parameters:
            (low, high) = region.limits("energy", hypothesis)
        else:
            (low, high) = source.energy
        if source.energy[0] < 0.9 * low or source.energy[1] > 1.1 * high:
            raise InputError(
                f"the source's energies are {source.energy[0]:g} to {source.energy[1]:g} GeV, and "
                f"the model holds from {low:.3g} to {high:.3g}."
            )
        if source.margin is not None:
            raise InputError("a forecast needs the source's `centre` and `size`, and no `margin`.")
        plain = hypothesis.of_source_alone()

        def draw(count: int, rng: np.random.Generator) -> np.ndarray:
            states = draw_states(source, plain, count, rng)
            return np.hstack(
                [
                    states,
                    np.tile(hypothesis.user_entries(list(region.typical_state(0, 0))), (count, 1)),
                ]
            )

        return cls(metadata, draw, source.volume, source.hits)

    @classmethod
    def of_model(cls, likelihood: TrainedLikelihood, least_hits: float) -> Population:
        """Makes the forecast under the prior that fits would have: in another geometry, vertices
        fill a box about the sensors.
        """
        metadata = likelihood.model.metadata
        classes = likelihood.domain.classes
        if classes:
            ours = likelihood.of_class(int(np.argmin([len(c.region.constants) for c in classes])))
        else:
            ours = likelihood

        def draw(count: int, rng: np.random.Generator) -> np.ndarray:
            like = ours.domain.region.typical_state(0, np.pi)[None]
            uniform = ours.domain.region.draw(rng, 20 * count + 20_000, like, metadata.hypothesis)
            chance = np.exp(ours.domain.prior.log_density(uniform, ours.domain.region))
            return rng.choice(uniform, count, p=chance / chance.sum())

        return cls(metadata, draw, ours.domain.region.vertex, (least_hits, np.inf))

    @cached_property
    def _sample(self) -> np.ndarray:
        return self.draw(2000, np.random.default_rng(0))

    @cached_property
    def space(self) -> Space:
        """Returns the coordinates that a fit would be free in."""
        region = _widest(self.metadata)
        return Space.of(self.metadata.hypothesis, region, region.constants, 1.0)

    @cached_property
    def prior_precision(self) -> np.ndarray:
        """Returns the precision of a Gaussian as wide as the population, in local coordinates.

        Time has next to none.
        """
        variance = self._sample.var(axis=0) + 1e-12
        State(variance).time = 1e8
        return np.diag(
            1 / np.append(variance[self.space.scalars], [NO_DIRECTION**2] * self.space.turns)
        )

    @cached_property
    def groups(self) -> dict[str, list[int]]:
        """Returns the local coordinates of each kind of error."""
        slots = self.space.scalars.tolist()
        hypothesis = self.metadata.hypothesis
        names = {"vertex": "xyz", "time": "t", "energy": ["energy"]}
        by_kind = {
            kind: [slots.index(s) for s in hypothesis.slots(ours) if s in slots]
            for kind, ours in names.items()
        }
        by_kind["direction"] = list(range(len(slots), len(slots) + self.space.turns))
        return {
            kind: by_kind[kind]
            for kind in ("vertex", "time", "direction", "energy")
            if by_kind[kind]
        }

    def bases(self, states: np.ndarray) -> np.ndarray:
        return local_bases(self.space, states)

    def furthest_from(self, positions: np.ndarray) -> float:
        """Returns the longest way from a vertex to any of these, in m."""
        return max(
            float(np.linalg.norm(State(self._sample).vertex - place, axis=1).max())
            for place in positions
        )


def _widest(metadata: Metadata) -> Region:
    return min(
        [one.region for one in metadata.classes] or [metadata.region],
        key=lambda region: len(region.constants),
    )
