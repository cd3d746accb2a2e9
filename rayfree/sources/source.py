"""The plugin kind `Source`: all that depends on what made the light."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rayfree.settings import Settings
from rayfree.sources.vectors import Array, less
from rayfree.sources.view import Light, Particle, View

COMMON = ("x", "y", "z", "t", "azimuth", "zenith", "energy")  # the parameters of every source

Values = Mapping[str, np.ndarray]  # by the names of parameters, in m, ns, GeV and rad


class Scalar(NamedTuple):
    """A parameter of a source's own. Its truth is the column of the same name.

    Attributes:
        name: In lower-case letters, digits and `_`.
        low: The least value that makes physical sense.
        high: The greatest.
        default: Its value where a hypothesis does not fit it.
        unit: For figures and tables.
    """

    name: str
    low: float = -math.inf
    high: float = math.inf
    default: float = 0.0
    unit: str = ""


class Extent(NamedTuple):
    """How far a source shines ahead of its vertex, in m.

        length = scale · E^energy_power · (constant + Σ slopes[name] · own[name])

    It is given by numbers, and not by a function, because the compiled fit keeps the far end
    inside the trained region.
    """

    scale: float
    energy_power: float = 0.0
    constant: float = 1.0
    slopes: Mapping[str, float] = {}

    def length(self, xp: Any, particle: Particle) -> Array:
        share = self.constant
        for name, slope in self.slopes.items():
            share = share + slope * particle.own[name]
        return self.scale * xp.exp(self.energy_power * particle.log_energy) * share


class Crossing(NamedTuple):
    """Where the light of a source counts that passes through the detector, and how it loses energy.

    Such a source is a line. Its mean loss is steady_loss + radiative_loss · E, in GeV/m.
    """

    centre: tuple[float, float, float]  # m; the vertex is the line's closest point to it
    radius: float  # m
    steady_loss: float
    radiative_loss: float


class Source(Settings):
    """What made an event's light. A subclass needs `light`; all else has a default.

    Its fields are its settings, which users give as `hypothesis.source_options`.

    Examples:
        >>> class Spark(rayfree.Source):
        ...     fitted = ("x", "y", "z", "t", "energy")
        ...     def light(self, emitter, view):
        ...         return view.light_from_vertex(view.particle.log_energy)
        >>> Spark().parameters()
        ('x', 'y', 'z', 't', 'energy')
    """

    fitted: ClassVar[tuple[str, ...]] = COMMON
    """Those of the common parameters that its light depends on."""
    own: ClassVar[tuple[Scalar, ...]] = ()
    """Its own parameters."""
    emitter_names: ClassVar[tuple[str, ...]] = ("light",)
    """Its parts whose light adds up. Each gets a HitNet and a ChargeNet."""
    searched: ClassVar[tuple[str, ...]] = ()
    """Own parameters that are times, and never free: the search tries a few for each candidate."""
    compactness: ClassVar[str | None] = None
    """An own parameter from 0 to 1, at 1 of which it is a point. A search starts there."""
    is_point: ClassVar[bool] = False
    """Whether all its light leaves the vertex at one instant, whatever its parameters."""

    # Parameters and truth

    def scalars(self) -> tuple[Scalar, ...]:
        """Returns the source's own parameters."""
        return self.own

    def searched_names(self) -> tuple[str, ...]:
        """Returns the names of those that are `searched`."""
        return self.searched

    def parameters(self) -> tuple[str, ...]:
        """Returns what a hypothesis fits, unless the job lists `hypothesis.parameters`."""
        return (*self.fitted, *(scalar.name for scalar in self.scalars()))

    def read_truth(self, truth: Values, columns: Values) -> dict[str, np.ndarray]:
        """Returns the source's true parameters, from a store's truth and carried columns.

        Applying it twice must change nothing more.
        """
        return dict(truth)

    def fill_truth(self, truth: Values, class_number: np.ndarray) -> dict[str, np.ndarray]:
        """Returns the truth for training, with what a whole class of events leaves unsaid filled
        in.
        """
        return dict(truth)

    # Light

    def emitters(self, held: Mapping[str, float] | None = None) -> tuple[str, ...]:
        """Returns the emitters that can shine while these parameters are held."""
        return self.emitter_names

    def light(self, emitter: str, view: View) -> Light:
        """Returns one emitter's inputs for the nets, its rough law, and the path of its direct
        light.
        """
        raise NotImplementedError

    def first_light(self, view: View) -> Array:
        """Says when the earliest direct light reaches the sensor, in ns."""
        arrivals = [view.arrival(self.light(name, view)) for name in self.emitters()]
        return reduce(view.xp.minimum, arrivals)

    # Region, starts, errors and picture

    def extent(self) -> Extent | None:
        """Returns None for a source that has no far end to keep inside the region."""
        return None

    def length(self, xp: Any, particle: Particle) -> Array:
        """Returns the distance from the vertex to the far end, in m."""
        extent = self.extent()
        return extent.length(xp, particle) if extent else 0 * particle.log_energy

    def crossing(self) -> Crossing | None:
        """Returns None for a source that does not come from outside and shine in bursts."""
        return None

    def slides(self, particle: Particle) -> Array:
        """Returns 1 where the light is the same for any vertex along the line, and otherwise 0."""
        return 0 * particle.log_energy

    def ends(self, particle: Particle) -> tuple[np.ndarray, np.ndarray]:
        """Says where it begins and ceases to shine, in m ahead of the vertex."""
        length = self.length(np, particle)
        return 0 * length, length

    def shape_parameter(self) -> str | None:
        """Returns the name of its `compactness`."""
        return self.compactness

    def light_centre(self, particle: Particle) -> np.ndarray:
        """Says how far ahead of the vertex the light is centred, in m. Starts turn about that
        point.
        """
        return self.length(np, particle) / 2

    def starts(self, place: np.ndarray, time: np.ndarray, light_speed: float) -> Values:
        """Starts of its own, to join the search's: any parameters, each (events, starts).

        `place` (events, hits, 3) and `time` (events, hits) are hits drawn by their charge.
        """
        return {}

    def more_starts(self, place: np.ndarray, time: np.ndarray, light_speed: float) -> Values:
        """Acts as `starts`, for the events in which a line's first search leaves doubt."""
        return self.starts(place, time, light_speed)

    def ends_to_try(
        self, particle: Particle, place: np.ndarray, time: np.ndarray, light_speed: float
    ) -> Values:
        """Returns values (particles, n) of each `searched` parameter, with the mildest first.

        Each particle has its own hits, which are given as for `starts`.
        """
        return {}

    def errors(self, standard: Values, fit: Values, truth: Values) -> dict[str, np.ndarray]:
        """Returns the errors that reports show, by name. `standard` has one for each kind of
        parameter.
        """
        return dict(standard)

    def picture(self, particle: Particle) -> np.ndarray:
        """Returns points (n, 3) in m, which the display joins by a line. The first gets a dot."""
        far_end = less(particle.vertex, -self.length(np, particle), particle.direction)
        return np.array([particle.vertex, far_end])

    # For the method of ratios, which has one pair of nets for the whole source

    def particle_inputs(self, xp: Any, particle: Particle) -> list[Array]:
        """Returns what the nets see of the particle alone, beside its energy."""
        return list(particle.own.values())

    def sensor_inputs(self, view: View) -> tuple[list[Array], list[Array]]:
        """Returns what they see of a sensor beside the vertex's distance and angle; and arrival
        times.
        """
        lights = [self.light(name, view) for name in self.emitters()]
        inputs = [value for light in lights for value in (*light.inputs, light.log_rough)]
        return inputs, [view.arrival(light) for light in lights]

    def mixed(self, xp: Any, particle: Particle, at_vertex: Array, along_extent: Array) -> Array:
        """Weighs two values by the shares of the light from the vertex and from the rest."""
        return 0.5 * (at_vertex + along_extent)
