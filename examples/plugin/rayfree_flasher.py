"""A new source of light for rayfree: an isotropic flasher whose pulse has a width.

`Flasher` tells the nets what to look at. `FlasherLight` is the simulation that they learn from.
"""

import numpy as np

import rayfree

LIGHT_SPEED = 0.23  # m/ns


class Flasher(rayfree.Source):
    """It shines alike in all directions from the time `t`, for `width` ns.

    `energy` stands for its brightness.
    """

    fitted = ("x", "y", "z", "t", "energy")
    own = (rayfree.Scalar("width", low=0.0, default=10.0, unit="ns"),)

    def light(self, emitter, view):
        """`view` is a hypothesis as one sensor sees it.

        Its `xp` is numpy, torch or the compiled kernel, so one formula serves all three.
        """
        particle = view.particle
        log_width = view.xp.log(view.xp.maximum(particle.own["width"], 0.0) + 1.0)
        return view.light_from_vertex(particle.log_energy, inputs=[log_width])


class FlasherLight(rayfree.Settings):
    """A square pulse in a clear medium."""

    photons: float = 20.0  # seen at 1 m, for each unit of brightness
    jitter: float = 2.0  # ns

    def hits(self, request):
        true = request.parameters
        rng = request.rng
        vertex = np.column_stack([true["x"], true["y"], true["z"]])
        distance = np.linalg.norm(request.detector.position - vertex[:, None], axis=2)
        counts = rng.poisson(self.photons * true["energy"][:, None] / distance**2)

        event, sensor = np.nonzero(counts)
        photons = counts[event, sensor]
        event = event.repeat(photons)
        sensor = sensor.repeat(photons)
        fired = true["t"][event] + true["width"][event] * rng.random(len(event))
        flight = distance[event, sensor] / LIGHT_SPEED
        return counts.sum(axis=1), sensor, fired + flight + rng.normal(0, self.jitter, len(event))
