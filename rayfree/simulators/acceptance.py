"""How large a volume a detector watches."""

from __future__ import annotations

import numpy as np

from rayfree.parameters.state import State
from rayfree.simulators.generator import Generator
from rayfree.simulators.source import draw_states

EVENTS_PER_SHELL = 2000
MAX_SHELLS = 40
GROWTH = 1.3


def effective_volume(generator: Generator) -> tuple[float, float]:
    """Returns ∫ P(enough hits | vertex) dV in m³, and its error, for the source's particles made
    anywhere.

    It is summed over ever larger nested boxes about the sensors, until one adds nothing. Tracks may
    leave.
    """
    source = generator.settings.source.model_copy(update={"contained": False})
    rng = np.random.default_rng(0)
    low = generator.detector.position.min(axis=0)
    high = generator.detector.position.max(axis=0)
    inner = np.zeros(3)
    outer = np.maximum((high - low) / 2, 1.0)
    volume = variance = 0.0
    for _ in range(MAX_SHELLS):
        states = draw_states(source, generator.hypothesis, EVENTS_PER_SHELL, rng)
        offset = rng.uniform(-outer, outer, (len(states), 3))
        State(states).vertex = (low + high) / 2 + offset
        hits = generator.light(
            states[(abs(offset) >= inner).any(axis=1)], source.hits[0], rng
        ).n_hits
        passed = (hits >= source.hits[0]).sum()
        cell = np.prod(2 * outer) / EVENTS_PER_SHELL
        volume = volume + passed * cell
        variance = variance + passed * (1 - passed / max(len(hits), 1)) * cell**2
        if not passed:
            break
        inner = outer
        outer = outer + (GROWTH - 1) * outer.max()
    return float(volume), float(np.sqrt(variance))
