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
from rayfree.model.folder import Model

RATE = 0.06  # of the bounds' half-width, at first
BETAS = (0.9, 0.99)
STEPS_PER_RECORD = 20
# `numbers`, Adam's `moments`, and the objective's `path`, as JSON can hold them.
Progress = dict[str, Any]


def descend(
    model: Model,
    layouts: Layouts,
    population: Population,
    restart: int,
    seed: int,
    done: Progress | None = None,
) -> Iterator[Progress]:
    """Goes on from `done`, as if it had never stopped."""
    settings = layouts.settings
    start = layouts.start(restart, seed)
    numbers = np.array(done["numbers"]) if done else start
    path = list(done["path"]) if done else []
    objective = Objective(
        model, layouts.built(layouts.start(0, seed)), population, settings.weights
    )

    # Adam moves `way` from zero by its step for a rate of 1. Each number has its own scale.
    way = torch.zeros(numbers.shape, dtype=torch.float64, requires_grad=True)
    adam = torch.optim.Adam([way], lr=1.0, betas=BETAS, eps=1e-12)
    moments = torch.tensor(
        done["moments"] if done else np.zeros((2, *numbers.shape)), dtype=way.dtype
    )
    adam.state[way] = {
        "step": torch.tensor(float(len(path))),
        "exp_avg": moments[0],
        "exp_avg_sq": moments[1],
    }
    for step in range(len(path), settings.steps):
        rng = np.random.default_rng([seed, 4, restart, step])
        variables = torch.tensor(numbers, requires_grad=True)
        events = population.draw(settings.events_per_step, rng)
        value = objective(layouts.positions(torch, variables).float(), events)
        gradient = torch.autograd.grad(value, variables)[0].nan_to_num()
        if step:  # an event beside a sensor pulls at it far harder than all others together
            limit = 3 * (moments[1] / (1 - BETAS[1] ** step)).sqrt()
            gradient = torch.where(limit > 0, gradient.clamp(-limit, limit), gradient)
        way.data.zero_()
        way.grad = gradient
        adam.step()
        rate = RATE * math.cos(math.pi / 2 * step / settings.steps) ** 2
        moved = layouts.within(numbers + rate * layouts.scale * way.detach().numpy(), rng)
        if moved is not None:
            numbers = moved
        path.append(value.item())
        if len(path) % STEPS_PER_RECORD == 0 or len(path) == settings.steps:
            yield {"numbers": numbers.tolist(), "moments": moments.tolist(), "path": list(path)}
