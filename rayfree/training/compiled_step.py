"""The nets' pass over a batch, compiled: on a GPU its hundreds of small kernels become two
graphs."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

Step = Callable[[dict[str, Tensor]], Tensor]  # from a batch of rows to each term's loss


class CompiledStep:
    """It gives way to the plain pass where torch cannot compile, as on a node with no compiler."""

    def __init__(self, plain: Step, device: torch.device) -> None:
        self.plain = plain
        mode = "reduce-overhead" if device.type == "cuda" else "default"  # the first: CUDA graphs
        self.compiled: Step | None = torch.compile(plain, mode=mode, dynamic=False)

    def __call__(self, batch: dict[str, Tensor]) -> Tensor:
        if self.compiled is not None:
            try:
                torch.compiler.cudagraph_mark_step_begin()
                return self.compiled(batch)
            except torch._dynamo.exc.TorchDynamoException as error:
                cause = str(error).strip().splitlines()[0]
                warnings.warn(f"the training step is not compiled: {cause}", stacklevel=1)
                self.compiled = None
        return self.plain(batch)
