"""One event's posterior of direction, as samples that are as wide as its calibrated cones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayfree.data.events import Events
from rayfree.errors import InputError
from rayfree.inference.fitter import Fitter
from rayfree.inference.summary import CONES
from rayfree.parameters.angles import ANGLES, travel_direction
from rayfree.parameters.state import State
from rayfree.resampling import at_even_steps

EFFECTIVE_SAMPLES = 1500
KEPT = 4000


class Directions(NamedTuple):
    """Unit vectors that point to where the particle came from."""

    samples: np.ndarray  # (n, 3)
    weights: np.ndarray  # (n,), adding up to 1
    row: dict  # the event's row of results


def directions_of(fitter: Fitter, event: Events) -> Directions:
    """`fitter` has the estimator `posterior`."""
    if not set(ANGLES) <= set(fitter.free):
        raise InputError("a sky map needs a fit of both azimuth and zenith.")
    fitter.for_event(event)  # refuses an event that cannot be fitted
    row = fitter.results(event).to_pylist()[0]
    event = fitter.usable(event)
    fitter = fitter.under_conditions_of(event)
    finer = fitter.with_settings(
        fitter.settings.model_copy(update={"effective_samples": EFFECTIVE_SAMPLES})
    )
    posterior = finer.posterior_of(event)
    rows, counts = np.unique(at_even_steps(posterior.weights, KEPT, 0.5), return_counts=True)
    samples = -State(posterior.states[rows]).direction
    centre = -travel_direction(row["azimuth"], row["zenith"])
    cones = {level: row[name] for name, level in CONES.items()}
    return Directions(_stretched(samples, counts / KEPT, centre, cones), counts / KEPT, row)


def _stretched(
    samples: np.ndarray, weights: np.ndarray, centre: np.ndarray, cones: dict[float, float]
) -> np.ndarray:
    """Moved away from the centre, or towards it, until each cone holds its level of them."""
    cosine = (samples @ centre).clip(-1, 1)
    angle = np.arccos(cosine)
    raw = np.quantile(angle, list(cones), weights=weights, method="inverted_cdf") + 1e-12
    wanted = np.array(list(cones.values()))
    # Beyond the last cone, angles go on in proportion until they near the far pole.
    far = min(np.pi / 2 / max(raw[-1], wanted[-1]), 10)
    further = [far] if far > 1 else []
    before, after = ([0, *ends, *np.multiply(further, ends[-1]), np.pi] for ends in (raw, wanted))
    moved = np.interp(angle, before, after)
    outward = samples - cosine[:, None] * centre
    outward /= np.linalg.norm(outward, axis=1, keepdims=True) + 1e-300
    return np.cos(moved)[:, None] * centre + np.sin(moved)[:, None] * outward
