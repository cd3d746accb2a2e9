"""What the stages of a training ask of whoever runs their work."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from upath import UPath

from rayfree.data.store import EventStore, Selection
from rayfree.inference.settings import ReconstructSettings
from rayfree.model.folder import Model
from rayfree.pieces import Map, Outcome
from rayfree.training.plan import Plan

OnEpoch = Callable[[Model], None]  # gets the best model so far, with the history
PendingTraining = Callable[[OnEpoch], Model]  # waits for the training's end


class Scheduler(Protocol):
    """It runs work in this process or on a cluster. Each piece goes on from what its folder has."""

    def say(self, line: str) -> None:
        """Shows a line to the user."""

    def run(self, stage: str, work: Callable[[], Outcome]) -> Outcome:
        """Does a stage's work, which may have to be pickled."""

    @property
    def map(self) -> Map:
        """Returns the means by which such work does pieces side by side."""

    def start_training(self, plan: Plan, folder: UPath) -> PendingTraining:
        """Starts to train some nets."""

    def has_room_for_two(self, plan: Plan) -> bool:
        """Says whether a second training can run beside this one."""

    def fit(
        self,
        store: EventStore,
        model: Model,
        settings: ReconstructSettings,
        select: Selection,
        folder: UPath,
    ) -> UPath:
        """Fits some events of a store, and returns the folder of the results."""
