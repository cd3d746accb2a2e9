"""What a model's nets see. The formulas are in `methods` and in `sources`."""

from __future__ import annotations

import math
from typing import Any

from rayfree.backends.interface import Row
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.settings import Settings
from rayfree.sources.vectors import HUGE, Array, Vector
from rayfree.sources.view import Scales, View


class Features(Settings):
    """Lengths are in m, and times in ns. A `state` is a list with an array for each entry."""

    hypothesis: Hypothesis
    all_sensor: bool  # the state then ends in two more entries, from `Nearness`
    charge_is_input: bool
    facing: bool
    absolute: bool
    light_speed: float
    time_scale: float
    softening: float
    # Beyond these delays the nets never saw a hit, so none may pull.
    delay_range: tuple[float, float] = (-HUGE, HUGE)

    def view(
        self, xp: Any, state: Vector, row: Row, attenuation: float = math.inf, blur: Array = 0.0
    ) -> View:
        """Returns the hypothesis, as the sensor of `row` sees it."""
        scales = Scales(self.light_speed, self.softening, attenuation)
        facing = row.facing if self.facing else None
        return View(xp, self.hypothesis.particle(state), row.position, scales, facing, blur)

    def user_inputs(self, xp: Any, state: Vector) -> list[Array]:
        """Returns the user's parameters; and for each class but the first, 1 from that class on,
        else 0.
        """
        hypothesis = self.hypothesis
        entries = hypothesis.user_entries(state)
        inputs = list(entries[: len(hypothesis.extras)])
        if hypothesis.classes:
            class_number = entries[len(hypothesis.extras)]
            steps = range(len(hypothesis.classes.names) - 1)
            inputs += [xp.clip(class_number - step, 0.0, 1.0) for step in steps]
        return inputs
