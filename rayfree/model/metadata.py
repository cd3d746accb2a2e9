"""The content of model.json."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from pydantic import Field

from rayfree.choices import Choice, Chooser, values_of
from rayfree.data.events import held_out
from rayfree.model.calibration import Calibration
from rayfree.model.encoding import Encoding
from rayfree.model.features import Features
from rayfree.model.hit_sort import HitSort
from rayfree.model.latent import Latent, LatentKind
from rayfree.model.misfits import Misfits
from rayfree.model.nuisances import Nuisance
from rayfree.model.rates import Rates
from rayfree.model.reference import Reference
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.prior import ClassPrior, Curve, Prior
from rayfree.parameters.region import Region
from rayfree.settings import Settings

ALL_KINDS = "all"
FEW_HELD_OUT = 300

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
    shuffle: Shuffle = "hypotheses"
    calibration: dict[str, Calibration] = Field(default_factory=dict)  # by estimator
    rates: Rates | None = None  # if it learned rates, and not likelihood ratios
    slim: bool = False  # if its features are so few that a small ChargeNet was chosen
    classes: tuple[ClassPrior, ...] = ()
    proposal: Encoding | None = None  # if it has a proposal net
    outside_evidence: float | None = None  # that few calibration events exceed
    misfits: Misfits | None = None  # of the calibration events
    latent: Latent | None = None  # if the light does not quite follow the particle
    hit_sort: HitSort = HitSort()
    reference: Reference | None = None  # what fits of its own simulation look like
    parent: str | None = None  # the fingerprint of the model that it went on from
    weights: str | None = None  # the column of its training events' weights,
    weight_by_energy: Curve | None = None  # and ln of their mean, which multiplies the prior
    # Of the training store, by which another store shows that it shares them.
    first_events: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # what else a user should know, in words
    resolved: tuple[Choice, ...] = ()  # what the job left to the data

    @property
    def hypothesis(self) -> Hypothesis:
        return self.features.hypothesis

    @property
    def method(self) -> str:
        return "rates" if self.rates else "ratios"

    @property
    def nuisances(self) -> tuple[Nuisance, ...]:
        """Returns the nuisances that the nets learned."""
        return self.rates.nuisances if self.rates else ()

    @property
    def has_first_hits(self) -> bool:
        """Says whether a hit is its sensor's first time, with the charge of all its photons."""
        return self.rates is not None and self.rates.first_hits

    @property
    def tempering(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Returns numbers of hits, and the power that the likelihood is raised to at each."""
        if not (self.rates and self.rates.tempering_powers):
            return (1.0,), (1.0,)
        return self.rates.tempering_hits, self.rates.tempering_powers

    @property
    def portable(self) -> bool:
        return not (self.features.all_sensor or self.features.absolute)

    @property
    def true_log_energies(self) -> tuple[float, float]:
        """Returns the lowest and the highest ln E of the training events' particles."""
        if self.latent:
            return self.latent.log_energy_range
        return self.region.low[0], self.region.high[0]

    @property
    def latent_kinds(self) -> tuple[LatentKind, ...]:
        """Returns the kinds that training chose, even before it has made `latent`."""
        return tuple(values_of(self.resolved).get("train.hidden", ()))

    @property
    def widening(self) -> dict[str, float]:
        """Returns the factor on each parameter's 68% posterior interval; empty if it is not
        calibrated.
        """
        return self.calibration["posterior"].factors if "posterior" in self.calibration else {}

    def noting(self, note: str) -> Metadata:
        return self.model_copy(update={"notes": (*self.notes, note)})

    def choosing(self, name: str, given: Any, value: Any, why: str) -> Metadata:
        """Returns the metadata with one more entry in the record, as `Chooser.settle` makes it."""
        chooser = Chooser(self.resolved)
        chooser.settle(name, given, value, why)
        return self.model_copy(update={"resolved": chooser.record})

    def for_calibration(self, event_id: np.ndarray) -> np.ndarray:
        """Returns half of the training store's held-out events."""
        return held_out(event_id, self.validation_share) & ~held_out(
            event_id, self.validation_share / 2
        )

    def for_validation(self, event_id: np.ndarray, events: int) -> np.ndarray:
        """Picks the held-out events that choose the best epoch, in a store of so many.

        The test events take no part in that, unless so few are held out that all are needed.
        """
        if events * self.validation_share < FEW_HELD_OUT:
            return held_out(event_id, self.validation_share)
        return self.for_calibration(event_id)

    def for_tests(self, event_id: np.ndarray) -> np.ndarray:
        """Returns the training store's events that were neither trained nor calibrated on."""
        is_shared = self.calibration or self.rates
        return held_out(event_id, self.validation_share / (2 if is_shared else 1))

    def not_for_tests(self, event_id: np.ndarray) -> np.ndarray:
        """Picks the events on which a small store is calibrated, which include the training
        events."""
        return ~held_out(event_id, self.validation_share / 2)

    def kinds_of(self, net: str) -> tuple[str, ...]:
        return (ALL_KINDS,) if net == "charge" and self.features.all_sensor else self.kinds
