"""The content of model.json."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from rayfree.choices import Choice, Chooser, values_of
from rayfree.data.events import held_out
from rayfree.model.encoding import Encoding
from rayfree.model.features import Features
from rayfree.model.hidden import Hidden, HiddenKind
from rayfree.model.hit_sort import HitSort
from rayfree.model.misfits import Misfits
from rayfree.model.rates import Rates
from rayfree.model.usual import Usual
from rayfree.model.widening import Widening
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.prior import ClassPrior, Curve, Prior
from rayfree.parameters.region import Region
from rayfree.settings import Settings, added

ALL_KINDS = "all"

Shuffle = Literal["hypotheses", "delays"]


class Metadata(Settings):
    """What the training events say before any net is trained."""

    features: Features
    region: Region
    prior: Prior
    reach: float  # the largest distance from a vertex to a sensor, m
    kinds: tuple[str, ...]
    validation_share: float
    store_fingerprint: str
    shuffle: Shuffle = added("hypotheses")
    # Of each parameter's intervals; empty unless the model is calibrated.
    widening: dict[str, float] = added({})
    widening_hits: tuple[float, ...] = added(())  # where it depends on the event: numbers of hits,
    # And each parameter's factor at those.
    widening_by_hits: dict[str, tuple[float, ...]] = added({})
    widening_tails: dict[str, float] = added({})  # how each factor grows with the interval's level
    widening_tail: float = added(1.0)  # for parameters without their own
    rates: Rates | None = added(None)  # if it learned rates, and not likelihood ratios
    slim: bool = added(False)  # if its features are so few that a small ChargeNet was chosen
    classes: tuple[ClassPrior, ...] = added(())
    proposal: Encoding | None = added(None)  # if it has an amortised posterior
    fast_widening: dict[str, float] = added({})  # of its intervals
    outside_evidence: float | None = added(None)  # that few calibration events exceed
    misfits: Misfits | None = added(None)  # measured with the widening
    hidden: Hidden | None = added(None)  # if the light does not quite follow the particle
    hit_sort: HitSort = added(HitSort())
    usual: Usual | None = added(None)  # what fits of its own simulation look like
    parent: str | None = added(None)  # the fingerprint of the model that it went on from
    weights: str | None = added(None)  # the column of its training events' weights,
    weight_by_energy: Curve | None = added(None)  # and ln of their mean, which multiplies the prior
    # Of the training store, by which another store shows that it shares them.
    first_events: tuple[str, ...] = added(())
    notes: tuple[str, ...] = added((), alias="choices")  # what else a user should know, in words
    resolved: tuple[Choice, ...] = added(())  # what the job left to the data

    @property
    def hypothesis(self) -> Hypothesis:
        return self.features.hypothesis

    @property
    def portable(self) -> bool:
        return not (self.features.all_sensor or self.features.absolute)

    @property
    def hidden_kinds(self) -> tuple[HiddenKind, ...]:
        """Those that training chose, even before it has made `hidden`."""
        return tuple(values_of(self.resolved).get("train.hidden", ()))

    @property
    def posterior_widening(self) -> Widening:
        """The factors on the intervals of the likelihood's own estimates."""
        tails = dict.fromkeys(self.widening, self.widening_tail) | self.widening_tails
        return Widening(self.widening, self.widening_hits, self.widening_by_hits, tails)

    def noting(self, note: str) -> Metadata:
        return self.model_copy(update={"notes": (*self.notes, note)})

    def choosing(self, name: str, given: Any, value: Any, why: str) -> Metadata:
        """With one more entry in the record, as `Chooser.settle` makes it."""
        chooser = Chooser(self.resolved)
        chooser.settle(name, given, value, why)
        return self.model_copy(update={"resolved": chooser.record})

    def for_calibration(self, event_id: np.ndarray) -> np.ndarray:
        """Half of the training store's held-out events."""
        return held_out(event_id, self.validation_share) & ~held_out(
            event_id, self.validation_share / 2
        )

    def for_tests(self, event_id: np.ndarray) -> np.ndarray:
        """The training store's events that were neither trained nor calibrated on."""
        return held_out(event_id, self.validation_share / (2 if self.widening or self.rates else 1))

    def not_for_tests(self, event_id: np.ndarray) -> np.ndarray:
        """Those on which a small store is calibrated: the training events too."""
        return ~held_out(event_id, self.validation_share / 2)

    def kinds_of(self, net: str) -> tuple[str, ...]:
        return (ALL_KINDS,) if net == "charge" and self.features.all_sensor else self.kinds
