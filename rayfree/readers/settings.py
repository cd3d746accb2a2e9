"""The settings of an import."""

from __future__ import annotations

from operator import attrgetter
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from rayfree.plugins import READERS
from rayfree.settings import Settings

Names = Annotated[
    tuple[str, ...], BeforeValidator(lambda value: (value,) if isinstance(value, str) else value)
]

FACTORS = {
    **{"m": 1.0, "cm": 1e-2, "mm": 1e-3, "km": 1e3},
    **{"ns": 1.0, "ps": 1e-3, "us": 1e3, "ms": 1e6, "s": 1e9},
    **{"gev": 1.0, "ev": 1e-9, "kev": 1e-6, "mev": 1e-3, "tev": 1e3},
    **{"rad": 1.0, "deg": np.pi / 180},
}


class Units(Settings):
    """These are the units of plain tables. The other formats have their own."""

    length: Literal["m", "cm", "mm", "km"] = "m"
    """Of sensors and vertices."""
    time: Literal["ns", "ps", "us", "ms", "s"] = "ns"
    """Of hits and vertices."""
    energy: Literal["gev", "ev", "kev", "mev", "tev"] = "gev"
    """Of the truth."""
    angle: Literal["rad", "deg"] = "rad"
    """Of the truth."""
    azimuth: Literal["rad", "deg"] | None = None
    """Where it differs from `angle`."""
    direction: Literal["auto", "came_from", "going_to"] = "auto"
    """What a direction points to. With `auto`, azimuth and zenith point to where the particle came
    from, and a vector is its direction of travel."""
    charge: float | None = Field(default=None, gt=0)
    """The charge of one photo-electron. It is 1, but for RAT-PAC's triggered hits, where it is
    measured."""

    def factor(self, quantity: str) -> float:
        return FACTORS[getattr(self, quantity) or self.angle]


class ImportSettings(Settings):
    """Your own files."""

    files: Names = Field(min_length=1)
    """Paths, URLs, patterns such as `mc/*.root`, or a list of those as `@files.txt`."""
    format: Annotated[str, AfterValidator(READERS.plain)] | None = None
    """A reader's name, or `module:name`. Recognised from the content unless given."""
    options: dict[str, Any] = Field(default_factory=dict)
    """The reader's own settings."""
    geometry: str | None = None
    """A table of sensors, a Prometheus `.geo`, a KM3NeT `.detx`, a GraphNeT table,
    an i3cols `.npy` or a WatChMaL `.npz`."""
    truth: Names = ()
    """For plain tables: one truth table, or one for each file, paired by their names."""
    map: dict[str, str] = Field(default_factory=dict)
    """Our name for a column, and yours. `event_id` and `sensor_id` may join several, as
    `string,om`."""
    units: Units = Units()
    hits: str | None = None
    """Which hits to read: `true`, `triggered` or `digitised` for RAT-PAC; `all` or `triggered` for
    KM3NeT; where a file has several tables of hits, the name of one, or several as `A,B`; a
    type of PMT for WatChMaL; in a plain table, a column of 0 and 1."""
    first_hits: bool = False
    """A hit is only its sensor's first time, with the total charge. It is then fitted as the first
    of so many."""
    select: str | None = None
    """A file of the source's event ids to keep."""
    carry: Names = ()
    """More per-event columns to carry to the results. A plain truth table's are all carried, and a
    plain table of hits gives those that are named here."""
    estimate_time: bool = False
    """Where the truth has no vertex time, take the median of hit time less the light's way from the
    true vertex."""

    @property
    def map_of_truth(self) -> dict[str, str]:
        """Returns the `map`, for a format in which only the truth's names can differ."""
        own = {name: self.map[name] for name in self.map if not name.startswith("geometry.")}
        return {name.removeprefix("truth."): column for name, column in own.items()}

    @property
    def map_of_hits(self) -> list[str]:
        """Returns the names in `map` that are of the hits, or that join them to their events."""
        own = ("event_id", "sensor_id", "time", "charge")
        return [name for name in self.map_of_truth if name in own or name.startswith("hits.")]

    def gives(self, key: str) -> bool:
        """Says whether a key, such as `units.charge`, asks for anything."""
        return bool(attrgetter(key)(self))

    @model_validator(mode="before")
    @classmethod
    def _true_is_a_word(cls, values: Any) -> Any:
        if isinstance(values, dict) and values.get("hits") is True:
            return {**values, "hits": "true"}
        return values


def flag_of(key: str) -> str:
    """Returns the option that sets this key of `inputs`."""
    return "--unit charge" if key == "units.charge" else "--" + key.replace("_", "-")
