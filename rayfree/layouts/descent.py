"""One restart: Adam's steps on fresh events, each followed by a return to the constraints."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from rayfree.layouts.constraints import Layouts
from rayfree.layouts.gradient import Objective
from rayfree.layouts.population import Population
from rayfree.likelihood.model import Model

RATE = 0.06  # of the bounds' half-width, at first
STEPS_PER_RECORD = 20
Progress = dict[str, Any]  # `numbers`, Adam's `moments`, and the objective's `path`, as JSON can hold them


def descend(
    model: Model, layouts: Layouts, population: Population, restart: int, seed: int, done: Progress | None = None
) -> Iterator[Progress]:
    """Goes on from `done`, as if it had never stopped."""
    settings = layouts.settings
    numbers = np.array(done["numbers"]) if done else layouts.start(restart, seed)
    moments, path = (np.array(done["moments"]), list(done["path"])) if done else (np.zeros((2, *numbers.shape)), [])
    objective = Objective(model, layouts.built(layouts.start(0, seed)), population, settings.weights)
    for step in range(len(path), settings.steps):
        rng, variables = np.random.default_rng([seed, 4, restart, step]), torch.tensor(numbers, requires_grad=True)
        value = objective(layouts.positions(torch, variables).float(), population.draw(settings.events_per_step, rng))
        gradient = np.nan_to_num(torch.autograd.grad(value, variables)[0].numpy())
        if step:  # an event beside a sensor pulls at it far harder than all others together
            limit = 3 * np.sqrt(moments[1] / (1 - 0.99**step))
            gradient = np.where(limit > 0, gradient.clip(-limit, limit), gradient)
        moments = np.array([0.9 * moments[0] + 0.1 * gradient, 0.99 * moments[1] + 0.01 * gradient**2])
        way = moments[0] / (1 - 0.9 ** (step + 1)) / (np.sqrt(moments[1] / (1 - 0.99 ** (step + 1))) + 1e-12)
        moved = layouts.within(
            numbers - RATE * math.cos(math.pi / 2 * step / settings.steps) ** 2 * layouts.scale * way, rng
        )
        numbers = numbers if moved is None else moved
        path.append(value.item())
        if len(path) % STEPS_PER_RECORD == 0 or len(path) == settings.steps:
            yield {"numbers": numbers.tolist(), "moments": moments.tolist(), "path": list(path)}
