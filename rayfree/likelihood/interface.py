"""What every likelihood, exact or learned, offers to a fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from rayfree.backends.interface import Derivatives
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.model.encoding import Encoding
from rayfree.model.flashes import Flashes
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.prior import ClassPrior, Prior
from rayfree.parameters.region import Region


@dataclass(frozen=True)
class Domain:
    """Where a likelihood holds, and how likely each hypothesis is beforehand."""

    region: Region
    prior: Prior
    classes: tuple[ClassPrior, ...] = ()  # empty where the hypothesis has none
    reach: float = np.inf  # the largest distance from a vertex to a sensor at which it holds, m


@dataclass(frozen=True)
class Timing:
    """The scales of a likelihood's hit times."""

    light_speed: float  # m/ns
    scale: float  # the width of the prompt peak, ns
    grain: float  # ns; rounding times to this hides the rounding of a clock that reads seconds
    span: float  # ns; no hypothesis explains two hits that are further apart
    flashes: Flashes | None = None  # if later ones are left out


class Modes(NamedTuple):
    """One class's mixture, for each event."""

    probability: np.ndarray  # (events,) of the class, among the training events
    share: np.ndarray  # (events, components)
    centre: np.ndarray  # (events, components, state_size)
    # (events, components, residuals, state_size): R of the precision RᵀR, a row for each scalar
    # first.
    root: np.ndarray


class Proposal(Protocol):
    """A proposal net: a guess at each event's posterior that asks no likelihood."""

    @property
    def encoding(self) -> Encoding: ...

    def on(self, detector: Detector) -> Proposal:
        """Returns the proposal for the same sensors under a run's conditions."""

    def modes(self, events: Events) -> list[Modes]:
        """Returns the modes for each class. `events` come from `prepare`."""


class BatchLikelihood(Protocol):
    """A likelihood with its events.

    Row k of `states` is a hypothesis for the event in row `event[k]`.
    """

    def terms(self, event: np.ndarray, states: np.ndarray) -> dict[str, np.ndarray]:
        """Returns −log L (k,) of each named term, up to a constant of the event.

        `hit` and `charge` are always among them.
        """

    def derivatives(self, event: np.ndarray, states: np.ndarray) -> Derivatives: ...


class Likelihood(Protocol):
    """A likelihood on a detector, with the region and prior in which it holds."""

    @property
    def detector(self) -> Detector: ...

    @property
    def hypothesis(self) -> Hypothesis: ...

    @property
    def domain(self) -> Domain: ...

    @property
    def timing(self) -> Timing: ...

    @property
    def proposal(self) -> Proposal | None:
        """Returns a proposal net that holds on this detector."""

    @property
    def rows_per_event(self) -> int:
        """Returns an event's rows beside its hits, for the size of a batch."""

    @property
    def follows_gaps(self) -> bool:
        """Says whether it can leave out the light that comes in the gaps of an event's record."""

    def __hash__(self) -> int:
        """Hashes by identity, so that what is compiled for it can be kept."""

    def on(self, detector: Detector) -> Likelihood:
        """Returns the same function, region and prior, for the same sensors under a run's
        conditions.
        """

    def within(self, domain: Domain) -> Self:
        """Returns the same function, with another region and prior."""

    def together(self, count: int) -> Likelihood:
        """Returns the likelihood of several particles whose light adds up.

        It binds to their states laid end to end.
        """

    def bind(self, events: Events) -> BatchLikelihood:
        """`events` come from `prepare`."""

    def of_class(self, number: int) -> Likelihood:
        """Returns the same function, with the region and prior of one class."""


def nll_of(batch: BatchLikelihood, event: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Returns −log L (k,): the sum of all named terms."""
    return sum(batch.terms(event, states).values(), np.zeros(len(event)))
