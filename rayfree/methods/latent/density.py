"""q(particle | light): a mixture whose numbers a net gives.

Each component is Gaussian in the vertex, with one width along the light's direction and one across
it; Gaussian in time; a Gaussian in ln E that is cut to the true range; and von Mises–Fisher in
direction. Only the latent kinds count.
"""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from rayfree.model.latent import Latent
from rayfree.model.metadata import Metadata
from rayfree.parameters.shifts import axes_across
from rayfree.parameters.state import State

COMPONENTS = 6
NUMBERS = 12  # of each


class Components(NamedTuple):
    """Each (n, COMPONENTS), in m, ns and ln E. Means are of the particle less its light."""

    logit: Any
    offset: Any  # (n, COMPONENTS, 3)
    ahead: Any  # a further offset, along the direction
    along_width: Any
    across_width: Any
    later: Any
    time_width: Any
    brighter: Any
    energy_width: Any
    concentration: Any  # κ


def components_of(xp: Any, latent: Latent, outputs: Any) -> Components:
    """Makes the components from the net's outputs (n, COMPONENTS · NUMBERS)."""
    numbers = outputs.reshape(len(outputs), COMPONENTS, NUMBERS)
    widths = xp.exp(5 * xp.tanh(numbers[..., 7:] / 5))
    return Components(
        logit=numbers[..., 0],
        offset=latent.length * numbers[..., 1:4],
        ahead=latent.length * numbers[..., 4],
        along_width=latent.length * widths[..., 0],
        across_width=latent.length * widths[..., 1],
        later=latent.time * numbers[..., 5],
        time_width=latent.time * widths[..., 2],
        brighter=latent.log_energy * numbers[..., 6],
        energy_width=latent.log_energy * widths[..., 3],
        concentration=10 / widths[..., 4] ** 2,
    )


def inputs_of(metadata: Metadata, light: np.ndarray, summaries: np.ndarray) -> np.ndarray:
    """Returns the net's (n, inputs), from states of the light, and a row of summaries of each one's
    event.
    """
    hypothesis = metadata.hypothesis
    volume = metadata.region.vertex
    ends = map(hypothesis.slot, hypothesis.light_source.searched_names())
    own = State(np.delete(light, list(ends), axis=1)).scalars
    if hypothesis.classes:
        is_of_class = hypothesis.class_of(light)[:, None] == range(len(hypothesis.classes.names))
        own = np.column_stack([own[:, :-1], is_of_class])
    columns = [State(light).log_energy, own, summaries]
    if not hypothesis.light_source.crossing():
        place = (State(light).vertex - volume.centre) / max(*volume.half, 1e-9)
        direction = State(light).direction
        columns += [place, place**2, direction, (place * direction).sum(axis=1)]
    return np.column_stack(columns).astype(np.float32)


@cache
def _even_numbers(count: int) -> np.ndarray:
    """Returns (8, count) from 0 to 1, each row evenly spread. Every event gets the same."""
    steps = np.tile((np.arange(count) + 0.5) / count, (8, 1))
    return np.random.default_rng(0).permuted(steps, axis=1)


def draw_particles(
    latent: Latent, outputs: np.ndarray, light: np.ndarray, repeats: int
) -> np.ndarray:
    """Returns particles (events, n · repeats, state_size), for light (events, n, state_size).

    `outputs` are the net's (events, n, …).
    """
    events, count, size = light.shape
    every = components_of(np, latent, outputs.reshape(events * count, -1))
    rows = np.arange(events * count).repeat(repeats)
    even = np.tile(_even_numbers(count * repeats), events)
    normal = np.tile(ndtri(_even_numbers(count * repeats)[1:5]), events)
    running = softmax(every.logit, axis=1).cumsum(axis=1)[rows]
    picked = (running[:, :-1] < even[0, :, None]).sum(axis=1)
    one = Components(*(part[rows, picked] for part in every))

    states = light.reshape(-1, size)[rows]
    direction = State(states).direction.copy()
    side, up = axes_across(direction)
    if "vertex" in latent.kinds:
        along = one.ahead + one.along_width * normal[0]
        across = one.across_width[:, None] * (normal[1, :, None] * side + normal[2, :, None] * up)
        State(states).vertex += one.offset + along[:, None] * direction + across
        State(states).time += one.later + one.time_width * normal[3]
    if "energy" in latent.kinds:
        mean = (State(states).log_energy + one.brighter).clip(*latent.log_energy_range)
        low, high = (ndtr((end - mean) / one.energy_width) for end in latent.log_energy_range)
        State(states).log_energy = mean + one.energy_width * ndtri(low + (high - low) * even[5])
    if "direction" in latent.kinds:
        kappa = one.concentration.astype(float)
        cosine = 1 + np.log(even[6] + (1 - even[6]) * np.exp(-2 * kappa)) / kappa
        around = 2 * np.pi * even[7, :, None]
        sine = np.sqrt((1 - cosine**2).clip(0))[:, None]
        across = np.cos(around) * side + np.sin(around) * up
        State(states).direction = cosine[:, None] * direction + sine * across
    return states.reshape(events, -1, size)
