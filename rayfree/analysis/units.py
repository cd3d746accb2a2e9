"""The units that results are shown in."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rayfree.parameters.angles import ANGLES
from rayfree.parameters.hypothesis import UNITS
from rayfree.sources.source import Scalar, Source


@dataclass(frozen=True)
class Units:
    """People who work at a few MeV speak of cm and MeV; files keep m and GeV."""

    small: bool = False
    own: tuple[Scalar, ...] = ()  # the source's own parameters

    @classmethod
    def for_energies(cls, energies: Any, source: Source | None = None) -> Units:
        finite = np.asarray(energies, float)[np.isfinite(energies)]
        return cls(
            bool(len(finite) and np.median(finite) < 0.1), source.scalars() if source else ()
        )

    def of(self, name: str) -> tuple[float, str]:
        """Returns the factor from a file's unit, and the unit."""
        if name in (*ANGLES, "direction"):
            return 180 / np.pi, "deg"
        units = UNITS | {scalar.name: scalar.unit for scalar in self.own}
        unit = units.get({"vertex": "x", "time": "t"}.get(name, name), "")
        if self.small:
            return {"m": (100.0, "cm"), "GeV": (1000.0, "MeV")}.get(unit, (1.0, unit))
        return (1.0, unit)

    def factor(self, name: str) -> float:
        return self.of(name)[0]

    def label(self, name: str, text: str = "{}") -> str:
        return text.format(name) + (f" [{self.of(name)[1]}]" if self.of(name)[1] else "")
