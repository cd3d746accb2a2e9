"""A point: a cascade, or any particle that stops within a sensor's resolution."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from rayfree.sources.source import Scalar, Source, Values
from rayfree.sources.vectors import Array, dot
from rayfree.sources.view import Light, Particle, View

INELASTICITY = Scalar("inelasticity", low=0.0, high=1.0, default=1.0)


class Point(Source):
    """All light comes from the vertex. The inelasticity is the cascade's share of the energy."""

    own = (INELASTICITY,)
    emitter_names: ClassVar[tuple[str, ...]] = ("cascade",)
    compactness = "inelasticity"
    is_point: ClassVar[bool] = True

    def parameters(self) -> tuple[str, ...]:
        return self.fitted

    def fill_truth(self, truth: Values, class_number: np.ndarray) -> dict[str, np.ndarray]:
        """A class that has no inelasticity at all is one of pure cascades."""
        if "inelasticity" not in truth:
            return dict(truth)
        share = truth["inelasticity"]
        class_has_one = np.isin(class_number, class_number[~np.isnan(share)])
        return {**truth, "inelasticity": np.where(class_has_one, share, 1.0)}

    def emitters(self, held: Mapping[str, float] | None = None) -> tuple[str, ...]:
        return () if held and held.get("inelasticity") == 0 else self.emitter_names

    def light(self, emitter: str, view: View) -> Light:
        xp = view.xp
        share = xp.clip(view.particle.own["inelasticity"], 0.0, 1.0)
        return view.light_from_vertex(view.particle.log_energy + xp.log(share + 1e-3))

    def first_light(self, view: View) -> Array:
        distance = view.xp.sqrt(view.xp.maximum(dot(view.offset, view.offset), 1e-6))
        return view.particle.time + distance / view.scales.light_speed

    def particle_inputs(self, xp: Any, particle: Particle) -> list[Array]:
        return []

    def sensor_inputs(self, view: View) -> tuple[list[Array], list[Array]]:
        return [], []

    def mixed(self, xp: Any, particle: Particle, at_vertex: Array, along_extent: Array) -> Array:
        share = self.cascade_share(xp, particle)
        return (share + 0.04) * at_vertex + (1.02 - share) * along_extent

    def cascade_share(self, xp: Any, particle: Particle) -> Array:
        """It may go a little past its limits, so that its gradient does not vanish on them."""
        return xp.clip(particle.own["inelasticity"], -0.01, 1.01)
