"""From a fit of the light to the particle that made it, for a model with hidden parameters.

    p(particle | hits) = ∫ q(particle | light, hits) · p(light | hits) d light

The estimator gives the second factor. q sees the hits through a few summaries.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from rayfree.backends.interface import numpy_net
from rayfree.data.events import Events
from rayfree.inference.estimates import Columns
from rayfree.inference.priors import PriorChange
from rayfree.inference.settings import FitSettings
from rayfree.inference.summary import Weighted, summarise
from rayfree.methods.hidden.density import drawn, inputs_of
from rayfree.methods.rates.losses import Profiles
from rayfree.model.calibration import Reach
from rayfree.model.folder import Model
from rayfree.model.hidden import Hidden
from rayfree.parameters.shifts import PARAMETERS
from rayfree.resampling import at_even_steps

LIGHT_DRAWS = 384  # of a posterior
PARTICLES_EACH = 2
PARTICLES_OF_MAXIMUM = 256


def summaries_of(events: Events, profiles: Profiles | None) -> np.ndarray:
    """(events, n), of prepared events."""
    counts = np.log(np.column_stack([events.n_hits, events.total_charge]) + 1)
    return np.hstack([counts, profiles.summaries()]) if profiles else counts


@dataclass(frozen=True)
class ParticlePosterior:
    """Draws the particles that a model's light may have come from."""

    model: Model
    hidden: Hidden
    change: PriorChange | None  # of the particles' prior

    @classmethod
    def of(cls, model: Model, settings: FitSettings) -> ParticlePosterior | None:
        metadata = model.metadata
        hidden = metadata.hidden
        if not hidden or settings.of_light:
            return None
        change = PriorChange.of(
            settings, metadata.hypothesis, hidden.log_energy_range, metadata.weight_by_energy
        )
        return cls(model, hidden, change and change.from_prior(hidden.prior))

    @property
    def names(self) -> list[str]:
        """Returns the names of the parameters that differ from the light's."""
        return [name for kind in self.hidden.kinds for name in PARAMETERS[kind]]

    @property
    def light_columns(self) -> dict[str, str]:
        """The column that keeps the light's own estimate of each."""
        return {n: "visible_energy" if n == "energy" else f"light_{n}" for n in self.names}

    def of_posteriors(self, light: Sequence[Weighted], summaries: np.ndarray) -> list[Weighted]:
        picked = [one.states[at_even_steps(one.weights, LIGHT_DRAWS, 0.5)] for one in light]
        return self._drawn(np.array(picked), summaries, PARTICLES_EACH)

    def class_columns(self, light: Columns, particles: Sequence[Weighted]) -> Columns:
        """The classes' probabilities, where another prior has changed them."""
        hypothesis = self.model.metadata.hypothesis
        if not (self.change and hypothesis.classes):
            return {}
        names = [f"p_{name}" for name in hypothesis.classes.names]
        shares = np.array([light[name] for name in names]).T
        for share, one in zip(shares, particles, strict=True):
            number = hypothesis.class_of(one.states).astype(int)
            before = np.bincount(number, minlength=len(names)) / len(number)
            share *= (np.bincount(number, one.weights, len(names)) + 1e-9) / (before + 1e-9)
        shares /= shares.sum(axis=1, keepdims=True)
        return {
            hypothesis.classes.column: 1.0 * shares.argmax(axis=1),
            **dict(zip(names, shares.T, strict=True)),
        }

    def of_maxima(self, light: Columns, summaries: np.ndarray) -> Columns:
        """q's medians at these maxima, with its widths added to their errors."""
        hypothesis = self.model.metadata.hypothesis
        states = hypothesis.states(light)[:, None]
        spread = summarise(
            hypothesis, self._drawn(states, summaries, PARTICLES_OF_MAXIMUM), None, Reach()
        )
        columns = {}
        for name in self.names:
            is_angle = name in PARAMETERS["direction"]  # q is centred on the light's direction
            columns[name] = light[name] if is_angle else spread[name]
            scale = spread[name] / light[name] if name == "energy" else 1
            columns[f"{name}_err"] = np.hypot(scale * light[f"{name}_err"], spread[f"{name}_err"])
        return columns

    def _drawn(self, light: np.ndarray, summaries: np.ndarray, repeats: int) -> list[Weighted]:
        events, count, size = light.shape
        inputs = inputs_of(self.model.metadata, light.reshape(-1, size), summaries.repeat(count, 0))
        by_input = list(inputs.T.reshape(-1, events, count))
        outputs = np.stack(numpy_net(self.model.layers("hidden", 0), by_input), axis=-1)
        states = drawn(self.hidden, outputs, light, repeats)
        log_ratio = self.change.log_ratio(states) if self.change else np.zeros(states.shape[:2])
        return [
            Weighted(*one, np.nan) for one in zip(states, softmax(log_ratio, axis=1), strict=True)
        ]
