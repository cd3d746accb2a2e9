"""The coordinates of several particles at once, and a step in them."""

from __future__ import annotations

import numpy as np

from rayfree.inference.maximiser import log_peak_volume
from rayfree.inference.mixture import stepped
from rayfree.inference.search import Search
from rayfree.inference.steps import Candidates
from rayfree.parameters.coordinates import clipped, local_bases
from rayfree.parameters.state import State


class Joint:
    """The coordinates of `count` particles: each one's local ones, but for a vertex and time that
    they may share."""

    def __init__(self, search: Search, count: int, shared: bool) -> None:
        self.search = search
        self.space = search.space
        self.count = count
        self.shared = shared
        size = len(self.space.span)
        of_vertex = np.isin(self.space.scalars, search.hypothesis.slots("xyzt"))
        tied = np.append(of_vertex & shared, [False] * self.space.turns).astype(bool)
        coordinate = np.arange(size) + size * np.arange(count)[:, None] * ~tied
        used, index = np.unique(coordinate, return_inverse=True)
        # From a joint step to each particle's.
        self.tie = np.eye(len(used))[index.ravel()].reshape(count, size, -1)
        self.span = self.space.span[used % size]

    def inside(self, states: np.ndarray) -> np.ndarray:
        """Returns states (k, count, state_size) within the limits, laid end to end."""
        states = self.search.starts.inside(clipped(self.space, states))
        if self.shared:
            State(states).vertex = State(states).vertex[:, :1]
            State(states).time = State(states).time[:, :1]
        return states.reshape(len(states), -1)

    def local(self, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        """Returns the gradient and the information."""
        states = candidates.state.reshape(len(candidates.state) * self.count, -1)
        basis = (
            local_bases(self.space, states).reshape(
                -1, self.count, states.shape[1], len(self.space.span)
            )
            @ self.tie
        )
        basis = basis.reshape(*candidates.state.shape, -1)
        gradient = (np.nan_to_num(candidates.gradient)[:, None] @ basis)[:, 0]
        return gradient, basis.mT @ np.nan_to_num(candidates.information) @ basis

    def log_width(self, candidates: Candidates) -> np.ndarray:
        """Returns ln of the volume under each peak, by Laplace's approximation.

        No side is longer than the region's.
        """
        return log_peak_volume(self.local(candidates)[1], self.span)

    def _pinned(self, states: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Returns the joint coordinates that stand on a limit of their range, and are pushed
        against it.
        """
        slots = self.space.scalars
        space = self.space
        ranged = space.high[slots] > space.low[slots]
        values = states[..., slots]
        pushed = np.einsum("kd,nid->kni", gradient, self.tie[:, : len(slots)])
        pinned = ranged & np.where(
            pushed > 0, values <= space.low[slots] + 1e-6, values >= space.high[slots] - 1e-6
        )
        return np.einsum("kni,nid->kd", pinned, self.tie[:, : len(slots)]) > 0

    def propose(self, candidates: Candidates, rows: np.ndarray) -> np.ndarray:
        """Returns the maximiser's next state for these rows, by a damped Gauss–Newton step."""
        now = candidates.take(rows)
        states = now.state.reshape(len(rows), self.count, -1)
        gradient, information = self.local(now)
        damping = now.damping[:, None]
        floor = (1 + 100 * damping + 1e9 * self._pinned(states, gradient)) / self.span**2
        diagonal = floor + damping * information.diagonal(0, 1, 2)
        damped = information + diagonal[:, None] * np.eye(len(self.span))
        step = -np.linalg.solve(damped, gradient[..., None])[..., 0]
        candidates.edm[rows] = -0.5 * np.einsum("kd,kd->k", step, gradient)
        of_each = np.einsum("kd,nid->kni", step, self.tie).reshape(len(rows) * self.count, -1)
        moved = stepped(self.space, states.reshape(len(of_each), -1), of_each)
        return self.inside(moved.reshape(states.shape))
