"""Training the net of q(particle | light), by maximum likelihood."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rayfree.methods.interface import NetShape
from rayfree.methods.latent.density import COMPONENTS, NUMBERS, components_of
from rayfree.methods.torch_nets import Perceptron, for_small_nets
from rayfree.model.latent import Latent
from rayfree.parameters.state import State

SHAPE = NetShape(2, 32)
PASSES = 120  # over the events, within the steps below
STEPS = (400, 4000)
BATCH = 512
CHECKS = 20  # of the validation loss; the best of them is kept


class Examples(NamedTuple):
    """A row for each draw of an event's light."""

    inputs: np.ndarray
    light: np.ndarray  # its state
    particle: np.ndarray  # the true state
    is_for_training: np.ndarray
    is_for_validation: np.ndarray


@for_small_nets()
def trained_weights(
    latent: Latent, examples: Examples, events: int, seed: int
) -> dict[str, np.ndarray]:
    """Trains the net, and returns its weights as a model keeps them."""
    torch.manual_seed(seed)
    inputs = torch.tensor(examples.inputs)
    light = torch.tensor(examples.light - _clock(examples.particle), dtype=torch.float32)
    particle = torch.tensor(examples.particle - _clock(examples.particle), dtype=torch.float32)
    training = torch.tensor(np.flatnonzero(examples.is_for_training))
    validation = torch.tensor(np.flatnonzero(examples.is_for_validation))

    net = Perceptron(inputs, SHAPE, COMPONENTS * NUMBERS)
    net.layers[-1].weight.data *= 0.1
    net.layers[-1].bias.data.view(COMPONENTS, NUMBERS)[:, 7:] = torch.linspace(-1, 1, COMPONENTS)[
        :, None
    ]
    steps = int(np.clip(PASSES * events / BATCH, *STEPS))
    weights = {"params": [layer.weight for layer in net.layers], "weight_decay": 0.3}
    biases = {"params": [layer.bias for layer in net.layers], "weight_decay": 0.0}
    optimiser = torch.optim.AdamW([weights, biases])
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 0.01, total_steps=steps, pct_start=0.1
    )

    def loss(rows: Tensor) -> Tensor:
        return -_log_density(latent, net(inputs[rows]), light[rows], particle[rows]).mean()

    least = math.inf
    best = net.export()
    for step in range(1, steps + 1):
        optimiser.zero_grad()
        loss(training[torch.randint(len(training), (BATCH,))]).backward()
        torch.nn.utils.clip_grad_norm_(net.parameters(), 3.0)
        optimiser.step()
        schedule.step()
        if step % (steps // CHECKS) == 0 and (now := loss(validation).item()) < least:
            least = now
            best = net.export()
    return {f"latent.0.relative.{name}": values for name, values in best.items()}


def _clock(states: np.ndarray) -> np.ndarray:
    """Returns states that hold nothing but these ones' times, which float32 could not resolve."""
    clock = np.zeros_like(states)
    State(clock).time = State(states).time
    return clock


def _log_normal(miss: Tensor, width: Tensor) -> Tensor:
    return -0.5 * (miss / width) ** 2 - width.log()


def _log_density(latent: Latent, outputs: Tensor, light: Tensor, particle: Tensor) -> Tensor:
    """Returns ln q of each row, up to a constant."""
    one = components_of(torch, latent, outputs)
    shift = State((particle - light)[:, None])
    direction = State(light[:, None]).direction
    total = one.logit.log_softmax(1)
    if "vertex" in latent.kinds:
        miss = shift.vertex - one.offset
        along = (miss * direction).sum(-1)
        across = (miss**2).sum(-1) - along**2
        total = total + _log_normal(along - one.ahead, one.along_width)
        total = total - 0.5 * across / one.across_width**2 - 2 * one.across_width.log()
        total = total + _log_normal(shift.time - one.later, one.time_width)
    if "energy" in latent.kinds:
        mean = State(light[:, None]).log_energy + one.brighter
        inside = mean.clip(*latent.log_energy_range)
        low, high = (
            torch.special.ndtr((end - inside) / one.energy_width) for end in latent.log_energy_range
        )
        miss = State(particle[:, None]).log_energy - inside
        # The last term leads a mean back that has left the range.
        total = (
            total
            + _log_normal(miss, one.energy_width)
            - (high - low).log()
            - 0.1 * (mean - inside) ** 2
        )
    if "direction" in latent.kinds:
        kappa = one.concentration
        total = total + kappa.log() - (-torch.expm1(-2 * kappa)).log()
        total = total - 0.5 * kappa * (shift.direction**2).sum(-1)
    return total.logsumexp(1)
