"""From a fit of the light to the particle that made it, for a model with latent parameters.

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
from rayfree.inference.estimates import Columns, Estimates
from rayfree.inference.prior_change import PriorChange
from rayfree.inference.problem import Problem
from rayfree.inference.residual_sums import residual_sums
from rayfree.inference.summary import summarise_samples
from rayfree.inference.weighted import Weighted
from rayfree.likelihood.trained import Losses, TrainedLikelihood
from rayfree.methods.latent.density import draw_particles, inputs_of
from rayfree.methods.latent.regression import SUMMARIES, Regression, Shifted
from rayfree.model.calibration import Reach
from rayfree.model.folder import Model
from rayfree.model.latent import Latent
from rayfree.parameters.shifts import PARAMETERS
from rayfree.parameters.state import State
from rayfree.resampling import at_even_steps

LIGHT_DRAWS = 384  # of a posterior, at least
DRAWS_PER_SAMPLE = 1.5
PARTICLES_EACH = 2
PARTICLES_OF_MAXIMUM = 256


def light_column(name: str) -> str:
    """Returns the column that keeps the light's own estimate of a latent parameter."""
    return "visible_energy" if name == "energy" else f"light_{name}"


def summaries_of(events: Events, losses: Losses) -> np.ndarray:
    """Returns the summary statistics (events, n) that q sees of prepared events."""
    counts = np.log(np.column_stack([events.n_hits, events.total_charge]) + 1)
    return np.hstack([counts, losses.summaries])


@dataclass(frozen=True)
class ParticlePosterior:
    """It draws the particles that a model's light may have come from."""

    model: Model
    latent: Latent

    @property
    def names(self) -> list[str]:
        """Returns the names of the parameters that differ from the light's."""
        return [name for kind in self.latent.kinds for name in PARAMETERS[kind]]

    @property
    def light_columns(self) -> dict[str, str]:
        """Returns the column that keeps the light's own estimate of each."""
        return {name: light_column(name) for name in self.names}

    def to_particle(
        self,
        problem: Problem,
        light: Estimates,
        summary: Columns,
        losses: Losses,
        brighter: np.ndarray,
    ) -> Estimates:
        """Returns the particle's estimates, from the light's, which have this summary.

        q takes each event's light to be so much `brighter`, in ln E.
        """
        summaries = summaries_of(problem.prepared.events, losses)
        change = problem.prior.change
        columns = light.columns | {own: summary[name] for name, own in self.light_columns.items()}
        if not light.samples:
            columns |= self._of_maxima(problem, summary, brighter, summaries)
            return light._replace(columns=columns, light=summary)

        draws = max(LIGHT_DRAWS, int(DRAWS_PER_SAMPLE * problem.choices.effective_samples))
        picked = [one.states[at_even_steps(one.weights, draws, 0.5)] for one in light.samples]
        shifted = self._shifted(problem, np.array(picked), light.peaks)
        samples = self._draw(shifted, brighter, summaries, PARTICLES_EACH, change)
        if change:
            columns |= self._class_columns(light.columns, samples)
        return light._replace(columns=columns, samples=samples, light=summary)

    def _class_columns(self, light: Columns, particles: Sequence[Weighted]) -> Columns:
        """Returns the classes' probabilities, as another prior has changed them."""
        hypothesis = self.model.metadata.hypothesis
        if not hypothesis.classes:
            return {}
        names = [f"p_{name}" for name in hypothesis.classes.names]
        shares = np.array([light[name] for name in names]).T
        for share, one in zip(shares, particles, strict=True):
            number = hypothesis.class_of(one.states).astype(int)
            before = np.bincount(number, minlength=len(names)) / len(number)
            share *= (np.bincount(number, one.weights, len(names)) + 1e-9) / (before + 1e-9)
        shares /= shares.sum(axis=1, keepdims=True)
        best = {hypothesis.classes.column: 1.0 * shares.argmax(axis=1)}
        return best | dict(zip(names, shares.T, strict=True))

    def _shifted(self, problem: Problem, light: np.ndarray, peaks: np.ndarray | None) -> Shifted:
        """Shifts states (events, n, state_size) by the regression at their classes' peaks.

        They stay as they are if the model has none, or the estimator knows no peaks.
        """
        regression = Regression.among(self.model.weights)
        shifted = Shifted(light.copy(), np.zeros((*light.shape[:2], SUMMARIES * bool(regression))))
        if not regression or peaks is None:
            return shifted
        class_of = problem.hypothesis.class_of(light)
        for place, search in enumerate(problem.searches):
            is_ours = class_of == search.number
            rows = np.flatnonzero(is_ours.any(axis=1))
            if not len(rows):
                continue
            assert isinstance(search.likelihood, TrainedLikelihood)
            events = problem.prepared.events
            events = events if len(rows) == len(events) else events.take(rows)
            own = peaks[rows, place]
            sums = residual_sums(search.likelihood, events, own)
            of_class = regression.applied(sums, own, np.full(len(rows), search.number), light[rows])
            for whole, part in zip(shifted, of_class, strict=True):
                whole[is_ours] = part[is_ours[rows]]
        return shifted

    def _of_maxima(
        self, problem: Problem, light: Columns, brighter: np.ndarray, summaries: np.ndarray
    ) -> Columns:
        """Returns q's medians at these maxima, with its widths added to their errors."""
        hypothesis = self.model.metadata.hypothesis
        states = hypothesis.states(light)[:, None]
        shifted = self._shifted(problem, states, states.repeat(len(problem.searches), axis=1))
        change = problem.prior.change
        particles = self._draw(shifted, brighter, summaries, PARTICLES_OF_MAXIMUM, change)
        spread = summarise_samples(hypothesis, particles, None, Reach())
        centre = hypothesis.values(shifted.light[:, 0])
        columns = {}
        for name in self.names:
            is_angle = name in PARAMETERS["direction"]  # q is centred on that direction
            columns[name] = centre[name] if is_angle else spread[name]
            scale = spread[name] / light[name] if name == "energy" else 1
            columns[f"{name}_err"] = np.hypot(scale * light[f"{name}_err"], spread[f"{name}_err"])
        return columns

    def _draw(
        self,
        shifted: Shifted,
        brighter: np.ndarray,
        summaries: np.ndarray,
        repeats: int,
        change: PriorChange,
    ) -> list[Weighted]:
        """Draws so many particles for each state of the light."""
        light = shifted.light
        State(light).log_energy += brighter[:, None]
        events, count, size = light.shape
        of_shifts = shifted.summaries.reshape(events * count, -1)
        summaries = np.hstack([summaries.repeat(count, axis=0), of_shifts])
        inputs = inputs_of(self.model.metadata, light.reshape(-1, size), summaries)
        by_input = list(inputs.T.reshape(-1, events, count))
        outputs = np.stack(numpy_net(self.model.layers("latent", 0), by_input), axis=-1)
        states = draw_particles(self.latent, outputs, light, repeats)
        weights = softmax(change.log_ratio(states), axis=1)
        return [Weighted(*one, np.nan) for one in zip(states, weights, strict=True)]
