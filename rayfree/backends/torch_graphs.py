"""A function compiled by torch: on a GPU, its hundreds of small kernels become one launch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch

Function = Callable[..., Any]
Outcome = TypeVar("Outcome")


class Compiled:
    """It gives way to the plain function where torch cannot compile, as with no C++ compiler."""

    def __init__(self, plain: Function, device: torch.device) -> None:
        self.plain = plain
        mode = "reduce-overhead" if device.type == "cuda" else "default"  # the first: CUDA graphs
        self.compiled = torch.compile(plain, mode=mode, dynamic=False)
        self.fault = ""  # why it gave way

    def run(self, work: Callable[[Function], Outcome]) -> Outcome:
        """Does work with the function. That may include a backward pass, which is compiled late."""
        if not self.fault:
            try:
                torch.compiler.cudagraph_mark_step_begin()
                return work(self.compiled)
            # A backward pass's compiler may raise anything. A fault of the work itself comes again.
            except Exception as error:
                self.fault = str(error).strip().partition("\n")[0] or type(error).__name__
        return work(self.plain)
