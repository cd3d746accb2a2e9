"""Training the net that tells classes apart, by cross-entropy."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rayfree.methods.classifier.network import CHANNELS, MEMBERS, Residuals, pooled
from rayfree.methods.interface import NetShape
from rayfree.methods.torch_nets import Perceptron, for_small_nets

OF_SENSOR = NetShape(2, 24)
OF_EVENT = NetShape(2, 32)
PASSES = 32  # over the events, within the steps below
STEPS = (300, 4000)
BATCH = 128


@for_small_nets()
def trained_member(
    residuals: Residuals, number: np.ndarray, classes: int, seed: int, member: int
) -> dict[str, np.ndarray]:
    """Returns one member's weights, as a model keeps them. `number` is each event's true class."""
    torch.manual_seed(MEMBERS * seed + member)
    tensors = Residuals(*map(torch.from_numpy, residuals))
    weights: dict[str, np.ndarray] = {}
    for part, net in _trained(tensors, torch.from_numpy(number), classes).items():
        weights |= {f"class.{member}.{part}.{name}": one for name, one in net.export().items()}
    return weights


def _trained(residuals: Residuals, number: Tensor, classes: int) -> dict[str, Perceptron]:
    def inputs(rows: Tensor) -> Tensor:
        return pooled(torch, of_sensor, Residuals(*(part[rows] for part in residuals)))

    some = torch.arange(min(len(number), 1000))
    of_sensor = Perceptron(residuals.sensors[some].flatten(0, 1), OF_SENSOR, CHANNELS)
    of_event = Perceptron(inputs(some).detach(), OF_EVENT, classes)
    of_event.layers[-1].weight.data *= 0.1
    steps = int(np.clip(PASSES * len(number) / BATCH, *STEPS))
    optimiser = torch.optim.AdamW(
        [*of_sensor.parameters(), *of_event.parameters()], weight_decay=0.3
    )
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=steps)
    for _ in range(steps):
        rows = torch.randint(len(number), (BATCH,))
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(of_event(inputs(rows)), number[rows]).backward()
        optimiser.step()
        schedule.step()
    return {"sensor": of_sensor, "event": of_event}
