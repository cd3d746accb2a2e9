"""A problem: a batch of events with their likelihood and their prior. An estimator solves it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rayfree.inference.choices import FitChoices
from rayfree.inference.prior import FitPrior
from rayfree.inference.search import Search
from rayfree.likelihood.interface import Modes, Proposal
from rayfree.likelihood.prepared import Prepared
from rayfree.parameters.hypothesis import Hypothesis


@dataclass(frozen=True, eq=False)
class Problem:
    """The events have no truth here, and their times count from each one's `time_zero`."""

    prepared: Prepared
    prior: FitPrior
    # For each of the prior's classes: its likelihood, with the means to maximise and to sample it.
    searches: tuple[Search, ...]
    proposal: Proposal | None
    choices: FitChoices
    seeds: np.ndarray  # (events,) of the sampler; equal hits and seeds give equal samples

    def __len__(self) -> int:
        return len(self.prepared.events)

    @property
    def hypothesis(self) -> Hypothesis:
        return self.searches[0].hypothesis

    @property
    def wide(self) -> bool:
        """Says whether these events get the wide search."""
        return self.searches[0].wide

    def take(self, rows: np.ndarray) -> Problem:
        return replace(self, prepared=self.prepared.take(rows), seeds=self.seeds[rows])

    @cached_property
    def modes(self) -> list[Modes]:
        """Returns the proposal's mixture for each search, with the held parameters at their values.

        It knows nothing of the conditions or of the user's prior. That costs only time, since
        samples are weighed by the true posterior, and maxima climb the true likelihood.
        """
        assert self.proposal
        of_every_class = self.proposal.modes(self.prepared.events)
        return [search.own_modes(of_every_class, self.prepared) for search in self.searches]

    def states_at(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """Returns the states (events, state_size) of parameters that are on the events' clocks."""
        return self.hypothesis.later(self.hypothesis.states(values), -self.prepared.time_zero)
