"""The same sums as the compiled kernel, in plain torch on any device."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch

from rayfree.backends import torch_maths
from rayfree.backends.interface import BLOCK_WIDTH, Blocks, Derivatives, Layers, Row, RowSum
from rayfree.data.events import offsets_of, owners
from rayfree.sources.vectors import Vector


class TorchBackend:
    """Sums rows on a torch device, in pieces that bound its memory."""

    def __init__(self, term: RowSum, device: str = "cpu", mixed_precision: bool = False) -> None:
        self.term = term
        self.device = torch.device(device)
        self.mixed_precision = mixed_precision
        self._layers: dict[int, list[tuple[torch.Tensor, torch.Tensor]]] = {}  # on the device
        self.blocks_at_once = (
            1 << (14 if self.device.type == "cpu" else 21)
        ) // term.widest_layer + 1
        self._uploaded: tuple[Blocks, torch.Tensor] | None = None

    @torch.no_grad()
    def values(self, blocks: Blocks, states: np.ndarray) -> np.ndarray:
        pieces = self._pieces(blocks, np.arange(len(states)), states)
        outputs = [
            self.term.function(torch_maths, self.net, state.unbind(0), row)
            for _, row, state in pieces
        ]
        return torch.cat(outputs).double().cpu().numpy() if outputs else np.zeros((0, BLOCK_WIDTH))

    @torch.no_grad()
    def add_value(
        self, blocks: Blocks, event: np.ndarray, states: np.ndarray, total: np.ndarray
    ) -> None:
        sums = self._zeros(total)
        for owner, row, state in self._pieces(blocks, event, states):
            nll = self.term.loss(
                torch, self.term.function(torch_maths, self.net, state.unbind(0), row), row
            )[0]
            sums.index_add_(0, owner, nll.sum(1, dtype=torch.float64))
        total += sums.cpu().numpy()

    def add_derivatives(
        self, blocks: Blocks, event: np.ndarray, states: np.ndarray, total: Derivatives
    ) -> None:
        sums = [self._zeros(part) for part in total]
        for owner, row, state in self._pieces(blocks, event, states):
            # A copy for each row, so that one pass gives each row's score.
            state = state.clone().requires_grad_()
            f = self.term.function(torch_maths, self.net, state.unbind(0), row)
            # (blocks, state_size, width).
            score = torch.autograd.grad(f.sum(), state)[0].transpose(0, 1)
            nll, slope, curvature = self.term.loss(torch, f.detach(), row)
            parts = (
                nll.double().sum(1),
                (slope[:, None] * score).sum(2),
                (curvature[:, None] * score) @ score.mT,
            )
            for running, part in zip(sums, parts, strict=True):
                running.index_add_(0, owner, part.double())
        for accumulated, running in zip(total, sums, strict=True):
            accumulated += running.cpu().numpy()

    def _pieces(
        self, blocks: Blocks, event: np.ndarray, states: np.ndarray
    ) -> Iterator[tuple[torch.Tensor, Row, torch.Tensor]]:
        """Yields each block's place in `states`, its rows, and its state.

        Nothing between two pieces waits for the device.
        """
        if self._uploaded is None or self._uploaded[0] is not blocks:
            self._uploaded = blocks, self._tensor(blocks.values)
        counts = np.diff(blocks.offsets)[event]
        owner = owners(counts)
        block = (blocks.offsets[event] - offsets_of(counts)[:-1])[owner] + np.arange(len(owner))
        indices = torch.as_tensor(np.array([owner, block]), device=self.device)
        by_entry = self._tensor(states.T)
        for owned, some in indices.split(self.blocks_at_once, 1) if len(owner) else ():
            state = by_entry[:, owned, None].expand(-1, -1, BLOCK_WIDTH)
            yield owned, Row.of(self._uploaded[1][some].unbind(1)), state

    def net(self, layers: Layers, inputs: Vector) -> list[torch.Tensor]:
        if id(layers) not in self._layers:
            self._layers[id(layers)] = [
                (self._tensor(weight), self._tensor(bias)) for weight, bias in layers
            ]
        x = torch.stack(list(inputs), dim=-1)
        for depth, layer in enumerate(self._layers[id(layers)]):
            # The first layer holds the features' scaling, which half precision would blur.
            precision: AbstractContextManager[object] = nullcontext()
            if self.mixed_precision and depth:
                precision = torch.autocast(self.device.type, torch.bfloat16)
            with precision:
                x = torch.nn.functional.linear(torch.nn.functional.silu(x) if depth else x, *layer)
        return list(x.float().unbind(-1))

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.tensor(array, dtype=torch.float32, device=self.device)

    def _zeros(self, like: np.ndarray) -> torch.Tensor:
        return torch.zeros(like.shape, dtype=torch.float64, device=self.device)
