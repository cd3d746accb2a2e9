"""The settings of a detector's design."""

from __future__ import annotations

from typing import Literal

from pydantic import Field, model_validator

from rayfree.data.detector import DetectorSettings
from rayfree.settings import Settings
from rayfree.simulators.settings import SourceSettings


class Weights(Settings):
    """The objective is the weighted mean of the log errors and of minus the log effective volume.

    Lower is better.
    """

    vertex: float = Field(default=1.0, ge=0)
    """Of the vertex's error."""
    time: float = Field(default=0.0, ge=0)
    """Of the time's."""
    direction: float = Field(default=1.0, ge=0)
    """Of the direction's."""
    energy: float = Field(default=1.0, ge=0)
    """Of |ln E/E₀|."""
    effective_volume: float = Field(default=1.0, ge=0)
    """Of the source's volume, times the share of its events that have enough hits."""

    @model_validator(mode="after")
    def _asks_for_something(self) -> Weights:
        if not any(self.model_dump().values()):
            raise ValueError("every weight is 0")
        return self


class Bounds(Settings):
    """The volume that all sensors stay in."""

    shape: Literal["cylinder", "box"] = "cylinder"
    """A cylinder stands along z."""
    centre: tuple[float, float, float] = (0, 0, 0)
    """In m."""
    size: tuple[float, float, float] = (50, 50, 50)
    """Half the extent along x, y and z, in m."""

    @model_validator(mode="after")
    def _has_room(self) -> Bounds:
        if min(self.size) <= 0:
            raise ValueError("each size should be positive")
        return self


class DesignSettings(Settings):
    """What `design` optimises."""

    model: str | None = None
    """The folder of a portable model. By default the job's own is trained first."""
    source: SourceSettings | None = None
    """The events to design for. By default `test.source`, or else `simulate.source`."""
    move: Literal["strings", "sensors"] = "strings"
    """Whole vertical strings, with their depth and spacing; or each sensor alone. A module's PMTs
    stay together."""
    start: DetectorSettings | None = None
    """The layout to start from. By default a random one."""
    strings: int = Field(default=20, ge=1, le=2000)
    """Of a random start."""
    count: int = Field(default=10, ge=1, le=200)
    """Sensors on each of its strings."""
    bounds: Bounds = Bounds()
    least_distance: float = Field(default=2.0, gt=0)
    """Between strings, and between sensors, in m."""
    fixed: tuple[int | str, ...] = ()
    """Ids of sensors of `start` that stay where they are, each with its whole string."""
    weights: Weights = Weights()
    restarts: int = Field(default=4, ge=1, le=1000)
    """The first begins at the start, and the others at random layouts of the same strings."""
    steps: int = Field(default=200, ge=1, le=100_000)
    """Of each restart."""
    events_per_step: int = Field(default=48, ge=4, le=4096)
    """Drawn afresh each time."""
    check_events: int = Field(default=1000, ge=0, le=1_000_000)
    """To simulate and fit in the start and in the result; with the exact likelihood if
    `test.exact`. 0 for none."""
