"""What a simulator is asked for, and what it gives."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from rayfree.data.detector import Detector
from rayfree.parameters.hypothesis import Hypothesis


class Request(NamedTuple):
    """What a simulator's `hits` is asked for."""

    parameters: dict[str, np.ndarray]  # (events,) each, in m, ns, GeV and came-from radians
    detector: Detector
    rng: np.random.Generator
    most: float  # an event may be cut short once it has more hits than this
    hypothesis: Hypothesis
    states: np.ndarray  # the parameters, as the hypothesis lays them out


class Hits(NamedTuple):
    """What `hits` returns. A plain tuple of the first three will do."""

    counts: np.ndarray  # (events,)
    sensor: np.ndarray  # (hits,) rows of the detector
    time: np.ndarray  # (hits,) ns
    charge: np.ndarray | None = None  # (hits,) photo-electrons; by default 1
    truth: Mapping[str, np.ndarray] = MappingProxyType({})  # (events,) each, that it drew itself
    columns: Mapping[str, np.ndarray] = MappingProxyType({})  # (events,) each, to be carried
