"""The sensors of a telescope as compiled code takes them: modules, each with one PMT or more."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayfree.data.detector import Detector
from rayfree.data.events import offsets_of
from rayfree.simulators.physical.pmts import Pmt

DOWN = (0.0, 0.0, -1.0)  # the way of a PMT that the geometry gives none


class Modules(NamedTuple):
    """The PMTs are in the order of their modules."""

    centre: np.ndarray  # (modules, 3) m
    offsets: np.ndarray  # (modules + 1,) into the PMTs
    sensor: np.ndarray  # (PMTs,) rows of the detector
    lever: np.ndarray  # (PMTs, 3) from the module's centre, m
    facing: np.ndarray  # (PMTs, 3)
    efficiency: np.ndarray  # (PMTs,) a factor on the light; 0 for one that is off
    best: float  # the highest acceptance times efficiency of any PMT

    @classmethod
    def of(cls, detector: Detector, pmt: Pmt) -> Modules:
        sensor = np.argsort(detector.module, kind="stable")
        module = detector.module[sensor]
        sizes = np.bincount(module)
        position = detector.position[sensor]
        centre = detector.module_position[sensor[offsets_of(sizes)[:-1]]]
        facing = np.where(detector.direction.any(axis=1, keepdims=True), detector.direction, DOWN)
        efficiency = detector.each(detector.efficiency) * detector.on * 1.0
        lever = position - centre[module]
        best = float(pmt.acceptance.max() * efficiency.max())
        return cls(
            centre, offsets_of(sizes), sensor, lever, facing[sensor], efficiency[sensor], best
        )
