"""Several sources at one vertex, whose light adds up."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from pydantic import model_validator

from rayfree.sources.source import COMMON, Crossing, Extent, Scalar, Source, Values
from rayfree.sources.vectors import Array
from rayfree.sources.view import Light, Particle, View


class Sum(Source):
    """The parts share the common parameters, and any own ones that have the same name."""

    parts: tuple[Source, ...]

    @model_validator(mode="after")
    def _emitters_differ(self) -> Sum:
        names = self.emitters()
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f'two of the sources have an emitter called "{name}"')
        return self

    def scalars(self) -> tuple[Scalar, ...]:
        by_name = {scalar.name: scalar for part in self.parts for scalar in part.scalars()}
        return tuple(by_name.values())

    def parameters(self) -> tuple[str, ...]:
        wanted = {name for part in self.parts for name in part.parameters()}
        in_order = (*COMMON, *(scalar.name for scalar in self.scalars()))
        return tuple(name for name in in_order if name in wanted)

    def read_truth(self, truth: Values, columns: Values) -> dict[str, np.ndarray]:
        for part in self.parts:
            truth = part.read_truth(truth, columns)
        return dict(truth)

    def fill_truth(self, truth: Values, class_number: np.ndarray) -> dict[str, np.ndarray]:
        for part in self.parts:
            truth = part.fill_truth(truth, class_number)
        return dict(truth)

    def emitters(self, held: Mapping[str, float] | None = None) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.emitters(held))

    def light(self, emitter: str, view: View) -> Light:
        (owner,) = (part for part in self.parts if emitter in part.emitters())
        return owner.light(emitter, view)

    def starts(self, place: np.ndarray, time: np.ndarray, light_speed: float) -> Values:
        own_starts = (part.starts(place, time, light_speed) for part in self.parts)
        return next(filter(None, own_starts), {})

    def errors(self, standard: Values, fit: Values, truth: Values) -> dict[str, np.ndarray]:
        for part in self.parts:
            standard = part.errors(standard, fit, truth)
        return dict(standard)

    def more_starts(self, place: np.ndarray, time: np.ndarray, light_speed: float) -> Values:
        return self._extended().more_starts(place, time, light_speed)

    def searched_names(self) -> tuple[str, ...]:
        return self._extended().searched_names()

    def ends_to_try(
        self, particle: Particle, place: np.ndarray, time: np.ndarray, light_speed: float
    ) -> Values:
        return self._extended().ends_to_try(particle, place, time, light_speed)

    def extent(self) -> Extent | None:
        return self._extended().extent()

    def crossing(self) -> Crossing | None:
        return self._extended().crossing()

    def slides(self, particle: Particle) -> Array:
        return self._extended().slides(particle)

    def ends(self, particle: Particle) -> tuple[np.ndarray, np.ndarray]:
        return self._extended().ends(particle)

    def shape_parameter(self) -> str | None:
        return self._extended().shape_parameter()

    def light_centre(self, particle: Particle) -> np.ndarray:
        return self._extended().light_centre(particle)

    def picture(self, particle: Particle) -> np.ndarray:
        return self._extended().picture(particle)

    def _extended(self) -> Source:
        """Returns the first part that is a line, or has a far end, gives the sum its shape."""
        extended = (part for part in self.parts if part.crossing() or part.extent())
        return next(extended, self.parts[0])
