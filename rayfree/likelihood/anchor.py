"""A line's own term, which holds its vertex near its closest point to the centre.

The light is the same wherever the vertex slides along the line, so without this term a fit would
have no maximum. It is a Gaussian in that slide, and changes nothing else of the posterior.
It also has the odds against each end that the search gives a line.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayfree.backends.interface import Derivatives
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.state import State

WIDTH = 0.01  # of the crossing's radius
END_PENALTY = 3.0  # in −log L: few muons end in sight, and an end could lie in many places


class Anchor(NamedTuple):
    """−log L = ½ (s / width)², where s is how far the vertex lies beyond the closest point."""

    hypothesis: Hypothesis
    centre: tuple[float, float, float]  # m
    width: float  # m

    @classmethod
    def of(cls, hypothesis: Hypothesis) -> Anchor | None:
        crossing = hypothesis.light_source.crossing()
        return crossing and cls(hypothesis, crossing.centre, WIDTH * crossing.radius)

    def nll(self, states: np.ndarray) -> np.ndarray:
        """Returns the term of states (k, state_size), or of several particles' laid end to end."""
        each = self._each(states)
        ends = sum(map(np.isfinite, self.hypothesis.searched_values(each).values()))
        return (0.5 * self._pulls(each) ** 2 + END_PENALTY * ends).sum(axis=1)

    def add_derivatives(self, states: np.ndarray, total: Derivatives) -> None:
        each = self._each(states)
        pulls = self._pulls(each)
        slope = np.zeros(each.shape)
        State(slope).vertex = State(each).direction
        State(slope).direction = State(each).vertex - self.centre
        slope *= self.hypothesis.slides(each)[..., None] / self.width
        total.nll[:] += self.nll(states)
        total.gradient[:] += (pulls[..., None] * slope).reshape(states.shape)
        size = each.shape[2]
        for number in range(each.shape[1]):
            own = slice(number * size, (number + 1) * size)
            total.information[:, own, own] += slope[:, number, :, None] * slope[:, number, None]

    def _each(self, states: np.ndarray) -> np.ndarray:
        size = self.hypothesis.state_size
        return states.reshape(len(states), states.shape[1] // size, size)

    def _pulls(self, states: np.ndarray) -> np.ndarray:
        beyond = ((State(states).vertex - self.centre) * State(states).direction).sum(axis=-1)
        return beyond * self.hypothesis.slides(states) / self.width


def pinned(hypothesis: Hypothesis, states: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Returns the information with no slide left, since a line's closest point has none."""
    anchor = Anchor.of(hypothesis)
    if not anchor:
        return information
    total = Derivatives.zeros(*states.shape)
    anchor._replace(width=anchor.width / 100).add_derivatives(states, total)
    return information + total.information
