"""The nets' pass over a batch, compiled: on a GPU its hundreds of small kernels become two
graphs."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

# From a batch of rows to each term's loss. It leaves the gradients with the weights.
Step = Callable[[dict[str, Tensor]], Tensor]


def plain_step(nets: Callable[[dict[str, Tensor]], Tensor], batch: dict[str, Tensor]) -> Tensor:
    """Passes forward and backward."""
    losses = nets(batch)
    losses.sum().backward()
    return losses


class CompiledStep:
    """It gives way to the plain step where torch cannot compile, as on a node with no compiler."""

    def __init__(self, nets: torch.nn.Module, device: torch.device) -> None:
        self.nets = nets
        mode = "reduce-overhead" if device.type == "cuda" else "default"  # the first: CUDA graphs
        self.compiled = torch.compile(nets, mode=mode, dynamic=False)
        self.fault = ""  # why it gave way

    def __call__(self, batch: dict[str, Tensor]) -> Tensor:
        if not self.fault:
            try:
                torch.compiler.cudagraph_mark_step_begin()
                return plain_step(self.compiled, batch)  # the backward pass is compiled only here
            except torch._dynamo.exc.TorchDynamoException as error:
                cause = str(error).strip().splitlines()[0]
                self.fault = f"the training step was not compiled: {cause}"
                self.nets.zero_grad()
        return plain_step(self.nets, batch)
